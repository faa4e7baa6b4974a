//! What a source hands to the rest of the pipeline, and what it may ask in return.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use prometheus::IntCounter;

use super::frame::{Item, Output, Rules};
use super::provenance::Provenance;
use super::stream_marker::{self, StreamMarker};
use super::unread::{Gatherer, Tally};
use super::warnings::Warnings;
use crate::event::{Event, Gap, Id};
use crate::journal::{Commit, Origin, Position};
use crate::metrics;
use crate::term::console::printable;
use crate::util::lock;

pub enum Entry {
    Event(Event),
    /// An `auditflow.gap`, which goes past every stage.
    Gap(Event),
}

/// Events, and the positions that hold once they are safe. The journal takes both or neither.
#[derive(Default)]
pub struct Batch {
    pub entries: Vec<Entry>,
    /// What the stages have made of earlier entries.
    pub staged: Option<Commit>,
    pub positions: Vec<Position>,
    /// Input that was passed over, and that a later gap must account for.
    unread: Option<Tally>,
    /// Called once the batch is in the journal, with an address that it lies before.
    pub on_durable: Option<Box<dyn FnOnce(u64) + Send>>,
    /// See [`Commit::never_blocks`].
    pub never_blocks: bool,
    /// See [`Commit::may_overtake`].
    pub may_overtake: bool,
}

pub trait Intake: Send + Sync {
    /// Runs the stages on the entries so far, which are about one of `parts` equal parts of the
    /// batch.
    fn stage(&self, batch: &mut Batch, origin: Origin, parts: usize);
    /// Runs the stages on the rest and queues the result for the journal, waiting while the queue
    /// is full.
    fn submit(&self, batch: Batch, origin: Origin);
    /// Waits up to `timeout` until `submit` would not wait.
    fn has_room(&self, timeout: Duration) -> bool;
    /// Whether the journal is full or failing, so that a batch could be queued but not committed.
    fn is_stuck(&self) -> bool;
    /// The positions that this source has saved.
    fn positions(&self) -> Vec<(String, Vec<u8>)>;
    /// Takes over positions from sources that are no longer in the pipeline. `is_wanted` is given
    /// each one's key and value. Returns the names of the sources that any came from.
    fn adopt_positions(&self, is_wanted: &dyn Fn(&str, &[u8]) -> bool) -> BTreeSet<String>;
    /// Redacts a line that is no event. Returns `None` if it holds no secret.
    fn redact_line(&self, line: &[u8]) -> Option<Vec<u8>>;
    /// How much to read at a time, so that one batch cannot overrun a small journal.
    fn read_size(&self) -> usize;
    /// How long a steady stream's events may wait, to be read and synced together.
    fn max_delay(&self) -> Duration;
    /// The address before which every event is delivered or parked.
    fn acked(&self) -> u64;
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum RunState {
    Follow,
    /// Read what is already written, then end.
    Drain,
    /// Save the position and end, because a new reader is taking over.
    Stop,
}

/// A running source's link to the runtime.
pub struct SourceContext {
    pub name: String,
    /// `--once`.
    pub once: bool,
    /// How long `--once` waits for input that does not come.
    pub timeout: Duration,
    pub intake: Box<dyn Intake>,
    has_read_all: AtomicBool,
    rules: Mutex<Arc<Rules>>,
    run_state: AtomicU8,
    wake: OnceLock<Box<dyn Fn() + Send + Sync>>,
    failed: AtomicBool,
    lines: IntCounter,
    kept: IntCounter,
    errors: IntCounter,
    warnings: Warnings,
    stream_marker: Mutex<StreamMarker>,
    /// Restored at its first use, when any reader that this one replaces has stopped.
    gatherer: OnceLock<Mutex<Gatherer>>,
}

impl SourceContext {
    pub fn new(
        name: &str,
        rules: Rules,
        once: bool,
        timeout: Duration,
        intake: Box<dyn Intake>,
    ) -> Self {
        metrics::SOURCE_UP.with_label_values(&[name]).set(1);
        metrics::SOURCE_LAG.with_label_values(&[name]).set(0);
        // So that a query has an answer before the first gap.
        metrics::GAPS.with_label_values(&[name, "torn"]);
        metrics::LAST_GAP.with_label_values(&[name, "torn"]);
        Self {
            name: name.to_owned(),
            once,
            timeout,
            has_read_all: AtomicBool::new(false),
            intake,
            rules: Mutex::new(Arc::new(rules)),
            run_state: AtomicU8::new(RunState::Follow as u8),
            wake: OnceLock::new(),
            failed: AtomicBool::new(false),
            lines: metrics::LINES_READ.with_label_values(&[name]),
            kept: metrics::KEPT.with_label_values(&[name]),
            errors: metrics::SOURCE_ERRORS.with_label_values(&[name]),
            warnings: Warnings::new(name),
            stream_marker: Mutex::default(),
            gatherer: OnceLock::new(),
        }
    }

