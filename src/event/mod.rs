//! An event: its bytes, an index into them, and the ways to ask about it.

pub mod condition;
mod doc;
mod edit;
mod fact;
pub mod facts;
mod field;
pub mod gap;
mod index;
pub mod path;
mod pool;
pub mod producer;
pub mod template;
pub mod text;
pub mod time;
pub mod voice;
pub mod word_break;

use std::fmt;
use std::sync::Arc;

use jiff::Timestamp;

pub use doc::{Doc, Value};
pub use edit::Edits;
pub use field::Field;
pub use gap::Gap;
pub use index::{Fault, Kind};

#[derive(Clone)]
pub struct Event {
    /// Shared, so that fanning out copies nothing. An edit makes a new one.
    pub doc: Arc<Doc>,
    pub id: Id,
    pub received: Timestamp,
    /// Whether the event may use the actions and fields that are reserved for auditflow. True if
    /// auditflow made it or it came from a trusted source. See [`voice`].
    pub is_trusted: bool,
}

impl Event {
    pub fn new(doc: Doc, id: Id, received: Timestamp) -> Self {
        Self {
            doc: Arc::new(doc),
            id,
            received,
            is_trusted: false,
        }
    }

    /// An event of our own.
    pub fn trusted(doc: Doc, id: Id, received: Timestamp) -> Self {
        Self {
            is_trusted: true,
            ..Self::new(doc, id, received)
        }
    }

    /// When it happened, or else when it was received.
    pub fn time(&self) -> Timestamp {
        facts::Facts::of(self.doc.root())
            .time()
            .unwrap_or(self.received)
    }

    pub fn apply(&mut self, edits: Edits) {
        if !edits.is_empty() {
            self.doc = Arc::new(self.doc.edited(edits));
        }
    }
}

/// An event's permanent id. It is based on where the event was read, never on its content.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub struct Id(pub u128);

impl Id {
    pub fn random() -> Self {
        Self(crate::util::random())
    }

    /// Hashes `parts` into an id. The same parts always give the same id.
    pub fn derive(parts: &[&[u8]]) -> Self {
        let mut digest = ring::digest::Context::new(&ring::digest::SHA256);
        for part in parts {
            digest.update(&(part.len() as u64).to_le_bytes());
            digest.update(part);
        }
        let hash = digest.finish();
        let mut first_half = [0; 16];
        first_half.copy_from_slice(&hash.as_ref()[..16]);
        Self(u128::from_be_bytes(first_half))
    }

    pub fn parse(text: &str) -> Option<Self> {
        if text.len() != 32 {
            return None;
        }
        u128::from_str_radix(text, 16).ok().map(Self)
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

/// RFC 3339 in UTC, to the millisecond.
pub fn rfc3339(time: Timestamp) -> String {
    format!("{time:.3}")
}

pub fn serialize_time<S: serde::Serializer>(
    time: &Timestamp,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&rfc3339(*time))
}
