//! Sends later events ahead of one that keeps failing, to see whether the receiver takes any.

use super::{Driver, GRACE};
use crate::journal::Entry;
use crate::sink::api::{Failure, Reply, Verdict};

/// How many of the events right after the suspect each round tries. They go in order, so that a
/// short run of bad events leaves the good ones in order. From the last round on, events from the
/// whole backlog are tried too.
const NEAR_PROBES: [usize; 3] = [3, 12, 24];
/// Bounds `Driver::delivered_ahead`.
const MAX_DELIVERED_AHEAD: usize = 10_000;

pub enum Probed {
    /// The event at this address was delivered.
    Passed(u64),
    AllFailed,
    Outage(Failure),
    /// A reload or a skip is waiting.
    Interrupted,
}

impl Driver {
    /// `round` counts the rounds before this one in which every probe failed.
    pub(super) fn choose_probes(&self, suspect: usize, round: u32) -> Vec<Entry> {
        let last_round = NEAR_PROBES.len() - 1;
        let wanted = NEAR_PROBES[last_round.min(round as usize)];
        let later = self.window.items.range(suspect + 1..);
        let near = later.filter(|item| !item.is_acked()).take(wanted);
        let mut probes: Vec<Entry> = near.map(|item| item.entry.clone()).collect();
        let looks_far = probes.is_empty() || round as usize >= last_round;
        if looks_far && self.delivered_ahead.len() < MAX_DELIVERED_AHEAD {
            let after = probes.last().unwrap_or(&self.window.items[suspect].entry);
            let samples = self.reader.sample(after.address());
            probes.extend(
                samples
                    .into_iter()
                    .filter(|entry| !self.is_done_with(entry)),
            );
        }
        probes
    }

    /// Each probe of a receiver that does not answer takes a whole timeout, so a round has only
    /// one: the smallest, or at random in case that one hangs too.
    pub(super) fn choose_small_probe(&self, suspect: usize, round: u32) -> Vec<Entry> {
        let probes = self.choose_probes(suspect, round);
        let chosen = match round % 2 {
            0 => probes.into_iter().min_by_key(|entry| entry.text.len()),
            _ => fastrand::choice(probes),
        };
        chosen.into_iter().collect()
    }

    fn is_done_with(&self, entry: &Entry) -> bool {
        let is_acked = |index: usize| self.window.items[index].is_acked();
        self.delivered_ahead.contains(&entry.address())
            || self.index_of(entry).is_some_and(is_acked)
    }

    fn index_of(&self, entry: &Entry) -> Option<usize> {
        let mut items = self.window.items.iter();
        items.position(|item| item.entry.address() == entry.address() && item.entry.id == entry.id)
    }

    /// Sends each probe by itself, until one is delivered.
    pub(super) async fn probe(&mut self, probes: Vec<Entry>) -> Probed {
        tracing::debug!(
            component = self.reader.name(),
            "one event keeps failing; trying up to {} later ones to see if the sink is at fault",
            probes.len()
        );
        for probe in probes {
            if self.shared.is_interrupted() {
                return Probed::Interrupted;
            }
            let reply = tokio::select! {
                biased;
                reply = self.request([&probe].into_iter()) => reply,
                () = self.shared.interrupted_for(GRACE) => return Probed::Interrupted,
            };
            let verdict = match reply {
                Reply::All(verdict) => Some(verdict),
                Reply::Each(verdicts) => verdicts.into_iter().next(),
            };
            match verdict {
                Some(Verdict::Delivered) => {
                    self.count_delivered(1, probe.received);
                    match self.index_of(&probe) {
                        Some(index) => self.window.items[index].ack(),
                        None => _ = self.delivered_ahead.insert(probe.address()),
                    }
                    return Probed::Passed(probe.address());
                }
                Some(Verdict::Retry(failure)) => return Probed::Outage(failure),
                Some(Verdict::TimedOut(_)) => break,
                _ => {}
            }
        }
        Probed::AllFailed
    }
}
