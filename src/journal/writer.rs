//! The thread that owns the journal's end. Whatever queued up during one sync goes out with the
//! next.

use std::io::{self, ErrorKind, IoSlice};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::recent::Cached;
use super::record::{self, Positions};
use super::state::{Segment, State, Tally, segment_name};
use super::storage::File;
use super::{Commit, Journal};
use crate::metrics;
use crate::options::units::{KIB, MIB};
use crate::util::lock;

const MAX_SEGMENT_SIZE: u64 = 8 * MIB;
/// Under steady load, commits gather this long. A sync costs more CPU than a thousand events do.
const GATHER: Duration = Duration::from_millis(15);
const RETRY: Duration = Duration::from_millis(100);
/// A file that only takes up space, and that we delete when the disk is full. The last segment can
/// be deleted only after a new one has been started, and that needs a little room.
const RESERVE: &str = "journal/reserve";
const RESERVE_SIZE: u64 = 32 * KIB;

pub struct Writer {
    journal: Arc<Journal>,
    /// `None` when the next write must start a segment.
    file: Option<Arc<dyn File>>,
    base: u64,
    end: u64,
    /// Where the segment's own records begin, after its snapshot.
    fresh_from: u64,
    /// As of `end`.
    positions: Positions,
    has_reserve: bool,
    written_at: Instant,
}

impl Writer {
    pub fn new(journal: Arc<Journal>, resume: u64) -> io::Result<Self> {
        let state = lock(&journal.state);
        let base = state
            .segments
            .back()
            .filter(|last| last.end == resume)
            .map(|last| last.base);
        let positions = state.positions.clone();
        drop(state);
        let file = base
            .map(|base| journal.storage.open(&segment_name(base), false))
            .transpose()?;
        let base = base.unwrap_or(resume);
        let mut writer = Self {
            journal,
            file,
            base,
            end: resume,
            fresh_from: base,
            positions,
            has_reserve: false,
            written_at: Instant::now(),
        };
        if writer.file.is_none() {
            // If the disk is full, the first commit tries again.
            let _ = writer.roll();
        }
        Ok(writer)
    }

    pub fn run(mut self) {
        while let Some(mut commits) = self.take_queue() {
            commits
                .iter_mut()
                .for_each(|commit| record::add_checksums(&mut commit.bytes));
            while !commits.is_empty() {
                self.commit(&mut commits);
            }
            if let Err(error) = self.reclaim() {
                complain(&error);
                self.pause();
            }
        }
    }

    /// Waits for something to do. `None` once the journal is closed.
    fn take_queue(&self) -> Option<Vec<Commit>> {
        drop(self.journal.wait_until(None, |state| {
            !state.queue.is_empty() || state.can_reclaim() || state.closing
        }));
        let gather = if self.journal.on_disk {
            GATHER.saturating_sub(self.written_at.elapsed())
        } else {
            Duration::ZERO
        };
        let is_awaited = |state: &State| state.queue.iter().any(Commit::is_urgent);
        let mut state = self.journal.wait_until(Some(gather), |state| {
            super::has_group(state) || state.closing || is_awaited(state)
        });
        if state.closing && state.queue.is_empty() {
            return None;
        }
        state.being_written = state.queue.iter().map(|commit| commit.origin).collect();
        state.queued_bytes = 0;
        state.taken_at = Some(Instant::now());
        self.journal.changed.notify_all();
        Some(std::mem::take(&mut state.queue))
    }

