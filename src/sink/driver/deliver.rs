//! Keeps a sink's requests in flight, and records their replies.

use std::mem::discriminant;
use std::pin::pin;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesUnordered;
use jiff::Timestamp;
use tokio::time::Instant;

use super::window::BatchId;
use super::{Driver, GRACE, park};
use crate::journal::Entry;
use crate::metrics;
use crate::sink::api::{Failure, Reply, Verdict};

/// Events that were not delivered, all for the same kind of reason.
struct Failed {
    batch: BatchId,
    /// The address of the first.
    address: u64,
    verdict: Verdict,
}

impl Driver {
    /// Sends the next batch. With `concurrency`, it goes on until nothing is left, something fails,
    /// or a reload or a skip is waiting.
    pub(super) async fn deliver(&mut self) {
        let Some(sink) = self.sink.clone() else {
            let all: Vec<usize> = (0..self.window.items.len())
                .filter(|index| !self.window.items[*index].is_acked())
                .collect();
            let failure = Failure::new("the sink was removed");
            return self.park_or_wait(&all, "sink_removed", &failure).await;
        };
        let failures = self.run_requests().await;
        self.window.abandon_requests();
        // The others are sent again as they are, once the oldest has been dealt with.
        let asked = failures.iter().filter_map(|failed| match &failed.verdict {
            Verdict::Retry(failure) => failure.retry_after,
            _ => None,
        });
        let longest_asked = asked.max();
        if let Some(mut oldest) = failures.into_iter().min_by_key(|failed| failed.address) {
            if let Verdict::Retry(failure) = &mut oldest.verdict {
                failure.retry_after = longest_asked;
            }
            let batch = self.window.members(oldest.batch);
            self.handle_failure(&batch, oldest.verdict).await;
        } else if let Some(interval) = sink.interval() {
            // Stores the cursor first, so that a kill during the pause repeats nothing.
            let _ = self.advance();
            self.pause(interval, Duration::ZERO).await;
        }
    }

    async fn run_requests(&mut self) -> Vec<Failed> {
        let head = self.window.unacked().next();
        let is_failing = self.is_down || head.is_some_and(|item| item.failures.total > 0);
        let slots = if is_failing {
            1
        } else {
            self.setup.concurrency
        };
        let shared = self.shared.clone();
        let mut interrupted = pin!(shared.interrupted_for(GRACE));
        let mut in_flight = FuturesUnordered::new();
        let mut failures = Vec::new();
        let mut may_start = true;
        loop {
            while may_start
                && in_flight.len() < slots
                && let Some(batch) = self
                    .window
                    .take_batch(self.limits(), self.batch_size.events())
            {
                let members = self.window.members(batch);
                let reply =
                    self.request(members.iter().map(|index| &self.window.items[*index].entry));
                in_flight.push(async move {
                    let began = Instant::now();
                    (batch, reply.await, began.elapsed())
                });
            }
            if in_flight.is_empty() {
                return failures;
            }
            let has_free_slot = may_start && in_flight.len() < slots;
            tokio::select! {
                biased;
                Some((batch, reply, took)) = in_flight.next() => {
                    failures.extend(self.record(batch, reply, took));
                }
                () = &mut interrupted => return failures,
                () = self.reader.wait(), if has_free_slot => {}
            }
            may_start = may_start
                && slots > 1
                && failures.is_empty()
                && !self.shared.is_interrupted()
                && !self.reader.has_dropped()
                && self.slide().is_ok();
        }
    }

