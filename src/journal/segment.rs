//! One file of the journal, and how much in it is for each sink.

use jiff::Timestamp;

use super::record::{StoredEvent, Tag};

/// An address from the disk that is higher than this is damage. The bound keeps sums from
/// overflowing.
pub const MAX_ADDRESS: u64 = 1 << 62;

#[derive(Clone, Copy, Default, Debug)]
pub struct Count {
    pub events: u64,
    /// Of the events' text.
    pub bytes: u64,
    /// What the events would take up in a pack.
    pub packed_size: u64,
}

impl Count {
    fn add(&mut self, more: Self) {
        self.events += more.events;
        self.bytes += more.bytes;
        self.packed_size += more.packed_size;
    }
}

/// Counts the events in a commit or a segment.
#[derive(Clone, Default, Debug)]
pub struct Tally {
    pub total: Count,
    pub sinks: Vec<(Tag, Count)>,
    /// When the first and the last were received.
    pub times: Option<(Timestamp, Timestamp)>,
}

impl Tally {
    pub fn count(&mut self, event: &StoredEvent, tags: &[Tag], packed_size: u64) {
        let count = Count {
            events: 1,
            bytes: event.text.len() as u64,
            packed_size,
        };
        self.total.add(count);
        for tag in tags {
            self.add(*tag, count);
        }
        self.note_times(event.received, event.received);
    }

    pub fn merge(&mut self, other: &Self) {
        self.total.add(other.total);
        for (tag, count) in &other.sinks {
            self.add(*tag, *count);
        }
        if let Some((first, last)) = other.times {
            self.note_times(first, last);
        }
    }

    pub fn of(&self, tag: Tag) -> Count {
        let found = self.sinks.iter().find(|(known, _)| *known == tag);
        found.map(|(_, count)| *count).unwrap_or_default()
    }

    fn add(&mut self, tag: Tag, more: Count) {
        match self.sinks.iter_mut().find(|(known, _)| *known == tag) {
            Some((_, count)) => count.add(more),
            None => self.sinks.push((tag, more)),
        }
    }

    fn note_times(&mut self, first: Timestamp, last: Timestamp) {
        let (earliest, latest) = self.times.unwrap_or((first, last));
        self.times = Some((earliest.min(first), latest.max(last)));
    }
}

/// The file for the addresses from `base` to `end`. In a plain segment, a record's address is
/// `base` plus its offset.
#[derive(Clone, Debug)]
pub struct Segment {
    pub base: u64,
    pub end: u64,
    pub tally: Tally,
    /// `Some` once it has been compacted.
    pub pack: Option<Pack>,
    /// It is never compacted, since each sink must come upon the damage to be told of it.
    pub is_damaged: bool,
}

/// A segment that holds only the events which some sink still needed, each with its address.
#[derive(Clone, Copy, Debug)]
pub struct Pack {
    pub size: u64,
    /// Tells it from an earlier pack for the same addresses.
    pub id: u64,
}

impl Pack {
    pub fn new(size: u64) -> Self {
        Self {
            size,
            id: fastrand::u64(..),
        }
    }
}

impl Segment {
    pub fn plain(base: u64, end: u64) -> Self {
        Self {
            base,
            end,
            tally: Tally::default(),
            pack: None,
            is_damaged: false,
        }
    }

    /// The segment that a file with this name and size is, with nothing counted yet.
    pub fn of_file(name: &str, size: u64) -> Option<Self> {
        let address = |text: &str| text.parse().ok().filter(|address| *address < MAX_ADDRESS);
        let name = name.strip_prefix("journal/")?;
        if let Some(base) = name.strip_suffix(".seg") {
            let base = address(base)?;
            return Some(Self::plain(base, base + size));
        }
        let (base, end) = name.strip_suffix(".pack")?.split_once('-')?;
        let pack = Self {
            pack: Some(Pack::new(size)),
            ..Self::plain(address(base)?, address(end)?)
        };
        (pack.base < pack.end).then_some(pack)
    }

    pub fn name(&self) -> String {
        match self.pack {
            Some(_) => format!("journal/{:020}-{:020}.pack", self.base, self.end),
            None => plain_name(self.base),
        }
    }

    /// The size of its file.
    pub fn size(&self) -> u64 {
        self.pack.map_or(self.end - self.base, |pack| pack.size)
    }
}

pub fn plain_name(base: u64) -> String {
    format!("journal/{base:020}.seg")
}
