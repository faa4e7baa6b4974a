//! The journal: one checksummed, append-only log of redacted events, between the sources and the
//! sinks.
//!
//! The log is a series of segment files. An *address* is a byte position in the whole log, and only
//! ever grows. An event is stored once, with a tag for each sink that it is for. Each sink has a
//! *cursor*: the address before which it has acked everything, by delivering it or by parking it as
//! a dead letter.
//!
//! # The life of a commit
//!
//! 1. *Queued.* A source thread encodes a batch of events and its own checkpoints as a [`Commit`],
//!    and appends it. It waits here if the queue is full, which is how backpressure reaches a
//!    source.
//! 2. *Being written.* The one `writer` thread takes all that is queued, waits for room under
//!    `max_size`, writes and syncs.
//! 3. *Durable.* Only now can a sink's [`Reader`] see the events, and only now is an HTTP sender
//!    answered.
//! 4. *Acked.* A segment is deleted once every cursor has passed it.
//!
//! # Invariants
//!
//! 1. Events and the checkpoints that account for them are durable together or not at all. After a
//!    crash, `recover` cuts off a commit that has no closing record, and the source reads that
//!    input again. Events from a pipe cannot be read again, so each of those counts by itself.
//! 2. Each segment begins with a snapshot of all checkpoints, so deleting older segments loses
//!    none.
//! 3. Apart from the drops in 5, a cursor moves only after its sink has acked. A crash can
//!    therefore repeat an event, and cannot skip one.
//! 4. Cursors are synced before a segment is deleted.
//! 5. Events leave without an ack in only two ways, and both give the sink a gap: a full journal
//!    drops the backlog of a sink whose `when_full` allows it, or the disk damages a record.

mod buffer;
mod cursor;
mod entry;
pub mod parked;
mod reader;
mod recent;
pub mod record;
mod recover;
mod scanner;
mod state;
pub mod storage;
#[cfg(test)]
mod tests;
mod writer;

use std::io;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use jiff::Timestamp;

use crate::event::Event;
use crate::metrics;
use crate::options::units::{KIB, MIB};
use crate::util::lock;
use buffer::Buffer;
use cursor::CursorFiles;
pub use entry::Entry;
pub use reader::Reader;
use record::StoredEvent;
pub use record::{Position, Tag};
pub use state::WhenFull;
use state::{Slot, State, Tally};
use storage::Storage;

/// The reason in the gap for a backlog that was given up.
const DROPPED: &str = "journal_full";

/// Whether the input of a batch could be read again, which decides what survives a torn commit and
/// what a full journal may drop.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Origin {
    /// It can: a file, a Kafka partition, or a sender that retries until it is answered.
    Stored,
    /// It cannot.
    Stream,
    /// It cannot, and an app is blocked for as long as we do not read.
    Pipe,
}

/// A batch, encoded by the thread that made it.
pub struct Commit {
    origin: Origin,
    bytes: Buffer,
    tally: Tally,
    /// Where the closing record's payload starts.
    positions_at: usize,
    /// It replays or discards dead letters. That frees space, so it never waits for room.
    unparks: bool,
    /// Called after the sync with the journal's end address, which is at or past the end of this
    /// batch.
    pub on_durable: Option<Box<dyn FnOnce(u64) + Send>>,
}

impl Commit {
    pub fn new(origin: Origin) -> Self {
        Self {
            origin,
            bytes: Buffer::default(),
            tally: Tally::default(),
            positions_at: 0,
            unparks: false,
            on_durable: None,
        }
    }

    /// Reserves space for a batch that arrives in `parts` slices of similar size. `lengths` are
    /// those of the first slice's events.
    pub fn with_room(origin: Origin, lengths: impl Iterator<Item = usize>, parts: usize) -> Self {
        let part: usize = lengths.map(|length| length + 64).sum();
        Self {
            bytes: Buffer::with_capacity(part + 1024, part * parts + 1024),
            ..Self::new(origin)
        }
    }

    pub fn push(&mut self, event: &Event, tags: &[Tag]) {
        let text = event.doc.text().as_bytes();
        self.push_stored(
            &StoredEvent::new(event.id, event.received, event.doc.source_time, text),
            tags,
        );
    }

    fn push_stored(&mut self, event: &StoredEvent, tags: &[Tag]) {
        let kind = if self.origin == Origin::Stored {
            record::EVENT
        } else {
            record::LONE_EVENT
        };
        record::draft(&mut self.bytes, kind, |out| event.write(out, tags));
        tags.iter()
            .for_each(|tag| self.tally.add(*tag, 1, event.text.len() as u64));
        self.tally.saw(event.received);
    }

    fn is_urgent(&self) -> bool {
        self.on_durable.is_some() || self.unparks
    }

    fn positions(&self) -> &[u8] {
        &self.bytes[self.positions_at..]
    }
}

