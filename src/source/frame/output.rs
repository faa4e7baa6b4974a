//! The results of framing: events, losses, near misses and counters.

use jiff::Timestamp;
use serde::Serialize;

use super::near_miss::{LastAdvice, NearMiss, Reason};
use crate::event::{Doc, Fault};

/// Once a batch has this many distinct near misses, a new one is counted under an earlier one with
/// the same reason and family. At twice as many, the same reason is enough.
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
    /// How many JSON objects the event was nested in. A message's headers can mark an event as
    /// trusted only at depth 0.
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
    /// The items, each with a number that is unique within the stream and is the same if the stream
    /// is read again.
    pub items: Vec<(u128, Item)>,
    pub near_misses: Vec<NearMissCount>,
    pub lines: u64,
    /// Collects the lines that are not events, byte for byte. `None` turns pass-through off.
    pub passthrough: Option<Vec<u8>>,
    /// Lines that were not whole JSON.
    pub unparsed: u64,
    /// Events that state a time which cannot be read.
    pub unreadable_times: u64,
    /// The time of the enclosing message, such as a Kafka timestamp. The caller sets it.
    pub message_time: Option<Timestamp>,
    pub sampler: Sampler,
    pub last_advice: LastAdvice,
    /// The number of objects that were checked against `keep`, whether or not they matched.
    pub offered: u64,
    /// Set when a logfmt line was read. Unlike JSON, such a line is known to be complete only at
    /// its newline.
    pub needs_newline: bool,
}

/// One kind of near miss, with the number and total size of the lines that had it.
pub struct NearMissCount {
    pub miss: NearMiss,
    pub count: u64,
    pub bytes: u64,
    /// The offset of the first such line.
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
            None => self.near_misses.push(NearMissCount {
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
    /// How many lines to skip before the next pick.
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

    /// Returns true, and counts the line as skipped, unless it is due to be sampled.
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

    /// Records that a sampled line came from a known producer, so that the next lines are all
    /// sampled and counted.
    pub(super) fn note_hit(&mut self) {
        self.pick_next(Self::INTERVAL);
    }

    fn pick_next(&mut self, lines: u32) {
        self.picks_left = self.picks_left.max(lines);
        self.skips_left = 0;
    }
}

/// The offset of the current line, and counters that number the items which that line completes.
#[derive(Clone, Default)]
pub(super) struct LinePosition {
    pub line: u64,
    events: u32,
    losses: u32,
    /// Set while items are being flushed at the end of the input.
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
