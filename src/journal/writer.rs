//! The thread that owns the journal's end. Whatever queued up during one sync goes out with the
//! next.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::Journal;
use super::commit::{Commit, Origin};
use super::full::BlockingReport;
use super::log::Log;
use super::recent::Cached;
use super::record;
use super::segment::Tally;
use super::state::State;
use crate::metrics;
use crate::util::beat::Beat;
use crate::util::lock;

/// Under steady load, commits gather this long before they are written.
const GATHER: Duration = Duration::from_millis(15);
/// Commits with no events wait this many times `max_delay` for a sync. Without them, a power cut
/// only makes a source read some other lines again.
const DELAYS_WITHOUT_EVENTS: u32 = 32;
const RETRY: Duration = Duration::from_millis(100);

/// Why [`Writer::step`] returned.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Outcome {
    Done,
    /// Commits wait for room under `max_size`.
    Full,
    /// The disk failed.
    Failed,
}

pub struct Writer {
    journal: Arc<Journal>,
    log: Log,
    /// Taken from the queue, and not yet durable.
    waiting: Vec<Commit>,
    /// The disk is full, and may have room for one commit though not for a group.
    writes_singly: bool,
    /// After compaction has failed, it is tried again once the journal has grown to this address,
    /// or is full.
    compact_after: u64,
    written_at: Instant,
    /// How many commits at the front of the queue have been written ahead, and since when.
    ahead: Option<(usize, Instant)>,
    /// Paces the syncs for pipes and sockets. A sync costs more CPU than a thousand events do.
    beat: Beat,
    report: BlockingReport,
}

impl Writer {
    pub(super) fn new(journal: Arc<Journal>, log: Log) -> Self {
        Self {
            journal,
            log,
            waiting: Vec::new(),
            writes_singly: false,
            compact_after: 0,
            written_at: Instant::now(),
            ahead: None,
            beat: Beat::default(),
            report: BlockingReport::default(),
        }
    }

    pub(super) fn run(mut self) {
        while self.wait_for_work() {
            match self.step() {
                Outcome::Done => continue,
                Outcome::Full => self.wait_for_room(),
                Outcome::Failed => std::thread::sleep(RETRY),
            }
            // While we are stuck, events may be dropped, and only the cursors know of that.
            self.journal.sync_dropped();
        }
        self.close();
    }

    pub fn close(mut self) {
        if let Err(error) = self.log.close() {
            tracing::warn!("cannot record in the journal that we stopped cleanly: {error}");
        }
        lock(&self.journal.state).is_closed = true;
        self.journal.changed.notify_all();
    }

    /// Returns false once the journal is closing and nothing is left to write.
    fn wait_for_work(&mut self) -> bool {
        if !self.waiting.is_empty() {
            return true;
        }
        let journal = self.journal.clone();
        let mut sync_in = None;
        let mut max_delay = journal.max_delay();
        loop {
            let written = self.ahead.map_or(0, |(commits, _)| commits);
            let has_more = |state: &State| state.queue.len() > written;
            let state = journal.wait_until(sync_in, |state| {
                has_more(state)
                    || state.can_reclaim()
                    || state.closing
                    || state.max_delay != max_delay
            });
            let is_gathering = has_more(&state);
            // Noted before `sync_in` is worked out from it, so that no change goes unseen.
            max_delay = state.max_delay;
            drop(state);
            if is_gathering {
                self.gather();
            }
            sync_in = self.put_off_sync();
            if sync_in.is_none() {
                let state = lock(&journal.state);
                return !state.closing || !state.queue.is_empty();
            }
        }
    }

    fn gather(&self) {
        let mut state = lock(&self.journal.state);
        // With no delay allowed there is no steady stream to serve, only a backlog or a stop.
        let gather = if state.max_delay.is_zero() {
            GATHER
        } else {
            GATHER.min(state.max_delay)
        };
        let gather = gather.saturating_sub(self.written_at.elapsed());
        if gather.is_zero() || !self.journal.on_disk {
            return;
        }
        state.is_gathering = true;
        drop(state);
        self.journal
            .wait_until(Some(gather), must_hurry)
            .is_gathering = false;
    }

