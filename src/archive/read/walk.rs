//! Follows the hash chain through one segment. `verify` and the readers both do it with this code,
//! so they cannot disagree about what a file holds.
//!
//! That a record fits the one before proves nothing, since anyone can recompute hashes. It is proved
//! when the chain goes on from it, unbroken, to a *target*: a head that is signed. So records are
//! held back until then, and leave in blocks that each have one [`Status`].
//!
//! Targets come from anchors and from the waypoints in the segment's summary. Where they lie too far
//! apart to hold all records in between, a *scout* reads the segment first and sets waypoints.

use std::collections::VecDeque;
use std::io::{self, BufRead};
use std::ops::RangeInclusive;

use serde::Serialize;

use super::channel::{Channel, Segment, from_the_end, records_are};
use super::claims::Claim;
use crate::archive::ahead::decompressed;
use crate::archive::findings::Findings;
use crate::archive::place::is_damage;
use crate::archive::seal::{Head, Sealed, read_line};
use crate::archive::summary::{WAYPOINT_SPACING, Waypoints};
use crate::term::meter::Meter;

const SCOUT_AFTER_BYTES: usize = 4 * WAYPOINT_SPACING;
/// This leaves room to reach the scout's next waypoint.
const MAX_HELD_BYTES: usize = 8 * WAYPOINT_SPACING;
/// One wrecked file must not crowd the others out of a report.
const MAX_FAULTS: usize = 20;

#[derive(Clone, Copy, PartialEq, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Signed,
    /// It comes after the newest anchor, so anyone could have written it.
    Unsigned,
    /// It was changed or added, or a break in the chain keeps it from being proved.
    Broken,
}

pub struct Block {
    /// Whole lines. It is empty if the walk keeps no lines.
    pub lines: Vec<u8>,
    pub records: u64,
    pub status: Status,
}

/// Sees each record that fits the one before it, before its status is known.
pub type Observer<'a> = &'a mut dyn FnMut(&[u8], Head);

/// What a walk has found by its end.
#[derive(Default)]
pub struct Outcome {
    pub findings: Findings,
    /// The last record that was read.
    pub head: Option<Head>,
    /// Whether some record was broken, missing or out of reach.
    pub is_flawed: bool,
    /// Whether the file could not be read to its end.
    pub is_unreadable: bool,
    /// A line is being written, or was when the sink was killed.
    pub has_unfinished_line: bool,
}

pub struct Walk<'a> {
    channel: &'a Channel,
    segment: &'a Segment,
    start: Option<Head>,
    /// `None` once it has ended.
    input: Option<Box<dyn BufRead + Send>>,
    is_compressed: bool,
    line_number: u64,
    /// The records that must be here, as far as the anchors tell.
    signed: RangeInclusive<u64>,
    targets: Vec<Claim<Head>>,
    /// The number of the last record that matched a target.
    proved: u64,
    keeps_lines: bool,
    has_scouted: bool,
    held: Vec<u8>,
    held_records: u64,
    ready: VecDeque<Block>,
    outcome: Outcome,
    findings_reported: usize,
}

impl<'a> Walk<'a> {
    /// Starts a walk that only counts records. `before` is the head at which the previous segment
    /// ended, which is needed if no anchor signed it.
    pub fn new(
        channel: &'a Channel,
        segment: &'a Segment,
        before: Option<Head>,
        meter: &Meter,
    ) -> Self {
        let claims = &channel.claims;
        let proved = segment.first.saturating_sub(1);
        let before_next = segment
            .next
            .as_ref()
            .map_or(u64::MAX, |(first, _)| first - 1);
        let last_signed = match segment.extent {
            Some(extent) => extent.last,
            None => claims.signed_through().min(before_next),
        };
        let start = claims.head_before(segment.first);
        let start = start.or(before.filter(|head| head.seq == proved));
        let mut walk = Self {
            channel,
            segment,
            start,
            input: None,
            is_compressed: false,
            line_number: 0,
            signed: segment.first..=last_signed,
            targets: claims.heads_in(segment.first..=last_signed).to_vec(),
            proved,
            keeps_lines: false,
            has_scouted: false,
            held: vec![],
            held_records: 0,
            ready: VecDeque::new(),
            outcome: Outcome::default(),
            findings_reported: 0,
        };
        walk.outcome.head = start;
        if let Err(error) = walk.open(meter) {
            walk.outcome.is_flawed = true;
            walk.outcome.is_unreadable = true;
            walk.outcome.findings.failed(&error);
        }
        walk
    }

    fn open(&mut self, meter: &Meter) -> io::Result<()> {
        let (file, is_compressed) = self.segment.open()?;
        let size = self.segment.file.size;
        self.input = Some(decompressed(meter.watch(file), size, is_compressed)?);
        self.is_compressed = is_compressed;
        Ok(())
    }

