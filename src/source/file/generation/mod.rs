//! One run of a log's content, from its first byte until it is rotated away, under whatever name it
//! has now.

mod read;

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use jiff::Timestamp;

use super::checkpoint::Checkpoint;
use super::content::Content;
use super::fingerprint::{Fingerprint, Heads};
use super::listing::{Listed, Stamp};
use super::zeros::Zeros;
use crate::event::{Gap, Id};
use crate::source::context::{Batch, SourceContext};
use crate::source::frame::Framer;

/// The reason in the gap for a file that no longer begins with what we read.
pub(super) const TRUNCATED: &str = "truncated";

/// Whether a generation can still be read, and how. `source/file/mod.rs` describes each state.
#[derive(Clone, Copy, PartialEq, Debug)]
pub(super) enum FileState {
    /// A scan found the file.
    Linked,
    /// It has no name that we can find, but we hold it open.
    OpenOnly,
    /// It was truncated or removed at this time, and a copy may yet turn up.
    Lost(&'static str, Instant),
    /// Its whole folder went, and may come back, as a volume does. The position is kept for that
    /// case.
    DirMissing,
    /// Another generation has taken over its file, or it was only a copy and is gone. The scan
    /// forgets it.
    Discarded,
}

pub(super) struct Generation {
    /// Random; the base of its events' ids.
    pub id: u128,
    pub checkpoint: Checkpoint,
    pub path: PathBuf,
    pub state: FileState,
    pub content: Option<Content>,
    pub framer: Option<Framer>,
    /// The file's size and modification time when a read last reached its end. `None` means that
    /// there may be more to read.
    pub at_end: Option<Stamp>,
    /// The resume offset to store in place of the framer's, until a line that was split across the
    /// rotation has ended in the next file.
    pub carried_offset: Option<u64>,
    /// Under `--once` and at shutdown, the size at which to stop reading, so that a busy writer
    /// cannot keep us running.
    pub drain_size: Option<u64>,
    pub last_change: Instant,
    /// For a live file that we have not begun to read: a fingerprint of its content, and whether a
    /// scan has run since it was taken. The file may have been filled, copied and truncated before
    /// we saw it. Reading starts only once a scan has run and the content is still the same,
    /// because that scan has then found every older copy.
    pub preview: Option<(Fingerprint, bool)>,
    /// A last line that lacks only its newline has been delivered, and nothing has been read since.
    pub is_flushed: bool,
    /// The checkpoint has changed since it was last stored.
    pub is_dirty: bool,
    /// We have yet to decide whether its content is new. It is not read until `copies` has.
    pub is_unmatched: bool,
    /// When that decision was first put off, because the file was still being written.
    pub deferred_since: Option<Instant>,
    /// No checkpoint of it has gone to the journal yet.
    pub is_unsaved: bool,
    /// See [`Listed::has_newer_naming`].
    pub has_newer_naming: bool,
    /// When it became [`FileState::OpenOnly`].
    pub unlinked_at: Instant,
    /// How much unfinished input its framer held at the last count.
    pub held_bytes: usize,
    /// Its framer was dropped to save memory, and has to be restored before it is used.
    pub is_evicted: bool,
    /// The largest size that the file had while it still began with what we read. A larger one in
    /// the checkpoint may be that of whatever was written after a truncation.
    verified_size: u64,
    zeros: Zeros,
}

impl Generation {
    pub fn new(file: &Listed) -> Self {
        Self {
            path: file.path.clone(),
            is_dirty: true,
            is_unsaved: true,
            has_newer_naming: file.has_newer_naming,
            ..Self::load(Id::random().0, Checkpoint::new(file))
        }
    }

