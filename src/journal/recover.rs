//! Start-up: cuts what was never committed, finds what is missing, and rebuilds the counts and
//! checkpoints from the rest.

use std::cmp::Reverse;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::checkpoints::{Checkpoints, Snapshot};
use super::compact::UNFINISHED_PACK;
use super::cursor::Found;
use super::record::{self, EventRecord, HEADER, MAGIC, MIN_EVENT_SIZE};
use super::scanner::{Scanner, Step};
use super::segment::Segment;
use super::state::State;
use super::storage::{File, Storage};
use crate::metrics;
use crate::util::lock;

/// The journal's files in order. What a compaction left behind is deleted.
pub fn segments(storage: &dyn Storage) -> io::Result<Vec<Segment>> {
    // After a kill, a pack's name may be only in the page cache.
    storage.sync_folder("journal")?;
    let mut found = Vec::new();
    for (name, size) in storage.list("journal")? {
        if name == UNFINISHED_PACK {
            storage.remove(&name)?;
        }
        found.extend(Segment::of_file(&name, size));
    }
    found.sort_by_key(|segment| (segment.base, segment.pack.is_none(), Reverse(segment.end)));
    let mut segments = Vec::new();
    let mut packed_until = 0;
    for segment in found {
        if segment.base < packed_until {
            storage.remove(&segment.name())?;
            continue;
        }
        if segment.pack.is_some() {
            packed_until = segment.end;
        }
        segments.push(segment);
    }
    Ok(segments)
}

/// Fills in `state`, whose slots are there already. Returns the address at which writing goes on,
/// and the checkpoints as of there.
///
/// Where events are lost, writing resumes past the addresses that they had. Readers turn that hole
/// into a `journal_damage` gap.
pub fn recover(
    storage: &dyn Storage,
    mut segments: Vec<Segment>,
    snapshot: Option<Snapshot>,
    state: &mut State,
) -> io::Result<(u64, Checkpoints)> {
    let mut resume = repair_end(storage, &mut segments)?;
    let end = segments.last().map_or(0, |last| last.end);
    // A sink can be past the end if the disk lost what it had confirmed. Addresses are never used
    // twice.
    let cursors = state.slots.iter().map(|slot| slot.cursor.at);
    let furthest_cursor = cursors.max().unwrap_or(0);
    resume = resume.max(end).max(furthest_cursor);

    let mut has_all_positions = snapshot.is_some() || segments.first().is_none_or(|s| s.base == 0);
    let mut snapshot = snapshot.unwrap_or_default();
    if end < snapshot.address {
        tracing::warn!("the end of the journal is missing; each sink that needed it is sent a gap");
        resume = resume.max(snapshot.address);
        if !snapshot.is_final {
            // There is no knowing how far it went.
            resume += MIN_EVENT_SIZE;
        }
    }
    if furthest_cursor > end.max(snapshot.address) + MIN_EVENT_SIZE {
        tracing::warn!(
            "the journal has lost records that were already delivered, so sources may repeat some events"
        );
    }
    for mut segment in segments {
        has_all_positions |= replay(storage, &mut segment, &mut snapshot, state)?;
        state.segments.push_back(segment);
    }
    if !has_all_positions {
        tracing::warn!(
            "the read positions in data_dir are missing or damaged, so sources may repeat events"
        );
    }
    report_lost_cursors(state);
    Ok((resume, snapshot.checkpoints))
}

fn report_lost_cursors(state: &State) {
    for slot in &state.slots {
        // Events are committed for a sink only once it has a cursor.
        let is_lost = match lock(&slot.files).found {
            Found::Cursor => false,
            Found::Nothing => slot.pending > 0,
            Found::Damage => true,
        };
        if is_lost {
            let message = format!(
                "this sink's cursor is missing or damaged, so it is sent the {} events that the \
                 journal still has for it, and may have had some of them before",
                slot.pending
            );
            metrics::note_fault(&slot.name, &message);
            tracing::warn!(each = true, component = slot.name, "{message}");
        }
    }
}

/// Cuts an unfinished write off the last segment, and makes what stays durable. If events were lost
/// with it, returns an address past them, and otherwise 0.
fn repair_end(storage: &dyn Storage, segments: &mut Vec<Segment>) -> io::Result<u64> {
    let mut resume = 0;
    while let Some(mut last) = segments.pop_if(|last| last.pack.is_none()) {
        let file = storage.open(&last.name(), false)?;
        let size = last.size();
        let Tail {
            synced,
            committed,
            has_lost_events,
        } = inspect_tail(&file, size)?;
        if has_lost_events {
            resume = resume.max(last.end.max(last.base + committed + MIN_EVENT_SIZE));
            set_aside(storage, &file, last.base, committed..size);
        }
        if committed < size {
            let cut = size - committed;
            tracing::warn!("cut {cut} bytes of an unfinished write off the journal's end");
            file.truncate(committed)?;
        }
        // If the last run's sync failed, these bytes can be read and yet will never reach the disk.
        let mut scanner = Scanner::salvaging(file.clone());
        let unsure = scanner.bytes(synced, (committed - synced) as usize, committed)?;
        let _ = file.write_at(synced, unsure);
        file.sync()?;
        if committed > 0 {
            last.end = last.base + committed;
            segments.push(last);
            break;
        }
        storage.remove(&last.name())?;
        storage.sync_folder("journal")?;
    }
    Ok(resume)
}

