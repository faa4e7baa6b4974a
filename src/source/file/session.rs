//! What all of one source's files share: the read buffer, the batch being filled, and what has been
//! reported.

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::process::{Resource, getrlimit};

use super::content::open_files;
use super::fingerprint::WINDOW;
use super::generation::{FileState, Generation};
use super::history::History;
use super::{Config, pod};
use crate::event::Id;
use crate::journal::{Commit, Origin, Position};
use crate::source::context::{Batch, SourceContext};
use crate::source::frame::{Framer, Output};
use crate::source::provenance::Provenance;
use crate::term::console::printable;

/// A checkpoint that has only moved past lines with no event is stored at most this often.
const LAZY_SAVE: Duration = Duration::from_secs(1);
/// Little enough that its events stay in the CPU's cache all the way through the stages.
const SLICE: usize = 32 << 10;
const MAX_REPORTED: usize = 10_000;
/// All of a source's unfinished lines may hold this much memory, or twice `max_event_size` if that
/// is more.
const MIN_LINE_BUDGET: usize = 16 << 20;
/// Over the budget, an unfinished line of text this long is no longer held at all.
const LONG_TEXT: usize = 64 << 10;

/// Which new files are not read, by their modification time in nanoseconds.
#[derive(Default)]
pub(super) struct Cutoffs {
    /// From `ignore_older`.
    pub ignored_before: u64,
    /// From `start_at: end`. It holds for rotated files, such as an old one that is unzipped.
    pub rotated_before: u64,
    /// An earlier release read until this time. It read a rotated file's content under the live
    /// name, and then lost sight of the file if it did not know the rotated name.
    pub upgraded_at: u64,
}

pub(super) struct Session<'a> {
    pub source: &'a SourceContext,
    pub config: &'a Config,
    pub buffer: Vec<u8>,
    found: Output,
    pub batch: Batch,
    /// Whether the last read gave the stages any events, and how many positions the batch had
    /// before it.
    has_found_events: bool,
    saved_positions: usize,
    /// How many logs may stay open.
    pub max_open_files: usize,
    /// We are reading to the present end, not following.
    pub draining: bool,
    reported: HashSet<PathBuf>,
    pub unreadable_at: Option<Instant>,
    saved_at: Instant,
    /// When bytes were last read from any file.
    pub read_at: Instant,
    has_warned_of_compression: bool,
    /// A log was truncated and left no copy, so whatever waits to be read is at risk.
    pub has_lost_to_truncation: bool,
    pub history: History,
    pub cutoffs: Cutoffs,
    /// The sum of every generation's `held_bytes`.
    pub held_bytes: usize,
}

impl<'a> Session<'a> {
    pub fn new(config: &'a Config, source: &'a SourceContext) -> Self {
        let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        Self {
            source,
            config,
            buffer: vec![0; WINDOW + source.intake.read_size()],
            found: Output::default(),
            batch: Batch::default(),
            has_found_events: false,
            saved_positions: 0,
            max_open_files: (limit.saturating_sub(32) / 2).clamp(2, 4096) as usize,
            draining: false,
            reported: HashSet::new(),
            unreadable_at: None,
            saved_at: Instant::now(),
            read_at: Instant::now(),
            has_warned_of_compression: false,
            has_lost_to_truncation: false,
            history: History::default(),
            cutoffs: Cutoffs::default(),
            held_bytes: 0,
        }
    }

    /// Says once that a path cannot be read.
    pub fn unreadable(&mut self, path: &Path, cause: &str) {
        self.unreadable_at = Some(Instant::now());
        if self.reported.len() >= MAX_REPORTED {
            self.reported.clear();
        }
        if self.reported.insert(path.to_owned()) {
            let next = if self.source.once {
                ""
            } else {
                "; trying again"
            };
            self.source.report(&format!(
                "cannot read {}: {cause}{next}",
                printable(&path.to_string_lossy())
            ));
        }
    }

    /// Says once that rotated files are in a compression that we do not read.
    pub fn warn_of_compression(&mut self, path: &Path) {
        if !std::mem::replace(&mut self.has_warned_of_compression, true) {
            tracing::warn!(
                component = self.source.name,
                "{} is not read, so events that are rotated into such a file before we get to them are \
                 missed; compress with gzip or zstd, or `exclude` these files",
                printable(&path.to_string_lossy())
            );
        }
    }

    pub fn readable(&mut self, path: &Path) {
        if !self.reported.is_empty() {
            self.reported.remove(path);
        }
    }

