//! One request, from its headers to the journal.

use std::io::Read;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use hyper::{Method, Request, StatusCode};
use tokio::sync::{Semaphore, SemaphorePermit, oneshot};
use tokio::time::{sleep, timeout};

use super::Config;
use super::auth::Guard;
use crate::event::Doc;
use crate::journal::Origin;
use crate::source::frame::{Item, Output};
use crate::source::intake::{Batch, Link};
use crate::source::message;

const BODY_TIMEOUT: Duration = Duration::from_secs(30);
const ROOM_TIMEOUT: Duration = Duration::from_secs(1);
const COMMIT_TIMEOUT: Duration = Duration::from_secs(5);
/// How many bodies of the largest size may be in memory at once.
const MOST_BODIES: usize = 4;

pub type Refusal = (StatusCode, &'static str);
const BUSY: Refusal = (StatusCode::SERVICE_UNAVAILABLE, "we cannot keep up; send it again later");
const TOO_LARGE: Refusal =
    (StatusCode::PAYLOAD_TOO_LARGE, "the body is over `max_body_size`; send fewer events at a time");

pub struct Receiver {
    pub link: Arc<Link>,
    guard: Guard,
    max_body_size: usize,
    /// One permit for each byte.
    memory: Semaphore,
}

impl Receiver {
    pub fn new(config: &Config, link: Arc<Link>) -> Result<Self, String> {
        let max_body_size = config.max_body_size();
        Ok(Self {
            link,
            guard: Guard::new(config)?,
            max_body_size,
            memory: Semaphore::new(MOST_BODIES * max_body_size),
        })
    }

    /// Succeeds only once the events are in the journal.
    pub async fn receive(&self, request: Request<Incoming>) -> Result<(), Refusal> {
        if request.method() != Method::POST {
            return Err((StatusCode::METHOD_NOT_ALLOWED, "use POST"));
        }
        let admission = self.guard.admit(request.headers()).map_err(|cause| (StatusCode::UNAUTHORIZED, cause))?;
        let is_gzip = match request
            .headers()
            .get("content-encoding")
            .map(|value| value.as_bytes().to_ascii_lowercase())
            .as_deref()
        {
            None | Some(b"identity") => false,
            Some(b"gzip") => true,
            Some(_) => return Err((StatusCode::UNSUPPORTED_MEDIA_TYPE, "only gzip is understood")),
        };
        let slow = (StatusCode::REQUEST_TIMEOUT, "the body took too long");
        let (sent, _memory) = timeout(BODY_TIMEOUT, self.read(request.into_body())).await.map_err(|_| slow)??;
        self.wait_for_room().await?;
        // From here to the journal's queue nothing waits, so only one unpacked body exists at a time.
        let unpacked = (is_gzip || sent.starts_with(&[0x1f, 0x8b])).then(|| self.unpack(&sent)).transpose()?;
        if !unpacked.iter().chain([&sent]).any(|body| self.guard.accepts(&admission, body)) {
            return Err((StatusCode::UNAUTHORIZED, "the signature does not match"));
        }
        let (durable, verdict) = self.submit(&unpacked.unwrap_or(sent));
        timeout(COMMIT_TIMEOUT, durable).await.map_err(|_| BUSY)?.map_err(|_| BUSY)?;
        verdict
    }

    async fn read(&self, mut body: Incoming) -> Result<(Vec<u8>, Option<SemaphorePermit<'_>>), Refusal> {
        let (mut bytes, mut held) = (Vec::new(), None::<SemaphorePermit>);
        if body.size_hint().lower() > self.max_body_size as u64 {
            return Err(TOO_LARGE);
        }
        while let Some(frame) = body.frame().await {
            let chunk =
                frame.map_err(|_| (StatusCode::BAD_REQUEST, "the body broke off"))?.into_data().unwrap_or_default();
            if bytes.len() + chunk.len() > self.max_body_size {
                return Err(TOO_LARGE);
            }
            let permit = self.memory.try_acquire_many(chunk.len() as u32).map_err(|_| BUSY)?;
            match &mut held {
                Some(held) => held.merge(permit),
                None => held = Some(permit),
            }
            bytes.extend_from_slice(&chunk);
        }
        Ok((bytes, held))
    }

    async fn wait_for_room(&self) -> Result<(), Refusal> {
        let began = Instant::now();
        while !self.link.intake.has_room(Duration::ZERO) || self.link.intake.is_stuck() {
            if began.elapsed() > ROOM_TIMEOUT {
                return Err(BUSY);
            }
            sleep(Duration::from_millis(5)).await;
        }
        Ok(())
    }

    fn unpack(&self, packed: &[u8]) -> Result<Vec<u8>, Refusal> {
        let mut bytes = Vec::new();
        let read =
            flate2::read::MultiGzDecoder::new(packed).take(self.max_body_size as u64 + 1).read_to_end(&mut bytes);
        read.map_err(|_| (StatusCode::BAD_REQUEST, "the body is not valid gzip"))?;
        if bytes.len() > self.max_body_size { Err(TOO_LARGE) } else { Ok(bytes) }
    }

    /// A body with nothing readable in it is refused. It still leaves a gap, since some producers never retry.
    fn submit(&self, body: &[u8]) -> (oneshot::Receiver<()>, Result<(), Refusal>) {
        let (rules, mut found, mut batch) = (self.link.rules(), Output::default(), Batch::default());
        let list = event_list(body);
        let items = list.as_ref().and_then(|list| list.root().get("items"));
        let parts: Vec<&[u8]> =
            items.map_or(vec![body], |items| items.children().map(|item| item.raw().as_bytes()).collect());
        let mut any_event = false;
        for part in parts {
            message::frame(&rules, part, &mut found);
            any_event |= found.items.iter().any(|(_, item)| matches!(item, Item::Event(_)));
            self.link.collect(&mut found, crate::common::random(), &"request", &mut batch);
        }
        let is_unreadable = !any_event && (!batch.is_empty() || (found.unparsed > 0 && Doc::parse(body).is_err()));
        let (sender, durable) = oneshot::channel();
        if batch.is_empty() {
            let _ = sender.send(());
        } else {
            batch.on_durable = Some(Box::new(move |_| _ = sender.send(())));
            // Like a file, the sender can give it to us again, so a batch that was cut short counts for nothing.
            self.link.intake.submit(batch, Origin::Stored);
        }
        (
            durable,
            if is_unreadable {
                Err((StatusCode::BAD_REQUEST, "send a JSON object, an array of them, or NDJSON"))
            } else {
                Ok(())
            },
        )
    }
}

/// The Kubernetes audit webhook's body.
fn event_list(body: &[u8]) -> Option<Doc> {
    memchr::memmem::find(body, b"\"EventList\"")?;
    Doc::parse(body).ok().filter(|doc| doc.root().says("kind", "EventList"))
}
