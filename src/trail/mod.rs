//! Reads a trail back, from archives or plain NDJSON files, and answers questions about it.

pub mod count;
pub mod coverage;
pub mod export;
mod merge;
mod parts;
mod plain;
pub mod query;
mod record;
mod sealed;
mod stream;
pub mod tree;

pub use merge::Skipped;
pub use parts::{Reading, Trail};
pub use record::{Field, Record, Unverified};

use crate::archive::read::Span;

/// One item read from a trail.
pub enum Item {
    Event(Record),
    /// A torn or malformed line, which may have been an event.
    Unreadable,
    /// An event that matches but for having no time, where a range of times was asked for.
    Undated,
    /// An archive's records are missing or broken here. An anchor may have given their times.
    Hole(Option<Span>),
}

/// The error for an answer that would not fit in memory.
fn too_many(what: &str, max: usize) -> std::io::Error {
    std::io::Error::other(format!(
        "there are more than {max} {what}; narrow the question with `--since` or `--until`"
    ))
}
