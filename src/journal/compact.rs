//! Compaction, which keeps a lagging sink from holding more space than its own events take.
//!
//! A run of closed segments is replaced by one *pack*, which has only the events that some sink has
//! not acked. Each keeps its address, so cursors and batches in flight stay valid. The pack is
//! written under another name, synced and renamed. Only then are the segments deleted, and if a
//! crash leaves any of them, `recover` sees that the pack covers them.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use super::record::{self, EventRecord, MIN_EVENT_SIZE, Tag};
use super::scanner::{Scanner, Step};
use super::segment::{Pack, Segment};
use super::state::State;
use super::storage::{File, Storage};

pub const UNFINISHED_PACK: &str = "journal/pack.new";
/// While there is room, this many of the newest segments are left alone. Sinks that keep up are
/// about to pass them.
const RECENT_SEGMENTS: usize = 3;
const MIN_SAVING: u64 = 64;
const WRITE_SIZE: usize = 256 << 10;

/// The segments to replace, and where each sink stood when they were chosen.
pub struct Plan {
    pub indices: Range<usize>,
    pub segments: Vec<Segment>,
    cursors: Vec<(Tag, u64)>,
}

pub enum CompactError {
    /// The segment at this index cannot be read whole.
    Damaged(usize),
    Io(io::Error),
}

impl From<io::Error> for CompactError {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

/// At most how much of `segment` a pack would keep. An event for two sinks counts twice.
fn needed_size(segment: &Segment, state: &State) -> u64 {
    let needing = state.slots.iter().filter(|slot| slot.needs(segment));
    let sum: u64 = needing
        .map(|slot| segment.tally.of(slot.tag).packed_size)
        .sum();
    sum.min(segment.tally.total.packed_size)
}

/// Chooses the oldest run that is worth compacting, to a pack of about `max_size` at most. When the
/// journal `is_full`, a smaller saving is worth it.
pub fn plan(state: &State, max_size: u64, is_full: bool) -> Option<Plan> {
    let segments = &state.segments;
    let spared = if is_full { 1 } else { RECENT_SEGMENTS };
    let eligible = segments.len().saturating_sub(spared);
    let is_worth_it = |segment: &Segment| {
        let saving = segment.size().saturating_sub(needed_size(segment, state));
        let enough = segment.size() / if is_full { 8 } else { 2 };
        !segment.is_damaged && saving >= enough.max(MIN_SAVING)
    };
    // A pack must not cover a hole, which readers have to report.
    let follows = |index: usize| segments[index].base < segments[index - 1].end + MIN_EVENT_SIZE;

    let first = (0..eligible).find(|index| is_worth_it(&segments[*index]))?;
    let mut indices = first..first + 1;
    let mut size = needed_size(&segments[first], state);
    // Taking in small neighbours bounds the number of packs.
    while indices.start > 0 && follows(indices.start) {
        let before = &segments[indices.start - 1];
        if before.is_damaged || before.size() > max_size / 4 || size > max_size {
            break;
        }
        size += before.size();
        indices.start -= 1;
    }
    while indices.end < eligible && follows(indices.end) && is_worth_it(&segments[indices.end]) {
        size += needed_size(&segments[indices.end], state);
        if size > max_size {
            break;
        }
        indices.end += 1;
    }
    let cursors = state.slots.iter().map(|slot| (slot.tag, slot.cursor.at));
    Some(Plan {
        segments: segments.range(indices.clone()).cloned().collect(),
        cursors: cursors.collect(),
        indices,
    })
}

/// Writes and syncs the pack under the name [`UNFINISHED_PACK`].
pub fn write_pack(storage: &dyn Storage, plan: &Plan) -> Result<Segment, CompactError> {
    let base = plan.segments[0].base;
    let mut writer = PackWriter {
        file: storage.open(UNFINISHED_PACK, true)?,
        pack: Segment::plain(base, base),
        buffer: Vec::new(),
        size: 0,
    };
    writer.file.truncate(0)?;
    for (index, segment) in plan.indices.clone().zip(&plan.segments) {
        let is_needed =
            |(tag, at): &(Tag, u64)| *at < segment.end && segment.tally.of(*tag).events > 0;
        if plan.cursors.iter().any(is_needed) && !writer.copy(storage, segment, &plan.cursors)? {
            return Err(CompactError::Damaged(index));
        }
        writer.pack.end = segment.end;
    }
    // By this last record, a reader knows that the pack was not cut short.
    writer.buffer.extend(record::synced_mark());
    writer.flush()?;
    writer.file.sync()?;
    writer.pack.pack = Some(Pack::new(writer.size));
    Ok(writer.pack)
}

struct PackWriter {
    file: Arc<dyn File>,
    pack: Segment,
    buffer: Vec<u8>,
    size: u64,
}

impl PackWriter {
    /// Copies the events that lie ahead of one of their sinks' cursors. Returns false if the
    /// segment is damaged or missing.
    fn copy(
        &mut self,
        storage: &dyn Storage,
        segment: &Segment,
        cursors: &[(Tag, u64)],
    ) -> io::Result<bool> {
        let file = match storage.open(&segment.name(), false) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
            file => file?,
        };
        let mut scanner = Scanner::salvaging(file);
        let mut tags = Vec::new();
        while let Some(step) = scanner.next(segment.size())? {
            let found = match step {
                Step::Damage(span) if span.end - span.start >= MIN_EVENT_SIZE => return Ok(false),
                Step::Damage(_) => None,
                Step::Record { kind, payload, end } => {
                    EventRecord::read(kind, payload, segment.base + end)
                }
            };
            let Some(EventRecord { event, end, .. }) = found else {
                continue;
            };
            let is_waiting = |tag: &Tag| cursors.iter().any(|(sink, at)| sink == tag && *at < end);
            tags.clear();
            tags.extend(event.tags().filter(is_waiting));
            if tags.is_empty() {
                continue;
            }
            let before = self.buffer.len();
            record::write_packed(&mut self.buffer, end, &event, &tags);
            let packed_size = (self.buffer.len() - before) as u64;
            self.pack.tally.count(&event, &tags, packed_size);
            if self.buffer.len() >= WRITE_SIZE {
                self.flush()?;
            }
        }
        Ok(true)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.write_at(self.size, &self.buffer)?;
        self.size += self.buffer.len() as u64;
        self.buffer.clear();
        Ok(())
    }
}
