//! Recognizes the start of a bundle that is too large to parse whole, so that its events can be
//! read one by one.

use super::brackets::Brackets;
use crate::event::{Doc, producer};

/// What comes before a bundle's array is at most `kind`, `apiVersion` and `metadata`.
const MAX_HEADER: usize = 1024;

/// Where the first event begins, if `start` is the beginning of a bundle.
pub fn first_event(start: &[u8]) -> Option<usize> {
    let events = memchr::memchr(b'[', &start[..start.len().min(MAX_HEADER)])? + 1;
    // Parse a copy that is closed after the first event, or after the `[` if that event is
    // incomplete.
    let first_length = Brackets::default()
        .until_closed(&start[events..])
        .unwrap_or(0);
    let shortened = Doc::parse(&[&start[..events + first_length], b"]}"].concat()).ok()?;
    producer::bundled_events(shortened.root()).map(|_| events)
}
