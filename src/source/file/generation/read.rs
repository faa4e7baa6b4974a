//! Reads a generation's file, and checks as it goes that the file is still the same.

use std::io;
use std::time::Instant;

use super::{FileState, Generation, TRUNCATED};
use crate::source::context::SourceContext;
use crate::source::file::checkpoint::now_nanos;
use crate::source::file::listing::Stamp;
use crate::source::frame::{Framer, Lanes, Output};

impl Generation {
    /// Checks that a plain file still begins with what we read. A compressed one is checked as it
    /// is read.
    pub fn verify(&mut self) -> io::Result<()> {
        let fingerprint = self.checkpoint.fingerprint.clone();
        let max_size_seen = self.checkpoint.max_size_seen;
        let content = self.open()?;
        let intact = content.metadata()?.len() >= max_size_seen
            && (content.detect_encoding()? || content.starts_with(&fingerprint)?);
        if intact {
            self.check_unread_heads();
        } else {
            self.lose(TRUNCATED);
        }
        if !self.is_lost() {
            self.verified_size = max_size_seen;
        }
        Ok(())
    }

    /// Checks that the file still begins as it did, for the part that the fingerprint does not cover
    /// yet. A file that is truncated and grows again before we read it is noticed only by this.
    pub fn check_unread_heads(&mut self) {
        let is_covered =
            self.checkpoint.fingerprint.heads.is_complete() || self.checkpoint.done.is_some();
        if is_covered || self.is_unmatched || !self.has_unread() {
            return;
        }
        let Ok(heads) = self
            .inspect()
            .and_then(|mut content| content.settled_heads())
        else {
            return;
        };
        let was_replaced = !heads.start_with(&self.checkpoint.unread_heads);
        // A deleted file cannot be listed again, so what it holds now must stay this generation's.
        if was_replaced && self.state == FileState::Linked {
            return self.lose(TRUNCATED);
        }
        self.is_dirty |= heads != self.checkpoint.unread_heads;
        self.checkpoint.unread_heads = heads;
    }

    /// Takes a first look at an unmatched file's content.
    pub fn look(&mut self) -> io::Result<()> {
        let mut content = self.inspect()?;
        self.checkpoint.unread_heads = content.settled_heads()?;
        // The size must be that of the same content, and the listing's may be of what came before.
        let size = content.metadata()?.len();
        self.checkpoint.max_size_seen = size;
        self.verified_size = size;
        Ok(())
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
                self.lose(TRUNCATED);
                return Ok(());
            }
            framer.feed(&buffer[..read], &mut Output::default());
            offset += read as u64;
        }
        self.framer = Some(framer);
        self.is_evicted = false;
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
            && !content.starts_with(&preview)?
        {
            return Ok(&[]);
        }
        let encoded = content.is_encoded();
        let intact = encoded || content.heads()?.start_with(&fingerprint.heads);
        let Some(new) = fingerprint
            .new_part(&buffer[..read])
            .filter(|_| intact && stamp.size >= self.checkpoint.max_size_seen)
        else {
            self.lose(TRUNCATED);
            return Ok(&[]);
        };
        self.verified_size = stamp.size;
        let mut taken = new.len();
        if let (false, Some(content)) = (encoded, &mut self.content) {
            taken = self
                .zeros
                .length_to_take(new, fingerprint.length, stamp.size, content)?;
        }
        let left = new.len() - taken;
        let new = &new[..taken];
        self.note(stamp);
        if !new.is_empty() {
            fingerprint.advance(start, &buffer[..read - left]);
            self.checkpoint.fingerprint = fingerprint;
            self.checkpoint.read_at = now_nanos();
            self.checkpoint.done = None;
            self.last_change = Instant::now();
            self.is_flushed = false;
            self.is_dirty = true;
        }
        if self.zeros.is_trailing {
            // A logger cuts its zeros off when it closes the file, and that loses nothing.
            self.checkpoint.max_size_seen = self.length();
        }
        let reached_size = encoded || self.length() >= stamp.size || stamp.size < 4;
        let all_read = (read < buffer.len() && reached_size) || self.zeros.is_trailing;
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
}
