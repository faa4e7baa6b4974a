//! Keeps one page of the newest events from a stream of any length, in bounded memory.

use std::collections::BTreeMap;

use jiff::Timestamp;

use crate::trail::Record;

const MAX_EVENTS: usize = 500;
const MAX_BYTES: usize = 8 << 20;

/// The key for paging: an event's time, its series, and its number among the matches in that
/// series. Appending events does not change it.
pub type Position = (Timestamp, usize, u64);

pub struct Newest {
    before: Option<Position>,
    kept: BTreeMap<Position, Record>,
    bytes: usize,
    /// The position of the newest evicted event. Keeping an older event would leave a hole in the
    /// page.
    newest_evicted: Option<Position>,
}

impl Newest {
    pub fn new(before: Option<Position>) -> Self {
        Self {
            before,
            kept: BTreeMap::new(),
            bytes: 0,
            newest_evicted: None,
        }
    }

    pub fn add(&mut self, position: Position, record: Record) {
        if self.before.is_some_and(|before| position >= before)
            || Some(position) < self.newest_evicted
        {
            return;
        }
        self.bytes += record.doc.text().len();
        self.kept.insert(position, record);
        while (self.kept.len() > MAX_EVENTS || (self.bytes > MAX_BYTES && self.kept.len() > 1))
            && let Some((position, oldest)) = self.kept.pop_first()
        {
            self.bytes -= oldest.doc.text().len();
            self.newest_evicted = Some(position);
        }
    }

    /// Returns the events, newest first. If there are older ones, also returns the `before`
    /// position for the next page.
    pub fn finish(self) -> (Vec<Record>, Option<Position>) {
        let older = self.newest_evicted.and(self.kept.keys().next().copied());
        (self.kept.into_values().rev().collect(), older)
    }
}
