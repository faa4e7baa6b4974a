//! One request, from its headers to the journal.
//!
//! A request that is authenticated and that we refuse for good leaves a gap, since its sender will
//! not try again.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hyper::body::Incoming;
use hyper::http::request::Parts;
use hyper::{Method, Request};
use tokio::sync::{Semaphore, oneshot};
use tokio::time::{sleep, timeout};

use super::Config;
use super::auth::{Admission, Guard};
use super::body::{BODY_TIMEOUT, Body};
use super::refusal::Refusal;
use crate::event::{Doc, Id};
use crate::journal::Origin;
use crate::net::relay;
use crate::source::context::{Batch, SourceContext};
use crate::source::frame::compression::{Compression, Fault};
use crate::source::frame::decode::Decoder;
use crate::source::frame::near_miss::{NearMiss, Reason};
use crate::source::frame::{Framer, Output, TOO_LARGE, bundle, message};
use crate::source::provenance::Provenance;
use crate::util::random;

const ROOM_TIMEOUT: Duration = Duration::from_secs(1);
const COMMIT_TIMEOUT: Duration = Duration::from_secs(5);
/// How many bodies of the largest size may be in memory at once.
const MAX_BODIES: usize = 4;
/// To check the signature of a body that is too large, it is unpacked to this many times
/// `max_body_size`.
const MAX_BODIES_WORTH: usize = 4;
/// What gaps and warnings call a request.
const PLACE: &str = "request";
const BAD_SIGNATURE: Refusal = Refusal::Unauthorized("the signature does not match");
const PROTOBUF: &str = "application/x-protobuf";

/// The body of a 200.
pub struct Receipt {
    pub content_type: &'static str,
    pub body: &'static str,
}

pub struct Receiver {
    pub source: Arc<SourceContext>,
    guard: Guard,
    max_body_size: usize,
    /// One permit for each byte.
    memory: Semaphore,
}

/// A request whose headers have been admitted.
struct Call<'a> {
    receiver: &'a Receiver,
    head: Parts,
    peer: SocketAddr,
    admission: Admission,
}

impl Receiver {
    pub fn new(config: &Config, source: Arc<SourceContext>) -> Result<Self, String> {
        let max_body_size = config.max_body_size();
        Ok(Self {
            source,
            guard: Guard::new(config)?,
            max_body_size,
            memory: Semaphore::new(MAX_BODIES * max_body_size),
        })
    }

    /// Succeeds only once the events are in the journal.
    pub async fn receive(
        &self,
        request: Request<Incoming>,
        peer: SocketAddr,
    ) -> Result<Receipt, Refusal> {
        let (head, incoming) = request.into_parts();
        // Only these can be meant to bring events. The others are probes and browsers.
        if ![Method::POST, Method::PUT, Method::PATCH].contains(&head.method) {
            return Err(Refusal::NotPost);
        }
        let admission = self
            .guard
            .admit(&head.headers)
            .map_err(Refusal::Unauthorized)?;
        let call = Call {
            receiver: self,
            head,
            peer,
            admission,
        };
        let body = Body::read(incoming, self.max_body_size, &self.memory);
        let body = timeout(BODY_TIMEOUT, body)
            .await
            .map_err(|_| Refusal::Slow)??;
        call.take(body).await?;
        Ok(call.receipt())
    }

    async fn wait_for_room(&self, timeout: Duration) -> Result<(), Refusal> {
        let began = Instant::now();
        while !self.source.intake.has_room(Duration::ZERO) || self.source.intake.is_stuck() {
            if began.elapsed() > timeout {
                return Err(Refusal::Busy);
            }
            sleep(Duration::from_millis(5)).await;
        }
        Ok(())
    }
}

