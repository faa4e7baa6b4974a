//! A batch of events and its checkpoints, encoded by the thread that made it.

use std::ops::Range;

use super::buffer::Buffer;
use super::record::{self, StoredEvent, Tag};
use super::segment::Tally;
use crate::event::Event;
use crate::util::tables::Changes;

/// Whether the input of a batch could be read again, which decides what survives a torn commit and
/// what a full journal may drop.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Origin {
    /// It can: a file, a Kafka partition, or a sender that retries until it is answered.
    Stored,
    /// It cannot.
    Stream,
    /// It cannot, and an app is blocked for as long as we do not read.
    Pipe,
}

pub struct Commit {
    pub(super) origin: Origin,
    pub(super) bytes: Buffer,
    pub(super) tally: Tally,
    /// Where in `bytes` these payloads are, once the commit is closed.
    positions_at: Range<usize>,
    stage_state_at: Range<usize>,
    /// It replays or discards dead letters. That frees space, so it never waits for room.
    pub(super) unparks: bool,
    /// What the batch has changed in the stages' state.
    pub stage_state: Changes,
    /// It is queued even if the queue is full. Whoever sets this must bound their commits in
    /// another way.
    pub never_blocks: bool,
    /// It has only positions that no queued commit has. So it may be written ahead of commits that
    /// wait for room.
    pub may_overtake: bool,
    /// Called after the sync with the journal's end address, which is at or past the end of this
    /// batch.
    pub on_durable: Option<Box<dyn FnOnce(u64) + Send>>,
}

impl Commit {
    pub fn new(origin: Origin) -> Self {
        Self {
            origin,
            bytes: Buffer::default(),
            tally: Tally::default(),
            positions_at: 0..0,
            stage_state_at: 0..0,
            unparks: false,
            stage_state: Changes::default(),
            never_blocks: false,
            may_overtake: false,
            on_durable: None,
        }
    }

    /// Reserves space for a batch that arrives in `parts` slices of similar size. `lengths` are
    /// those of the first slice's events.
    pub fn with_room(origin: Origin, lengths: impl Iterator<Item = usize>, parts: usize) -> Self {
        const ROOM_FOR_POSITIONS: usize = 2048;
        let part: usize = lengths.map(|length| length + 64).sum();
        let needed = part + ROOM_FOR_POSITIONS;
        let likely = part * parts + ROOM_FOR_POSITIONS;
        Self {
            bytes: Buffer::with_capacity(needed, likely),
            ..Self::new(origin)
        }
    }

    pub fn push(&mut self, event: &Event, tags: &[Tag]) {
        let text = event.doc.text().as_bytes();
        let event = StoredEvent::new(event.id, event.received, event.doc.source_time, text);
        self.push_stored(&event, tags);
    }

    pub(super) fn push_stored(&mut self, event: &StoredEvent, tags: &[Tag]) {
        let kind = match self.origin {
            Origin::Stored => record::EVENT,
            Origin::Stream | Origin::Pipe => record::LONE_EVENT,
        };
        let payload = self.draft(kind, |out| event.write(out, tags));
        let packed_size = record::packed_size(payload.len());
        self.tally.count(event, tags, packed_size);
    }

    /// Adds the closing records. `positions` are encoded by [`record::write_position`].
    pub(super) fn close(&mut self, positions: &[u8]) {
        let stage_state = std::mem::take(&mut self.stage_state);
        let stage_state = stage_state.as_bytes();
        if !stage_state.is_empty() {
            self.stage_state_at = self.draft(record::STAGE_STATE, |out| out.extend(stage_state));
        }
        self.positions_at = self.draft(record::COMMIT, |out| out.extend(positions));
        // If one bad byte could lose a position, its source would read these events again.
        if !positions.is_empty() {
            self.draft(record::COMMIT, |out| out.extend(positions));
        }
    }

    /// Returns where the payload is.
    fn draft(&mut self, kind: u8, fill: impl FnOnce(&mut Vec<u8>)) -> Range<usize> {
        let start = self.bytes.len() + record::HEADER;
        record::draft(&mut self.bytes, kind, fill);
        start..self.bytes.len()
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub(super) fn has_events(&self) -> bool {
        self.tally.total.events > 0
    }

    pub(super) fn is_urgent(&self) -> bool {
        self.on_durable.is_some() || self.unparks
    }

    pub(super) fn position_changes(&self) -> &[u8] {
        &self.bytes[self.positions_at.clone()]
    }

    pub(super) fn stage_state_changes(&self) -> &[u8] {
        &self.bytes[self.stage_state_at.clone()]
    }
}
