//! The sealed archive: hash-chained NDJSON with signed anchors. `docs/archive-format.md` is its
//! specification.

pub mod ahead;
pub mod anchor;
pub mod checkpoint;
pub mod findings;
pub mod hex;
pub mod keys;
pub mod layout;
mod lock;
mod merkle;
pub mod place;
pub mod proof;
pub mod prove;
pub mod read;
pub mod seal;
mod signed;
pub mod statement;
pub mod summary;
pub mod verify;
pub mod write;

pub use seal::KEY as SEAL_KEY;

use jiff::Timestamp;

use crate::event::facts::Facts;
use crate::event::{Doc, Value, time};

/// Sets the `source_time` of a record that was read back to the time in its seal, if there is one.
pub fn restore_source_time(record: &mut Doc) {
    record.source_time = sealed_time(record.root(), "time").or(record.source_time);
}

/// When the event happened, or else when its seal says that it was received.
pub fn event_time(facts: &Facts) -> Option<Timestamp> {
    facts
        .time()
        .or_else(|| sealed_time(facts.root(), "received"))
}

fn sealed_time(root: Value, key: &str) -> Option<Timestamp> {
    time::parse_utc(&root.get(SEAL_KEY)?.get(key)?.as_str()?)
}

/// The error for something in an archive that is not as it was written.
fn corruption_error(place: impl std::fmt::Display, what: impl std::fmt::Display) -> std::io::Error {
    std::io::Error::new(std::io::ErrorKind::InvalidData, format!("{place}: {what}"))
}
