//! What a search for secrets finds.

use std::cmp::Reverse;
use std::fmt;
use std::ops::Range;

use super::rule_names::UNINSPECTABLE;
use crate::event::Doc;
use crate::util::hex;

/// One secret in some text.
#[derive(Clone, Debug)]
pub(super) struct Hit {
    pub span: Range<usize>,
    pub rule: &'static str,
    pub replacement: Replacement,
    /// The quote to write on both sides of the mask when a value that is not a string, such as a
    /// number, is replaced. Otherwise it is empty.
    pub quote: String,
}

impl Hit {
    pub fn shifted(mut self, offset: usize) -> Self {
        self.span = self.span.start + offset..self.span.end + offset;
        self
    }
}

/// What is written in a secret's place.
#[derive(Clone, Copy, PartialEq, Debug)]
pub(super) enum Replacement {
    Last4([u8; 4]),
    Tag([u8; 8]),
    Mask,
    Nothing,
}

impl Replacement {
    /// It is higher the less the replacement tells of the secret.
    fn strictness(self) -> u8 {
        match self {
            Self::Last4(_) => 0,
            Self::Tag(_) => 1,
            Self::Mask => 2,
            Self::Nothing => 3,
        }
    }
}

impl fmt::Display for Replacement {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Last4(last) => write!(out, "****{}", String::from_utf8_lossy(last)),
            Self::Tag(tag) => write!(out, "[REDACTED:{}]", hex(tag)),
            Self::Mask => out.write_str("[REDACTED]"),
            Self::Nothing => Ok(()),
        }
    }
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
            replacement: Replacement::Mask,
            quote: String::new(),
        }];
    }

    pub fn is_in_key(&self) -> bool {
        matches!(self.part, Part::Key { .. })
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Part {
    Whole,
    Inside,
    Key { object: usize },
}

/// Sorts hits and joins those that overlap. Where their treatments differ, the stricter one holds.
pub(super) fn merge(hits: &mut Vec<Hit>) {
    hits.sort_by_key(|hit| (hit.span.start, Reverse(hit.span.end)));
    hits.dedup_by(|later, earlier| {
        if later.span.start >= earlier.span.end {
            return false;
        }
        earlier.span.end = earlier.span.end.max(later.span.end);
        if later.replacement.strictness() > earlier.replacement.strictness() {
            earlier.rule = later.rule;
            earlier.replacement = later.replacement;
        }
        true
    });
}
