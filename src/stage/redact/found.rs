//! What a search for secrets finds.

use std::ops::Range;

use crate::event::Doc;

/// The rule's name where text is masked because it could not be searched to the end.
pub(super) const UNINSPECTABLE: &str = "uninspectable";

/// One secret in some text.
#[derive(Clone, Debug)]
pub(super) struct Hit {
    pub span: Range<usize>,
    pub rule: &'static str,
    pub tag: Option<[u8; 8]>,
    /// The quote to write on both sides of the mask when a value that is not a string, such as a
    /// number, is replaced. Otherwise it is empty.
    pub quote: String,
}

/// The hits in one value or its key. Their spans are offsets in the document's text, are sorted,
/// and do not overlap.
pub(super) struct Found {
    pub position: usize,
    pub part: Part,
    pub hits: Vec<Hit>,
}

impl Found {
    /// Replaces the hits with one that covers the whole string or key.
    pub fn cover_whole_string(&mut self, doc: &Doc) {
        let value = doc.at(self.position);
        let quoted = match self.part {
            Part::Whole => return,
            Part::Inside => value.span(),
            Part::Key { .. } => value.key_span().unwrap_or(value.span()),
        };
        self.hits = vec![Hit {
            span: quoted.start + 1..quoted.end - 1,
            rule: UNINSPECTABLE,
            tag: None,
            quote: String::new(),
        }];
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Part {
    Whole,
    Inside,
    Key { object: usize },
}

/// Sorts hits and joins those that overlap.
pub(super) fn merge(hits: &mut Vec<Hit>) {
    hits.sort_by_key(|hit| (hit.span.start, std::cmp::Reverse(hit.span.end)));
    hits.dedup_by(|later, earlier| {
        let overlaps = later.span.start < earlier.span.end;
        if overlaps {
            earlier.span.end = earlier.span.end.max(later.span.end);
        }
        overlaps
    });
}