    pub fn load(id: u128, checkpoint: Checkpoint) -> Self {
        Self {
            id,
            path: PathBuf::from(&checkpoint.path),
            state: if checkpoint.is_dir_missing {
                FileState::DirMissing
            } else {
                FileState::Linked
            },
            content: None,
            framer: None,
            at_end: checkpoint
                .done
                .filter(|_| checkpoint.resume_offset == checkpoint.fingerprint.length),
            carried_offset: None,
            drain_size: None,
            last_change: Instant::now(),
            preview: None,
            is_flushed: false,
            is_dirty: false,
            is_unmatched: checkpoint.fingerprint.length == 0
                && checkpoint.done.is_none()
                && !checkpoint.is_original,
            deferred_since: None,
            is_unsaved: false,
            has_newer_naming: false,
            unlinked_at: Instant::now(),
            held_bytes: 0,
            is_evicted: false,
            verified_size: checkpoint.max_size_seen,
            zeros: Zeros::default(),
            checkpoint,
        }
    }

    pub fn length(&self) -> u64 {
        self.checkpoint.fingerprint.length
    }

    /// Whether it was read to its end after it had been rotated, so that nothing is lost when it
    /// goes.
    pub fn is_done(&self) -> bool {
        self.checkpoint
            .done
            .is_some_and(|done| done.size >= self.checkpoint.max_size_seen)
    }

    pub fn is_lost(&self) -> bool {
        matches!(self.state, FileState::Lost(..))
    }

    pub fn is_readable(&self) -> bool {
        matches!(self.state, FileState::Linked | FileState::OpenOnly)
    }

    /// Whether it has content that has yet to be compared with the known files'.
    pub fn is_undecided(&self) -> bool {
        self.is_unmatched && self.is_readable() && self.checkpoint.max_size_seen > 0
    }

    /// The most that is known of how its text starts.
    pub fn known_heads(&self) -> &Heads {
        let read = &self.checkpoint.fingerprint.heads;
        if self.checkpoint.unread_heads.start_with(read) {
            &self.checkpoint.unread_heads
        } else {
            read
        }
    }

    pub fn has_unread(&self) -> bool {
        self.at_end.is_none() && self.is_readable()
    }

    pub fn lag(&self) -> u64 {
        if self.has_unread() {
            self.checkpoint.max_size_seen.saturating_sub(self.length())
        } else {
            0
        }
    }

    pub fn quiet_for(&self, time: Duration) -> bool {
        self.at_end.is_some() && self.last_change.elapsed() >= time
    }

    pub fn is_unlinked(&self) -> bool {
        self.content.as_ref().is_some_and(|content| {
            content
                .metadata()
                .is_ok_and(|metadata| metadata.nlink() == 0)
        })
    }

    pub fn open(&mut self) -> io::Result<&mut Content> {
        let content = match self.content.take() {
            Some(content) => content,
            None => Content::open(&self.path, self.checkpoint.identity)?,
        };
        Ok(self.content.insert(content))
    }

    /// A reader of its file that does not disturb our own reading, and is closed when dropped.
    pub fn inspect(&self) -> io::Result<Content> {
        match &self.content {
            Some(content) => content.try_clone(),
            None => Content::open(&self.path, self.checkpoint.identity),
        }
    }

    /// Records where a scan found the file.
    pub fn found(&mut self, path: PathBuf, live: bool, stamp: Stamp) {
        if self.path != path || self.checkpoint.live != live {
            self.checkpoint.path = path.to_string_lossy().into_owned();
            self.checkpoint.live = live;
            self.path = path;
            self.last_change = Instant::now();
            self.is_dirty = true;
            self.at_end = self
                .checkpoint
                .done
                .filter(|done| *done == stamp && self.checkpoint.resume_offset == self.length());
        }
        self.is_dirty |= std::mem::take(&mut self.checkpoint.is_dir_missing);
        self.state = FileState::Linked;
        if let Some((_, scanned)) = &mut self.preview {
            *scanned = true;
        }
        self.note(stamp);
        if self.checkpoint.is_copy {
            self.at_end = self.checkpoint.done.filter(|done| *done == stamp);
            self.is_unmatched = self.at_end.is_none();
        } else if self.zeros.is_trailing && live && self.drain_size.is_none() {
            // Zeros can be filled in with no change of size or time.
            self.at_end = None;
        }
    }

