//! One sink's view of the journal.

mod sample;
mod stored;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use tokio::sync::Notify;

use super::entry::{Entry, Gathered};
use super::full::{DROPPED, STALL_TIMEOUT};
use super::recent::Cached;
use super::record::{self, EventRecord, Tag};
use super::state::{Slot, WhenFull};
use super::{CursorHandle, Journal};
use crate::event::{Gap, Id};
use crate::util::lock;

/// A cursor is written after every batch, which a kill cannot undo, and synced this often against
/// power loss.
const SYNC_EVERY: Duration = Duration::from_secs(1);

type Take<'a> = &'a mut dyn FnMut(Entry);

pub struct Reader {
    journal: Arc<Journal>,
    slot: usize,
    name: Arc<str>,
    tag: Tag,
    wake: Arc<Notify>,
    /// The address to read next.
    next: u64,
    /// The id of the pack that was read last, and the offset in it of the record after `next`.
    pack_offset: Option<(u64, u64)>,
    /// How many reads in a row have failed.
    failed_reads: u32,
    synced_at: Instant,
}

impl Reader {
    pub(super) fn new(journal: Arc<Journal>, index: usize, slot: &Slot) -> Self {
        Self {
            journal,
            slot: index,
            name: slot.name.as_str().into(),
            tag: slot.tag,
            wake: slot.wake.clone(),
            next: slot.cursor.at,
            pack_offset: None,
            failed_reads: 0,
            synced_at: Instant::now(),
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn journal(&self) -> &Journal {
        &self.journal
    }

    fn with_slot<T>(&self, act: impl FnOnce(&mut Slot) -> T) -> T {
        act(&mut lock(&self.journal.state).slots[self.slot])
    }

    /// Resolves when there may be more to read.
    pub async fn wait(&self) {
        self.wake.notified().await;
    }

    pub fn set_when_full(&self, when_full: WhenFull) {
        self.with_slot(|slot| slot.when_full = when_full);
    }

    pub fn set_down(&self, down: bool) {
        self.with_slot(|slot| {
            slot.down_since = down.then(|| slot.down_since.unwrap_or_else(Instant::now))
        });
    }

    pub fn cursor(&self) -> CursorHandle {
        CursorHandle {
            journal: self.journal.clone(),
            slot: self.slot,
            name: self.name.clone(),
        }
    }

    /// How many durable events the sink has not acked.
    pub fn pending(&self) -> u64 {
        self.with_slot(|slot| slot.pending)
    }

    /// Whether some of the backlog was dropped, and the sink has not yet acked the gap for it.
    pub fn has_dropped(&self) -> bool {
        self.with_slot(|slot| slot.cursor.dropped.is_some())
    }

    /// Whether the journal is so full that a sink should not hold events back to fill a batch.
    pub fn is_short_of_room(&self) -> bool {
        let state = lock(&self.journal.state);
        state.used() > state.max_size / 2 || state.is_stuck_for(STALL_TIMEOUT)
    }

    /// Appends entries to `window` until it holds about this many events or bytes, or the journal
    /// has no more. `window` is the driver's list of entries that are read and not yet acked, in
    /// order.
    pub fn fill<T: From<Entry> + AsRef<Entry>>(
        &mut self,
        window: &mut VecDeque<T>,
        events: usize,
        bytes: usize,
    ) -> io::Result<()> {
        self.catch_up(window);
        self.top_up(window, events, bytes)
    }

    /// Like [`Self::fill`], but leaves what is in `window` alone, even if the journal has dropped
    /// it. So it is safe while some of those entries are in flight.
    pub fn top_up<T: From<Entry> + AsRef<Entry>>(
        &mut self,
        window: &mut VecDeque<T>,
        events: usize,
        bytes: usize,
    ) -> io::Result<()> {
        let mut size: usize = window.iter().map(|item| item.as_ref().text.len()).sum();
        let mut result = Ok(());
        while window.len() < events && size < bytes {
            let room = (events - window.len(), bytes - size);
            match self.read(room, &mut |entry| {
                size += entry.text.len();
                window.push_back(entry.into());
            }) {
                Ok(true) => {}
                other => {
                    result = other.map(drop);
                    break;
                }
            }
        }
        let mut state = lock(&self.journal.state);
        let at_end = self.next >= state.end();
        let slot = &mut state.slots[self.slot];
        slot.oldest = window.front().map(|item| item.as_ref().received);
        if window.is_empty() && self.next > slot.cursor.at {
            slot.cursor.at = self.next;
            self.journal.changed.notify_all();
        }
        if window.is_empty() && at_end {
            // Damage can leave the count too high.
            slot.pending = 0;
        }
        let acked = state.acked();
        state.recent.forget(acked);
        result
    }

    /// If the journal has dropped some of this sink's backlog, removes those entries from `window`
    /// and puts the gap for them at its front.
    fn catch_up<T: From<Entry> + AsRef<Entry>>(&mut self, window: &mut VecDeque<T>) {
        let state = lock(&self.journal.state);
        let slot = &state.slots[self.slot];
        if slot.pending == 0 && window.is_empty() && self.next >= self.journal.recovered_end {
            self.next = state.end();
        }
        self.next = self.next.max(slot.cursor.at);
        let Some(dropped) = &slot.cursor.dropped else {
            return;
        };
        // More is being dropped all the while, and one gap at the end can tell of it all.
        if state.is_stuck_for(STALL_TIMEOUT) {
            return;
        }
        let id = Id::parse(&dropped.id).unwrap_or(Id(0));
        if window.front().is_none_or(|first| first.as_ref().id != id) {
            window.retain(|item| item.as_ref().end.is_some_and(|end| end > slot.cursor.at));
            let time = |micros| Timestamp::from_microsecond(micros).unwrap_or_default();
            let from = time(dropped.from);
            let to = time(dropped.to);
            let events = Some(dropped.events);
            let gap = Gap {
                from,
                to,
                events,
                ..Gap::new(&self.name, DROPPED, dropped.bytes)
            };
            window.push_front(Entry::gap(&gap, id, None).into());
        }
    }

    /// Reads on within one segment. Returns false at the journal's end.
    fn read(&mut self, (events, bytes): (usize, usize), take: Take) -> io::Result<bool> {
        let state = lock(&self.journal.state);
        let Some(segment) = state
            .segments
            .iter()
            .find(|segment| segment.end > self.next)
        else {
            return Ok(false);
        };
        let cursor = state.slots[self.slot].cursor.at;
        self.next = self.next.max(cursor.min(segment.end));
        if segment.pack.is_none()
            && let Some(cached) = state.recent.at(self.next)
        {
            drop(state);
            self.read_cached(&cached, events, bytes, take);
            return Ok(true);
        }
        // Compaction renames files under this lock. The file is not kept open between reads, or a
        // deleted segment would keep its disk space.
        let segment = segment.clone();
        let file = self.journal.storage.open(&segment.name(), false);
        drop(state);
        self.read_stored(&segment, file, events, bytes, take)?;
        Ok(true)
    }

    fn read_cached(&mut self, cached: &Cached, mut events: usize, mut bytes: usize, take: Take) {
        let Cached {
            covers,
            start,
            records,
        } = cached;
        let mut at = (self.next.saturating_sub(*start) as usize).min(records.len());
        let mut found = Vec::new();
        // Each header gives the next one's position, so the loop below would stall on one cache
        // miss after another. Touching every cache line in order first lets the CPU prefetch them.
        std::hint::black_box(
            records[at..]
                .iter()
                .take(bytes)
                .step_by(64)
                .fold(0, |sum, byte| sum ^ byte),
        );
        while let Some((kind, length)) =
            record::header(&records[at..]).filter(|_| events > 0 && bytes > 0)
        {
            let payload = &records[at + record::HEADER..at + length];
            at += length;
            if let Some(EventRecord { event, end, .. }) =
                EventRecord::read(kind, payload, start + at as u64)
                && event.is_for(self.tag)
            {
                events -= 1;
                bytes = bytes.saturating_sub(event.text.len());
                found.push((event, end));
            }
        }
        self.next = if at == records.len() {
            covers.end
        } else {
            start + at as u64
        };
        // A few events must not keep a whole commit alive while their sink is stuck.
        let mut gathered = Gathered::default();
        let is_most_of_it = 2 * found
            .iter()
            .map(|(event, _)| event.text.len())
            .sum::<usize>()
            >= records.len();
        for (event, end) in found {
            if is_most_of_it {
                take(Entry::stored(&event, records.slice_ref(event.text), end));
            } else {
                gathered.push(&event, end, take);
            }
        }
        gathered.release(take);
    }

    /// Moves the cursor past `entries`, which were at the front of the window, and stores
    /// `checkpoint_state` with it.
    pub fn ack<'a>(
        &mut self,
        entries: impl Iterator<Item = &'a Entry>,
        checkpoint_state: Option<String>,
    ) -> io::Result<()> {
        self.with_slot(|slot| {
            for entry in entries {
                match (entry.end, &mut slot.cursor.dropped) {
                    (Some(end), _) if end > slot.cursor.at => {
                        slot.cursor.at = end;
                        slot.pending = slot.pending.saturating_sub((!entry.synthetic).into());
                    }
                    // It was in flight when the backlog was dropped, and arrived after all.
                    (Some(_), Some(dropped)) => dropped.events = dropped.events.saturating_sub(1),
                    (None, Some(dropped))
                        if Id::parse(&dropped.id).unwrap_or(Id(0)) == entry.id =>
                    {
                        slot.cursor.dropped = None
                    }
                    _ => {}
                }
            }
            slot.cursor.checkpoint_state = checkpoint_state.or(slot.cursor.checkpoint_state.take());
        });
        self.journal.changed.notify_all();
        let sync = self.synced_at.elapsed() >= SYNC_EVERY;
        if sync {
            self.synced_at = Instant::now();
        }
        self.journal.save_cursor(self.slot, sync)
    }
}
