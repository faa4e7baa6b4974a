//! Collects what the rules find in one document. A rule may report on any value, in any order.

use std::ops::Range;

use crate::event::{Doc, Kind, Value};
use crate::stage::redact::decode::to_raw;
use crate::stage::redact::found::{Found, Hit, Part, merge};
use crate::stage::redact::rule_names;

#[derive(Default)]
pub struct DocFindings {
    found: Vec<Found>,
    /// The spans in the document that a command's row keeps, whatever name stands before them.
    spared: Vec<(usize, usize)>,
}

impl DocFindings {
    /// Records hits whose spans are in the value's text, which is `length` bytes long.
    pub fn add(&mut self, value: Value, length: usize, mut hits: Vec<Hit>) {
        merge(&mut hits);
        let Some(first) = hits.first() else {
            return;
        };
        if first.span.len() == length || value.kind() != Kind::String {
            return self.add_whole(value, hits.swap_remove(0));
        }
        to_raw(&mut hits, value.raw(), value.span().start);
        let hits = without_spare_room(hits);
        self.found.push(Found {
            position: value.position(),
            part: Part::Inside,
            hits,
        });
    }

    pub fn add_whole(&mut self, value: Value, mut hit: Hit) {
        hit.span = value.span();
        if value.kind() == Kind::String {
            hit.span = hit.span.start + 1..hit.span.end - 1;
            hit.quote.clear();
        } else {
            hit.quote = "\"".into();
        }
        self.found.push(Found {
            position: value.position(),
            part: Part::Whole,
            hits: vec![hit],
        });
    }

    /// Records hits whose spans are in the member's key.
    pub fn add_in_key(&mut self, member: Value, object: Value, mut hits: Vec<Hit>) {
        let Some(span) = member.key_span().filter(|_| !hits.is_empty()) else {
            return;
        };
        let object_start = object.span().start;
        let raw_key = &object.raw()[span.start - object_start..span.end - object_start];
        to_raw(&mut hits, raw_key, span.start);
        let hits = without_spare_room(hits);
        self.found.push(Found {
            position: member.position(),
            part: Part::Key {
                object: object.position(),
            },
            hits,
        });
    }

    /// `span` is in the value's text. A value with escapes is not spared.
    pub fn spare(&mut self, value: Value, span: Range<usize>) {
        if value.is_plain() {
            let start = value.span().start + 1;
            self.spared.push((start + span.start, start + span.end));
        }
    }

    /// Returns at most one entry for each value and each key, in the document's order. `except`
    /// holds the sorted positions of the values to leave alone.
    pub fn finish(mut self, doc: &Doc, except: &[usize]) -> Vec<Found> {
        if self.found.len() <= 1 && self.spared.is_empty() && except.is_empty() {
            return self.found;
        }
        self.drop_spared();
        let order = |found: &Found| {
            (
                found.position,
                !found.is_in_key(),
                found.part != Part::Whole,
            )
        };
        // A stable sort takes memory, and findings mostly come in order.
        if !self.found.is_sorted_by_key(order) {
            self.found.sort_by_key(order);
        }
        let mut except = except.iter().peekable();
        // Values before this position are inside one that is exempt or is replaced whole.
        let mut covered_until = 0;
        self.found.retain(|found| {
            while let Some(exempt) = except.next_if(|exempt| **exempt <= found.position) {
                covered_until = covered_until.max(doc.at(*exempt).positions().end);
            }
            let is_covered = found.position < covered_until;
            if !is_covered && found.part == Part::Whole {
                covered_until = doc.at(found.position).positions().end;
            }
            !is_covered
        });
        self.found.dedup_by(|found, last| {
            let is_same_place = last.position == found.position && last.part == found.part;
            if is_same_place {
                last.hits.append(&mut found.hits);
                merge(&mut last.hits);
            }
            is_same_place
        });
        self.found
    }

    fn drop_spared(&mut self) {
        self.spared.sort_unstable();
        let is_spared = |hit: &Hit| {
            rule_names::goes_by_name(hit.rule)
                && self
                    .spared
                    .binary_search(&(hit.span.start, hit.span.end))
                    .is_ok()
        };
        for found in &mut self.found {
            found.hits.retain(|hit| !is_spared(hit));
        }
        self.found.retain(|found| !found.hits.is_empty());
    }
}

/// An event may have a hundred thousand of these lists. Shrinking one in place would leave a gap
/// in the heap that nothing else fits.
fn without_spare_room(hits: Vec<Hit>) -> Vec<Hit> {
    if hits.len() < 4 { hits.to_vec() } else { hits }
}