    /// Whether a new file is to be passed over because of its age.
    pub fn is_too_old(&self, file: &Generation) -> bool {
        let modified = file.checkpoint.modified;
        let path = printable(&file.checkpoint.path);
        if modified < self.cutoffs.ignored_before {
            tracing::info!(
                component = self.source.name,
                "`ignore_older` passes over what is in {path}"
            );
            return true;
        }
        if !file.checkpoint.live && modified < self.cutoffs.rotated_before {
            tracing::info!(
                component = self.source.name,
                "`start_at: end` passes over {path}, which is from before the first start"
            );
            return true;
        }
        let was_read = file.has_newer_naming && modified <= self.cutoffs.upgraded_at;
        if was_read {
            tracing::info!(
                component = self.source.name,
                "passing over {path}, which was rotated before the upgrade"
            );
        }
        was_read
    }

    /// Checks that a file still begins with what we read, within the budget for descriptors.
    pub fn verify(&self, generation: &mut Generation) -> io::Result<()> {
        let was_open = generation.content.is_some();
        let result = generation.verify();
        if !was_open && open_files() > self.max_open_files {
            generation.content = None;
        }
        result
    }

    /// Takes the next stretch of `generation` through its framer and the stages.
    pub fn read(&mut self, generation: &mut Generation) -> io::Result<()> {
        // Less than the whole buffer when the journal has little room.
        let size = self
            .buffer
            .len()
            .min(WINDOW + self.source.intake.read_size());
        if generation.length() == 0 {
            self.found.sampler.begin_file();
        }
        let mut buffer = std::mem::take(&mut self.buffer);
        let result = generation
            .read(&mut buffer[..size])
            .map(|text| self.take_in(text, generation));
        self.buffer = buffer;
        self.limit_memory(generation);
        result
    }

    /// If unfinished lines hold too much in all, frees what `generation` holds. Its bytes are still
    /// in its file, so nothing is lost.
    fn limit_memory(&mut self, generation: &mut Generation) {
        let budget = MIN_LINE_BUDGET.max(2 * self.source.rules().max_event_size);
        self.count_held(generation);
        if self.held_bytes <= budget || generation.held_bytes == 0 {
            return;
        }
        if let Some(framer) = generation
            .framer
            .as_mut()
            .filter(|_| generation.held_bytes >= LONG_TEXT)
        {
            framer.release_text(&mut self.found);
            self.collect(generation);
            self.count_held(generation);
        }
        // A line that is split across a rotation cannot be restored from one file.
        let is_carried = generation.checkpoint.carried || generation.carried_offset.is_some();
        if generation.held_bytes > 0 && !is_carried && generation.is_readable() {
            generation.update_checkpoint();
            generation.framer = None;
            generation.is_evicted = true;
            self.count_held(generation);
        }
    }

    fn count_held(&mut self, generation: &mut Generation) {
        let held = generation.framer.as_ref().map_or(0, Framer::held_bytes);
        self.held_bytes = (self.held_bytes + held).saturating_sub(generation.held_bytes);
        generation.held_bytes = held;
    }

    pub fn restore_if_evicted(&mut self, generation: &mut Generation) {
        if generation.is_evicted && generation.is_readable() {
            // If this fails, the checkpoint still leads back to the unfinished line.
            let _ = generation.restore(None, self.source, &mut self.buffer);
        }
    }

    fn take_in(&mut self, mut text: &[u8], generation: &mut Generation) {
        if !text.is_empty() {
            self.read_at = Instant::now();
        }
        while let (Some(framer), false) = (&mut generation.framer, text.is_empty()) {
            let parts = text.len().div_ceil(SLICE);
            let newline = text
                .get(SLICE..)
                .and_then(|beyond| memchr::memchr(b'\n', beyond));
            let (slice, rest) =
                text.split_at(newline.map_or(text.len(), |newline| SLICE + newline + 1));
            framer.feed(slice, &mut self.found);
            self.collect(generation);
            self.has_found_events |= !self.batch.entries.is_empty();
            self.source
                .intake
                .stage(&mut self.batch, Origin::Stored, parts);
            text = rest;
        }
    }

    /// Moves what was just framed from `generation` into the batch.
    fn collect(&mut self, generation: &mut Generation) {
        generation.checkpoint.note_items(&self.found.items);
        let mut provenance = Provenance::at(&generation.checkpoint.path);
        if self.found.has_event() {
            provenance =
                Provenance::named("file", &generation.checkpoint.path, &self.source.rules());
            let pod = || pod::of(generation.checkpoint.family.as_ref(), &generation.path);
            provenance.pod_metadata = self.config.pod_metadata.then(pod);
        }
        self.source
            .collect(&mut self.found, generation.id, &provenance, &mut self.batch);
    }

