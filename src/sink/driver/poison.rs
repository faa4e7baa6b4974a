//! Decides whether a failure is the fault of one event, a *poison* event, or of the sink.
//!
//! A 400, a 403, a 500 or a timeout can mean either. So once a failing batch has been split down to
//! one event, we send later events as *probes*. A probe that is delivered is *proof* that the
//! receiver works, and an earlier event that still fails by itself after that is parked. If the
//! probes fail too, the sink is down. That way a receiver that refuses everything cannot empty a
//! backlog into the dead letters.
//!
//! An event with no later one to probe with is parked after three bad requests, and one that is too
//! large or has failed permanently is parked at once.

use std::sync::atomic::Ordering;

use super::Driver;
use super::health::MAX_PAUSE_IN_SHUTDOWN;
use super::park::REFUSED;
use super::probe::{Probed, Search};
use crate::sink::api::{Failure, Verdict};

/// A refused batch is split into this many. A receiver may keep the good part of what it refuses,
/// and gets that part again at each level, so there should be few levels.
const PARTS: usize = 8;
/// With nothing to compare it to, an event is parked after this many bad requests.
const MAX_LONE_BAD_REQUESTS: u32 = 3;
/// A failure that is usually an outage is taken for one until it has come this often. Trying later
/// events sooner would put them out of order.
const FAILURES_BEFORE_PROBING: u32 = 6;

/// A kind of failure that an event may have caused.
#[derive(Clone, Copy, PartialEq)]
enum Symptom {
    BadRequest,
    Forbidden,
    ServerError,
    TimedOut,
}

impl Symptom {
    /// How often it must come again after the proof, in case the receiver is merely flaky.
    fn failures_to_park(self) -> u32 {
        match self {
            Self::BadRequest => 1,
            Self::Forbidden => 2,
            Self::ServerError | Self::TimedOut => 3,
        }
    }

    fn label(self) -> &'static str {
        match self {
            Self::BadRequest | Self::Forbidden => REFUSED,
            Self::ServerError => "server_error",
            Self::TimedOut => "timed_out",
        }
    }
}

/// What we have learned of the receiver since it was last down.
#[derive(Default)]
pub struct Evidence {
    /// The address of the newest event that passed while an earlier one was failing.
    proof: Option<u64>,
    /// Nothing has been delivered in its turn since then. After that, a failure other than a bad
    /// request is likelier to be a new outage, and needs proof of its own.
    is_proof_fresh: bool,
    /// The last event was parked, so the next needs no second try.
    is_in_refused_run: bool,
    search: Search,
    /// The receiver has refused one event with a 403 before, so it judges by content.
    has_firewall: bool,
}

impl Evidence {
    pub fn note_proof(&mut self, address: u64) {
        self.proof = self.proof.max(Some(address));
        self.is_proof_fresh = true;
        self.search = Search::default();
    }

    pub fn note_delivery(&mut self) {
        self.is_proof_fresh = false;
        self.is_in_refused_run = false;
        self.search = Search::default();
    }

    /// For when the receiver has shown that it fails whatever the event.
    pub fn forget(&mut self) {
        self.proof = None;
        self.is_in_refused_run = false;
    }

    fn has_proof_against(&self, address: u64, symptom: Symptom) -> bool {
        self.proof.is_some_and(|proof| address < proof)
            && (self.is_proof_fresh || symptom == Symptom::BadRequest)
    }

    fn failures_before_probing(&self, symptom: Symptom) -> u32 {
        match symptom {
            Symptom::BadRequest => 0,
            Symptom::Forbidden if self.has_firewall => 2,
            _ => FAILURES_BEFORE_PROBING,
        }
    }
}

impl Driver {
    pub(super) async fn handle_failure(&mut self, batch: &[usize], verdict: Verdict) {
        let is_alone = batch.len() == 1;
        let (symptom, failure) = match verdict {
            Verdict::Delivered => return,
            Verdict::Closed => return self.handle_closed_output().await,
            Verdict::Retry(failure) => return self.outage(&failure).await,
            Verdict::PermanentFailure(failure) => {
                return self.park_or_wait(batch, REFUSED, &failure).await;
            }
            Verdict::TooLarge(failure) if is_alone => {
                return self.park_or_wait(batch, "too_large", &failure).await;
            }
            Verdict::TooLarge(_) => return self.shrink(batch),
            Verdict::TimedOut(failure) if !is_alone => {
                // The timeout was pause enough.
                self.evidence.forget();
                self.set_down(Some(&failure));
                return self.shrink(batch);
            }
            Verdict::TimedOut(failure) => (Symptom::TimedOut, failure),
            Verdict::BadRequest(failure) => (Symptom::BadRequest, failure),
            Verdict::Forbidden(failure) => (Symptom::Forbidden, failure),
            Verdict::ServerError(failure) => (Symptom::ServerError, failure),
        };
        self.isolate(batch, symptom, &failure).await;
    }