impl Call<'_> {
    fn header(&self, name: &str) -> Option<&str> {
        self.head
            .headers
            .get(name)
            .and_then(|value| value.to_str().ok())
    }

    fn is_protobuf(&self) -> bool {
        self.header("content-type").is_some_and(|kind| {
            kind.starts_with(PROTOBUF) || kind.starts_with("application/protobuf")
        })
    }

    /// An OTLP exporter wants an empty `ExportLogsServiceResponse`, in the encoding that it used.
    fn receipt(&self) -> Receipt {
        if self.is_protobuf() {
            Receipt {
                content_type: PROTOBUF,
                body: "",
            }
        } else if self.head.uri.path().ends_with("/v1/logs") {
            Receipt {
                content_type: "application/json",
                body: "{}",
            }
        } else {
            Receipt {
                content_type: "text/plain",
                body: "ok\n",
            }
        }
    }

    async fn take(&self, body: Body<'_>) -> Result<(), Refusal> {
        if ["/v1/traces", "/v1/metrics"]
            .iter()
            .any(|signal| self.head.uri.path().ends_with(signal))
        {
            return Err(Refusal::NotLogs);
        }
        self.receiver.wait_for_room(ROOM_TIMEOUT).await?;
        let compression = match body.compression(&self.head.headers) {
            Ok(compression) if self.head.method == Method::POST => compression,
            Ok(_) => return self.refuse(body, None, Refusal::NotPost).await,
            Err(refusal) => return self.refuse(body, None, refusal).await,
        };
        if !body.is_whole() {
            return self.take_large(body, compression).await;
        }
        // From here to the journal's queue nothing waits, so only one unpacked body exists at a
        // time.
        let unpacked = compression
            .map(|compression| compression.unpack(&body.start, self.receiver.max_body_size));
        let unpacked = match unpacked {
            None => None,
            Some((bytes, None)) => Some(bytes),
            Some((bytes, Some(fault))) => {
                drop(bytes);
                return match fault {
                    Fault::TooLarge => self.take_large(body, compression).await,
                    Fault::Damaged => self.refuse(body, None, Refusal::Damaged).await,
                };
            }
        };
        if !unpacked
            .iter()
            .chain([&body.start])
            .any(|bytes| self.receiver.guard.accepts(&self.admission, bytes))
        {
            return Err(BAD_SIGNATURE);
        }
        let (mut found, verdict) = self.frame(unpacked.as_ref().unwrap_or(&body.start));
        drop(unpacked);
        let batch = self.collect(&mut found, random());
        if !batch.is_empty() {
            self.commit(batch).await?;
        }
        verdict
    }

    fn frame(&self, body: &[u8]) -> (Output, Result<(), Refusal>) {
        let rules = self.receiver.source.rules();
        let mut found = Output::default();
        if self.is_protobuf() {
            message::frame_protobuf(&rules, body, &mut found);
        } else {
            message::frame(&rules, body, &mut found);
        }
        let has_gap = !found.items.is_empty() || found.has_near_miss(Reason::Undecodable);
        let is_unreadable =
            !found.has_event() && (has_gap || (found.unparsed > 0 && Doc::parse(body).is_err()));
        if is_unreadable && !has_gap {
            found.note_near_miss(undecodable(Refusal::Unreadable), 0, body.len() as u64);
        }
        (
            found,
            if is_unreadable {
                Err(Refusal::Unreadable)
            } else {
                Ok(())
            },
        )
    }

    /// A body over `max_body_size` is taken only if it is a bundle, whose events can be read one by
    /// one. A signature holds only once the last byte has come, so a body that has nothing else to
    /// vouch for it is not.
    async fn take_large(
        &self,
        mut body: Body<'_>,
        compression: Option<Compression>,
    ) -> Result<(), Refusal> {
        const ENOUGH_TO_TELL: usize = 256 << 10;
        let is_bundle = match compression {
            None => bundle::first_event(&body.start).is_some(),
            Some(gzip @ Compression::Gzip) => {
                bundle::first_event(&gzip.unpack(&body.start, ENOUGH_TO_TELL).0).is_some()
            }
            Some(_) => false,
        };
        if !is_bundle || !matches!(self.admission, Admission::Granted) {
            return self.refuse(body, compression, Refusal::TooLarge).await;
        }
        let mut stream = BundleStream::new(self);
        let start = std::mem::take(&mut body.start);
        let mut read = stream.feed(&start).await;
        drop(start);
        while read.is_ok() {
            read = match body.next_part().await {
                Ok(Some(part)) => stream.feed(&part).await,
                Ok(None) => return stream.finish().await,
                Err(refusal) => Err(refusal),
            };
        }
        if read == Err(Refusal::Damaged) {
            return self.refuse(body, None, Refusal::Damaged).await;
        }
        read
    }

    /// Reads the body to its end, so that the sender hears the answer, and records the loss.
    async fn refuse(
        &self,
        mut body: Body<'_>,
        compression: Option<Compression>,
        refusal: Refusal,
    ) -> Result<(), Refusal> {
        let guard = &self.receiver.guard;
        // Our own webhook signs the body before it compresses it.
        let is_signed_unpacked = compression
            .filter(|_| guard.needs_body(&self.admission))
            .is_some_and(|compression| {
                guard.accepts(
                    &self.admission,
                    &compression
                        .unpack(&body.start, MAX_BODIES_WORTH * self.receiver.max_body_size)
                        .0,
                )
            });
        let mut check = guard.begin(&self.admission);
        check.update(&body.start);
        let mut bytes = body.start.len() as u64;
        let drain = async {
            while let Ok(Some(part)) = body.next_part().await {
                check.update(&part);
                bytes += part.len() as u64;
            }
        };
        let _ = timeout(BODY_TIMEOUT, drain).await;
        // Another auditflow splits a batch that is too large, and parks what is refused, so nothing
        // is lost.
        if (is_signed_unpacked || check.passes())
            && !relay::is_from_auditflow(|name| self.header(name))
        {
            self.commit(self.loss(refusal, bytes)).await?;
        }
        Err(refusal)
    }

    fn loss(&self, refusal: Refusal, bytes: u64) -> Batch {
        if refusal == Refusal::TooLarge {
            let mut batch = Batch::default();
            batch.push_gap(
                self.receiver.source.gap(TOO_LARGE, PLACE, 0, bytes),
                Id::random(),
            );
            return batch;
        }
        let mut found = Output::default();
        found.note_near_miss(undecodable(refusal), 0, bytes);
        self.collect(&mut found, random())
    }

    fn collect(&self, found: &mut Output, base: u128) -> Batch {
        let source = &self.receiver.source;
        let mut provenance = Provenance::named("peer", &self.peer, &source.rules());
        provenance.place = &PLACE;
        provenance.is_relayed = relay::carries_events(|name| self.header(name));
        let mut batch = Batch::default();
        source.collect(found, base, &provenance, &mut batch);
        batch
    }

    /// Waits until the batch, and all that was submitted before it, is in the journal.
    async fn commit(&self, mut batch: Batch) -> Result<(), Refusal> {
        let (sender, durable) = oneshot::channel();
        batch.on_durable = Some(Box::new(move |_| _ = sender.send(())));
        // Like a file, the sender can give it to us again, so a batch that was cut short counts for
        // nothing.
        self.receiver.source.submit(batch, Origin::Stored);
        timeout(COMMIT_TIMEOUT, durable)
            .await
            .map_err(|_| Refusal::Busy)?
            .map_err(|_| Refusal::Busy)
    }
}

