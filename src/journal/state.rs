//! What the journal knows in memory: its segments, and where each sink stands.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::Deserialize;
use tokio::sync::Notify;

use super::cursor::{Cursor, CursorFiles, Dropped};
use super::recent::Recent;
use super::record::{Positions, Tag};
use super::{Commit, Origin};
use crate::event::Id;

/// One failed request does not yet make a sink down enough to lose events for.
const DOWN_AFTER: Duration = Duration::from_secs(1);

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

/// How many events, and how many bytes of them, are for each sink.
#[derive(Clone, Default, Debug)]
pub struct Tally {
    pub sinks: Vec<(Tag, u64, u64)>,
    /// When the first and the last were received.
    pub times: Option<(Timestamp, Timestamp)>,
}

impl Tally {
    pub fn add(&mut self, tag: Tag, events: u64, bytes: u64) {
        match self.sinks.iter_mut().find(|(known, ..)| *known == tag) {
            Some(sink) => *sink = (tag, sink.1 + events, sink.2 + bytes),
            None => self.sinks.push((tag, events, bytes)),
        }
    }

    pub fn saw(&mut self, time: Timestamp) {
        self.times = Some(self.times.map_or((time, time), |(first, last)| {
            (first.min(time), last.max(time))
        }));
    }

    pub fn merge(&mut self, other: &Self) {
        other
            .sinks
            .iter()
            .for_each(|(tag, events, bytes)| self.add(*tag, *events, *bytes));
        other
            .times
            .into_iter()
            .flat_map(|(first, last)| [first, last])
            .for_each(|time| self.saw(time));
    }

    pub fn of(&self, tag: Tag) -> (u64, u64) {
        self.sinks
            .iter()
            .find(|(known, ..)| *known == tag)
            .map_or((0, 0), |(_, events, bytes)| (*events, *bytes))
    }
}

/// An address is a segment's base plus an offset in it, and only ever grows.
#[derive(Debug)]
pub struct Segment {
    pub base: u64,
    pub end: u64,
    pub tally: Tally,
}

pub fn segment_name(base: u64) -> String {
    format!("journal/{base:020}.seg")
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
    pub when_full: WhenFull,
    pub wake: Arc<Notify>,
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
    pub taken_at: Option<Instant>,
    /// As last submitted, durable or not.
    pub positions: Positions,
    pub parked_bytes: u64,
    pub damaged_bytes: u64,
    pub max_size: u64,
    pub disk_was_full: Option<Instant>,
    /// We are about to exit, so the queue is written even if the journal is full.
    pub closing: bool,
}

impl State {
    pub fn end(&self) -> u64 {
        self.segments.back().map_or(0, |segment| segment.end)
    }

    pub fn used(&self) -> u64 {
        self.segments
            .iter()
            .map(|segment| segment.end - segment.base)
            .sum::<u64>()
            + self.parked_bytes
            + self.damaged_bytes
    }

    /// A size limit that scales down with the journal: `most`, or a sixteenth of `max_size` if that
    /// is less.
    pub fn share(&self, most: u64) -> u64 {
        (self.max_size / 16).min(most)
    }

    pub fn is_idle(&self) -> bool {
        self.queue.is_empty() && self.being_written.is_empty()
    }

    /// The address before which every sink has acked everything.
    pub fn acked(&self) -> u64 {
        self.slots
            .iter()
            .map(|slot| slot.cursor.at)
            .min()
            .unwrap_or(self.end())
    }

    pub fn can_reclaim(&self) -> bool {
        self.segments
            .get(1)
            .is_some_and(|second| second.base <= self.acked())
    }

    /// Frees the oldest segment by moving every cursor past it, if each sink that still needs it
    /// may drop events. Returns whether it did.
    pub fn drop_oldest(&mut self) -> bool {
        let app_waits = self
            .being_written
            .iter()
            .chain(self.queue.iter().map(|commit| &commit.origin))
            .any(|o| *o == Origin::Pipe);
        let may_drop = |slot: &Slot| match slot.when_full {
            WhenFull::Block => false,
            WhenFull::Drop => true,
            WhenFull::DropIfDownAndPipeWaiting if !app_waits => false,
            WhenFull::DropIfDownAndPipeWaiting | WhenFull::DropIfDown => slot
                .down_since
                .is_some_and(|since| since.elapsed() >= DOWN_AFTER),
        };
        let until = self
            .segments
            .get(1)
            .map_or(self.end(), |second| second.base);
        let behind = |slot: &Slot| slot.cursor.at < until;
        if !self.slots.iter().any(behind)
            || !self.slots.iter().filter(|slot| behind(slot)).all(may_drop)
        {
            return false;
        }
        for slot in self.slots.iter_mut().filter(|slot| behind(slot)) {
            let later: u64 = self
                .segments
                .iter()
                .skip(1)
                .map(|segment| segment.tally.of(slot.tag).0)
                .sum();
            slot.give_up(&self.segments[0].tally, slot.pending.saturating_sub(later));
            slot.cursor.at = until;
            slot.wake.notify_one();
        }
        true
    }
}

impl Slot {
    /// Adds `events` from the oldest segment to the tally of dropped events, which the sink is
    /// later sent as one gap.
    fn give_up(&mut self, segment: &Tally, events: u64) {
        let (Some((first, last)), 1..) = (segment.times, events) else {
            return;
        };
        let (all_events, all_bytes) = segment.of(self.tag);
        if self.cursor.dropped.is_none() {
            crate::metrics::count_gap(&crate::event::Gap::new(&self.name, super::DROPPED, 0));
        }
        tracing::warn!(
            component = self.name,
            "the journal is full, so this sink's oldest {events} events were dropped"
        );
        let earlier = self.cursor.dropped.take();
        self.cursor.dropped = Some(Dropped {
            // The gap's content changes, so it cannot keep an id that a receiver may have seen.
            id: Id::random().to_string(),
            events: events + earlier.as_ref().map_or(0, |earlier| earlier.events),
            bytes: all_bytes * events / all_events.max(events)
                + earlier.as_ref().map_or(0, |earlier| earlier.bytes),
            from: earlier.map_or(first.as_microsecond(), |earlier| earlier.from),
            to: last.as_microsecond(),
        });
        self.pending -= events;
    }
}
