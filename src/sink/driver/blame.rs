//! Decides whether a failure is an event's fault or the sink's. An event is parked only once later ones have passed
//! and it has failed again, so a receiver that refuses everything cannot empty the trail into the dead letters.

use std::sync::atomic::Ordering;

use super::Driver;
use crate::sink::api::{Failure, Verdict};

pub(super) const REFUSED: &str = "refused";
/// How many following events are tried before the sink is called down.
const WITNESSES: usize = 3;
/// With nothing to compare it to, an event is parked after this many refusals.
const LONE_REFUSALS: u32 = 3;
/// A 500 is an outage until it has come this often. Trying later events sooner would put them out of order.
const CRASHES_BEFORE_DOUBT: u32 = 6;
/// And it must come this often again after a later event has passed, in case the receiver is merely flaky.
const CRASHES_TO_CONVICT: u32 = 3;
const MAX_WITNESS_REACH: usize = 64;

/// The evidence against one event.
#[derive(Default)]
pub(super) struct Case {
    crashes: u32,
    refusals: u32,
    /// `Some` once a later event has passed: how often it has failed since.
    failures_since_pass: Option<u32>,
}

impl Case {
    pub fn is_open(&self) -> bool {
        self.crashes > 0 || self.refusals > 0 || self.failures_since_pass.is_some()
    }
}

impl Driver {
    pub(super) async fn judge(&mut self, batch: &[usize], verdict: Verdict) {
        if matches!(verdict, Verdict::Crashed(_)) {
            batch.iter().for_each(|index| self.window[*index].case.crashes += 1);
        }
        let first = batch[0];
        match verdict {
            Verdict::Delivered => {}
            Verdict::Closed => {
                self.shared.closed.store(true, Ordering::Relaxed);
                self.shared.stirred.notify_one();
                // The process exits without a word if this was its only output.
                tokio::time::sleep(super::HURRIED).await;
                self.outage(&Failure::new("standard output is closed")).await;
            }
            Verdict::Retry(failure) => self.outage(&failure).await,
            Verdict::Crashed(failure) if self.window[first].case.crashes < CRASHES_BEFORE_DOUBT => {
                self.outage(&failure).await
            }
            Verdict::Rejected(failure) => self.park_or_wait(batch, REFUSED, &failure).await,
            _ if batch.len() > 1 => self.batch_events = batch.len() / 2,
            Verdict::TooLarge(failure) => self.park_or_wait(batch, "too_large", &failure).await,
            Verdict::Refused(failure) => self.try_case(first, &failure, true).await,
            Verdict::Crashed(failure) => self.try_case(first, &failure, false).await,
        }
    }

    /// What passed before an outage says nothing about what fails after it.
    async fn outage(&mut self, failure: &Failure) {
        self.window.iter_mut().for_each(|item| item.case.failures_since_pass = None);
        self.wait_out(failure).await;
    }

    async fn try_case(&mut self, suspect: usize, failure: &Failure, refused: bool) {
        let (needed, label) = if refused { (1, REFUSED) } else { (CRASHES_TO_CONVICT, "server_error") };
        if let Some(failures) = &mut self.window[suspect].case.failures_since_pass {
            *failures += 1;
            return if *failures >= needed {
                self.park_or_wait(&[suspect], label, failure).await
            } else {
                self.wait_out(failure).await
            };
        }
        let witnesses = self.choose_witnesses(suspect);
        let case = &mut self.window[suspect].case;
        case.refusals += u32::from(refused);
        if case.refusals == 1 && refused && !witnesses.is_empty() {
            // One more try first, or a passing fault would put the next event ahead of this one.
            return;
        }
        if case.refusals >= LONE_REFUSALS && witnesses.is_empty() {
            return self.park_or_wait(&[suspect], label, failure).await;
        }
        for witness in witnesses {
            let reply = self.send(&[witness]).await;
            match self.record(vec![witness], reply).await {
                None if self.window[witness].settled => {
                    self.window.range_mut(..witness).for_each(|item| item.case.failures_since_pass = Some(0));
                    return;
                }
                Some((_, Verdict::Retry(failure))) => return self.outage(&failure).await,
                _ => {}
            }
        }
        self.reach = (self.reach * 4).min(MAX_WITNESS_REACH);
        self.outage(failure).await;
    }

    /// The next few in order, so that the good ones keep theirs. Each round that fails tries more, in case a whole run
    /// of events is bad.
    fn choose_witnesses(&self, suspect: usize) -> Vec<usize> {
        let mut later = (suspect + 1..self.window.len()).filter(|index| !self.window[*index].settled);
        let mut witnesses: Vec<usize> = later.by_ref().take(WITNESSES * self.reach).collect();
        witnesses.extend(later.next_back().filter(|_| self.reach >= MAX_WITNESS_REACH));
        witnesses
    }
}