pub struct Journal {
    storage: Arc<dyn Storage>,
    on_disk: bool,
    state: Mutex<State>,
    changed: Condvar,
    /// Before this address lies what an earlier run wrote, which may hold losses to report.
    recovered_end: u64,
    parked: Mutex<parked::OpenFiles>,
}

/// One sink's backlog.
pub struct Backlog {
    pub sink: String,
    pub events: u64,
    pub oldest: Option<Timestamp>,
}

impl Journal {
    pub fn open(
        storage: Arc<dyn Storage>,
        on_disk: bool,
        max_size: u64,
        sinks: &[String],
    ) -> io::Result<Arc<Self>> {
        let mut state = State {
            max_size,
            parked_bytes: folder_size(&*storage, "parked")?,
            ..State::default()
        };
        // Without its cursor a sink starts at the oldest segment, which may repeat events but loses
        // none.
        let start = recover::segments(&*storage)?
            .first()
            .map_or(0, |first| first.start);
        for name in cursor::sinks(&*storage)?.iter().chain(sinks) {
            if !state.slots.iter().any(|slot| slot.name == *name) {
                state.slots.push(open_slot(&*storage, name, start)?);
            }
        }
        let recovered_end = recover::recover(&*storage, &mut state)?;
        let state = Mutex::new(state);
        let changed = Condvar::new();
        let parked = Mutex::default();
        let journal = Arc::new(Self {
            storage,
            on_disk,
            state,
            changed,
            recovered_end,
            parked,
        });
        journal.measure_damaged();
        let writer = writer::Writer::new(journal.clone(), recovered_end)?;
        crate::util::spawn("journal", move || writer.run()).map_err(io::Error::other)?;
        Ok(journal)
    }

    /// Every sink that has ever had a cursor. Each must be given a reader, or it would hold the
    /// journal forever.
    pub fn sinks(&self) -> Vec<String> {
        lock(&self.state)
            .slots
            .iter()
            .map(|slot| slot.name.clone())
            .collect()
    }

    /// Makes sure that the sink has a cursor. Only then may events be committed for it.
    pub fn reader(self: &Arc<Self>, sink: &str) -> io::Result<Reader> {
        let mut state = lock(&self.state);
        let index = state
            .slots
            .iter()
            .position(|slot| slot.name == sink)
            .unwrap_or(state.slots.len());
        if index == state.slots.len() {
            let slot = open_slot(&*self.storage, sink, state.end().max(self.recovered_end))?;
            state.slots.push(slot);
        }
        Ok(Reader::new(self.clone(), index, &state.slots[index]))
    }

    pub fn set_max_size(&self, max_size: u64) {
        lock(&self.state).max_size = max_size;
    }

    /// How much input makes a batch that is small beside `max_size`.
    pub fn batch_size(&self) -> usize {
        let state = lock(&self.state);
        let is_cramped = state
            .disk_was_full
            .is_some_and(|at| at.elapsed() < Duration::from_secs(60));
        (state.share(if is_cramped { 32 * KIB } else { 512 * KIB }) / 2) as usize
    }

    pub fn has_room(&self, timeout: Duration) -> bool {
        has_room(&self.wait_until(Some(timeout), has_room))
    }

    /// Whether the writer has been busy with the same commits for longer than a sync should take.
    pub fn is_stuck(&self) -> bool {
        let state = lock(&self.state);
        !state.being_written.is_empty()
            && state
                .taken_at
                .is_some_and(|at| at.elapsed() > Duration::from_millis(500))
    }

    /// Queues a batch with `source`'s positions, waiting while the queue is full.
    pub fn append(&self, mut commit: Commit, source: &str, positions: Vec<Position>) {
        let keys: Vec<_> = positions
            .iter()
            .map(|position| format!("{source}/{}", position.key))
            .collect();
        let values = positions
            .iter()
            .map(|position| position.value.as_deref().unwrap_or_default());
        commit.positions_at = commit.bytes.len() + record::HEADER;
        record::write_positions(
            &mut commit.bytes,
            record::COMMIT,
            keys.iter().map(String::as_str).zip(values),
        );
        let mut state = self.wait_until(None, |state| has_room(state) || commit.unparks);
        record::apply_positions(&mut state.positions, commit.positions());
        state.queued_bytes += commit.bytes.len();
        // Waking the writer costs as much CPU as a dozen events. If it is already waiting for more
        // commits to join the queue, it wakes by its own timer.
        let is_news = state.queue.is_empty() || commit.is_urgent() || has_group(&state);
        state.queue.push(commit);
        drop(state);
        if is_news {
            self.changed.notify_all();
        }
    }

    pub fn positions(&self, source: &str) -> Vec<(String, Vec<u8>)> {
        let prefix = format!("{source}/");
        let state = lock(&self.state);
        state
            .positions
            .iter()
            .filter_map(|(key, value)| Some((key.strip_prefix(&prefix)?.to_owned(), value.clone())))
            .collect()
    }

