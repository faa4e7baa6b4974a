//! What all of one source's files share: the read buffer, the batch being filled, and what has been
//! reported.

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::process::{Resource, getrlimit};

use super::content::WINDOW;
use super::generation::{FileState, Generation};
use super::{Config, pod};
use crate::event::Id;
use crate::journal::{Origin, Position};
use crate::source::context::{Batch, SourceContext};
use crate::source::frame::{Framer, Output};
use crate::source::provenance::Provenance;
use crate::term::console::printable;

/// A checkpoint that has only moved past lines with no event is stored at most this often, since
/// each commit costs a sync.
const LAZY_SAVE: Duration = Duration::from_secs(1);
/// Little enough that its events stay in the CPU's cache all the way through the stages.
const SLICE: usize = 32 << 10;
const MAX_REPORTED: usize = 10_000;

pub(super) struct Session<'a> {
    pub source: &'a SourceContext,
    pub config: &'a Config,
    pub buffer: Vec<u8>,
    found: Output,
    pub batch: Batch,
    /// How many logs may stay open.
    pub max_open_files: usize,
    /// We are reading to the present end, not following.
    pub draining: bool,
    reported: HashSet<PathBuf>,
    pub unreadable_at: Option<Instant>,
    saved_at: Instant,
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
            max_open_files: (limit.saturating_sub(32) / 2).clamp(2, 4096) as usize,
            draining: false,
            reported: HashSet::new(),
            unreadable_at: None,
            saved_at: Instant::now(),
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

    pub fn readable(&mut self, path: &Path) {
        if !self.reported.is_empty() {
            self.reported.remove(path);
        }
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
        result
    }

    fn take_in(&mut self, mut text: &[u8], generation: &mut Generation) {
        while let (Some(framer), false) = (&mut generation.framer, text.is_empty()) {
            let parts = text.len().div_ceil(SLICE);
            let newline = text
                .get(SLICE..)
                .and_then(|beyond| memchr::memchr(b'\n', beyond));
            let (slice, rest) =
                text.split_at(newline.map_or(text.len(), |newline| SLICE + newline + 1));
            framer.feed(slice, &mut self.found);
            self.collect(generation);
            self.source
                .intake
                .stage(&mut self.batch, Origin::Stored, parts);
            text = rest;
        }
    }

    /// Moves what was just framed from `generation` into the batch.
    fn collect(&mut self, generation: &Generation) {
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
        if let Some(framer) = &mut generation.framer {
            let before = framer.resume_offset();
            act(framer, &mut self.found);
            generation.is_dirty |= framer.resume_offset() != before;
            self.collect(generation);
        }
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
        let folder_is_gone = generation.path.parent().is_some_and(|folder| {
            std::fs::read_dir(folder).map_or(true, |mut entries| entries.next().is_none())
        });
        let kept = folder_is_gone
            && !generation.is_unlinked()
            && generation.state != FileState::DirMissing;
        generation.state = FileState::DirMissing;
        generation.checkpoint.is_dir_missing = true;
        generation.content = None;
        self.batch.positions.push(Position {
            key: Id(generation.id).to_string(),
            value: kept.then(|| generation.save()),
        });
        kept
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

    /// Submits the batch, if there is one, with the positions that account for it.
    pub fn commit(&mut self, generations: &mut [Generation]) {
        if !self.batch.is_empty() {
            self.save(generations);
            self.submit();
        }
    }

    pub fn submit(&mut self) {
        if !self.batch.is_empty() {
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
