//! Keeps the newest of any number of events.

use std::collections::BTreeMap;

use jiff::Timestamp;

use crate::trail::Record;

const MAX_EVENTS: usize = 500;
const MAX_BYTES: usize = 8 << 20;

/// An event's time, its series, and its number there. Events that are added later do not change it.
pub type Place = (Timestamp, usize, u64);

pub struct Newest {
    before: Option<Place>,
    kept: BTreeMap<Place, Record>,
    bytes: usize,
    /// The newest that was let go. Keeping anything older would leave a hole.
    floor: Option<Place>,
}

impl Newest {
    pub fn new(before: Option<Place>) -> Self {
        Self {
            before,
            kept: BTreeMap::new(),
            bytes: 0,
            floor: None,
        }
    }

    pub fn add(&mut self, place: Place, record: Record) {
        if self.before.is_some_and(|before| place >= before) || Some(place) < self.floor {
            return;
        }
        self.bytes += record.doc.text().len();
        self.kept.insert(place, record);
        while (self.kept.len() > MAX_EVENTS || (self.bytes > MAX_BYTES && self.kept.len() > 1))
            && let Some((place, oldest)) = self.kept.pop_first()
        {
            self.bytes -= oldest.doc.text().len();
            self.floor = Some(place);
        }
    }

    /// Newest first; and, if there are older ones, the place that they are before.
    pub fn finish(self) -> (Vec<Record>, Option<Place>) {
        let older = self.floor.and(self.kept.keys().next().copied());
        (self.kept.into_values().rev().collect(), older)
    }
}
