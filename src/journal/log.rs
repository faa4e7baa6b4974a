//! The journal's files as the writer sees them: appending, starting a segment, and freeing space.

use std::io::{self, IoSlice};
use std::sync::Arc;

use super::Journal;
use super::checkpoints::{Checkpoints, SnapshotFiles};
use super::commit::Commit;
use super::compact::{self, CompactError, UNFINISHED_PACK};
use super::record;
use super::segment::{Segment, plain_name};
use super::storage::File;
use crate::options::units::{KIB, MIB};
use crate::util::lock;

const MAX_SEGMENT_SIZE: u64 = 8 * MIB;
/// A file that only takes up space, and that we delete when the disk is full. Freeing a segment
/// takes a new segment, a snapshot and perhaps a pack, and those need a little room.
const RESERVE: &str = "journal/reserve";
const RESERVE_SIZE: u64 = 32 * KIB;

pub struct Log {
    journal: Arc<Journal>,
    /// `None` when the next write must start a segment.
    file: Option<Arc<dyn File>>,
    base: u64,
    pub end: u64,
    /// The segment ends in a `SYNCED` record that is not itself synced.
    has_unsynced_mark: bool,
    /// How many bytes have been written beyond `end`, and not synced.
    ahead: u64,
    /// As of `end`.
    checkpoints: Checkpoints,
    snapshots: SnapshotFiles,
    /// This run has stored a snapshot since the open segment began.
    has_snapshot: bool,
    /// Segments that a pack has replaced, and that may go once its name is durable.
    replaced: Vec<String>,
    has_reserve: bool,
}

impl Log {
    /// Goes on at the address `resume`.
    pub fn open(
        journal: Arc<Journal>,
        resume: u64,
        checkpoints: Checkpoints,
        snapshots: SnapshotFiles,
    ) -> io::Result<Self> {
        let last = lock(&journal.state).segments.back().cloned();
        let last = last.filter(|last| last.end == resume && last.pack.is_none());
        let mut log = Self {
            journal,
            file: None,
            base: resume,
            end: resume,
            has_unsynced_mark: false,
            ahead: 0,
            checkpoints,
            snapshots,
            has_snapshot: false,
            replaced: Vec::new(),
            has_reserve: false,
        };
        // If the disk is full, the first commit tries these again.
        if let Some(last) = last {
            log.file = Some(log.journal.storage.open(&last.name(), false)?);
            log.base = last.base;
            let _ = log.save_snapshot(false);
        } else {
            let _ = log.roll();
        }
        Ok(log)
    }

    /// Writes commits where [`Self::append`] will write them again, so that a kill cannot lose them
    /// meanwhile. `None` if that cannot be done, and they must be appended now.
    pub fn write_ahead(&mut self, commits: &[u8]) -> Option<()> {
        let length = self.end - self.base;
        let stays_open = self.has_snapshot && length < self.segment_size();
        let file = self.file.as_ref().filter(|_| stays_open)?;
        let offset = length + self.ahead;
        self.ahead += commits.len() as u64;
        file.write_at(offset, commits).ok()
    }

    /// Writes and syncs `commits`, and returns the address of the first. A failed sync says nothing
    /// about what reached the disk, so a retry writes it all again.
    pub fn append(&mut self, commits: &[Commit]) -> io::Result<u64> {
        let file = match &self.file {
            Some(file) if self.end - self.base < self.segment_size() => file.clone(),
            _ => self.roll()?,
        };
        // The last run's snapshot says that the journal ends there, which is about to be untrue.
        if !self.has_snapshot {
            self.save_snapshot(false)?;
        }
        let start = self.end - self.base;
        let mark = record::synced_mark();
        // A failed sync may have lost the mark too, so it is part of every attempt.
        let old_mark = if self.has_unsynced_mark {
            &mark[..]
        } else {
            &[]
        };
        let mut parts = vec![IoSlice::new(old_mark)];
        let mut end = start;
        for commit in commits {
            parts.push(IoSlice::new(&commit.bytes));
            end += commit.bytes.len() as u64;
        }
        // What was written ahead must not outlast a shorter write over it.
        if start + self.ahead > end {
            file.truncate(start)?;
        }
        self.ahead = 0;
        let written = file.write_parts_at(start - old_mark.len() as u64, &mut parts);
        if let Err(error) = written.and_then(|()| file.sync()) {
            let _ = file.truncate(start);
            return Err(error);
        }
        // The mark only helps recovery to tell later damage from a torn write, so we can do without
        // it.
        self.has_unsynced_mark = file.write_at(end, &mark).is_ok();
        if self.has_unsynced_mark {
            end += mark.len() as u64;
        }
        self.end = self.base + end;
        for commit in commits {
            let checkpoints = &mut self.checkpoints;
            checkpoints.apply(record::COMMIT, commit.position_changes());
            checkpoints.apply(record::STAGE_STATE, commit.stage_state_changes());
        }
        self.keep_reserve();
        Ok(self.base + start)
    }

    /// Each segment costs a snapshot, so segments grow when snapshots are large.
    fn segment_size(&self) -> u64 {
        lock(&self.journal.state).share(MAX_SEGMENT_SIZE.max(2 * self.snapshots.size))
    }

    /// Makes the open segment durable to its very end, and cuts off any failed write.
    fn sync_to_end(&mut self) -> io::Result<()> {
        let Some(file) = &self.file else {
            return Ok(());
        };
        let length = self.end - self.base;
        if self.has_unsynced_mark {
            let mark = record::synced_mark();
            file.write_at(length - mark.len() as u64, &mark)?;
        }
        file.truncate(length)?;
        self.ahead = 0;
        file.sync()?;
        self.has_unsynced_mark = false;
        Ok(())
    }

