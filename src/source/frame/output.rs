//! What framing finds, and the context that its parts share while they work on one line.

use super::Rules;
use crate::event::{Doc, Fault, Kind};

pub enum Item {
    Event(Doc),
    /// Something that looked like an event to keep, but could not be read. Its content is gone.
    Loss {
        reason: &'static str,
        offset: u64,
        bytes: u64,
    },
}

#[derive(Default)]
pub struct Output {
    /// Each item with a number that no other item of this stream has, and that is the same on every reading.
    pub items: Vec<(u128, Item)>,
    pub lines: u64,
    /// Where lines that are not events go, byte for byte, if anyone wants them.
    pub passed: Option<Vec<u8>>,
    /// Lines that were not whole JSON.
    pub unparsed: u64,
}

/// Numbers items by the line that completed them.
#[derive(Clone, Default)]
pub(super) struct Place {
    pub line: u64,
    events: u32,
    losses: u32,
    /// Set while the end of input, and not a line, is completing items.
    pub flushing: bool,
}

impl Place {
    pub fn at(line: u64) -> Self {
        Self { line, ..Self::default() }
    }

    fn number(&mut self, item: &Item) -> u128 {
        let is_loss = matches!(item, Item::Loss { .. });
        let count = if is_loss { &mut self.losses } else { &mut self.events };
        *count = count.wrapping_add(1);
        u128::from(self.line) << 40 | u128::from(self.flushing) << 33 | u128::from(is_loss) << 32 | u128::from(*count)
    }
}

pub(super) struct Context<'a> {
    pub rules: &'a Rules,
    pub place: &'a mut Place,
    pub out: &'a mut Output,
}

impl Context<'_> {
    pub fn passing(&self) -> bool {
        self.out.passed.is_some()
    }

    pub fn pass(&mut self, raw: &[u8]) {
        if let Some(passed) = &mut self.out.passed {
            passed.extend_from_slice(raw);
        }
    }

    /// Returns whether the document was kept.
    pub fn offer(&mut self, doc: Doc) -> bool {
        let kept = doc.root().kind() == Kind::Object && self.rules.keep.matches(doc.root());
        if kept {
            self.push(Item::Event(doc));
        }
        kept
    }

    pub fn lose(&mut self, reason: &'static str, offset: u64, bytes: u64) {
        self.push(Item::Loss { reason, offset, bytes });
    }

    fn push(&mut self, item: Item) {
        self.out.items.push((self.place.number(&item), item));
    }
}

pub(super) const TORN: &str = "torn";
pub(super) const TOO_LARGE: &str = "too_large";
pub(super) const MALFORMED: &str = "malformed";

pub(super) fn reason(fault: Fault) -> &'static str {
    match fault {
        Fault::Malformed(_) => MALFORMED,
        Fault::TooDeep(_) => "too_deep",
    }
}
