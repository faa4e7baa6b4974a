//! Checksums by which a file's text is known again.

use serde::{Deserialize, Serialize};

/// How much of the end of what we have read must still be there for a file to be the same.
pub(super) const WINDOW: usize = 4096;
const HEAD_LENGTHS: [usize; 4] = [32, 128, 512, 2048];

/// Checksums of a text's first 32, 128, 512 and 2,048 bytes, as far as it goes.
#[derive(Clone, Default, PartialEq, Debug, Serialize, Deserialize)]
pub(super) struct Heads(Vec<u32>);

impl Heads {
    pub const MAX_LENGTH: usize = HEAD_LENGTHS[3];

    pub fn of(start: &[u8]) -> Self {
        let heads = HEAD_LENGTHS
            .iter()
            .filter_map(|length| start.get(..*length));
        Self(heads.map(crc32fast::hash).collect())
    }

    /// Whether one text could be the start of the other.
    pub fn agree_with(&self, other: &Self) -> bool {
        self.0.iter().zip(&other.0).all(|(one, other)| one == other)
    }

    pub fn start_with(&self, shorter: &Self) -> bool {
        self.0.starts_with(&shorter.0)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Texts with different keys start differently. The first 32 bytes would not do, since many
    /// logs agree in those.
    pub fn key(&self) -> Option<u32> {
        self.0.get(1).copied()
    }

    /// The text is at least this long.
    pub fn min_length(&self) -> u64 {
        HEAD_LENGTHS
            .iter()
            .take(self.0.len())
            .next_back()
            .map_or(0, |length| *length as u64)
    }

    pub fn is_complete(&self) -> bool {
        self.0.len() == HEAD_LENGTHS.len()
    }
}

/// Stands for the first `length` bytes of a text. It holds checksums only, never the unredacted
/// bytes.
#[derive(Clone, Default, PartialEq, Debug, Serialize, Deserialize)]
pub(super) struct Fingerprint {
    pub length: u64,
    pub heads: Heads,
    /// Of the last [`WINDOW`] bytes.
    tail: u32,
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
            self.heads = Heads::of(bytes);
        }
        self.length = start + bytes.len() as u64;
        self.tail = crc32fast::hash(&bytes[bytes.len().saturating_sub(WINDOW)..]);
    }

    /// Whether this fingerprint could be of a shorter part of the same text as `longer`.
    pub fn may_begin(&self, longer: &Self) -> bool {
        self.length < longer.length
            && !self.heads.is_empty()
            && longer.heads.start_with(&self.heads)
    }
}
