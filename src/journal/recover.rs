//! Start-up: cuts what was never committed, and rebuilds the counts and positions from what was.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::record::{self, HEADER, MAGIC, StoredEvent};
use super::scanner::{Scanner, Step};
use super::state::{Segment, State, Tally, segment_name};
use super::storage::{File, Storage};

/// The addresses that each segment file covers.
pub fn segments(storage: &dyn Storage) -> io::Result<Vec<Range<u64>>> {
    let base = |name: &str| {
        name.strip_prefix("journal/")?
            .strip_suffix(".seg")?
            .parse::<u64>()
            .ok()
            .filter(|base| *base < 1 << 62)
    };
    Ok(storage
        .list("journal")?
        .iter()
        .filter_map(|(name, size)| base(name).map(|base| base..base + size))
        .collect())
}

/// Fills in `state`, whose slots are there already. Returns the address at which writing goes on.
pub fn recover(storage: &dyn Storage, state: &mut State) -> io::Result<u64> {
    let mut segments = segments(storage)?;
    // A sink can be past the end if the disk lost what it had confirmed. Addresses are never used
    // twice.
    let mut resume = state
        .slots
        .iter()
        .map(|slot| slot.cursor.at)
        .max()
        .unwrap_or(0);
    while let Some(last) = segments.pop() {
        let file = storage.open(&segment_name(last.start), false)?;
        let (keep, lossy) = committed_length(&file, last.end - last.start)?;
        if lossy {
            // Writing resumes past the bytes that were cut. Readers turn that hole in the addresses
            // into a `journal_damage` gap.
            resume = resume.max(last.end.max(last.start + keep + record::MIN_EVENT_SIZE));
            set_aside(storage, &file, last.start, keep..last.end - last.start);
        }
        if last.start + keep < last.end {
            tracing::warn!(
                "cut {} bytes of an unfinished write off the journal's end",
                last.end - last.start - keep
            );
            file.truncate(keep)?;
        }
        file.sync()?;
        if keep > 0 {
            segments.push(last.start..last.start + keep);
            break;
        }
        storage.remove(&segment_name(last.start))?;
    }
    storage.sync_folder("journal")?;
    if state.slots.iter().any(|slot| {
        slot.cursor.at > record::MIN_EVENT_SIZE + segments.last().map_or(0, |last| last.end)
    }) {
        tracing::warn!(
            "the journal has lost records that were already delivered, so sources may repeat some events"
        );
    }
    for span in segments {
        replay(storage, span, state)?;
    }
    Ok(resume.max(state.end()))
}

/// How much of the last segment counts, and whether the rest held events that nothing can bring
/// back.
///
/// Damage before the last `SYNCED` record is corruption of synced data, which readers report. Later
/// damage is a torn write, so the file is cut back to the last committed record before it.
fn committed_length(file: &Arc<dyn File>, size: u64) -> io::Result<(u64, bool)> {
    let mut scanner = Scanner::new(file.clone(), 0);
    let mut keep = 0;
    let mut torn = false;
    let mut lossy = false;
    while let Some(step) = scanner.next(size)? {
        match step {
            Step::Record {
                kind: record::SYNCED,
                end,
                ..
            } => {
                keep = end;
                torn = false;
                lossy = false;
            }
            Step::Record {
                kind: record::EVENT,
                ..
            } => {}
            Step::Record { kind, .. } if torn => lossy |= kind == record::LONE_EVENT,
            Step::Record { end, .. } => keep = end,
            Step::Damage(span) => {
                let start = scanner.bytes(span.start, HEADER, size)?;
                let all_garbled =
                    span == (0..size) && !matches!(start.first(), Some(&0) | Some(&0xff));
                lossy |= all_garbled
                    || (start.starts_with(&MAGIC) && start.get(6) == Some(&record::LONE_EVENT));
                torn = true;
            }
        }
    }
    Ok((keep, lossy))
}

fn replay(storage: &dyn Storage, span: Range<u64>, state: &mut State) -> io::Result<()> {
    let mut scanner = Scanner::new(storage.open(&segment_name(span.start), false)?, 0);
    let mut tally = Tally::default();
    while let Some(step) = scanner.next(span.end - span.start)? {
        let Step::Record { kind, payload, end } = step else {
            continue;
        };
        if kind == record::SNAPSHOT {
            state.positions.clear();
        }
        if kind == record::SNAPSHOT || kind == record::COMMIT {
            record::apply_positions(&mut state.positions, payload);
        } else if let Some(event) = StoredEvent::read(payload) {
            tally.saw(event.received);
            for tag in event.tags() {
                tally.add(tag, 1, event.text.len() as u64);
                if let Some(slot) = state
                    .slots
                    .iter_mut()
                    .find(|slot| slot.tag == tag && slot.cursor.at < span.start + end)
                {
                    slot.pending += 1;
                }
            }
        }
    }
    state.segments.push_back(Segment {
        base: span.start,
        end: span.end,
        tally,
    });
    Ok(())
}

/// Copies damaged bytes to `damaged/`, for whoever wants to salvage them. Failing to is no reason
/// to stop.
pub fn set_aside(storage: &dyn Storage, file: &Arc<dyn File>, base: u64, span: Range<u64>) {
    let name = format!("damaged/{:020}.bin", base + span.start);
    let copy = || {
        let mut scanner = Scanner::new(file.clone(), 0);
        let target = storage.open(&name, true)?;
        target.write_at(
            0,
            scanner.bytes(span.start, (span.end - span.start) as usize, span.end)?,
        )?;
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
