//! One run of a log's content, from its first byte until it is rotated away, under whatever name it
//! has now.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::content::{Content, Fingerprint};
use super::listing::{Identity, Listed, Stamp};
use crate::event::{Gap, Id};
use crate::source::context::{Batch, SourceContext};
use crate::source::frame::{Framer, Lanes, Output, Wrapper};

/// The read position that is stored in the journal, and from which a restart resumes. See
/// `docs/storage.md`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Checkpoint {
    pub family: String,
    /// Orders a family's generations, oldest first.
    pub rank: u64,
    pub path: String,
    pub identity: Identity,
    /// The file is at the matched path itself, and has not been rotated.
    pub live: bool,
    /// Covers all the bytes read so far, so its length is the read offset. Their events are in the
    /// journal.
    #[serde(rename = "print")]
    pub fingerprint: Fingerprint,
    /// Where the first unfinished line or object begins. A restart feeds the framer from here
    /// again.
    #[serde(rename = "hold")]
    pub resume_offset: u64,
    pub wrapper: Option<Wrapper>,
    /// A container runtime split a line across the rotation, and this file has the rest of it.
    pub carried: bool,
    /// The largest size seen.
    #[serde(rename = "seen")]
    pub max_size_seen: u64,
    /// Set once a rotated file has been read to its end: its size and modification time at that
    /// point.
    pub done: Option<Stamp>,
    /// It is a gzip file that ends early, and the gap for that has been recorded.
    pub damaged: bool,
    /// See [`FileState::DirMissing`].
    #[serde(rename = "away")]
    pub is_dir_missing: bool,
    /// When it was last read, in nanoseconds since the epoch.
    pub read_at: u64,
}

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
}

pub(super) fn now_nanos() -> u64 {
    u64::try_from(Timestamp::now().as_nanosecond()).unwrap_or(0)
}