    pub fn rules(&self) -> Arc<Rules> {
        lock(&self.rules).clone()
    }

    pub fn set_rules(&self, rules: Rules) {
        *lock(&self.rules) = Arc::new(rules);
    }

    pub fn run_state(&self) -> RunState {
        [RunState::Follow, RunState::Drain, RunState::Stop]
            [usize::from(self.run_state.load(Ordering::Relaxed))]
    }

    pub fn set_run_state(&self, run_state: RunState) {
        let is_new = self.run_state.fetch_max(run_state as u8, Ordering::Relaxed) < run_state as u8;
        if is_new && let Some(wake) = self.wake.get() {
            wake();
        }
    }

    /// For a source that sleeps too long to notice a new [`RunState`] by itself.
    pub fn on_run_state_change(&self, wake: impl Fn() + Send + Sync + 'static) {
        let _ = self.wake.set(Box::new(wake));
    }

    /// Reports input that could not be read. Under `--once` there is no later attempt, so the run
    /// fails.
    pub fn report(&self, problem: &str) {
        self.failed.fetch_or(self.once, Ordering::Relaxed);
        self.warn(problem);
    }

    /// Reports a failure that is being retried.
    pub fn warn(&self, problem: &str) {
        self.errors.inc();
        metrics::note_fault(&self.name, problem);
        tracing::warn!(component = self.name, "{problem}");
    }

    /// How many lines it has read, if it has kept none of them.
    pub fn lines_if_none_kept(&self) -> Option<u64> {
        (self.kept.get() == 0).then(|| self.lines.get())
    }

    pub fn set_healthy(&self, up: bool) {
        metrics::SOURCE_UP
            .with_label_values(&[&self.name])
            .set(up.into());
    }

    /// Says that no more events will come, though the source has more to do once they are
    /// delivered.
    pub fn finish_reading(&self) {
        self.has_read_all.store(true, Ordering::Release);
    }

    pub fn has_read_all(&self) -> bool {
        self.has_read_all.load(Ordering::Acquire)
    }

    pub fn failed(&self) -> bool {
        self.failed.load(Ordering::Relaxed)
    }

    /// Moves what framing found into `batch`. `base` is the stream's random id.
    pub fn collect(
        &self,
        found: &mut Output,
        base: u128,
        provenance: &Provenance,
        batch: &mut Batch,
    ) {
        let now = Timestamp::now();
        let rules = self.rules();
        let mut kept = 0;
        let mut demoted = 0;
        for (number, item) in found.items.drain(..) {
            let id = Id(base.wrapping_add(number));
            match item {
                Item::Event(doc, envelope) => {
                    let admitted = provenance.admit(doc, &envelope, &rules);
                    kept += 1;
                    demoted += u64::from(admitted.was_demoted);
                    let event = Event {
                        is_trusted: admitted.is_trusted,
                        ..Event::new(admitted.doc, id, now)
                    };
                    batch.entries.push(Entry::Event(event));
                }
                Item::Loss {
                    reason,
                    offset,
                    bytes,
                } => batch.push_gap(
                    self.gap(reason, &provenance.place.to_string(), offset, bytes),
                    id,
                ),
            }
        }
        for sighting in found.near_misses.drain(..) {
            self.warnings.near_miss(&sighting, provenance.place, now);
            let place = || printable(&provenance.place.to_string());
            if let Some(tally) = Tally::of(&sighting, place, found.message_time.unwrap_or(now)) {
                tally.add_to(&mut batch.unread);
            }
        }
        if demoted > 0 {
            self.warnings.demoted(demoted);
        }
        if found.unreadable_times > 0 {
            self.warnings
                .unreadable_times(std::mem::take(&mut found.unreadable_times));
        }
        self.kept.inc_by(kept);
        self.lines.inc_by(std::mem::take(&mut found.lines));
    }

