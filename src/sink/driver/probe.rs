//! Sends later events ahead of one that keeps failing, to see whether the receiver takes any.

use std::collections::BTreeSet;

use super::{Driver, GRACE};
use crate::journal::Entry;
use crate::sink::api::{Failure, Reply, Verdict};

/// How many of the events right after the suspect the first rounds try. They go in order, so that a
/// short run of bad events leaves the good ones in order.
const NEAR_PROBES: [usize; 3] = [3, 12, 24];
/// From then on, each round tries this many events further on, and as many that have just arrived.
const FAR_PROBES: usize = 16;
/// Bounds `Driver::delivered_ahead`.
const MAX_DELIVERED_AHEAD: usize = 10_000;

/// How far the search for an event that passes has come.
#[derive(Clone, Copy, Default)]
pub struct Search {
    /// How many rounds in a row have found nothing.
    rounds: usize,
    /// The address up to which every event has been tried.
    swept_to: u64,
    /// The address of the newest event at the last round.
    newest: Option<u64>,
}

pub enum Probed {
    /// The event at this address was delivered.
    Passed(u64),
    AllFailed,
    Outage(Failure),
    /// A reload or a skip is waiting.
    Interrupted,
}

impl Driver {
    /// Returns the next round's probes, and moves `search` past them.
    pub(super) fn choose_probes(&self, suspect: usize, search: &mut Search) -> Vec<Entry> {
        let later = self.window.items.range(suspect + 1..);
        let near = later
            .filter(|item| !item.is_acked())
            .map(|item| item.entry.clone());
        let mut probes: Vec<Entry> = near
            .take(NEAR_PROBES.get(search.rounds).copied().unwrap_or(0))
            .collect();
        search.rounds += 1;
        let start = self.window.items[suspect].entry.address();
        let looks_far = probes.is_empty() || search.rounds >= NEAR_PROBES.len();
        if !looks_far || self.delivered_ahead.len() >= MAX_DELIVERED_AHEAD {
            return probes;
        }
        if probes.is_empty() {
            probes = self.reader.peek(search.swept_to.max(start), FAR_PROBES);
        }
        // With nothing left, the next round starts over.
        search.swept_to = probes.last().map_or(0, Entry::address);
        let samples = self.reader.sample(start);
        if let Some(newest) = search.newest {
            probes.extend(self.reader.peek(newest, FAR_PROBES));
        }
        search.newest = samples.first().map(Entry::address);
        probes.extend(samples);
        let mut chosen = BTreeSet::new();
        probes.retain(|entry| chosen.insert(entry.address()) && !self.is_done_with(entry));
        probes
    }

    /// Each probe of a receiver that does not answer takes a whole timeout, so a round has only
    /// one: the smallest, or at random in case that one hangs too.
    pub(super) fn choose_small_probe(&self, suspect: usize, search: &mut Search) -> Vec<Entry> {
        let probes = self.choose_probes(suspect, search);
        let chosen = match search.rounds % 2 {
            1 => probes.into_iter().min_by_key(|entry| entry.text.len()),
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