    async fn handle_closed_output(&mut self) {
        self.shared.closed.store(true, Ordering::Relaxed);
        self.shared.wake_supervisor.notify_one();
        // The process exits without a word if this was its only output.
        tokio::time::sleep(MAX_PAUSE_IN_SHUTDOWN).await;
        self.outage(&Failure::new("standard output is closed"))
            .await;
    }

    /// Lets the events go in batches of the new, smaller size.
    fn shrink(&mut self, batch: &[usize]) {
        tracing::debug!(
            component = self.reader.name(),
            "a batch of {} events was too much, so the next holds at most {}",
            batch.len(),
            self.batch_size.events()
        );
        self.window.ungroup(batch);
    }

    /// Backs off. What passed before an outage proves nothing about failures after it.
    async fn outage(&mut self, failure: &Failure) {
        self.evidence.forget();
        for item in &mut self.window.items {
            item.failures.since_proof = 0;
        }
        self.back_off(failure).await;
    }

    /// Takes the next step in finding the event that causes `symptom`, if there is one.
    async fn isolate(&mut self, batch: &[usize], symptom: Symptom, failure: &Failure) {
        let Some(first) = batch.first().copied() else {
            return;
        };
        for index in batch {
            let failures = &mut self.window.items[*index].failures;
            failures.total = failures.total.saturating_add(1);
            failures.alone = failures.alone.saturating_add((batch.len() == 1).into());
        }
        let item = &self.window.items[first];
        let has_proof = self
            .evidence
            .has_proof_against(item.entry.address(), symptom);
        if !has_proof && item.failures.total < self.evidence.failures_before_probing(symptom) {
            self.outage(failure).await;
        } else if batch.len() > 1 {
            tracing::debug!(
                component = self.reader.name(),
                "splitting a batch of {} events that was not accepted",
                batch.len()
            );
            for part in batch.chunks(batch.len().div_ceil(PARTS)) {
                self.window.group(part);
            }
        } else if has_proof {
            self.park_if_certain(first, symptom, failure).await;
        } else {
            self.look_for_proof(first, symptom, failure).await;
        }
    }

    async fn park_if_certain(&mut self, suspect: usize, symptom: Symptom, failure: &Failure) {
        let failures = &mut self.window.items[suspect].failures;
        failures.since_proof += 1;
        let is_certain = failures.since_proof >= symptom.failures_to_park()
            && (failures.alone > 1 || self.evidence.is_in_refused_run);
        if is_certain {
            self.evidence.is_in_refused_run = true;
            self.evidence.has_firewall |= symptom == Symptom::Forbidden;
            self.park_or_wait(&[suspect], symptom.label(), failure)
                .await;
        } else if symptom != Symptom::BadRequest {
            self.back_off(failure).await;
        }
    }

    async fn look_for_proof(&mut self, suspect: usize, symptom: Symptom, failure: &Failure) {
        let failures = self.window.items[suspect].failures.alone;
        if failures == 1 && symptom == Symptom::BadRequest && self.reader.pending() > 1 {
            // Retry once before probing, so that a transient error does not reorder events.
            return;
        }
        let mut search = self.evidence.search;
        let probes = match symptom {
            Symptom::TimedOut => self.choose_small_probe(suspect, &mut search),
            _ => self.choose_probes(suspect, &mut search),
        };
        // Events that were delivered ahead are still pending, but leave nothing to compare with.
        let is_last = probes.is_empty() && self.window.unacked().nth(1).is_none();
        if is_last && symptom == Symptom::BadRequest && failures >= MAX_LONE_BAD_REQUESTS {
            return self.park_or_wait(&[suspect], REFUSED, failure).await;
        }
        let had_probes = !probes.is_empty();
        match self.probe(probes).await {
            Probed::Passed(address) => self.evidence.note_proof(address),
            Probed::Interrupted => {}
            Probed::Outage(failure) => self.outage(&failure).await,
            Probed::AllFailed => {
                self.evidence.search = search;
                let mut failure = failure.clone();
                if had_probes && symptom == Symptom::BadRequest {
                    failure.summary += "; later events are refused too, so check the set-up, or use `auditflow parked skip`";
                }
                self.outage(&failure).await;
            }
        }
    }
}