    /// Makes the first of the waiting commits durable, and as many more as fit.
    fn commit(&mut self, waiting: &mut Vec<Commit>) {
        self.make_room(waiting);
        let mut count = waiting.len();
        let mut covered = self.end;
        let mut start = loop {
            let error = match self.write(&waiting[..count]) {
                Ok(start) => break start,
                Err(error) => error,
            };
            complain(&error);
            let is_full = matches!(
                error.kind(),
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge
            );
            if is_full {
                // The disk may be smaller than a whole group, or even than a batch of the usual
                // size.
                count = 1;
                lock(&self.journal.state).disk_was_full = Some(Instant::now());
            }
            if !(is_full && self.free_disk()) {
                self.pause();
            }
        };
        let mut commits: Vec<Commit> = waiting.drain(..count).collect();
        let mut tally = Tally::default();
        for commit in &commits {
            record::apply_positions(&mut self.positions, commit.positions());
            tally.merge(&commit.tally);
        }
        let mut state = lock(&self.journal.state);
        for (index, commit) in commits
            .iter_mut()
            .enumerate()
            .filter(|_| self.journal.on_disk)
        {
            let end = start + commit.bytes.len() as u64;
            let covers = covered..if index + 1 == count { self.end } else { end };
            // Room was reserved before the stages had dropped any events, and must not be kept.
            let bytes = std::mem::take(&mut commit.bytes);
            let records = if bytes.capacity() > 2 * bytes.len() {
                Bytes::copy_from_slice(&bytes)
            } else {
                Bytes::from_owner(bytes)
            };
            state.recent.add(Cached {
                covers,
                start,
                records,
            });
            covered = end;
            start = end;
        }
        for slot in &mut state.slots {
            slot.pending += tally.of(slot.tag).0;
            slot.wake.notify_one();
        }
        if let Some(segment) = state.segments.back_mut() {
            segment.end = self.end;
            segment.tally.merge(&tally);
        }
        drop(state);
        commits
            .into_iter()
            .filter_map(|commit| commit.on_durable)
            .for_each(|notify| notify(self.end));
        lock(&self.journal.state).being_written.drain(..count);
        self.journal.changed.notify_all();
    }

    /// Returns the address of the first. A failed sync says nothing about what reached the disk, so
    /// a retry writes it all again.
    fn write(&mut self, commits: &[Commit]) -> io::Result<u64> {
        let is_due =
            self.end - self.fresh_from >= lock(&self.journal.state).share(MAX_SEGMENT_SIZE);
        let file = match &self.file {
            Some(file) if !is_due => file.clone(),
            _ => self.roll()?,
        };
        let start = self.end - self.base;
        let mut parts: Vec<_> = commits
            .iter()
            .map(|commit| IoSlice::new(&commit.bytes))
            .collect();
        let end = start + parts.iter().map(|part| part.len() as u64).sum::<u64>();
        if let Err(error) = file
            .write_parts_at(start, &mut parts)
            .and_then(|()| file.sync())
        {
            let _ = file.truncate(start);
            return Err(error);
        }
        self.end = self.base + mark_synced(&*file, end);
        self.written_at = Instant::now();
        self.keep_reserve();
        Ok(self.base + start)
    }

    /// Starts a new segment, which begins with a snapshot of all checkpoints.
    fn roll(&mut self) -> io::Result<Arc<dyn File>> {
        let storage = &self.journal.storage;
        if let Some(old) = &self.file {
            // Cut off any failed write now, because recovery truncates only the newest segment.
            old.truncate(self.end - self.base)?;
            old.sync()?;
        }
        self.file = None;
        let mut snapshot = Vec::new();
        record::write_positions(
            &mut snapshot,
            record::SNAPSHOT,
            self.positions.iter().map(|(key, value)| (&**key, &**value)),
        );
        let file = storage.open(&segment_name(self.end), true)?;
        file.write_at(0, &snapshot)?;
        file.sync()?;
        storage.sync_folder("journal")?;
        self.base = self.end;
        self.end += snapshot.len() as u64;
        self.fresh_from = self.end;
        self.file = Some(file.clone());
        let mut state = lock(&self.journal.state);
        state.segments.push_back(Segment {
            base: self.base,
            end: self.end,
            tally: Tally::default(),
        });
        state.slots.iter().for_each(|slot| slot.wake.notify_one());
        Ok(file)
    }