impl Generation {
    pub fn new(file: &Listed) -> Self {
        let checkpoint = Checkpoint {
            family: file.family.clone(),
            rank: 0,
            path: file.path.to_string_lossy().into_owned(),
            identity: file.identity,
            live: file.live,
            fingerprint: Fingerprint::default(),
            resume_offset: 0,
            wrapper: None,
            carried: false,
            max_size_seen: 0,
            done: None,
            damaged: false,
            is_dir_missing: false,
            read_at: now_nanos(),
        };
        Self {
            path: file.path.clone(),
            is_dirty: true,
            ..Self::load(Id::random().0, checkpoint)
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

    pub fn has_unread(&self) -> bool {
        self.at_end.is_none() && matches!(self.state, FileState::Linked | FileState::OpenOnly)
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
        self.preview
            .iter_mut()
            .for_each(|(_, scanned)| *scanned = true);
        self.note(stamp);
    }

    fn note(&mut self, stamp: Stamp) {
        if stamp.size > self.checkpoint.max_size_seen {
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
        self.state = FileState::Lost(reason, Instant::now());
        self.content = None;
    }

    /// Checks that a plain file still begins with what we read. A compressed one is checked as it
    /// is read.
    pub fn verify(&mut self) -> io::Result<()> {
        let fingerprint = self.checkpoint.fingerprint.clone();
        let max_size_seen = self.checkpoint.max_size_seen;
        let content = self.open()?;
        let intact = content.metadata()?.len() >= max_size_seen
            && (content.detect_encoding()? || fingerprint.matches(content)?);
        if !intact {
            self.lose("truncated");
        }
        Ok(())
    }

    /// Continues this generation in a copy of its file, as after copytruncate or compression.
    pub fn adopt(&mut self, file: &Listed, content: Content) {
        self.checkpoint.identity = file.identity;
        self.checkpoint.max_size_seen = 0;
        self.content = Some(content);
        self.checkpoint.done = None;
        self.drain_size = None;
        self.is_dirty = true;
        self.found(file.path.clone(), false, file.stamp);
        self.at_end = None;
    }

    /// Whether a scan must come before the first read.
    pub fn needs_scan_before_read(&mut self) -> io::Result<bool> {
        if self.length() > 0
            || !self.checkpoint.live
            || self.state != FileState::Linked
            || self.open()?.detect_encoding()?
        {
            return Ok(false);
        }
        if self.preview.is_none() {
            self.preview = Some((self.open()?.fingerprint()?, false));
        }
        Ok(matches!(self.preview, Some((_, false))))
    }

    /// Rebuilds the framer after a restart, by feeding it the bytes between the resume offset and
    /// the read offset again. Any events that this finds are in the journal already, so they are
    /// discarded.
    pub fn restore(
        &mut self,
        carried: Option<Lanes>,
        source: &SourceContext,
        buffer: &mut [u8],
    ) -> io::Result<()> {
        let mut offset = self.checkpoint.resume_offset;
        let end = self.length();
        let mut framer = Framer::new(source.rules(), offset, self.checkpoint.wrapper);
        framer.restore_lanes(carried.unwrap_or_default());
        while offset < end {
            let wanted = buffer.len().min((end - offset) as usize);
            let read = self.open()?.read_at(offset, &mut buffer[..wanted])?;
            if read == 0 {
                self.lose("truncated");
                return Ok(());
            }
            framer.feed(&buffer[..read], &mut Output::default());
            offset += read as u64;
        }
        self.framer = Some(framer);
        Ok(())
    }

    /// Reads the next new bytes, and advances the fingerprint past them, so the caller must frame
    /// them. Each read starts a little before the read offset, to check that the bytes there are
    /// unchanged. If they are not, the generation is lost.
    pub fn read<'a>(&mut self, buffer: &'a mut [u8]) -> io::Result<&'a [u8]> {
        let mut fingerprint = self.checkpoint.fingerprint.clone();
        let start = fingerprint.window_start();
        let preview = self.preview.take().filter(|_| self.checkpoint.live);
        let content = self.open()?;
        let stamp = Stamp::of(&content.metadata()?);
        content.note_progress(start);
        let read = content.read_at(start, buffer)?;
        if let Some((preview, _)) = preview
            && !preview.matches(content)?
        {
            return Ok(&[]);
        }
        let encoded = content.is_encoded();
        let intact = encoded || fingerprint.head_matches(content)?;
        let Some(new) = fingerprint
            .new_part(&buffer[..read])
            .filter(|_| intact && stamp.size >= self.checkpoint.max_size_seen)
        else {
            self.lose("truncated");
            return Ok(&[]);
        };
        self.note(stamp);
        if !new.is_empty() {
            fingerprint.advance(start, &buffer[..read]);
            self.checkpoint.fingerprint = fingerprint;
            self.checkpoint.read_at = now_nanos();
            self.checkpoint.done = None;
            self.last_change = Instant::now();
            self.is_flushed = false;
            self.is_dirty = true;
        }
        let all_read =
            read < buffer.len() && (encoded || self.length() >= stamp.size || stamp.size < 4);
        if all_read
            || (!encoded
                && self
                    .drain_size
                    .is_some_and(|drain_size| self.length() >= drain_size))
        {
            self.at_end = Some(stamp);
        }
        if all_read && !self.checkpoint.live && self.checkpoint.done != Some(stamp) {
            self.checkpoint.done = Some(stamp);
            self.is_dirty = true;
        }
        Ok(new)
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

    /// Brings the checkpoint up to date with the framer, and encodes it.
    pub fn save(&mut self) -> Vec<u8> {
        if let Some(framer) = &self.framer {
            self.checkpoint.resume_offset = if self.checkpoint.carried {
                0
            } else {
                self.carried_offset.unwrap_or(framer.resume_offset())
            };
            self.checkpoint.wrapper = framer.wrapper();
        }
        self.is_dirty = false;
        serde_json::to_vec(&self.checkpoint).unwrap_or_default()
    }
}
