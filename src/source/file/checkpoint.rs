//! What is stored about one file.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::fingerprint::{Fingerprint, Heads};
use super::listing::{Identity, Listed, Stamp};
use crate::event::facts::Facts;
use crate::source::frame::{Item, Wrapper};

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
    /// It is a compressed file that ends early, and the gap for that has been recorded.
    pub damaged: bool,
    /// Its whole folder is gone, and may come back.
    #[serde(rename = "away")]
    pub is_dir_missing: bool,
    /// When it was last read, in nanoseconds since the epoch.
    pub read_at: u64,
    /// The file's modification time when we last looked. It is 0 in formats 1 and 2.
    #[serde(default)]
    pub modified: u64,
    /// Reading the same bytes again could repeat an event.
    #[serde(default = "assume_events")]
    pub has_events: bool,
    /// Counts up to [`DISTINCTIVE`]: one for each event, or all at once for an event with a time.
    #[serde(default = "assume_distinctive")]
    pub distinction: u8,
    /// How its text began when we last looked, for as long as we have read less than that.
    #[serde(default, skip_serializing_if = "Heads::is_empty")]
    pub unread_heads: Heads,
    /// Its content was compared with the known files', and is its own.
    #[serde(default)]
    pub is_original: bool,
    /// All of the file is a copy of bytes that are read elsewhere. The fingerprint covers them.
    #[serde(default)]
    pub is_copy: bool,
    /// It is a copy of bytes that have yet to be read from the original. If the original no longer
    /// has them, they must be read from here.
    #[serde(default)]
    pub is_provisional: bool,
}

/// This many events with no time in them are unlikely to be logged the same way twice.
pub(super) const DISTINCTIVE: u8 = 10;

fn assume_distinctive() -> u8 {
    DISTINCTIVE
}

fn assume_events() -> bool {
    true
}

pub(super) fn now_nanos() -> u64 {
    u64::try_from(Timestamp::now().as_nanosecond()).unwrap_or(0)
}

impl Checkpoint {
    /// Whether what was read is too particular for another run of the app to have logged it again.
    pub fn is_distinctive(&self) -> bool {
        self.has_events && self.distinction >= DISTINCTIVE
    }

    /// Takes account of what framing has just found in the file.
    pub fn note_items(&mut self, items: &[(u128, Item)]) {
        self.has_events |= !items.is_empty();
        for (_, item) in items {
            if self.distinction >= DISTINCTIVE {
                return;
            }
            self.distinction = match item {
                Item::Event(doc, _) if Facts::of(doc.root()).time().is_some() => DISTINCTIVE,
                Item::Event(_, envelope) if envelope.time.is_some() => DISTINCTIVE,
                _ => self.distinction + 1,
            };
        }
    }

    pub fn new(file: &Listed) -> Self {
        Self {
            family: file.family.clone(),
            rank: 0,
            path: file.path.to_string_lossy().into_owned(),
            identity: file.identity,
            live: file.live,
            fingerprint: Fingerprint::default(),
            resume_offset: 0,
            wrapper: None,
            carried: false,
            max_size_seen: file.stamp.size,
            done: None,
            damaged: false,
            is_dir_missing: false,
            read_at: now_nanos(),
            modified: file.stamp.modified,
            has_events: false,
            distinction: 0,
            unread_heads: Heads::default(),
            is_original: false,
            is_copy: false,
            is_provisional: false,
        }
    }
}