    /// Makes the blocks hold their lines.
    pub fn keeping_lines(self) -> Self {
        Self {
            keeps_lines: true,
            ..self
        }
    }

    /// Adds targets that an anchor vouches for indirectly.
    pub fn add_waypoints(&mut self, waypoints: &[Head]) {
        let anchor = self.targets.last().map_or(0, |last| last.anchor);
        let claims = waypoints.iter().map(|head| Claim {
            what: *head,
            anchor,
        });
        self.targets.extend(claims);
        self.targets.sort_by_key(|target| target.what.seq);
    }

    pub fn next_block(&mut self, observe: Observer) -> Option<Block> {
        while self.ready.is_empty() {
            let input = self.input.as_mut()?;
            if !self.keeps_lines {
                self.held.clear();
            }
            let start = self.held.len();
            let read = read_line(input, &mut self.held);
            self.line_number += 1;
            match read {
                Ok(length) if length > 0 && self.held.ends_with(b"\n") => {
                    self.take_line(start, observe);
                }
                _ => {
                    self.held.truncate(start);
                    self.end(read);
                }
            }
        }
        self.ready.pop_front()
    }

    /// Reads whatever is left.
    pub fn finish(mut self) -> Outcome {
        while self.next_block(&mut |_, _| {}).is_some() {}
        self.outcome
    }

    /// All that has been found so far, if that has grown since the last call.
    pub fn new_findings(&mut self) -> Option<Findings> {
        let findings = &self.outcome.findings;
        let count = findings.faults.len() + findings.unchecked.len();
        let before = std::mem::replace(&mut self.findings_reported, count);
        (count > before).then(|| findings.clone())
    }

    fn next_seq(&self) -> u64 {
        let head = self.outcome.head;
        head.map_or(self.segment.first, |head| head.seq.saturating_add(1))
    }

    /// Checks the line that starts at `start` in `held`.
    fn take_line(&mut self, start: usize, observe: Observer) {
        let line = &self.held[start..];
        let next = self.next_seq();
        let sealed = Sealed::parse(line);
        let fitting = sealed.filter(|sealed| sealed.seq == next);
        let head = fitting.and_then(|sealed| sealed.head_after(&self.outcome.head?.hash));
        if let Some(head) = head {
            observe(line, head);
            self.held_records += 1;
            self.outcome.head = Some(head);
            return self.take_record(head);
        }
        let Some(stated) = sealed.and_then(Sealed::stated_head) else {
            // The chain may well go on after this line, so the records before it stay held.
            self.fault_here(format!(
                "record {next} should come here, but this line has no whole seal"
            ));
            let lines = self.held.split_off(start);
            return self.push(lines, 1, Status::Broken);
        };
        if stated.seq != next {
            self.fault_here(format!(
                "record {next} should come here, not {}, so records were removed, added or moved",
                stated.seq
            ));
        } else if self.outcome.head.is_some() {
            self.fault_here(format!(
                "record {next} does not fit its hash, so it was changed"
            ));
        } else {
            self.fault_here(format!(
                "record {next} cannot be checked without the one before it"
            ));
        }
        // What follows can still be proved, if it leads from here to a target.
        self.outcome.head = Some(stated);
        self.held_records += 1;
        self.release(Status::Broken);
    }

    /// Decides what it can, now that the chain has reached `head`.
    fn take_record(&mut self, head: Head) {
        if head.seq <= self.proved {
            // A repeat, whose start was reported as out of sequence.
            return self.release(Status::Broken);
        }
        if head.seq > *self.signed.end() {
            return self.take_unsigned_record(head);
        }
        let held_bytes = if self.keeps_lines { self.held.len() } else { 0 };
        if held_bytes > SCOUT_AFTER_BYTES
            && !self.has_scouted
            && self.targets_at(head.seq).is_empty()
        {
            self.scout();
        }
        let targets = self.targets_at(head.seq);
        if let Some(wrong) = targets.iter().find(|target| target.what != head) {
            let records = records_are(&(self.proved + 1..=head.seq));
            let anchor = wrong.anchor;
            self.fault_here(format!(
                "{records} not what anchor {anchor} signed: hashes were recomputed after a change"
            ));
            self.release(Status::Broken);
        } else if !targets.is_empty() {
            self.proved = head.seq;
            self.release(Status::Signed);
        } else if held_bytes > MAX_HELD_BYTES {
            // The scout would have set a waypoint by now, if these led to a target.
            self.release(Status::Broken);
        }
    }