    /// Whether everything queued is durable, and acked by every sink.
    pub fn is_drained(&self) -> bool {
        let state = lock(&self.state);
        state.is_idle() && state.slots.iter().all(|slot| is_clear(slot, &state))
    }

    pub fn acked(&self) -> u64 {
        lock(&self.state).acked()
    }

    pub fn backlogs(&self) -> Vec<Backlog> {
        let state = lock(&self.state);
        let backlog = |slot: &Slot| Backlog {
            sink: slot.name.clone(),
            events: slot.pending,
            oldest: slot.oldest.filter(|_| slot.pending > 0),
        };
        state.slots.iter().map(backlog).collect()
    }

    pub fn update_metrics(&self) {
        let gauge = |number: u64| i64::try_from(number).unwrap_or(i64::MAX);
        let state = lock(&self.state);
        metrics::JOURNAL_BYTES
            .with_label_values(metrics::UNLABELLED)
            .set(gauge(state.used()));
        metrics::JOURNAL_MAX_BYTES
            .with_label_values(metrics::UNLABELLED)
            .set(gauge(state.max_size));
        metrics::PARKED_BYTES
            .with_label_values(metrics::UNLABELLED)
            .set(gauge(state.parked_bytes));
        metrics::JOURNAL_ERRORS.with_label_values(metrics::UNLABELLED);
        drop(state);
        for Backlog {
            sink,
            events,
            oldest,
            ..
        } in self.backlogs()
        {
            let age = oldest.map_or(0.0, |oldest| {
                Timestamp::now()
                    .duration_since(oldest)
                    .as_secs_f64()
                    .max(0.0)
            });
            metrics::PENDING
                .with_label_values(&[&sink])
                .set(gauge(events));
            metrics::OLDEST_PENDING.with_label_values(&[&sink]).set(age);
        }
    }

    /// Writes what is queued, even past `max_size`, and syncs the cursors. Returns false if some of
    /// it was not written in time.
    pub fn close(&self, timeout: Duration) -> bool {
        lock(&self.state).closing = true;
        self.changed.notify_all();
        let state = self.wait_until(Some(timeout), State::is_idle);
        let written = state.is_idle();
        let slots = state.slots.len();
        drop(state);
        if let Err(error) = (0..slots).try_for_each(|slot| self.save_cursor(slot, true)) {
            tracing::warn!(
                "cannot store the sinks' cursors, so the next run may repeat some events: {error}"
            );
        }
        written
    }

    fn wait_until(
        &self,
        timeout: Option<Duration>,
        ready: impl Fn(&State) -> bool,
    ) -> MutexGuard<'_, State> {
        let state = lock(&self.state);
        let waits = |state: &mut State| !ready(state);
        match timeout {
            None => self
                .changed
                .wait_while(state, waits)
                .unwrap_or_else(PoisonError::into_inner),
            Some(time) => {
                self.changed
                    .wait_timeout_while(state, time, waits)
                    .unwrap_or_else(PoisonError::into_inner)
                    .0
            }
        }
    }

    fn save_cursor(&self, slot: usize, sync: bool) -> io::Result<()> {
        let files = lock(&self.state).slots[slot].files.clone();
        let mut files = lock(&files);
        let cursor = lock(&self.state).slots[slot].cursor.clone();
        files.save(&cursor, sync)
    }

    fn measure_damaged(&self) {
        let bytes = folder_size(&*self.storage, "damaged").unwrap_or(0);
        lock(&self.state).damaged_bytes = bytes;
    }
}

/// Whether enough is queued to be worth a sync at once.
fn has_group(state: &State) -> bool {
    state.queued_bytes as u64 >= state.share(MIB)
}

/// The queue holds more than the writer needs for one sync, so that sources keep working during a
/// slow sync.
fn has_room(state: &State) -> bool {
    (state.queued_bytes as u64) < state.share(3 * MIB / 2) || state.closing
}

fn is_clear(slot: &Slot, state: &State) -> bool {
    slot.cursor.at >= state.end() && slot.cursor.dropped.is_none()
}

fn folder_size(storage: &dyn Storage, folder: &str) -> io::Result<u64> {
    Ok(storage.list(folder)?.iter().map(|(_, size)| size).sum())
}

fn open_slot(storage: &dyn Storage, name: &str, fallback: u64) -> io::Result<Slot> {
    let (files, cursor) = CursorFiles::open(storage, name, fallback)?;
    Ok(Slot {
        name: name.to_owned(),
        tag: Tag::of(name),
        cursor,
        files: Arc::new(Mutex::new(files)),
        pending: 0,
        oldest: None,
        down_since: None,
        when_full: WhenFull::Block,
        wake: Arc::default(),
    })
}
