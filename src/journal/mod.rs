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
//!    `max_size`, writes and syncs. It may leave commits queued for a while to share a later sync,
//!    and then *writes them ahead*, unsynced, so that they outlive a kill all the same.
//! 3. *Durable.* Only now can a sink's [`Reader`] see the events, and only now is an HTTP sender
//!    answered.
//! 4. *Acked.* A segment is deleted once every cursor has passed it. If a sink lags, the events
//!    that it needs are compacted into a *pack*, and the segment is deleted all the same.
//!
//! # Invariants
//!
//! 1. Events and the checkpoints that account for them are durable together or not at all. After a
//!    crash, `recover` cuts off a commit that has no closing record, and the source reads that
//!    input again. Events from a pipe cannot be read again, so each of those counts by itself.
//! 2. Before a segment is deleted, the cursors are synced, and so is a snapshot of all checkpoints
//!    that reaches past its end.
//! 3. The snapshot's address has reached the disk. So a journal that ends before it has lost its
//!    end.
//! 4. Apart from the drops in 5, a cursor moves only after its sink has acked. A crash can
//!    therefore repeat an event, and cannot skip one.
//! 5. Events leave without an ack in only two ways, and both give the sink a gap: there is no room
//!    and the sink's `when_full` allows dropping them, or the disk loses or damages them.

mod buffer;
mod checkpoints;
mod commit;
mod compact;
mod cursor;
mod cursor_handle;
mod entry;
mod full;
mod log;
pub mod parked;
mod reader;
mod recent;
pub mod record;
mod recover;
mod scanner;
mod segment;
mod state;
pub mod storage;
#[cfg(test)]
mod tests;
mod twin;
pub mod writer;

use std::collections::BTreeSet;
use std::io;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use jiff::Timestamp;

use crate::metrics;
use crate::options::units::KIB;
use crate::util::lock;
use crate::util::tables::{Changes, Tables};
use checkpoints::SnapshotFiles;
pub use commit::{Commit, Origin};
use cursor::CursorFiles;
pub use cursor_handle::CursorHandle;
pub use entry::Entry;
use log::Log;
pub use reader::Reader;
pub use record::{Position, Tag};
pub use state::WhenFull;
use state::{Slot, State};
use storage::Storage;
use writer::Writer;

/// How often a blocked pipe checks whether its events may be dropped.
const DROP_CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// A sink is shown as holding up reading for this long after it last did.
const BLOCKING_SHOWN_FOR: Duration = Duration::from_secs(5);

