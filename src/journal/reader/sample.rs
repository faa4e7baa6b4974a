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
const MAX_PEEKED_BYTES: usize = 4 << 20;

// What cannot be read is passed over here, since the reader reports it when it gets there.
impl Reader {
    /// Returns a few of the sink's events from beyond the address `after`: the newest first, and
    /// then some at random.
    pub fn sample(&self, after: u64) -> Vec<Entry> {
        let mut segments = self.segments_after(after);
        let newest = segments.pop();
        let older = fastrand::choose_multiple(segments, OLDER_SEGMENTS);
        let mut samples = Vec::new();
        for segment in newest.iter().chain(&older) {
            let mut last = None;
            let mut random = None;
            for (index, entry) in self.events_in(segment, after).enumerate() {
                // Reservoir sampling: each earlier event is equally likely to be the one kept.
                let earlier = last.replace(entry);
                if index > 0 && fastrand::usize(..index) == 0 {
                    random = earlier;
                }
            }
            samples.extend(last.into_iter().chain(random));
        }
        samples
    }

    /// Returns the sink's next `count` events after the address `after`, or fewer if they are large.
    pub fn peek(&self, after: u64, count: usize) -> Vec<Entry> {
        let segments = self.segments_after(after);
        let events = segments
            .iter()
            .flat_map(|segment| self.events_in(segment, after));
        let mut bytes = 0;
        let has_room = |entry: &Entry| {
            let had_room = bytes < MAX_PEEKED_BYTES;
            bytes += entry.text.len();
            had_room
        };
        events.take(count).take_while(has_room).collect()
    }

    fn segments_after(&self, after: u64) -> Vec<Segment> {
        let state = lock(&self.journal.state);
        let has_events =
            |segment: &&Segment| segment.end > after && segment.tally.of(self.tag).events > 0;
        state.segments.iter().filter(has_events).cloned().collect()
    }

    fn events_in(&self, segment: &Segment, after: u64) -> impl Iterator<Item = Entry> {
        let file = self.journal.storage.open(&segment.name(), false);
        let mut scanner = file.ok().map(Scanner::new);
        std::iter::from_fn(move || {
            loop {
                let Step::Record { kind, payload, end } =
                    scanner.as_mut()?.next(segment.size()).ok()??
                else {
                    continue;
                };
                let Some(found) = EventRecord::read(kind, payload, segment.base + end) else {
                    continue;
                };
                let is_in_its_place = segment.pack.is_some() == (kind == record::PACKED_EVENT);
                let is_ahead = after < found.end && found.end <= segment.end;
                if is_in_its_place && is_ahead && found.event.is_for(self.tag) {
                    let text = Bytes::copy_from_slice(found.event.text);
                    return Some(Entry::stored(&found.event, text, found.end));
                }
            }
        })
    }
}