    pub fn with_framer(&mut self, generation: &mut Generation, act: fn(&mut Framer, &mut Output)) {
        self.restore_if_evicted(generation);
        if let Some(framer) = &mut generation.framer {
            let before = framer.resume_offset();
            act(framer, &mut self.found);
            generation.is_dirty |= framer.resume_offset() != before;
            self.collect(generation);
            self.limit_memory(generation);
        }
    }

    /// Deletes a generation's checkpoint, and marks it to be forgotten.
    pub fn discard(&mut self, generation: &mut Generation) {
        generation.state = FileState::Discarded;
        generation.content = None;
        generation.is_dirty = false;
        self.batch.positions.push(Position {
            key: Id(generation.id).to_string(),
            value: None,
        });
    }

    /// The same, but its fingerprint goes into the history.
    pub fn retire(&mut self, generation: &mut Generation) {
        let positions = &mut self.batch.positions;
        self.history
            .remember(generation.id, &generation.checkpoint, positions);
        self.discard(generation);
    }

    /// Finishes a generation that can no longer be read, and deletes its checkpoint. If its whole
    /// folder is missing, the checkpoint is kept instead, and this returns true.
    pub fn finish_or_keep(&mut self, generation: &mut Generation) -> bool {
        tracing::debug!(
            component = self.source.name,
            "{} is gone, after {} bytes were read",
            generation.path.display(),
            generation.length()
        );
        self.with_framer(generation, Framer::finish);
        let folder_is_gone =
            generation
                .path
                .parent()
                .is_some_and(|folder| match std::fs::read_dir(folder) {
                    Ok(mut entries) => entries.next().is_none(),
                    Err(_) => true,
                });
        let kept = folder_is_gone
            && !generation.is_unlinked()
            && generation.state != FileState::DirMissing;
        if !kept {
            self.retire(generation);
            return false;
        }
        generation.state = FileState::DirMissing;
        generation.checkpoint.is_dir_missing = true;
        generation.content = None;
        self.batch.positions.push(Position {
            key: Id(generation.id).to_string(),
            value: Some(generation.save()),
        });
        true
    }

    pub fn save(&mut self, generations: &mut [Generation]) {
        for generation in generations
            .iter_mut()
            .filter(|generation| generation.is_dirty)
        {
            self.batch.positions.push(Position {
                key: Id(generation.id).to_string(),
                value: Some(generation.save()),
            });
        }
    }

    /// While the journal is full, stores that these files exist all the same. If we are then killed
    /// and one is deleted unread, the next run knows to record a gap.
    pub fn announce_new<'g>(&self, generations: impl Iterator<Item = &'g mut Generation>) {
        let mut batch = Batch::default();
        batch.never_blocks = true;
        batch.may_overtake = true;
        for generation in generations {
            if generation.is_unsaved && generation.is_readable() && generation.length() == 0 {
                batch.positions.push(Position {
                    key: Id(generation.id).to_string(),
                    value: Some(generation.save()),
                });
            }
        }
        if !batch.is_empty() {
            self.source.submit(batch, Origin::Stored);
        }
    }

    /// Submits the batch, if there is one, with the positions that account for it.
    pub fn commit(&mut self, generations: &mut [Generation]) {
        if !self.batch.is_empty() {
            self.save(generations);
            self.submit();
        }
    }

    /// Call this after reading one of a family's files. What was found waits for that of the other families in this
    /// round, so that they share a sync, unless the batch has grown large.
    pub fn finish_read(&mut self, generations: &mut [Generation]) {
        // Saving a checkpoint that only moved past other lines would be safe, but is not free.
        if std::mem::take(&mut self.has_found_events)
            || self.batch.has_unstaged()
            || self.batch.positions.len() != self.saved_positions
        {
            self.save(generations);
        }
        self.saved_positions = self.batch.positions.len();
        if self.batch.staged.as_ref().map_or(0, Commit::size) >= self.source.intake.read_size() / 4
        {
            self.submit();
        }
    }

    pub fn submit(&mut self) {
        if !self.batch.is_empty() {
            // We read only when the journal has room. Waiting here would keep us from letting go of
            // deleted files.
            self.batch.never_blocks = true;
            self.saved_positions = 0;
            self.source
                .submit(std::mem::take(&mut self.batch), Origin::Stored);
        }
    }

    pub fn lazy_save_is_due(&mut self) -> bool {
        let due = self.saved_at.elapsed() >= LAZY_SAVE;
        if due {
            self.saved_at = Instant::now();
        }
        due
    }
}
