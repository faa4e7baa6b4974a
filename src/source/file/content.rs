//! A file's text, whether it is stored plain, compressed or in a wide encoding, and a fingerprint
//! to know it again by.
//!
//! Offsets count decoded bytes, so a position in a log is also a position in its `.gz`.

use std::fs::{File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};

use serde::{Deserialize, Serialize};

use super::footprint::Footprint;
use super::listing::Identity;
use crate::source::frame::decode::{Decoder, is_encoded};

/// How much of the end of what we have read must still be there for a file to be the same.
pub(super) const WINDOW: usize = 4096;
const HEADS: [usize; 4] = [32, 128, 512, 2048];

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
        OPEN.fetch_add(1, Ordering::Relaxed);
        Ok(Self {
            file,
            decoding: None,
            is_encoding_known: false,
            footprint: Footprint::default(),
        })
    }

    pub fn metadata(&self) -> io::Result<Metadata> {
        self.file.metadata()
    }

    pub fn is_encoded(&self) -> bool {
        self.decoding.is_some()
    }

    /// Whether a compressed file that has been read to its end was all there. `None` for other
    /// files.
    pub fn finish_gzip(&mut self) -> Option<bool> {
        let decoding = self
            .decoding
            .as_mut()
            .filter(|decoding| decoding.decoder.is_gzip())?;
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

    fn bytes(&mut self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        let read = self.read_at(offset, &mut bytes)?;
        bytes.truncate(read);
        Ok(bytes)
    }

    /// Whether this file's text, as far as it goes, is the start of `other`'s.
    pub fn is_start_of(&mut self, other: &mut Content) -> io::Result<bool> {
        let head = self.bytes(0, WINDOW)?;
        Ok(other.bytes(0, WINDOW)?.starts_with(&head) && self.fingerprint()?.matches(other)?)
    }

    /// The fingerprint of the whole text.
    pub fn fingerprint(&mut self) -> io::Result<Fingerprint> {
        let mut fingerprint = Fingerprint {
            heads: heads(&self.bytes(0, WINDOW)?),
            ..Fingerprint::default()
        };
        let mut start = if self.is_encoded() {
            0
        } else {
            self.metadata()?.len().saturating_sub(WINDOW as u64)
        };
        loop {
            let bytes = self.bytes(start, 16 * WINDOW)?;
            if start + bytes.len() as u64 <= fingerprint.length {
                return Ok(fingerprint);
            }
            fingerprint.advance(start, &bytes);
            start = fingerprint.window_start();
        }
    }
}

impl Decoding {
    fn read_at(&mut self, file: &File, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let mut raw = [0; 4096];
        let kept = self.raw_tail.len();
        let found = fill(file, self.raw_offset - kept as u64, &mut raw[..kept])?;
        if offset < self.text_offset || raw[..found] != self.raw_tail {
            *self = Self::default();
        }
        loop {
            let passed = (offset - self.text_offset).min(self.text.len() as u64);
            self.text.drain(..passed as usize);
            self.text_offset += passed;
            let read = if self.text.len() >= buffer.len() || self.damaged {
                0
            } else {
                fill(file, self.raw_offset, &mut raw)?
            };
            if read == 0 {
                let length = self.text.len().min(buffer.len());
                buffer[..length].copy_from_slice(&self.text[..length]);
                return Ok(length);
            }
            self.raw_offset += read as u64;
            self.raw_tail = raw[read.saturating_sub(256)..read].to_vec();
            self.damaged = self
                .decoder
                .feed(&raw[..read], &mut |text| self.text.extend_from_slice(text))
                .is_err();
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

/// Stands for the first `length` bytes of a text. It holds checksums only, never the unredacted
/// bytes.
#[derive(Clone, Default, PartialEq, Debug, Serialize, Deserialize)]
pub(super) struct Fingerprint {
    pub length: u64,
    /// Of the first 32, 128, 512 and 2,048 bytes, as far as they go.
    heads: Vec<u32>,
    tail: u32,
}

fn heads(start: &[u8]) -> Vec<u32> {
    HEADS
        .iter()
        .filter_map(|length| start.get(..*length))
        .map(crc32fast::hash)
        .collect()
}

impl Fingerprint {
    pub fn window_start(&self) -> u64 {
        self.length.saturating_sub(WINDOW as u64)
    }

    /// Splits off the new part of `bytes`, which were read from [`Self::window_start`]. `None` if
    /// the old part has changed.
    pub fn new_part<'a>(&self, bytes: &'a [u8]) -> Option<&'a [u8]> {
        let (old, new) = bytes.split_at_checked((self.length - self.window_start()) as usize)?;
        (crc32fast::hash(old) == self.tail).then_some(new)
    }

    /// Extends the fingerprint over `bytes`, which were read from `start`.
    pub fn advance(&mut self, start: u64, bytes: &[u8]) {
        if start == 0 {
            self.heads = heads(bytes);
        }
        self.length = start + bytes.len() as u64;
        self.tail = crc32fast::hash(&bytes[bytes.len().saturating_sub(WINDOW)..]);
    }

    /// Whether `content` starts with the bytes that this fingerprint stands for.
    pub fn matches(&self, content: &mut Content) -> io::Result<bool> {
        Ok(self.head_matches(content)?
            && self
                .new_part(&content.bytes(self.window_start(), WINDOW)?)
                .is_some())
    }

    pub fn head_matches(&self, content: &mut Content) -> io::Result<bool> {
        Ok(heads(&content.bytes(0, HEADS[3])?).starts_with(&self.heads))
    }

    /// Whether this fingerprint could be of a shorter part of the same text as `longer`.
    pub fn may_begin(&self, longer: &Self) -> bool {
        self.length < longer.length
            && !self.heads.is_empty()
            && longer.heads.starts_with(&self.heads)
    }
}