fn undecodable(refusal: Refusal) -> NearMiss {
    let advice = format!(
        "refused a request for good, so whatever events it held are lost; {}",
        refusal.message()
    );
    NearMiss::new(Reason::Undecodable, advice)
}

/// Puts a bundle's events in the journal as they come. If it then fails, the sender repeats those
/// too.
struct BundleStream<'a> {
    call: &'a Call<'a>,
    decoder: Decoder,
    framer: Framer,
    found: Output,
    base: u128,
}

impl<'a> BundleStream<'a> {
    fn new(call: &'a Call<'a>) -> Self {
        let framer = Framer::new(call.receiver.source.rules(), 0, None);
        Self {
            call,
            decoder: Decoder::default(),
            framer,
            found: Output::default(),
            base: random(),
        }
    }

    async fn feed(&mut self, bytes: &[u8]) -> Result<(), Refusal> {
        /// Little enough that gzip cannot make it much.
        const STEP: usize = 8 << 10;
        for step in bytes.chunks(STEP) {
            let fed = self
                .decoder
                .feed(step, &mut |text| self.framer.feed(text, &mut self.found));
            fed.map_err(|_| Refusal::Damaged)?;
            if !self.found.items.is_empty() {
                self.call.receiver.wait_for_room(BODY_TIMEOUT).await?;
                self.call.receiver.source.submit(
                    self.call.collect(&mut self.found, self.base),
                    Origin::Stored,
                );
            }
        }
        Ok(())
    }

    async fn finish(mut self) -> Result<(), Refusal> {
        let finished = self
            .decoder
            .finish(&mut |text| self.framer.feed(text, &mut self.found));
        self.framer.finish(&mut self.found);
        if finished.is_err() {
            self.found.note_near_miss(
                undecodable(Refusal::Damaged),
                self.framer.resume_offset(),
                0,
            );
        }
        self.call.receiver.wait_for_room(BODY_TIMEOUT).await?;
        self.call
            .commit(self.call.collect(&mut self.found, self.base))
            .await?;
        finished.map_err(|_| Refusal::Damaged)
    }
}
