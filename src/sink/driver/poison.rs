//! Decides whether a failure is the fault of one event, a *poison* event, or of the sink.
//!
//! A 400 or a 500 can mean either. So once a failing batch has been halved down to one event, we
//! send later events as *probes*. If a probe is delivered and the suspect then fails again, the
//! suspect is parked; a server error must come three more times. If the probes fail too, the sink
//! is down. That way a receiver that refuses everything cannot empty a backlog into the dead
//! letters. An event with no later one to probe with is parked after three bad requests, and one
//! that is too large or has failed permanently is parked at once.

use std::sync::atomic::Ordering;

use super::Driver;
use crate::sink::api::{Failure, Verdict};

pub(super) const REFUSED: &str = "refused";
/// How many following events are tried before the sink is called down.
const PROBES: usize = 3;
/// With nothing to compare it to, an event is parked after this many refusals.
const MAX_LONE_BAD_REQUESTS: u32 = 3;
/// A 500 is an outage until it has come this often. Trying later events sooner would put them out
/// of order.
const SERVER_ERRORS_BEFORE_PROBING: u32 = 6;
/// And it must come this often again after a later event has passed, in case the receiver is merely
/// flaky.
const SERVER_ERRORS_TO_PARK: u32 = 3;
const MAX_PROBE_FACTOR: usize = 64;

/// How often one event has failed, and in which ways.
#[derive(Default)]
pub(super) struct FailureCounts {
    server_errors: u32,
    bad_requests: u32,
    /// `Some` once a later event has passed: how often it has failed since.
    failures_since_pass: Option<u32>,
}

impl FailureCounts {
    pub fn has_any(&self) -> bool {
        self.server_errors > 0 || self.bad_requests > 0 || self.failures_since_pass.is_some()
    }
}

impl Driver {
    pub(super) async fn handle_failure(&mut self, batch: &[usize], verdict: Verdict) {
        if matches!(verdict, Verdict::ServerError(_)) {
            batch
                .iter()
                .for_each(|index| self.window[*index].failures.server_errors += 1);
        }
        let first = batch[0];
        match verdict {
            Verdict::Delivered => {}
            Verdict::Closed => {
                self.shared.closed.store(true, Ordering::Relaxed);
                self.shared.wake_supervisor.notify_one();
                // The process exits without a word if this was its only output.
                tokio::time::sleep(super::MAX_PAUSE_IN_SHUTDOWN).await;
                self.outage(&Failure::new("standard output is closed"))
                    .await;
            }
            Verdict::Retry(failure) => self.outage(&failure).await,
            Verdict::ServerError(failure)
                if self.window[first].failures.server_errors < SERVER_ERRORS_BEFORE_PROBING =>
            {
                self.outage(&failure).await
            }
            Verdict::PermanentFailure(failure) => self.park_or_wait(batch, REFUSED, &failure).await,
            _ if batch.len() > 1 => {
                tracing::debug!(
                    component = self.reader.name(),
                    "splitting a batch of {} events that was not accepted",
                    batch.len()
                );
                self.batch_events = batch.len() / 2;
            }
            Verdict::TooLarge(failure) => self.park_or_wait(batch, "too_large", &failure).await,
            Verdict::BadRequest(failure) => self.probe_or_park(first, &failure, true).await,
            Verdict::ServerError(failure) => self.probe_or_park(first, &failure, false).await,
        }
    }

    /// Backs off. Probes that passed before an outage prove nothing about failures after it, so
    /// they are forgotten.
    async fn outage(&mut self, failure: &Failure) {
        self.window
            .iter_mut()
            .for_each(|item| item.failures.failures_since_pass = None);
        self.back_off(failure).await;
    }

    /// Handles a failure of the single event at `suspect`. `refused` is true for a bad request, and
    /// false for a server error.
    async fn probe_or_park(&mut self, suspect: usize, failure: &Failure, refused: bool) {
        let (needed, label) = if refused {
            (1, REFUSED)
        } else {
            (SERVER_ERRORS_TO_PARK, "server_error")
        };
        if let Some(failures) = &mut self.window[suspect].failures.failures_since_pass {
            *failures += 1;
            return if *failures >= needed {
                self.park_or_wait(&[suspect], label, failure).await
            } else {
                self.back_off(failure).await
            };
        }
        let probes = self.choose_probes(suspect);
        let failures = &mut self.window[suspect].failures;
        failures.bad_requests += u32::from(refused);
        if failures.bad_requests == 1 && refused && !probes.is_empty() {
            // Retry once before probing, so that a transient error does not reorder events.
            return;
        }
        if failures.bad_requests >= MAX_LONE_BAD_REQUESTS && probes.is_empty() {
            return self.park_or_wait(&[suspect], label, failure).await;
        }
        tracing::debug!(
            component = self.reader.name(),
            "one event keeps failing; trying up to {} later ones to see if the sink is at fault",
            probes.len()
        );
        for probe in probes {
            let reply = self.send(&[probe]).await;
            match self.record(vec![probe], reply).await {
                None if self.window[probe].acked => {
                    self.window
                        .range_mut(..probe)
                        .for_each(|item| item.failures.failures_since_pass = Some(0));
                    return;
                }
                Some((_, Verdict::Retry(failure))) => return self.outage(&failure).await,
                _ => {}
            }
        }
        self.probe_factor = (self.probe_factor * 4).min(MAX_PROBE_FACTOR);
        self.outage(failure).await;
    }

    /// Picks the events that follow the suspect, so that good events stay in order. Each round that
    /// fails picks more, in case a whole run of events is bad. At the limit, the last event of the
    /// window is tried too.
    fn choose_probes(&self, suspect: usize) -> Vec<usize> {
        let mut later = (suspect + 1..self.window.len()).filter(|index| !self.window[*index].acked);
        let mut probes: Vec<usize> = later.by_ref().take(PROBES * self.probe_factor).collect();
        probes.extend(
            later
                .next_back()
                .filter(|_| self.probe_factor >= MAX_PROBE_FACTOR),
        );
        probes
    }
}