    /// If the queue's sync can wait, writes it ahead and returns for how long.
    fn put_off_sync(&mut self) -> Option<Duration> {
        let now = Instant::now();
        let state = lock(&self.journal.state);
        let queue = &state.queue;
        let (written, since) = self.ahead.unwrap_or((0, now));
        let mut with_events = queue.iter().filter(|commit| commit.has_events()).peekable();
        let sync_in = if with_events.peek().is_none() {
            (since + state.max_delay * DELAYS_WITHOUT_EVENTS).saturating_duration_since(now)
        } else if with_events.all(|commit| commit.origin != Origin::Stored) {
            self.beat.wait(state.max_delay, now)
        } else {
            // Those sources keep a beat of their own, or wait for the answer.
            return None;
        };
        let is_plain_sailing = self.journal.on_disk
            && !queue.is_empty()
            && !must_hurry(&state)
            && !state.can_reclaim()
            && fitting(queue, &state) == queue.len();
        if sync_in.is_zero() || !is_plain_sailing {
            return None;
        }
        let mut bytes = Vec::new();
        for commit in &queue[written..] {
            bytes.extend_from_slice(&commit.bytes);
        }
        self.ahead = Some((queue.len(), since));
        drop(state);
        if !bytes.is_empty() {
            record::add_checksums(&mut bytes);
            self.written_at = now;
            self.log.write_ahead(&bytes)?;
        }
        Some(sync_in)
    }

    fn wait_for_room(&mut self) {
        let began = Instant::now();
        let state = lock(&self.journal.state);
        drop(self.journal.changed.wait_timeout(state, RETRY));
        let mut state = lock(&self.journal.state);
        self.report.note_wait(began.elapsed(), &mut state);
    }

    /// Writes what is queued and frees what it can, and never waits.
    pub fn step(&mut self) -> Outcome {
        if self.waiting.is_empty() {
            self.take_queue();
        }
        while !self.waiting.is_empty() {
            let count = self.make_room();
            if count == 0 && self.take_overtakers() {
                continue;
            }
            if count == 0 {
                return Outcome::Full;
            }
            if let Err(error) = self.commit(count)
                && !self.recover_from(&error)
            {
                return Outcome::Failed;
            }
        }
        self.writes_singly = false;
        // A snapshot that has grown needs space before anything can be deleted.
        if let Err(error) = self.log.reclaim()
            && !self.recover_from(&error)
        {
            return Outcome::Failed;
        }
        if self.log.end >= self.compact_after && self.log.compact(false).is_err() {
            self.compact_after = self.log.end + lock(&self.journal.state).share(8 << 20);
        }
        Outcome::Done
    }

    fn take_queue(&mut self) {
        let mut state = lock(&self.journal.state);
        self.waiting = std::mem::take(&mut state.queue);
        state.being_written = self.waiting.iter().map(|commit| commit.origin).collect();
        state.queued_bytes = 0;
        self.ahead = None;
        if self.waiting.iter().any(Commit::has_events) {
            self.beat.take_turn(state.max_delay, Instant::now());
        }
        state.progressed_at = Some(Instant::now());
        drop(state);
        self.journal.changed.notify_all();
        for commit in &mut self.waiting {
            record::add_checksums(&mut commit.bytes);
        }
    }

    /// Moves the commits that need not wait for room to the front. Returns whether there were any.
    fn take_overtakers(&mut self) -> bool {
        let mut state = lock(&self.journal.state);
        let mut overtakers: Vec<Commit> = self
            .waiting
            .extract_if(.., |one| one.may_overtake)
            .collect();
        let queued: Vec<Commit> = state.queue.extract_if(.., |one| one.may_overtake).collect();
        for mut commit in queued {
            state.queued_bytes -= commit.bytes.len();
            record::add_checksums(&mut commit.bytes);
            overtakers.push(commit);
        }
        let has_any = !overtakers.is_empty();
        self.waiting.splice(..0, overtakers);
        state.being_written = self.waiting.iter().map(|commit| commit.origin).collect();
        has_any
    }