#[derive(Default)]
struct Tail {
    /// The bytes before this offset are known to have reached the disk.
    synced: u64,
    /// The bytes before this offset count.
    committed: u64,
    /// The rest held events that nothing can bring back.
    has_lost_events: bool,
}

/// Damage before the last `SYNCED` record is corruption of synced data, which readers report. Later
/// damage is a torn write, so the file is cut back to the last committed record before it.
fn inspect_tail(file: &Arc<dyn File>, size: u64) -> io::Result<Tail> {
    let mut scanner = Scanner::salvaging(file.clone());
    let mut tail = Tail::default();
    let mut is_torn = false;
    while let Some(step) = scanner.next(size)? {
        match step {
            Step::Record { kind, end, .. } => match kind {
                record::SYNCED => {
                    tail.synced = end - HEADER as u64;
                    tail.committed = end;
                    tail.has_lost_events = false;
                    is_torn = false;
                }
                record::EVENT | record::STAGE_STATE => {}
                _ if is_torn => tail.has_lost_events |= kind == record::LONE_EVENT,
                _ => tail.committed = end,
            },
            Step::Damage(span) => {
                let start = scanner.bytes(span.start, HEADER, size)?;
                let is_all_garbled =
                    span == (0..size) && !matches!(start.first(), Some(&0) | Some(&0xff));
                let was_event =
                    start.starts_with(&MAGIC) && start.get(6) == Some(&record::LONE_EVENT);
                tail.has_lost_events |= is_all_garbled || was_event || scanner.has_skipped_blocks();
                is_torn = true;
            }
        }
    }
    Ok(tail)
}

/// Counts a segment's events, and brings `snapshot` up to its end. Returns whether the segment has
/// all positions itself, as those of formats 1 and 2 do.
fn replay(
    storage: &dyn Storage,
    segment: &mut Segment,
    snapshot: &mut Snapshot,
    state: &mut State,
) -> io::Result<bool> {
    let mut scanner = Scanner::salvaging(storage.open(&segment.name(), false)?);
    let mut has_all_positions = false;
    let mut last_kind = 0;
    let mut tags = Vec::new();
    while let Some(step) = scanner.next(segment.size())? {
        let (kind, payload, end) = match step {
            Step::Record { kind, payload, end } => (kind, payload, segment.base + end),
            Step::Damage(span) => {
                segment.is_damaged |= span.end - span.start >= MIN_EVENT_SIZE;
                continue;
            }
        };
        last_kind = kind;
        has_all_positions |= kind == record::SNAPSHOT;
        if end > snapshot.address {
            snapshot.checkpoints.apply(kind, payload);
        }
        let Some(found) = EventRecord::read(kind, payload, end) else {
            continue;
        };
        tags.clear();
        tags.extend(found.event.tags());
        segment.tally.count(&found.event, &tags, found.packed_size);
        for slot in &mut state.slots {
            slot.pending += u64::from(slot.cursor.at < found.end && tags.contains(&slot.tag));
        }
    }
    segment.is_damaged |= segment.pack.is_some() && last_kind != record::SYNCED;
    if segment.is_damaged {
        tracing::warn!("{} in data_dir is damaged", segment.name());
    }
    Ok(has_all_positions)
}

/// Copies damaged bytes to `damaged/`, for whoever wants to salvage them. Failing to is no reason
/// to stop.
pub fn set_aside(storage: &dyn Storage, file: &Arc<dyn File>, base: u64, span: Range<u64>) {
    let name = format!("damaged/{:020}.bin", base + span.start);
    let copy = || {
        let mut scanner = Scanner::salvaging(file.clone());
        let bytes = scanner.bytes(span.start, (span.end - span.start) as usize, span.end)?;
        let target = storage.open(&name, true)?;
        target.write_at(0, bytes)?;
        target.sync()
    };
    match copy() {
        Ok(()) => {
            tracing::warn!("the journal is damaged; the bytes are kept in {name} under data_dir")
        }
        Err(error) => {
            tracing::warn!("the journal is damaged, and the bytes could not be kept aside: {error}")
        }
    }
}
