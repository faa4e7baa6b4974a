//! Reads a trail back, from archives or plain NDJSON files, and answers questions about it.

pub mod count;
pub mod coverage;
pub mod export;
mod merge;
mod parts;
pub mod query;
mod record;
mod stream;
pub mod tree;

pub use parts::Trail;
pub use record::{Field, Record};

/// One item read from a trail.
pub enum Item {
    Event(Record),
    /// A torn or malformed line, which may have been an event.
    Unreadable,
}

/// The error for an answer that would not fit in memory.
fn too_many(what: &str, max: usize) -> std::io::Error {
    std::io::Error::other(format!(
        "there are more than {max} {what}; narrow the question with `--since` or `--until`"
    ))
}
