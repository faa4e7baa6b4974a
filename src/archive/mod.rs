//! The sealed archive: hash-chained NDJSON with signed anchors. `docs/archive-format.md` is its specification.

pub mod anchor;
#[cfg(feature = "aws")]
mod bucket;
mod hex;
pub mod keys;
pub mod layout;
pub mod seal;
pub mod verify;
pub mod write;

pub use seal::KEY as SEAL_KEY;

use crate::event::{Value, facts};

/// When the event says that it happened, or else when its seal says that it was received.
pub fn event_time(root: Value) -> Option<jiff::Timestamp> {
    facts::time(root).or_else(|| facts::parse_time(&root.get(SEAL_KEY)?.get("received")?.as_str()?))
}

/// The error for something in an archive that is not as it was written.
fn broken(place: impl std::fmt::Display, what: impl std::fmt::Display) -> std::io::Error {
    std::io::Error::new(std::io::ErrorKind::InvalidData, format!("{place}: {what}"))
}
