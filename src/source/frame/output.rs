//! What framing finds.

use jiff::Timestamp;
use serde::Serialize;

use super::near_miss::{LastAdvice, NearMiss, Reason};
use crate::event::{Doc, Fault};

/// Past this many different near misses in one batch, the rest are counted with the first of the
/// same reason.
const MAX_DISTINCT_NEAR_MISSES: usize = 64;

pub enum Item {
    Event(Doc, Envelope),
    /// Something that looked like an event to keep, but could not be read. Its content is gone.
    Loss {
        reason: &'static str,
        offset: u64,
        bytes: u64,
    },
}

/// What was around an event: a container runtime's wrapper, a shipper's envelope, or a bundle.
#[derive(Clone, Default)]
pub struct Envelope {
    pub time: Option<Timestamp>,
    pub pod: Option<Box<Pod>>,
    /// How many JSON objects it was taken out of. A message's headers vouch only for what is not
    /// inside one.
    pub depth: u8,
}

#[derive(Clone, Default, Serialize)]
pub struct Pod {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub container: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub namespace: Option<String>,
    pub pod: String,
}

#[derive(Default)]
pub struct Output {
    /// Each item with a number that no other item of this stream has, and that is the same on every
    /// reading.
    pub items: Vec<(u128, Item)>,
    pub near_misses: Vec<Sighting>,
    pub lines: u64,
    /// Where lines that are not events go, byte for byte, if anyone wants them.
    pub passed: Option<Vec<u8>>,
    /// Lines that were not whole JSON.
    pub unparsed: u64,
    /// Events that state a time which cannot be read.
    pub unreadable_times: u64,
    /// Set by whoever frames a message that has a time of its own.
    pub message_time: Option<Timestamp>,
    pub sampler: Sampler,
    pub last_advice: LastAdvice,
    /// Objects that were held against `keep`, whether or not they matched.
    pub offered: u64,
    /// An event was read from text, where only the newline shows that nothing more belongs to it.
    pub needs_newline: bool,
}

/// A near miss, and the lines that were one.
pub struct Sighting {
    pub miss: NearMiss,
    pub count: u64,
    pub bytes: u64,
    /// Of the first.
    pub offset: u64,
}

impl Output {
    pub fn note_near_miss(&mut self, miss: NearMiss, offset: u64, bytes: u64) {
        let is_full = self.near_misses.len() >= MAX_DISTINCT_NEAR_MISSES;
        let is_overfull = self.near_misses.len() >= 2 * MAX_DISTINCT_NEAR_MISSES;
        let is_related = |other: &NearMiss| {
            other.reason == miss.reason && (is_overfull || other.family == miss.family)
        };
        let is_alike = |other: &NearMiss| *other == miss || (is_full && is_related(other));
        match self
            .near_misses
            .iter_mut()
            .find(|sighting| is_alike(&sighting.miss))
        {
            Some(sighting) => {
                sighting.count += 1;
                sighting.bytes += bytes;
            }
            None => self.near_misses.push(Sighting {
                miss,
                count: 1,
                bytes,
                offset,
            }),
        }
    }

    pub fn has_near_miss(&self, reason: Reason) -> bool {
        self.near_misses
            .iter()
            .any(|sighting| sighting.miss.reason == reason)
    }

    pub fn has_event(&self) -> bool {
        self.items
            .iter()
            .any(|(_, item)| matches!(item, Item::Event(..)))
    }
}

/// Picks a few of the lines that the byte search passes over, to see if they are a known producer's
/// audit log. Such a log has no mark for the search to find.
pub struct Sampler {
    /// How many more lines are picked in a row.
    picks_left: u32,
    /// How many are then passed over before the next one.
    skips_left: u32,
}

impl Default for Sampler {
    fn default() -> Self {
        Self {
            picks_left: Self::INITIAL_PICKS,
            skips_left: 0,
        }
    }
}

impl Sampler {
    const INITIAL_PICKS: u32 = 200;
    const NEW_FILE_PICKS: u32 = 20;
    const INTERVAL: u32 = 2000;

    /// Passes over a line, unless it is one to pick.
    #[inline]
    pub fn skip(&mut self) -> bool {
        let skips = self.skips_left > 0;
        self.skips_left -= u32::from(skips);
        skips
    }

    /// Whether to look at this line.
    #[inline]
    pub(super) fn pick(&mut self) -> bool {
        if self.skip() {
            return false;
        }
        self.picks_left = self.picks_left.saturating_sub(1);
        if self.picks_left == 0 {
            self.skips_left = Self::INTERVAL;
        }
        true
    }

    pub fn begin_file(&mut self) {
        self.pick_next(Self::NEW_FILE_PICKS);
    }

    /// One line was such a log's, so the next ones are all looked at, and all counted.
    pub(super) fn note_hit(&mut self) {
        self.pick_next(Self::INTERVAL);
    }

    fn pick_next(&mut self, lines: u32) {
        self.picks_left = self.picks_left.max(lines);
        self.skips_left = 0;
    }
}

/// Numbers items by the line that completed them.
#[derive(Clone, Default)]
pub(super) struct LinePosition {
    pub line: u64,
    events: u32,
    losses: u32,
    /// Set while the end of input, and not a line, is completing items.
    pub flushing: bool,
}

impl LinePosition {
    pub fn at(line: u64) -> Self {
        Self {
            line,
            ..Self::default()
        }
    }

    pub fn number(&mut self, item: &Item) -> u128 {
        let is_loss = matches!(item, Item::Loss { .. });
        let count = if is_loss {
            &mut self.losses
        } else {
            &mut self.events
        };
        *count = count.wrapping_add(1);
        u128::from(self.line) << 40
            | u128::from(self.flushing) << 33
            | u128::from(is_loss) << 32
            | u128::from(*count)
    }
}

pub(super) const TORN: &str = "torn";
pub const TOO_LARGE: &str = "too_large";
pub(super) const MALFORMED: &str = "malformed";

pub(super) fn reason(fault: Fault) -> &'static str {
    match fault {
        Fault::Malformed(_) => MALFORMED,
        Fault::TooDeep(_) => "too_deep",
    }
}