    pub fn note(&mut self, stamp: Stamp) {
        self.is_dirty |= self.checkpoint.modified == 0 && stamp.modified != 0;
        self.checkpoint.modified = stamp.modified;
        if stamp.size > self.checkpoint.max_size_seen && !self.zeros.is_trailing {
            self.checkpoint.max_size_seen = stamp.size;
            self.is_dirty = true;
        }
        let is_drained = self
            .drain_size
            .is_some_and(|drain_size| self.at_end.is_some_and(|end| end.size >= drain_size));
        if self.at_end != Some(stamp) && !(is_drained && self.checkpoint.live) {
            self.at_end = None;
        }
    }

    /// Looks at an open file's size again.
    pub fn refresh(&mut self) {
        if let Some(Ok(metadata)) = self.content.as_ref().map(Content::metadata) {
            self.note(Stamp::of(&metadata));
        }
    }

    /// The file has lost its name, so the descriptor is all that is left of it.
    pub fn keep_open_only(&mut self) {
        if self.state != FileState::OpenOnly {
            self.state = FileState::OpenOnly;
            self.unlinked_at = Instant::now();
            self.last_change = Instant::now();
        }
        self.refresh();
    }

    /// Skips a file that cannot be read until the next scan. No real file has this stamp, so that
    /// scan will see a change and try again.
    pub fn postpone(&mut self) {
        self.at_end = Some(Stamp {
            size: u64::MAX,
            modified: 0,
        });
        self.last_change = Instant::now();
        if self.state == FileState::Linked {
            self.content = None;
        }
    }

    pub fn lose(&mut self, reason: &'static str) {
        if reason == TRUNCATED {
            self.checkpoint.max_size_seen = self.checkpoint.max_size_seen.min(self.verified_size);
        }
        self.state = FileState::Lost(reason, Instant::now());
        self.content = None;
    }

    /// Continues this generation in the file of `copy`, as after copytruncate or compression.
    pub fn adopt(&mut self, copy: &Self, content: Content, live: bool) -> io::Result<()> {
        let stamp = Stamp::of(&content.metadata()?);
        self.checkpoint.identity = copy.checkpoint.identity;
        self.checkpoint.unread_heads = copy.known_heads().clone();
        self.checkpoint.max_size_seen = 0;
        self.checkpoint.done = None;
        self.checkpoint.damaged = false;
        self.verified_size = stamp.size;
        self.content = Some(content);
        self.drain_size = None;
        self.zeros = Zeros::default();
        self.is_unmatched = false;
        self.is_dirty = true;
        self.found(copy.path.clone(), live, stamp);
        self.at_end = None;
        Ok(())
    }

    pub fn push_gap(
        &self,
        reason: &'static str,
        offset: u64,
        bytes: u64,
        source: &SourceContext,
        batch: &mut Batch,
    ) {
        let from = Timestamp::from_nanosecond(self.checkpoint.read_at.into()).unwrap_or_default();
        let id = Id::derive(&[
            &self.id.to_le_bytes(),
            reason.as_bytes(),
            &self.length().to_le_bytes(),
        ]);
        batch.push_gap(
            Gap {
                from,
                ..source.gap(reason, &self.checkpoint.path, offset, bytes)
            },
            id,
        );
    }

    /// Brings the checkpoint up to date with the framer.
    pub fn update_checkpoint(&mut self) {
        if self
            .checkpoint
            .fingerprint
            .heads
            .start_with(&self.checkpoint.unread_heads)
        {
            self.checkpoint.unread_heads = Heads::default();
        }
        if let Some(framer) = &self.framer {
            self.checkpoint.resume_offset = if self.checkpoint.carried {
                0
            } else {
                self.carried_offset.unwrap_or(framer.resume_offset())
            };
            self.checkpoint.wrapper = framer.wrapper();
        }
    }

    /// Encodes the checkpoint for the journal.
    pub fn save(&mut self) -> Vec<u8> {
        self.update_checkpoint();
        self.is_unsaved = false;
        self.is_dirty = false;
        serde_json::to_vec(&self.checkpoint).unwrap_or_default()
    }
}