    /// Frees space until the first waiting commit fits. Returns how many fit.
    fn make_room(&mut self) -> usize {
        loop {
            let count = fitting(&self.waiting, &lock(&self.journal.state));
            if count > 0 {
                return if self.writes_singly { 1 } else { count };
            }
            let mut freed = self.log.reclaim();
            if matches!(freed, Ok(false)) {
                freed = self.log.compact(true);
            }
            let freed = freed.unwrap_or_else(|error| self.recover_from(&error));
            if !freed && !lock(&self.journal.state).drop_backlog() {
                return 0;
            }
        }
    }

    /// Reports a failure of the disk. Returns whether space was freed, so that trying again at once
    /// may work.
    fn recover_from(&mut self, error: &io::Error) -> bool {
        complain(error);
        let is_full = matches!(
            error.kind(),
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge
        );
        if !is_full {
            return false;
        }
        self.writes_singly = true;
        lock(&self.journal.state).disk_was_full = Some(Instant::now());
        self.log.free_disk()
    }

    /// Makes the first `count` waiting commits durable, and shows them to the sinks.
    fn commit(&mut self, count: usize) -> io::Result<()> {
        let mut start = self.log.append(&self.waiting[..count])?;
        let end = self.log.end;
        self.written_at = Instant::now();
        let mut commits: Vec<Commit> = self.waiting.drain(..count).collect();
        let mut tally = Tally::default();
        let mut state = lock(&self.journal.state);
        let mut covered = state.end();
        for (index, commit) in commits.iter_mut().enumerate() {
            tally.merge(&commit.tally);
            if self.journal.on_disk {
                let commit_end = start + commit.bytes.len() as u64;
                let is_last = index + 1 == count;
                state.recent.add(Cached {
                    covers: covered..if is_last { end } else { commit_end },
                    start,
                    records: take_records(commit),
                });
                covered = commit_end;
                start = commit_end;
            }
        }
        for slot in &mut state.slots {
            slot.pending += tally.of(slot.tag).events;
            slot.wake.notify_one();
        }
        if let Some(segment) = state.segments.back_mut() {
            segment.end = end;
            segment.tally.merge(&tally);
        }
        if !commits.iter().all(|commit| commit.may_overtake) {
            state.progressed_at = Some(self.written_at);
        }
        drop(state);
        for notify in commits.into_iter().filter_map(|commit| commit.on_durable) {
            notify(end);
        }
        lock(&self.journal.state).being_written.drain(..count);
        self.journal.changed.notify_all();
        Ok(())
    }
}

fn must_hurry(state: &State) -> bool {
    state.has_group() || state.closing || state.queue.iter().any(Commit::is_urgent)
}

/// How many of `commits` fit under `max_size`, less an eighth that is left for dead letters. Only
/// their events count.
fn fitting(commits: &[Commit], state: &State) -> usize {
    // Dead letters that fill the journal could never be got rid of if doing so had to wait for
    // room.
    let unparks = commits
        .iter()
        .chain(&state.queue)
        .any(|commit| commit.unparks);
    if state.closing || unparks {
        return commits.len();
    }
    let used = state.used();
    let mut room = (state.max_size / 8 * 7).saturating_sub(used);
    let mut count = 0;
    for commit in commits {
        let Some(left) = room.checked_sub(commit.tally.total.packed_size) else {
            break;
        };
        room = left;
        count += 1;
    }
    // With little or nothing pending there is nothing to wait for, however large the batch.
    let is_nearly_empty = state.acked() >= state.end() || used <= state.max_size / 4;
    count.max(is_nearly_empty.into())
}

/// Room was reserved before the stages had dropped any events, and must not be kept in the cache.
fn take_records(commit: &mut Commit) -> Bytes {
    let bytes = std::mem::take(&mut commit.bytes);
    if bytes.capacity() > 2 * bytes.len() {
        Bytes::copy_from_slice(&bytes)
    } else {
        Bytes::from_owner(bytes)
    }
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
