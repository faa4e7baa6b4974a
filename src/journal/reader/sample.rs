//! Picks events from all over a sink's backlog, without moving its reader.

use bytes::Bytes;

use super::Reader;
use crate::journal::entry::Entry;
use crate::journal::record::{self, EventRecord};
use crate::journal::scanner::{Scanner, Step};
use crate::journal::segment::Segment;
use crate::util::lock;

/// How many segments are read besides the newest.
const OLDER_SEGMENTS: usize = 3;

impl Reader {
    /// Returns a few of the sink's events from beyond the address `after`: the newest first, and
    /// then some at random. What cannot be read is passed over, since the reader reports it when it
    /// gets there.
    pub fn sample(&self, after: u64) -> Vec<Entry> {
        let state = lock(&self.journal.state);
        let has_events =
            |segment: &&Segment| segment.end > after && segment.tally.of(self.tag).events > 0;
        let mut segments: Vec<Segment> =
            state.segments.iter().filter(has_events).cloned().collect();
        drop(state);
        let newest = segments.pop();
        let older = fastrand::choose_multiple(segments, OLDER_SEGMENTS);
        let mut samples = Vec::new();
        for segment in newest.iter().chain(&older) {
            samples.extend(self.sample_segment(segment, after));
        }
        samples
    }

    /// Returns the segment's last event, and one more at random.
    fn sample_segment(&self, segment: &Segment, after: u64) -> Vec<Entry> {
        let Ok(file) = self.journal.storage.open(&segment.name(), false) else {
            return vec![];
        };
        let mut scanner = Scanner::new(file);
        let mut last = None;
        let mut random = None;
        let mut seen = 0;
        while let Ok(Some(step)) = scanner.next(segment.size()) {
            let Step::Record { kind, payload, end } = step else {
                continue;
            };
            let Some(found) = EventRecord::read(kind, payload, segment.base + end) else {
                continue;
            };
            let is_in_its_place = segment.pack.is_some() == (kind == record::PACKED_EVENT);
            let is_ahead = after < found.end && found.end <= segment.end;
            if !(is_in_its_place && is_ahead && found.event.is_for(self.tag)) {
                continue;
            }
            let text = Bytes::copy_from_slice(found.event.text);
            if let Some(earlier) = last.replace(Entry::stored(&found.event, text, found.end)) {
                // Reservoir sampling: each earlier event is equally likely to be the one kept.
                seen += 1;
                if fastrand::usize(..seen) == 0 {
                    random = Some(earlier);
                }
            }
        }
        last.into_iter().chain(random).collect()
    }
}
