//! Reads a sink's events from a segment's file, and makes a gap of whatever is damaged or missing.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use jiff::Timestamp;
use rustix::io::Errno;

use super::{Reader, Take};
use crate::event::{Gap, Id};
use crate::journal::entry::{Entry, Gathered};
use crate::journal::record::{self, EventRecord, MIN_EVENT_SIZE};
use crate::journal::recover::set_aside;
use crate::journal::scanner::{Scanner, Step};
use crate::journal::segment::Segment;
use crate::journal::storage::File;
use crate::metrics;

/// A read error may pass, so the driver backs off and tries this often before we give up on the
/// bytes.
const MAX_FAILED_READS: u32 = 5;

impl Reader {
    /// Reads on in `segment` until about this many events or bytes are taken.
    pub(super) fn read_stored(
        &mut self,
        segment: &Segment,
        file: io::Result<Arc<dyn File>>,
        events: usize,
        bytes: usize,
        take: Take,
    ) -> io::Result<()> {
        if self.next < segment.base {
            self.report_loss(segment.base, None, take);
        }
        let gives_up = self.failed_reads >= MAX_FAILED_READS;
        let file = match file {
            Ok(file) => file,
            Err(error) => {
                let is_disk_fault = Errno::from_io_error(&error) == Some(Errno::IO);
                if error.kind() != ErrorKind::NotFound && !(is_disk_fault && gives_up) {
                    self.failed_reads += u32::from(is_disk_fault);
                    return Err(error);
                }
                self.failed_reads = 0;
                self.report_loss(segment.end, segment.tally.times, take);
                return Ok(());
            }
        };
        let mut scanner = if gives_up {
            Scanner::salvaging(file.clone())
        } else {
            Scanner::new(file.clone())
        };
        let mut scan = Scan {
            segment,
            file,
            gathered: Gathered::default(),
            events,
            bytes,
            take,
        };
        let result = match segment.pack {
            Some(pack) => self.scan_pack(pack.id, &mut scanner, &mut scan),
            None => self.scan_plain(&mut scanner, &mut scan),
        };
        scan.gathered.release(scan.take);
        if result.is_err() {
            self.failed_reads += 1;
        } else if !scanner.has_skipped_blocks() {
            self.failed_reads = 0;
        }
        result
    }

    fn scan_plain(&mut self, scanner: &mut Scanner, scan: &mut Scan) -> io::Result<()> {
        let base = scan.segment.base;
        scanner.skip_to(self.next - base);
        while scan.has_room() {
            match scanner.next(scan.segment.size())? {
                None => break,
                Some(Step::Damage(span)) => self.report_damage(span.clone(), base + span.end, scan),
                Some(Step::Record { kind, payload, end }) => {
                    let found = EventRecord::read(kind, payload, base + end);
                    // Only damage can put a packed event here, and its address is not to be trusted.
                    if let Some(found) = found.filter(|_| kind != record::PACKED_EVENT) {
                        self.offer(&found, scan);
                    }
                }
            }
            self.next = base + scanner.offset();
        }
        Ok(())
    }

    /// Damage in a pack has no address of its own. It lies between those of the events around it.
    fn scan_pack(&mut self, id: u64, scanner: &mut Scanner, scan: &mut Scan) -> io::Result<()> {
        if let Some((_, offset)) = self.pack_offset.filter(|(known, _)| *known == id) {
            scanner.skip_to(offset);
        }
        let size = scan.segment.size();
        let mut damage = None;
        let mut is_whole = false;
        while scan.has_room() {
            match scanner.next(size)? {
                None => {
                    if let Some(span) = damage.or((!is_whole).then_some(size..size)) {
                        self.report_damage(span, scan.segment.end, scan);
                    }
                    self.next = scan.segment.end;
                    break;
                }
                // Only the closing record is this short.
                Some(Step::Damage(span))
                    if span == (size.saturating_sub(record::HEADER as u64)..size) =>
                {
                    is_whole = true
                }
                Some(Step::Damage(span)) => damage = Some(span),
                Some(Step::Record { kind, payload, .. }) => {
                    is_whole = kind == record::SYNCED;
                    let Some(found) = EventRecord::read(kind, payload, 0) else {
                        continue;
                    };
                    let is_ahead = self.next < found.end && found.end <= scan.segment.end;
                    if let Some(span) = damage.take().filter(|_| is_ahead) {
                        self.report_damage(span, found.end - 1, scan);
                    }
                    if is_ahead {
                        self.offer(&found, scan);
                        self.next = found.end;
                    }
                    self.pack_offset = Some((id, scanner.offset()));
                }
            }
        }
        Ok(())
    }

    fn offer(&self, found: &EventRecord, scan: &mut Scan) {
        if found.event.is_for(self.tag) {
            scan.events -= 1;
            scan.bytes = scan.bytes.saturating_sub(found.event.text.len());
            scan.gathered.push(&found.event, found.end, scan.take);
        }
    }

    /// Keeps a copy of the file's bytes at `span`, and skips to the address `until`.
    fn report_damage(&mut self, span: Range<u64>, until: u64, scan: &mut Scan) {
        scan.gathered.release(scan.take);
        if span.end - span.start >= MIN_EVENT_SIZE {
            set_aside(&*self.journal.storage, &scan.file, scan.segment.base, span);
            self.journal.measure_damaged();
        }
        self.report_loss(until, scan.segment.tally.times, scan.take);
    }

    /// Skips to the address `until`, and gives the sink a gap for what lay before it.
    fn report_loss(&mut self, until: u64, times: Option<(Timestamp, Timestamp)>, take: Take) {
        let start = self.next;
        let length = until.saturating_sub(start);
        self.next = start.max(until);
        // If the cursor is already past them, they were dropped for lack of room, which has its
        // own gap.
        let is_news = self.with_slot(|slot| slot.cursor.at < until);
        if is_news && length >= MIN_EVENT_SIZE {
            let mut gap = Gap {
                offset: Some(start),
                ..Gap::new(&self.name, "journal_damage", length)
            };
            (gap.from, gap.to) = times.unwrap_or((gap.from, gap.to));
            metrics::note_gap(&gap);
            take(Entry::gap(&gap, Id::random(), Some(until)));
        }
    }
}

/// One pass over a segment's file.
struct Scan<'a> {
    segment: &'a Segment,
    file: Arc<dyn File>,
    gathered: Gathered,
    /// How many more may be taken.
    events: usize,
    bytes: usize,
    take: Take<'a>,
}

impl Scan<'_> {
    fn has_room(&self) -> bool {
        self.events > 0 && self.bytes > 0
    }
}
