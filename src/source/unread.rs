//! Gathers input that could not be read into gap events, at most one a minute for each source.
//!
//! What is waiting for its gap is a [`Tally`]. It is stored as one of the source's positions, in
//! the same commit that moves the source past that input, and removed in the commit that holds the
//! gap. So a kill delays a gap, and neither loses nor repeats it.

use std::time::{Duration, Instant};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::frame::NearMissCount;
use super::frame::near_miss::Reason;
use crate::event::Gap;
use crate::event::gap::UNREAD;
use crate::journal::Position;

const POSITION_KEY: &str = "unread";
const MIN_INTERVAL: Duration = Duration::from_secs(60);
/// After a quiet minute, a burst gets this long to gather, so that a short run has one gap and not
/// two.
const GATHER: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Tally {
    after_text: u64,
    undecodable: u64,
    bytes: u64,
    from: Timestamp,
    to: Timestamp,
    /// Where the first was. One that is undecodable goes before any that is only text.
    path: String,
    offset: u64,
}

impl Tally {
    /// `None` for a near miss that is only a warning. `time` is the message's own, or else now.
    pub fn of(
        sighting: &NearMissCount,
        path: impl FnOnce() -> String,
        time: Timestamp,
    ) -> Option<Self> {
        let (after_text, undecodable) = match sighting.miss.reason {
            Reason::AfterText => (sighting.count, 0),
            Reason::Undecodable => (0, sighting.count),
            _ => return None,
        };
        Some(Self {
            after_text,
            undecodable,
            bytes: sighting.bytes,
            from: time,
            to: time,
            path: path(),
            offset: sighting.offset,
        })
    }

    pub fn add_to(self, total: &mut Option<Self>) {
        let Some(total) = total else {
            *total = Some(self);
            return;
        };
        // Only what is undecodable voids a stretch of the trail, so text must not widen that
        // stretch.
        match (total.undecodable > 0, self.undecodable > 0) {
            (true, false) => {}
            (false, true) => {
                total.from = self.from;
                total.to = self.to;
                total.path = self.path;
                total.offset = self.offset;
            }
            _ => {
                total.from = total.from.min(self.from);
                total.to = total.to.max(self.to);
            }
        }
        total.after_text += self.after_text;
        total.undecodable += self.undecodable;
        total.bytes += self.bytes;
    }

    pub fn into_gap(self, component: &str) -> Gap {
        Gap {
            from: self.from,
            to: self.to,
            events: Some(self.after_text + self.undecodable),
            after_text: Some(self.after_text),
            path: Some(self.path),
            offset: Some(self.offset),
            ..Gap::new(component, UNREAD, self.bytes)
        }
    }
}

pub struct Gatherer {
    waiting: Option<Tally>,
    /// No gap is written before this.
    due_at: Instant,
}

impl Gatherer {
    /// Takes up what an earlier run left waiting.
    pub fn restore(positions: &[(String, Vec<u8>)]) -> Self {
        let stored = positions.iter().find(|(key, _)| key == POSITION_KEY);
        Self {
            waiting: stored.and_then(|(_, value)| serde_json::from_slice(value).ok()),
            due_at: Instant::now(),
        }
    }

    pub fn add(&mut self, tally: Tally, now: Instant) {
        if self.waiting.is_none() {
            self.due_at = self.due_at.max(now + GATHER);
        }
        tally.add_to(&mut self.waiting);
    }

    pub fn is_waiting(&self) -> bool {
        self.waiting.is_some()
    }

    /// What to write a gap for now. A source that `is_ending` cannot wait for its turn.
    pub fn take_due(&mut self, now: Instant, is_ending: bool) -> Option<Tally> {
        let tally = self.waiting.take_if(|_| is_ending || now >= self.due_at)?;
        self.due_at = now + MIN_INTERVAL;
        Some(tally)
    }

    pub fn position(&self) -> Position {
        let value = self
            .waiting
            .as_ref()
            .and_then(|tally| serde_json::to_vec(tally).ok());
        Position {
            key: POSITION_KEY.into(),
            value,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::frame::near_miss::NearMiss;

    #[test]
    fn a_steady_trickle_gives_one_gap_a_minute_and_loses_no_count() {
        let sighting = NearMissCount {
            miss: NearMiss::undecodable("x"),
            count: 1,
            bytes: 10,
            offset: 0,
        };
        let mut gatherer = Gatherer::restore(&[]);
        let start = Instant::now();
        let mut gaps = Vec::new();
        for second in 0..150 {
            let now = start + Duration::from_secs(second);
            gatherer.add(
                Tally::of(&sighting, String::new, Timestamp::UNIX_EPOCH).unwrap(),
                now,
            );
            gaps.extend(
                gatherer
                    .take_due(now, false)
                    .map(|tally| (second, tally.undecodable)),
            );
        }
        assert_eq!(gaps, [(1, 2), (61, 60), (121, 60)]);
        let Position { key, value } = gatherer.position();
        let restarted = Gatherer::restore(&[(key, value.unwrap())])
            .take_due(Instant::now(), false)
            .unwrap();
        assert_eq!((restarted.undecodable, restarted.bytes), (28, 280));
    }
}