    fn take_unsigned_record(&mut self, head: Head) {
        // Readers skip a closed segment by its signed times, so a record that was moved into one
        // could be hidden.
        let why = match (self.segment.extent, &self.segment.next) {
            (Some(extent), _) => {
                format!("it was closed at record {}, and now has more", extent.last)
            }
            (None, Some((first, _))) if head.seq >= *first => {
                format!("it goes on past record {first}, where the next segment starts")
            }
            (None, _) => {
                if self.held.len() >= WAYPOINT_SPACING {
                    self.release(Status::Unsigned);
                }
                return;
            }
        };
        self.outcome.findings.fault(&self.segment.file.place, why);
        self.release(Status::Broken);
    }

    fn targets_at(&self, seq: u64) -> &[Claim<Head>] {
        let start = self.targets.partition_point(|target| target.what.seq < seq);
        let rest = &self.targets[start..];
        let count = rest
            .iter()
            .take_while(|target| target.what.seq == seq)
            .count();
        &rest[..count]
    }

    fn scout(&mut self) {
        self.has_scouted = true;
        let mut scout = Walk::new(self.channel, self.segment, self.start, &Meter::default());
        let mut waypoints = Waypoints::default();
        let mut proved = Vec::new();
        while let Some(block) =
            scout.next_block(&mut |line, head| waypoints.note_record(line.len(), head))
        {
            match block.status {
                Status::Signed => proved.append(&mut waypoints.heads),
                // A line with no seal leaves by itself, ahead of records that are still held.
                _ if scout.held_records > 0 => {}
                Status::Unsigned | Status::Broken => waypoints.heads.clear(),
            }
        }
        self.outcome.findings.extend(scout.outcome.findings);
        self.add_waypoints(&proved);
    }

    /// `read` is the result of the read that gave no whole line.
    fn end(&mut self, read: io::Result<usize>) {
        let is_at_end = self
            .input
            .take()
            .is_some_and(|mut input| read.is_ok() && input.fill_buf().is_ok_and(<[u8]>::is_empty));
        let next = self.next_seq();
        let is_open = self.segment.next.is_none() && !self.is_compressed;
        match read {
            Ok(0) => self.check_end(),
            Ok(_) if is_open && next > *self.signed.end() => {
                self.outcome.has_unfinished_line = true
            }
            Ok(_) if is_at_end => self.fault_here(format!("record {next} is cut short")),
            Ok(_) => self.fault_here(format!("record {next} is longer than any event can be")),
            Err(error) => {
                self.outcome.is_unreadable = true;
                self.outcome.is_flawed = true;
                if is_damage(&error) {
                    self.fault_here(format!("record {next} cannot be read: {error}"));
                } else {
                    let error = self.segment.file.place.named(error);
                    self.outcome.findings.could_not_check(error);
                }
            }
        }
        let is_unsigned = next - 1 > *self.signed.end();
        self.release(if is_unsigned {
            Status::Unsigned
        } else {
            Status::Broken
        });
    }

    fn check_end(&mut self) {
        let next = self.next_seq().max(self.proved.saturating_add(1));
        let (place, last, why) = match (&self.segment.next, self.targets.last()) {
            (Some((first, place)), _) => {
                let last = self.segment.extent.map_or(first - 1, |extent| extent.last);
                (
                    place,
                    last,
                    "before it, and no signed purge accounts for that".into(),
                )
            }
            (None, Some(signed)) => {
                let last = signed.what.seq;
                (
                    &self.segment.file.place,
                    last,
                    from_the_end(signed.anchor, last),
                )
            }
            (None, None) => return,
        };
        if next <= last {
            let records = records_are(&(next..=last));
            self.outcome
                .findings
                .fault(place, format!("{records} missing {why}"));
            self.outcome.is_flawed = true;
        }
    }

    fn fault_here(&mut self, why: String) {
        self.outcome.is_flawed = true;
        let place = &self.segment.file.place;
        let findings = &mut self.outcome.findings;
        if findings.faults.len() < MAX_FAULTS {
            findings.fault(format_args!("{place}:{}", self.line_number), why);
        } else {
            findings.fault(place, "it has more faults than are listed");
        }
    }

    fn release(&mut self, status: Status) {
        let records = std::mem::take(&mut self.held_records);
        if records == 0 {
            return;
        }
        let mut lines = Vec::new();
        if self.keeps_lines {
            lines.reserve(self.held.len().min(MAX_HELD_BYTES) * 9 / 8);
            std::mem::swap(&mut lines, &mut self.held);
        }
        self.push(lines, records, status);
    }

    fn push(&mut self, lines: Vec<u8>, records: u64, status: Status) {
        let is_repeat = self.channel.is_duplicate || self.segment.is_misplaced;
        let status = if is_repeat { Status::Broken } else { status };
        self.outcome.is_flawed |= status == Status::Broken;
        self.ready.push_back(Block {
            lines,
            records,
            status,
        });
    }
}
