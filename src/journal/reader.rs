//! One sink's view of the journal.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use tokio::sync::Notify;

use super::entry::{Entry, Gathered};
use super::recent::Cached;
use super::record::{self, MIN_EVENT_SIZE, StoredEvent, Tag};
use super::scanner::{Scanner, Step};
use super::state::{Slot, WhenFull, segment_name};
use super::{DROPPED, Journal, recover};
use crate::event::{Gap, Id};
use crate::metrics;
use crate::util::lock;

/// A cursor is written after every batch, which a kill cannot undo, and synced this often against
/// power loss.
const SYNC_EVERY: Duration = Duration::from_secs(1);

pub struct Reader {
    journal: Arc<Journal>,
    slot: usize,
    name: String,
    tag: Tag,
    wake: Arc<Notify>,
    /// The address to read next.
    next: u64,
    /// The base of the open segment. It is closed between fills, or a removed segment would keep
    /// its disk space.
    open: Option<(u64, Scanner)>,
    synced_at: Instant,
}

impl Reader {
    pub(super) fn new(journal: Arc<Journal>, index: usize, slot: &Slot) -> Self {
        Self {
            journal,
            slot: index,
            name: slot.name.clone(),
            tag: slot.tag,
            wake: slot.wake.clone(),
            next: slot.cursor.at,
            open: None,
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

    pub fn checkpoint_state(&self) -> Option<String> {
        self.with_slot(|slot| slot.cursor.checkpoint_state.clone())
    }

    /// Stores the sink's checkpoint state with the present cursor, and waits for the disk.
    pub fn save_checkpoint_state(&self, checkpoint_state: String) -> io::Result<()> {
        self.with_slot(|slot| slot.cursor.checkpoint_state = Some(checkpoint_state));
        self.journal.save_cursor(self.slot, true)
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
        self.open = None;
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
    fn read(
        &mut self,
        (mut events, mut bytes): (usize, usize),
        take: &mut dyn FnMut(Entry),
    ) -> io::Result<bool> {
        let state = lock(&self.journal.state);
        let Some(segment) = state
            .segments
            .iter()
            .find(|segment| segment.end > self.next)
        else {
            return Ok(false);
        };
        let base = segment.base;
        let end = segment.end;
        let times = segment.tally.times;
        self.next = self.next.max(state.slots[self.slot].cursor.at.min(end));
        let cached = state.recent.at(self.next);
        drop(state);
        if let Some(cached) = cached {
            self.read_cached(&cached, events, bytes, take);
            return Ok(true);
        }
        if self.next < base {
            self.report(self.next..base, None, take);
        }
        let mut scanner = match self.open.take() {
            Some((open, scanner)) if open == base => scanner,
            _ => match self.journal.storage.open(&segment_name(base), false) {
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    self.report(self.next..end, times, take);
                    return Ok(true);
                }
                file => Scanner::new(file?, 0),
            },
        };
        scanner.skip_to(self.next - base);
        let mut gathered = Gathered::default();
        while events > 0 && bytes > 0 {
            match scanner
                .next(end - base)
                .inspect_err(|_| gathered.release(take))?
            {
                None => break,
                Some(Step::Damage(span)) => {
                    gathered.release(take);
                    self.damaged(base, span, times, take);
                }
                Some(Step::Record { kind, payload, end }) => {
                    if let Some(event) = self.own_event(kind, payload) {
                        events -= 1;
                        bytes = bytes.saturating_sub(event.text.len());
                        gathered.push(&event, base + end, take);
                    }
                }
            }
            self.next = base + scanner.offset();
        }
        gathered.release(take);
        self.open = Some((base, scanner));
        Ok(true)
    }

    fn read_cached(
        &mut self,
        cached: &Cached,
        mut events: usize,
        mut bytes: usize,
        take: &mut dyn FnMut(Entry),
    ) {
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
            let event = self.own_event(kind, &records[at + record::HEADER..at + length]);
            at += length;
            if let Some(event) = event {
                events -= 1;
                bytes = bytes.saturating_sub(event.text.len());
                found.push((event, start + at as u64));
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

    fn own_event<'a>(&self, kind: u8, payload: &'a [u8]) -> Option<StoredEvent<'a>> {
        let event = StoredEvent::read(payload)
            .filter(|_| matches!(kind, record::EVENT | record::LONE_EVENT));
        event.filter(|event| event.tags().any(|tag| tag == self.tag))
    }

    fn damaged(
        &mut self,
        base: u64,
        span: Range<u64>,
        times: Option<(Timestamp, Timestamp)>,
        take: &mut dyn FnMut(Entry),
    ) {
        if let (true, Ok(file)) = (
            span.end - span.start >= MIN_EVENT_SIZE,
            self.journal.storage.open(&segment_name(base), false),
        ) {
            recover::set_aside(&*self.journal.storage, &file, base, span.clone());
            self.journal.measure_damaged();
        }
        self.report(base + span.start..base + span.end, times, take);
    }

    /// Skips addresses that are damaged or missing, and gives the sink a gap for them.
    fn report(
        &mut self,
        span: Range<u64>,
        times: Option<(Timestamp, Timestamp)>,
        take: &mut dyn FnMut(Entry),
    ) {
        self.next = span.end;
        // If the cursor is already past them, they were dropped for lack of room, which has its
        // own gap.
        let is_news = self.with_slot(|slot| slot.cursor.at < span.end);
        if is_news && span.end - span.start >= MIN_EVENT_SIZE {
            let mut gap = Gap {
                offset: Some(span.start),
                ..Gap::new(&self.name, "journal_damage", span.end - span.start)
            };
            (gap.from, gap.to) = times.unwrap_or((gap.from, gap.to));
            metrics::note_gap(&gap);
            take(Entry::gap(&gap, Id::random(), Some(span.end)));
        }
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