    /// The request borrows nothing from the driver, so the window can move while it is in flight.
    pub(super) fn request<'a>(
        &self,
        entries: impl Iterator<Item = &'a Entry>,
    ) -> LocalBoxFuture<'static, Reply> {
        let entries: Vec<Entry> = entries
            .map(|entry| self.setup.format.apply(entry))
            .collect();
        let sink = self.sink.clone();
        let cursor = self.cursor.clone();
        Box::pin(async move {
            match sink {
                Some(sink) => sink.send(&entries, &cursor).await,
                None => Reply::Each(vec![]),
            }
        })
    }

    /// Acks the events that were delivered. Returns the failure that is left to deal with.
    fn record(&mut self, batch: BatchId, reply: Reply, took: Duration) -> Option<Failed> {
        let members = self.window.members(batch);
        let (failed, verdict) = match reply {
            Reply::All(Verdict::Delivered) => {
                self.delivered(&members);
                self.batch_size.note_pass(members.len(), took);
                return None;
            }
            Reply::All(verdict) => (members, verdict),
            Reply::Each(verdicts) => self.record_each(&members, verdicts, took)?,
        };
        match verdict {
            Verdict::TooLarge(_) => self.batch_size.note_too_many(failed.len(), None),
            Verdict::TimedOut(_) => self.batch_size.note_too_many(failed.len(), Some(took)),
            _ => {}
        }
        Some(Failed {
            address: self.window.items[*failed.first()?].entry.address(),
            batch: self.window.group(&failed),
            verdict,
        })
    }

    /// Also parks the events that failed permanently. Returns the first other failure, with the
    /// events that share it.
    fn record_each(
        &mut self,
        batch: &[usize],
        verdicts: Vec<Verdict>,
        took: Duration,
    ) -> Option<(Vec<usize>, Verdict)> {
        self.window.ungroup(batch);
        let mut passed = Vec::new();
        let mut first_failure: Option<(Vec<usize>, Verdict)> = None;
        for (index, mut verdict) in batch.iter().copied().zip(verdicts) {
            if let Verdict::PermanentFailure(failure) = &verdict {
                match self.park(&[index], park::REFUSED, failure) {
                    Ok(()) => continue,
                    Err(no_room) => verdict = Verdict::Retry(no_room),
                }
            }
            match &mut first_failure {
                _ if matches!(verdict, Verdict::Delivered) => passed.push(index),
                // Group events with the same kind of verdict. One of them may have caused all the
                // failures, so the group may need splitting.
                Some((alike, first)) if discriminant(first) == discriminant(&verdict) => {
                    alike.push(index)
                }
                Some(_) => {}
                None => first_failure = Some((vec![index], verdict)),
            }
        }
        self.delivered(&passed);
        match (passed.last(), &first_failure) {
            (Some(_), None) => self.batch_size.note_pass(batch.len(), took),
            (Some(newest), Some(_)) => {
                let address = self.window.items[*newest].entry.address();
                self.evidence.note_proof(address);
            }
            (None, _) => {}
        }
        first_failure
    }

    fn delivered(&mut self, batch: &[usize]) {
        let Some(first) = batch.first().copied() else {
            return;
        };
        if self.window.head() == Some(first)
            && let Some(reply) = self.shared.take_skip()
        {
            let refusal = "the event at the head has just been delivered, so nothing was parked";
            let _ = reply.send(Err(refusal.into()));
        }
        self.count_delivered(batch.len(), self.window.items[first].entry.received);
        self.evidence.note_delivery();
        for index in batch {
            let item = &mut self.window.items[*index];
            if item.failures.alone > 0 {
                self.evidence.forget();
            }
            item.ack();
        }
        if let Some(advice) = self.setup.speed_advice
            && let Some(rate) = self
                .pace
                .note_delivered(batch.len(), || self.reader.pending())
        {
            let backlog = self.reader.pending();
            let message = format!(
                "this sink is falling behind: it delivers {rate:.0} events a second, and {backlog} \
                 are waiting; {advice}"
            );
            metrics::note_fault(self.reader.name(), &message);
            tracing::warn!(component = self.reader.name(), "{message}");
        }
    }

    /// `oldest` is when the first of the events was received.
    pub(super) fn count_delivered(&mut self, events: usize, oldest: Timestamp) {
        let name = [self.reader.name()];
        let waited = Timestamp::now().duration_since(oldest).as_secs_f64();
        metrics::DELIVERY_SECONDS
            .with_label_values(&name)
            .observe(waited.max(0.0));
        metrics::DELIVERED
            .with_label_values(&name)
            .inc_by(events as u64);
        self.set_down(None);
    }
}