    /// Starts a new segment. Its snapshot tells a later run that this segment should be there.
    fn roll(&mut self) -> io::Result<Arc<dyn File>> {
        self.sync_to_end()?;
        self.file = None;
        let storage = &self.journal.storage;
        let mark = record::synced_mark();
        let file = storage.open(&plain_name(self.end), true)?;
        file.write_at(0, &mark)?;
        file.sync()?;
        storage.sync_folder("journal")?;
        self.base = self.end;
        self.end += mark.len() as u64;
        self.file = Some(file.clone());
        let mut state = lock(&self.journal.state);
        state
            .segments
            .push_back(Segment::plain(self.base, self.end));
        for slot in &state.slots {
            slot.wake.notify_one();
        }
        drop(state);
        self.has_snapshot = false;
        self.save_snapshot(false)?;
        Ok(file)
    }

    fn save_snapshot(&mut self, is_final: bool) -> io::Result<()> {
        if self.journal.on_disk {
            self.sync_to_end()?;
            // After recovery, `end` may lie past a hole, in a segment that we could not yet create.
            let address = match self.file {
                Some(_) => self.end,
                None => lock(&self.journal.state).end(),
            };
            let storage = &*self.journal.storage;
            self.snapshots
                .save(storage, &self.checkpoints, address, is_final)?;
        }
        self.has_snapshot = true;
        Ok(())
    }

    /// Records a clean stop, and with it the journal's end.
    pub fn close(&mut self) -> io::Result<()> {
        if self.file.is_none() {
            self.roll()?;
        }
        self.save_snapshot(true)
    }

    /// Stores all that the closed segments hold besides unacked events. Without the cursors, a
    /// crash could leave one pointing into a deleted segment, and cause a false gap.
    fn prepare_to_delete(&mut self) -> io::Result<()> {
        if !self.has_snapshot {
            self.save_snapshot(false)?;
        }
        self.journal.sync_cursors()
    }

    /// Deletes the segments that every sink has passed. Returns whether there were any.
    pub fn reclaim(&mut self) -> io::Result<bool> {
        let acked = match &*lock(&self.journal.state) {
            state if state.can_reclaim() => state.acked(),
            _ => return Ok(false),
        };
        self.prepare_to_delete()?;
        loop {
            let state = lock(&self.journal.state);
            if state.segments.get(1).is_none_or(|next| next.base > acked) {
                return Ok(true);
            }
            let name = state.segments[0].name();
            drop(state);
            tracing::debug!("deleting {name}, which every sink has acked");
            self.journal.storage.remove(&name)?;
            lock(&self.journal.state).segments.pop_front();
        }
    }

    /// Compacts one run of segments. Returns whether there was one that was worth it.
    pub fn compact(&mut self, is_full: bool) -> io::Result<bool> {
        self.delete_replaced()?;
        let max_size = self.segment_size();
        let Some(plan) = compact::plan(&lock(&self.journal.state), max_size, is_full) else {
            return Ok(false);
        };
        self.prepare_to_delete()?;
        let storage = &*self.journal.storage;
        let pack = match compact::write_pack(storage, &plan) {
            Ok(pack) => pack,
            Err(error) => {
                let _ = storage.remove(UNFINISHED_PACK);
                let index = match error {
                    CompactError::Io(error) => return Err(error),
                    CompactError::Damaged(index) => index,
                };
                lock(&self.journal.state).segments[index].is_damaged = true;
                return Ok(true);
            }
        };
        let name = pack.name();
        let events = pack.tally.total.events;
        tracing::debug!("compacted the {events} events that lagging sinks need into {name}");
        // Readers open a file under this lock, so its name always means what the state says.
        let mut state = lock(&self.journal.state);
        storage.rename(UNFINISHED_PACK, &name)?;
        state.segments.drain(plan.indices.clone());
        state.segments.insert(plan.indices.start, pack);
        drop(state);
        let old_names = plan.segments.iter().map(Segment::name);
        self.replaced.extend(old_names.filter(|old| *old != name));
        self.delete_replaced()?;
        Ok(true)
    }

    fn delete_replaced(&mut self) -> io::Result<()> {
        if self.replaced.is_empty() {
            return Ok(());
        }
        self.journal.storage.sync_folder("journal")?;
        for name in &self.replaced {
            self.journal.storage.remove(name)?;
        }
        self.replaced.clear();
        Ok(())
    }

    /// Tries everything that could free space on a full disk. Returns whether anything did.
    pub fn free_disk(&mut self) -> bool {
        if std::mem::take(&mut self.has_reserve) {
            let _ = self.journal.storage.remove(RESERVE);
        }
        if self.end - self.base > record::HEADER as u64 {
            let _ = self.roll();
        }
        let mut freed = self.reclaim_or_compact();
        if !freed && lock(&self.journal.state).drop_backlog() {
            freed = self.reclaim_or_compact();
        }
        // Recreate the reserve before the write is retried, or events would use up its space.
        self.keep_reserve();
        freed
    }

    fn reclaim_or_compact(&mut self) -> bool {
        self.reclaim().unwrap_or(false) || self.compact(true).unwrap_or(false)
    }

    fn keep_reserve(&mut self) {
        if self.has_reserve || !self.journal.on_disk {
            return;
        }
        let mut size = lock(&self.journal.state).share(RESERVE_SIZE) as usize;
        for (key, value) in &self.checkpoints.positions {
            size += 2 * (key.len() + value.len());
        }
        if let Ok(file) = self.journal.storage.open(RESERVE, true) {
            let _ = file.write_at(0, &vec![0; size]);
        }
        self.has_reserve = true;
    }
}
