//! What the journal knows in memory: its segments, its queue, and where each sink stands.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::Deserialize;
use tokio::sync::Notify;

use super::commit::{Commit, Origin};
use super::cursor::{Cursor, CursorFiles};
use super::recent::Recent;
use super::record::{Positions, Tag};
use super::segment::Segment;
use crate::options::units::MIB;

#[derive(Clone, Copy, PartialEq, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum WhenFull {
    /// Stop reading.
    Block,
    /// Give up this sink's oldest backlog.
    Drop,
    /// Drop while the sink is down and an app is waiting on our pipe.
    #[serde(skip)]
    DropIfDownAndPipeWaiting,
    /// Drop while the sink is down.
    #[serde(skip)]
    DropIfDown,
}

/// What the journal tracks for one sink.
pub struct Slot {
    pub name: String,
    pub tag: Tag,
    pub cursor: Cursor,
    pub files: Arc<Mutex<CursorFiles>>,
    /// How many durable events it has not acked.
    pub pending: u64,
    pub oldest: Option<Timestamp>,
    pub down_since: Option<Instant>,
    /// When reading last had to wait for its backlog.
    pub blocked_reading_at: Option<Instant>,
    pub when_full: WhenFull,
    pub wake: Arc<Notify>,
}

impl Slot {
    /// Whether `segment` may hold an event that this sink has not acked.
    pub fn needs(&self, segment: &Segment) -> bool {
        self.cursor.at < segment.end && segment.tally.of(self.tag).events > 0
    }
}

#[derive(Default)]
pub struct State {
    /// Oldest first. The last is being written.
    pub segments: VecDeque<Segment>,
    pub slots: Vec<Slot>,
    pub recent: Recent,
    pub queue: Vec<Commit>,
    pub queued_bytes: usize,
    /// Where the commits that the writer has taken, and not yet made durable, come from.
    pub being_written: Vec<Origin>,
    /// When the writer last took commits, or made some durable.
    pub progressed_at: Option<Instant>,
    /// As last submitted, durable or not.
    pub positions: Positions,
    pub parked_bytes: u64,
    pub damaged_bytes: u64,
    pub max_size: u64,
    /// How long a steady stream's events may wait for a sync.
    pub max_delay: Duration,
    /// The writer wakes by its own timer before it would have to write anything that is queued now.
    pub is_gathering: bool,
    pub disk_was_full: Option<Instant>,
    /// We are about to exit, so the queue is written even if the journal is full.
    pub closing: bool,
    /// The writer has finished.
    pub is_closed: bool,
}

impl State {
    pub fn end(&self) -> u64 {
        self.segments.back().map_or(0, |segment| segment.end)
    }

    /// What counts against `max_size`. The checkpoints in the open segment do not, since nothing
    /// could free their space.
    pub fn used(&self) -> u64 {
        let mut segments = self.segments.iter().rev();
        let open = segments.next();
        let open = open.map_or(0, |open| open.size().min(open.tally.total.packed_size));
        let closed: u64 = segments.map(Segment::size).sum();
        open + closed + self.parked_bytes + self.damaged_bytes
    }

    /// A size limit that scales down with the journal: `most`, or a sixteenth of `max_size` if that
    /// is less.
    pub fn share(&self, most: u64) -> u64 {
        (self.max_size / 16).min(most)
    }

    /// Whether enough is queued to be worth a sync at once.
    pub fn has_group(&self) -> bool {
        self.queued_bytes as u64 >= self.share(MIB)
    }

    /// The queue holds more than the writer needs for one sync, so that sources keep working during
    /// a slow sync.
    pub fn has_room(&self) -> bool {
        (self.queued_bytes as u64) < self.share(3 * MIB / 2) || self.closing
    }

    pub fn is_idle(&self) -> bool {
        self.queue.is_empty() && self.being_written.is_empty()
    }

    /// Whether the writer has had commits for this long without making any durable.
    pub fn is_stuck_for(&self, time: Duration) -> bool {
        !self.being_written.is_empty() && self.progressed_at.is_some_and(|at| at.elapsed() > time)
    }

    /// The address before which every sink has acked everything.
    pub fn acked(&self) -> u64 {
        let cursors = self.slots.iter().map(|slot| slot.cursor.at);
        cursors.min().unwrap_or(self.end())
    }

    pub fn can_reclaim(&self) -> bool {
        self.segments
            .get(1)
            .is_some_and(|second| second.base <= self.acked())
    }
}
