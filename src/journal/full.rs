//! What happens when there is no room: whose events are dropped, and which sink is named as the
//! cause.

use std::time::{Duration, Instant};

use jiff::Timestamp;

use super::commit::Origin;
use super::cursor::Dropped;
use super::segment::{Count, Tally};
use super::state::{Slot, State, WhenFull};
use crate::event::{Gap, Id};
use crate::metrics;

/// The reason in the gap for events that were dropped.
pub const DROPPED: &str = "journal_full";
/// After the writer has been stuck this long, an app's new events are dropped if their sinks allow.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(1);
/// One failed request does not yet make a sink down enough to lose events for.
const DOWN_AFTER: Duration = Duration::from_secs(1);
/// A healthy sink is called slow once reading has waited this long for it in all.
const SLOW_AFTER: Duration = Duration::from_secs(1);
const REPORT_INTERVAL: Duration = Duration::from_secs(10);

impl Slot {
    fn may_drop(&self, app_waits: bool) -> bool {
        let is_down = self.down_since.is_some_and(|at| at.elapsed() >= DOWN_AFTER);
        match self.when_full {
            WhenFull::Block => false,
            WhenFull::Drop => true,
            WhenFull::DropIfDownAndPipeWaiting => is_down && app_waits,
            WhenFull::DropIfDown => is_down,
        }
    }

    /// Adds to the tally of dropped events, which the sink is later sent as one gap.
    fn note_dropped(&mut self, count: Count, (first, last): (Timestamp, Timestamp)) {
        if self.cursor.dropped.is_none() {
            metrics::count_gap(&Gap::new(&self.name, DROPPED, 0));
        }
        let dropped = self.cursor.dropped.get_or_insert(Dropped {
            id: String::new(),
            events: 0,
            bytes: 0,
            from: i64::MAX,
            to: i64::MIN,
        });
        // The gap's content changes, so it cannot keep an id that a receiver may have seen.
        dropped.id = Id::random().to_string();
        dropped.events = dropped.events.saturating_add(count.events);
        dropped.bytes = dropped.bytes.saturating_add(count.bytes);
        dropped.from = dropped.from.min(first.as_microsecond());
        dropped.to = dropped.to.max(last.as_microsecond());
    }
}

impl State {
    /// Moves the cursors of sinks that may drop events past the oldest segment where that frees
    /// space. Returns whether there was one.
    pub fn drop_backlog(&mut self) -> bool {
        let queued = self.queue.iter().map(|commit| &commit.origin);
        let mut origins = self.being_written.iter().chain(queued);
        let app_waits = origins.any(|origin| *origin == Origin::Pipe);
        for (index, segment) in self.segments.iter().enumerate() {
            let mut dropping = Vec::new();
            let mut kept = 0;
            for (number, slot) in self.slots.iter().enumerate() {
                if !slot.needs(segment) {
                    continue;
                }
                if slot.may_drop(app_waits) {
                    dropping.push(number);
                } else {
                    kept += segment.tally.of(slot.tag).packed_size;
                }
            }
            let is_open = index + 1 == self.segments.len();
            let frees_space = if is_open || segment.is_damaged {
                index == 0 && kept == 0
            } else {
                kept <= segment.size() / 2
            };
            if frees_space && !dropping.is_empty() {
                for slot in dropping {
                    self.drop_through(slot, index);
                }
                return true;
            }
        }
        false
    }

    /// Drops one sink's backlog up to the end of the segment at index `last`.
    fn drop_through(&mut self, slot: usize, last: usize) {
        let slot = &mut self.slots[slot];
        let mut passed = Tally::default();
        let mut later_events = 0;
        for (index, segment) in self.segments.iter().enumerate() {
            if index > last {
                later_events += segment.tally.of(slot.tag).events;
            } else if slot.needs(segment) {
                passed.merge(&segment.tally);
            }
        }
        // The sink may have acked a part of the first segment, so the bytes are an estimate.
        let events = slot.pending.saturating_sub(later_events);
        let mut count = passed.of(slot.tag);
        count.bytes = count.bytes * events / count.events.max(events).max(1);
        count.events = events;
        if let (Some(times), 1..) = (passed.times, events) {
            tracing::warn!(
                component = slot.name,
                "the journal is full, so this sink's oldest {events} events were dropped"
            );
            slot.note_dropped(count, times);
        }
        slot.pending -= events;
        slot.cursor.at = self.segments[last].end;
        slot.wake.notify_one();
    }

    /// Drops an app's batch in place of queueing it, if the writer is stuck and all of the batch's
    /// sinks allow that. Returns whether it did. The tally goes in each sink's cursor, which is
    /// stored in place and so needs no space.
    pub fn drop_unwritten(&mut self, batch: &Tally) -> bool {
        let is_addressed = |slot: &Slot| batch.of(slot.tag).events > 0;
        let objects = |slot: &Slot| is_addressed(slot) && !slot.may_drop(true);
        if !self.is_stuck_for(STALL_TIMEOUT) || self.slots.iter().any(objects) {
            return false;
        }
        let Some(times) = batch.times else {
            return true;
        };
        for slot in self.slots.iter_mut().filter(|slot| is_addressed(slot)) {
            tracing::warn!(
                component = slot.name,
                "the journal cannot take new events, so this sink's are dropped to keep the app running"
            );
            slot.note_dropped(batch.of(slot.tag), times);
        }
        true
    }
}

/// Names the sink that keeps the journal full.
#[derive(Default)]
pub struct BlockingReport {
    /// How long reading has waited, since it last went for a while without waiting.
    waited: Duration,
    waited_at: Option<Instant>,
    reported_at: Option<Instant>,
}

impl BlockingReport {
    pub fn note_wait(&mut self, time: Duration, state: &mut State) {
        let is_recent = |at: Option<Instant>| at.is_some_and(|at| at.elapsed() < REPORT_INTERVAL);
        if !is_recent(self.waited_at) {
            self.waited = Duration::ZERO;
        }
        self.waited += time;
        self.waited_at = Some(Instant::now());
        let blocking = state.slots.iter_mut().filter(|slot| !slot.may_drop(false));
        let Some(slot) = blocking.max_by_key(|slot| slot.pending) else {
            return;
        };
        let is_down = slot.down_since.is_some();
        if slot.pending == 0 || (!is_down && self.waited < SLOW_AFTER) {
            return;
        }
        slot.blocked_reading_at = Some(Instant::now());
        if is_recent(self.reported_at) {
            return;
        }
        self.reported_at = Some(Instant::now());
        let name = &slot.name;
        let cause = format!("the journal is full, so reading waits for sink `{name}`");
        if is_down {
            tracing::warn!("{cause}; see `max_size` and `when_full`");
            return;
        }
        let message = format!(
            "{cause}, which is too slow; raise its `batch` or `concurrency` if it has them, raise \
             `journal.max_size` to ride out bursts, or give it `when_full: drop`"
        );
        metrics::note_fault(name, &message);
        tracing::warn!("{message}");
    }
}
