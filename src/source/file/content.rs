//! A file's text, whether it is stored plain, compressed or in a wide encoding.
//!
//! Offsets count decoded bytes, so a position in a log is also a position in its `.gz`.

use std::fs::{File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::fingerprint::{Fingerprint, Heads, WINDOW};
use super::footprint::Footprint;
use super::listing::Identity;
use crate::source::frame::decode::{Decoder, is_encoded};

static OPEN: AtomicUsize = AtomicUsize::new(0);

/// How many logs are open, over all sources.
pub(super) fn open_files() -> usize {
    OPEN.load(Ordering::Relaxed)
}

pub(super) struct Content {
    file: File,
    decoding: Option<Decoding>,
    /// The first bytes have been seen, so `decoding` is right.
    is_encoding_known: bool,
    footprint: Footprint,
}

#[derive(Default)]
struct Decoding {
    decoder: Decoder,
    raw_offset: u64,
    /// The last raw bytes, by which a rewrite is noticed.
    raw_tail: Vec<u8>,
    text: Vec<u8>,
    text_offset: u64,
    damaged: bool,
}

impl Drop for Content {
    fn drop(&mut self) {
        OPEN.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Content {
    /// Fails with `NotFound` if the name now belongs to another file.
    pub fn open(path: &Path, identity: Identity) -> io::Result<Self> {
        let file = File::open(path)?;
        if Identity::of(&file.metadata()?) != identity {
            return Err(ErrorKind::NotFound.into());
        }
        Ok(Self::of(file))
    }

    fn of(file: File) -> Self {
        OPEN.fetch_add(1, Ordering::Relaxed);
        Self {
            file,
            decoding: None,
            is_encoding_known: false,
            footprint: Footprint::default(),
        }
    }

    /// Another reader of the same file, which leaves this one's place in a compressed stream alone.
    pub fn try_clone(&self) -> io::Result<Self> {
        self.file.try_clone().map(Self::of)
    }

    /// How many bytes an unprivileged writer could still add to this file's volume.
    pub fn free_space(&self) -> io::Result<u64> {
        let volume = rustix::fs::fstatvfs(&self.file)?;
        Ok(volume.f_bavail.saturating_mul(volume.f_frsize))
    }

    /// Whether its text is UTF-16 or UTF-32, as far as it has been read.
    pub fn is_wide(&self) -> bool {
        self.decoding
            .as_ref()
            .is_some_and(|decoding| decoding.decoder.is_wide())
    }

    pub fn metadata(&self) -> io::Result<Metadata> {
        self.file.metadata()
    }

    pub fn is_encoded(&self) -> bool {
        self.decoding.is_some()
    }

    /// Whether a compressed file that has been read to its end was all there. `None` for other
    /// files.
    pub fn finish_compressed(&mut self) -> Option<bool> {
        let decoding = self
            .decoding
            .as_mut()
            .filter(|decoding| decoding.decoder.is_compressed())?;
        Some(!decoding.damaged && decoding.decoder.finish(&mut |_| {}).is_ok())
    }

    /// Looks at the first bytes, once there are enough. Returns whether the file is encoded.
    pub fn detect_encoding(&mut self) -> io::Result<bool> {
        let mut start = [0; 4];
        if !self.is_encoding_known && fill(&self.file, 0, &mut start)? == start.len() {
            self.is_encoding_known = true;
            self.decoding = is_encoded(&start).then(Decoding::default);
        }
        Ok(self.is_encoded())
    }

    /// Fills `buffer` unless the text ends first.
    pub fn read_at(&mut self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.detect_encoding()?;
        match &mut self.decoding {
            None if !self.is_encoding_known => Ok(0),
            Some(decoding) => decoding.read_at(&self.file, offset, buffer),
            None => fill(&self.file, offset, buffer),
        }
    }

    /// Says that the text before `offset` has been dealt with.
    pub fn note_progress(&mut self, offset: u64) {
        if !self.is_encoded() {
            self.footprint.note_read(&self.file, offset);
        }
    }

    pub fn bytes(&mut self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        let read = self.read_at(offset, &mut bytes)?;
        bytes.truncate(read);
        Ok(bytes)
    }

    /// Whether this file's text, as far as it goes, is the start of `other`'s.
    pub fn is_start_of(&mut self, other: &mut Content) -> io::Result<bool> {
        let head = self.bytes(0, WINDOW)?;
        Ok(
            other.bytes(0, WINDOW)?.starts_with(&head)
                && other.starts_with(&self.fingerprint()?)?,
        )
    }

    /// Whether its text starts with the bytes that `fingerprint` stands for.
    pub fn starts_with(&mut self, fingerprint: &Fingerprint) -> io::Result<bool> {
        if !self.heads()?.start_with(&fingerprint.heads) {
            return Ok(false);
        }
        let window = self.bytes(fingerprint.window_start(), WINDOW)?;
        Ok(fingerprint.new_part(&window).is_some())
    }

    pub fn heads(&mut self) -> io::Result<Heads> {
        Ok(Heads::of(&self.bytes(0, Heads::MAX_LENGTH)?))
    }

    /// The same, without NULs at the end, which may be filled in later.
    pub fn settled_heads(&mut self) -> io::Result<Heads> {
        let start = self.bytes(0, Heads::MAX_LENGTH)?;
        let length = start
            .iter()
            .rposition(|byte| *byte != 0)
            .map_or(0, |last| last + 1);
        Ok(Heads::of(&start[..length]))
    }

    /// Whether there is any text at `offset`.
    pub fn goes_past(&mut self, offset: u64) -> io::Result<bool> {
        Ok(!self.bytes(offset, 1)?.is_empty())
    }

    /// The offset of the first byte from `offset` on that is not NUL.
    pub fn find_data(&mut self, mut offset: u64) -> io::Result<Option<u64>> {
        loop {
            let bytes = self.bytes(offset, 16 * WINDOW)?;
            if bytes.is_empty() {
                return Ok(None);
            }
            if let Some(at) = bytes.iter().position(|byte| *byte != 0) {
                return Ok(Some(offset + at as u64));
            }
            offset += bytes.len() as u64;
        }
    }

    /// The fingerprint of the whole text, but for a plain file's trailing NULs.
    pub fn fingerprint(&mut self) -> io::Result<Fingerprint> {
        let end = if self.detect_encoding()? {
            u64::MAX
        } else {
            self.data_end()?
        };
        let mut fingerprint = Fingerprint::default();
        fingerprint.heads = Heads::of(&self.bytes(0, end.min(Heads::MAX_LENGTH as u64) as usize)?);
        let mut start = if self.is_encoded() {
            0
        } else {
            end.saturating_sub(WINDOW as u64)
        };
        loop {
            let bytes = self.bytes(start, (end - start).min(16 * WINDOW as u64) as usize)?;
            if start + bytes.len() as u64 <= fingerprint.length {
                return Ok(fingerprint);
            }
            fingerprint.advance(start, &bytes);
            start = fingerprint.window_start();
        }
    }

    /// The offset after a plain file's last byte that is not NUL.
    fn data_end(&mut self) -> io::Result<u64> {
        let mut end = self.metadata()?.len();
        let mut step = 1;
        while end > 0 {
            let start = end.saturating_sub(step);
            let bytes = self.bytes(start, (end - start) as usize)?;
            if let Some(last) = bytes.iter().rposition(|byte| *byte != 0) {
                return Ok(start + last as u64 + 1);
            }
            end = start;
            step = 16 * WINDOW as u64;
        }
        Ok(0)
    }
}

impl Decoding {
    fn read_at(&mut self, file: &File, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let mut raw = [0; 4096];
        let mut unfed = 0..0;
        let kept = self.raw_tail.len();
        let found = fill(file, self.raw_offset - kept as u64, &mut raw[..kept])?;
        if offset < self.text_offset || raw[..found] != self.raw_tail {
            *self = Self::default();
        }
        loop {
            let passed = (offset - self.text_offset).min(self.text.len() as u64);
            self.text.drain(..passed as usize);
            self.text_offset += passed;
            let wants_more = self.text.len() < buffer.len() && !self.damaged;
            if wants_more && unfed.is_empty() {
                unfed = 0..fill(file, self.raw_offset, &mut raw)?;
            }
            if !wants_more || unfed.is_empty() {
                let length = self.text.len().min(buffer.len());
                buffer[..length].copy_from_slice(&self.text[..length]);
                return Ok(length);
            }
            let step = &raw[unfed.start..unfed.end.min(unfed.start + self.decoder.step())];
            unfed.start += step.len();
            self.raw_offset += step.len() as u64;
            self.raw_tail.clear();
            self.raw_tail
                .extend(&step[step.len().saturating_sub(256)..]);
            let fed = self
                .decoder
                .feed(step, &mut |text| self.text.extend_from_slice(text));
            self.damaged = fed.is_err();
        }
    }
}

fn fill(file: &File, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
    // One read, so that a truncation cannot fall between two and splice different contents.
    loop {
        match file.read_at(buffer, offset) {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}