    /// Waits until the commits fit under `max_size`, less an eighth that is left for dead letters.
    fn make_room(&mut self, commits: &[Commit]) {
        let bytes: u64 = commits.iter().map(|commit| commit.bytes.len() as u64).sum();
        let unparks = commits.iter().any(|commit| commit.unparks);
        loop {
            if let Err(error) = self.reclaim() {
                complain(&error);
            }
            let mut state = lock(&self.journal.state);
            // Dead letters that fill the journal could never be got rid of if doing so had to wait
            // for room.
            let urgent =
                state.closing || unparks || state.queue.iter().any(|commit| commit.unparks);
            // With nothing pending there is nothing to wait for, however large the batch.
            if state.used() + bytes <= state.max_size / 8 * 7
                || state.acked() >= state.end()
                || urgent
            {
                return;
            }
            if !state.drop_oldest() {
                let slowest = state
                    .slots
                    .iter()
                    .min_by_key(|slot| slot.cursor.at)
                    .filter(|slot| slot.down_since.is_some());
                if let Some(slot) = slowest {
                    tracing::warn!(
                        "the journal is full, so reading waits for sink `{}`; see `max_size` and `when_full`",
                        slot.name
                    );
                }
                drop(self.journal.changed.wait_timeout(state, RETRY));
            }
        }
    }

    /// Returns whether any space was freed.
    fn free_disk(&mut self) -> bool {
        if std::mem::take(&mut self.has_reserve) {
            let _ = self.journal.storage.remove(RESERVE);
        }
        if self.end > self.fresh_from {
            let _ = self.roll();
        }
        let mut state = lock(&self.journal.state);
        if !state.can_reclaim() && state.segments.len() > 1 {
            state.drop_oldest();
        }
        let frees = state.can_reclaim();
        drop(state);
        let freed = frees && self.reclaim().is_ok();
        // Recreate the reserve before the write is retried, or events would use up its space.
        self.keep_reserve();
        freed
    }

    fn keep_reserve(&mut self) {
        if !self.has_reserve && self.journal.on_disk {
            let snapshot: usize = self
                .positions
                .iter()
                .map(|(key, value)| key.len() + value.len() + 8)
                .sum();
            let size = lock(&self.journal.state).share(RESERVE_SIZE) as usize + snapshot;
            let _ = self
                .journal
                .storage
                .open(RESERVE, true)
                .and_then(|file| file.write_at(0, &vec![0; size]));
            self.has_reserve = true;
        }
    }

    /// Removes the segments that every sink has passed.
    fn reclaim(&mut self) -> io::Result<()> {
        let (acked, slots) = match &*lock(&self.journal.state) {
            state if state.can_reclaim() => (state.acked(), state.slots.len()),
            _ => return Ok(()),
        };
        // Sync the cursors first. Otherwise one could point into a deleted segment after a crash,
        // and cause a false gap.
        (0..slots).try_for_each(|slot| self.journal.save_cursor(slot, true))?;
        loop {
            let state = lock(&self.journal.state);
            let passed = state
                .segments
                .get(1)
                .is_some_and(|second| second.base <= acked);
            let Some(base) = passed.then(|| state.segments[0].base) else {
                return Ok(());
            };
            drop(state);
            tracing::debug!(
                "deleting {}, which every sink has acked",
                segment_name(base)
            );
            self.journal.storage.remove(&segment_name(base))?;
            lock(&self.journal.state).segments.pop_front();
        }
    }

    fn pause(&self) {
        std::thread::sleep(RETRY);
    }
}

/// Appends a record that says that all before it was synced, and returns the new length. It only
/// helps recovery to tell later damage from a torn write, so a failure to write it is ignored.
fn mark_synced(file: &dyn File, length: u64) -> u64 {
    let mut mark = Vec::new();
    record::write(&mut mark, record::SYNCED, |_| {});
    length
        + file
            .write_at(length, &mark)
            .map_or(0, |()| mark.len() as u64)
}

fn complain(error: &io::Error) {
    metrics::JOURNAL_ERRORS
        .with_label_values(metrics::UNLABELLED)
        .inc();
    let advice = if error.kind() == ErrorKind::StorageFull {
        "; free some space, or lower `max_size`"
    } else {
        ""
    };
    tracing::error!("cannot write the journal, and will keep trying: {error}{advice}");
}