pub struct Journal {
    storage: Arc<dyn Storage>,
    on_disk: bool,
    state: Mutex<State>,
    changed: Condvar,
    /// Before this address lies what an earlier run wrote, which may hold losses to report.
    recovered_end: u64,
    /// What the stages remembered when the last run ended, until they take it.
    recovered_stage_state: Mutex<Tables>,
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
        let (journal, writer) = Self::recover(storage, on_disk, max_size, sinks)?;
        crate::util::spawn("journal", move || writer.run()).map_err(io::Error::other)?;
        Ok(journal)
    }

    /// Like [`Self::open`], but leaves it to the caller to run the writer.
    pub fn recover(
        storage: Arc<dyn Storage>,
        on_disk: bool,
        max_size: u64,
        sinks: &[String],
    ) -> io::Result<(Arc<Self>, Writer)> {
        let mut state = State {
            max_size,
            parked_bytes: folder_size(&*storage, "parked")?,
            ..State::default()
        };
        let segments = recover::segments(&*storage)?;
        // Without its cursor a sink starts at the oldest segment, which may repeat events but loses
        // none.
        let start = segments.first().map_or(0, |first| first.base);
        for name in cursor::sinks(&*storage)?.iter().chain(sinks) {
            if !state.slots.iter().any(|slot| slot.name == *name) {
                state.slots.push(open_slot(&*storage, name, start)?);
            }
        }
        let (snapshots, snapshot) = SnapshotFiles::open(&*storage)?;
        let (resume, checkpoints) = recover::recover(&*storage, segments, snapshot, &mut state)?;
        state.positions = checkpoints.positions.clone();
        let journal = Arc::new(Self {
            storage,
            on_disk,
            state: Mutex::new(state),
            changed: Condvar::new(),
            recovered_end: resume,
            recovered_stage_state: Mutex::new(checkpoints.stage_state.clone()),
            parked: Mutex::default(),
        });
        journal.measure_damaged();
        let log = Log::open(journal.clone(), resume, checkpoints, snapshots)?;
        Ok((journal.clone(), Writer::new(journal, log)))
    }

    pub fn take_stage_state(&self) -> Tables {
        std::mem::take(&mut lock(&self.recovered_stage_state))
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

    pub fn set_max_delay(&self, max_delay: Duration) {
        let before = std::mem::replace(&mut lock(&self.state).max_delay, max_delay);
        if before != max_delay {
            self.changed.notify_all();
        }
    }

    pub fn max_delay(&self) -> Duration {
        lock(&self.state).max_delay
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
        self.wait_until(Some(timeout), State::has_room).has_room()
    }

    /// Whether the writer has been busy with the same commits for longer than a sync should take.
    pub fn is_stuck(&self) -> bool {
        lock(&self.state).is_stuck_for(Duration::from_millis(500))
    }

    /// Queues a batch with `source`'s positions, waiting while the queue is full. An app's batch is
    /// dropped instead, if the wait is long and its sinks allow that.
    pub fn append(&self, mut commit: Commit, source: &str, positions: Vec<Position>) {
        let mut encoded = Vec::new();
        for Position { key, value } in positions {
            let value = value.unwrap_or_default();
            record::write_position(&mut encoded, &format!("{source}/{key}"), &value);
        }
        if !self.on_disk {
            commit.stage_state = Changes::default();
        }
        commit.close(&encoded);
        let may_queue = |state: &State| state.has_room() || commit.unparks || commit.never_blocks;
        let mut state = lock(&self.state);
        while !may_queue(&state) {
            if commit.origin == Origin::Pipe && state.drop_unwritten(&commit.tally) {
                return;
            }
            drop(state);
            state = self.wait_until(Some(DROP_CHECK_INTERVAL), may_queue);
        }
        self.enqueue(commit, state);
    }

    fn enqueue(&self, commit: Commit, mut state: MutexGuard<State>) {
        record::apply_positions(&mut state.positions, commit.position_changes());
        state.queued_bytes += commit.bytes.len();
        // Waking the writer costs as much CPU as a dozen events. If it is already waiting for more
        // commits to join the queue, it wakes by its own timer.
        let is_news = !state.is_gathering || commit.is_urgent() || state.has_group();
        state.queue.push(commit);
        drop(state);
        if is_news {
            self.changed.notify_all();
        }
    }

    /// Moves positions from other sources to `source`, in one commit. `is_wanted` is given each
    /// position's source, key and value. Returns the names of the sources that any came from.
    pub fn move_positions(
        &self,
        source: &str,
        is_wanted: impl Fn(&str, &str, &[u8]) -> bool,
    ) -> BTreeSet<String> {
        let state = lock(&self.state);
        let mut encoded = Vec::new();
        let mut owners = BTreeSet::new();
        for (full_key, value) in &state.positions {
            if let Some((owner, key)) = full_key.split_once('/')
                && owner != source
                && is_wanted(owner, key, value)
            {
                record::write_position(&mut encoded, full_key, b"");
                record::write_position(&mut encoded, &format!("{source}/{key}"), value);
                owners.insert(owner.to_owned());
            }
        }
        if !encoded.is_empty() {
            let mut commit = Commit::new(Origin::Stored);
            commit.close(&encoded);
            self.enqueue(commit, state);
        }
        owners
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

    /// Whether all that was submitted has been written.
    pub fn is_idle(&self) -> bool {
        lock(&self.state).is_idle()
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
        for slot in &state.slots {
            let blocked_at = slot.blocked_reading_at;
            let is_blocking = blocked_at.is_some_and(|at| at.elapsed() < BLOCKING_SHOWN_FOR);
            metrics::SINK_BLOCKING
                .with_label_values(&[&slot.name])
                .set(is_blocking.into());
        }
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
        let written = self
            .wait_until(Some(timeout), |state| state.is_closed)
            .is_idle();
        if let Err(error) = self.sync_cursors() {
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

    fn sync_cursors(&self) -> io::Result<()> {
        let slots = lock(&self.state).slots.len();
        (0..slots).try_for_each(|slot| self.save_cursor(slot, true))
    }

    /// Syncs the cursors if any of them has a tally of dropped events.
    fn sync_dropped(&self) {
        let has_dropped = |slot: &Slot| slot.cursor.dropped.is_some();
        if lock(&self.state).slots.iter().any(has_dropped) {
            let _ = self.sync_cursors();
        }
    }

    fn measure_damaged(&self) {
        let bytes = folder_size(&*self.storage, "damaged").unwrap_or(0);
        lock(&self.state).damaged_bytes = bytes;
    }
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
        blocked_reading_at: None,
        when_full: WhenFull::Block,
        wake: Arc::default(),
    })
}