    /// Hands a batch to the stages and the journal, waiting while the journal's queue is full.
    pub fn submit(&self, mut batch: Batch, origin: Origin) {
        if origin == Origin::Pipe {
            batch.positions.extend(lock(&self.stream_marker).refresh());
        }
        let Some(tally) = batch.unread.take() else {
            return self.intake.submit(batch, origin);
        };
        // The lock is held until the batch is queued, so that the tally's positions are stored in
        // order.
        let mut gatherer = self.gatherer();
        gatherer.add(tally, Instant::now());
        batch.positions.push(gatherer.position());
        self.intake.submit(batch, origin);
    }

    /// Runs `read`, which takes input that cannot be read again. If we are killed before it returns,
    /// the next run writes a gap.
    pub fn read_stream(&self, read: impl FnOnce()) {
        // The lock is held until each batch is queued, so that they are stored in order.
        let mut marker = lock(&self.stream_marker);
        if let Some(position) = marker.open() {
            self.intake
                .adopt_positions(&|key, _| key == stream_marker::KEY);
            let gap = stream_marker::gap_of_last_run(&self.name, &self.intake.positions());
            self.store_marker(position, gap);
        }
        drop(marker);
        read();
        let mut marker = lock(&self.stream_marker);
        if let Some(position) = marker.close() {
            self.store_marker(position, None);
        }
    }

    fn store_marker(&self, position: Position, gap: Option<Gap>) {
        let mut batch = Batch {
            positions: vec![position],
            never_blocks: true,
            ..Batch::default()
        };
        if let Some(gap) = gap {
            batch.push_gap(gap, Id::random());
        }
        self.intake.submit(batch, Origin::Stored);
    }

    /// Writes the gap for unread input if its turn has come. A source calls this every few seconds
    /// at the least.
    pub fn write_due_gaps(&self) {
        self.write_unread_gap(false);
    }

    /// Writes that gap at once, since the source has read all that it will.
    pub fn write_last_gaps(&self) {
        self.write_unread_gap(true);
    }

    fn write_unread_gap(&self, is_ending: bool) {
        let mut gatherer = self.gatherer();
        let timeout = if is_ending {
            Duration::from_secs(1)
        } else {
            Duration::ZERO
        };
        // With no room, the tally stays stored and waits for the next call or the next run.
        if !gatherer.is_waiting() || !self.intake.has_room(timeout) {
            return;
        }
        if let Some(tally) = gatherer.take_due(Instant::now(), is_ending) {
            let mut batch = Batch {
                positions: vec![gatherer.position()],
                ..Batch::default()
            };
            batch.push_gap(tally.into_gap(&self.name), Id::random());
            self.intake.submit(batch, Origin::Stored);
        }
    }

    fn gatherer(&self) -> MutexGuard<'_, Gatherer> {
        lock(
            self.gatherer
                .get_or_init(|| Mutex::new(Gatherer::restore(&self.intake.positions()))),
        )
    }

    pub fn gap(&self, reason: &'static str, place: &str, offset: u64, bytes: u64) -> Gap {
        let path = Some(printable(place));
        Gap {
            path,
            offset: Some(offset),
            ..Gap::new(&self.name, reason, bytes)
        }
    }
}

impl Batch {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
            && self.staged.is_none()
            && self.positions.is_empty()
            && self.unread.is_none()
    }

    /// Whether it has entries that the stages have not seen, or input that was passed over.
    pub fn has_unstaged(&self) -> bool {
        !self.entries.is_empty() || self.unread.is_some()
    }

    pub fn push_gap(&mut self, gap: Gap, id: Id) {
        metrics::count_gap(&gap);
        self.entries.push(Entry::Gap(Event::trusted(
            gap.to_doc(),
            id,
            Timestamp::now(),
        )));
    }
}
