//! Lays a channel's files out against what the anchors say should be there. This finds missing
//! segments without reading a record, so even a search that skips most of them can tell.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read};
use std::ops::RangeInclusive;

use jiff::Timestamp;

use super::claims::Claims;
use super::objects::{check_unknown, check_versions};
use crate::archive::anchor::{Extent, TIME_RULES};
use crate::archive::findings::Findings;
use crate::archive::hex::Hash;
use crate::archive::layout::{parse_segment_name, parse_summary_name};
use crate::archive::place::{Entry, PREFETCH, Place};
use crate::archive::summary::{self, Summary};
use crate::util::files::with_ending;

/// The earliest and the latest time, both included.
pub type Span = (Timestamp, Timestamp);

pub struct Channel {
    pub name: String,
    pub place: Place,
    pub claims: Claims,
    /// In the order of their records.
    pub pieces: Vec<Piece>,
    /// The segments that retention removed.
    pub purged: Vec<Extent>,
    /// Set if this is a second copy of a chain, so that none of its records counts as sound.
    pub is_duplicate: bool,
}

pub enum Piece {
    Segment(Box<Segment>),
    /// Records that should be here, with their events' times if an anchor gave them.
    Missing(Option<Span>),
}

#[derive(Clone)]
pub struct Segment {
    pub first: u64,
    pub file: Entry,
    pub is_compressed: bool,
    /// Its other form. While a segment is being compressed, it is there in both.
    pub twin: Option<Entry>,
    /// What the anchor that closed it says.
    pub extent: Option<Extent>,
    /// The summary's file, and the hash that an anchor gives for it.
    pub summary: Option<(Place, Hash)>,
    /// The hash of a compressed file that an anchor says is exactly these records.
    pub compressed_hash: Option<Hash>,
    /// The segment that comes next: the number of its first record, and its file.
    pub next: Option<(u64, Place)>,
    /// Set if it starts within an earlier segment. Its records are then repeats at best.
    pub is_misplaced: bool,
}

/// Which of the signed records a copy of an archive must hold.
#[derive(Clone, Copy, PartialEq)]
pub enum Holds {
    All,
    /// A bucket that an older release filled.
    ClosedSegments,
    /// A bucket that was meant only for anchors.
    AnchorsOnly,
}

/// A channel's files, by the number of their first record.
#[derive(Default)]
pub struct Files {
    /// The plain form, if it is there, comes before the compressed one.
    segments: BTreeMap<u64, Vec<(bool, Entry)>>,
    summaries: BTreeMap<u64, Entry>,
}

impl Files {
    pub fn list(folder: &Place, findings: &mut Findings) -> io::Result<Self> {
        let mut files = Self::default();
        for entry in folder.list()? {
            if let Some((first, is_compressed)) = parse_segment_name(&entry.name) {
                let forms = files.segments.entry(first).or_default();
                forms.push((is_compressed, entry));
            } else if let Some(first) = parse_summary_name(&entry.name) {
                files.summaries.insert(first, entry);
            } else {
                check_unknown(&entry, findings);
            }
        }
        Ok(files)
    }

    pub fn has_segments(&self) -> bool {
        !self.segments.is_empty()
    }
}

impl Channel {
    pub fn new(
        name: String,
        place: Place,
        claims: Claims,
        files: Files,
        holds: Holds,
        findings: &mut Findings,
    ) -> Self {
        let mut channel = Self {
            name,
            place,
            claims,
            pieces: vec![],
            purged: vec![],
            is_duplicate: false,
        };
        let segments = channel.segments_from(files, findings);
        let last_file = segments.last().map(|last| last.file.place.clone());
        // Where a segment ends is not known here unless it was closed.
        let mut expected = Some(1);
        for mut segment in segments {
            let place = &segment.file.place;
            match expected {
                Some(next) if segment.first > next => {
                    let why = "before it, and no signed purge accounts for that";
                    channel.account_for(next..=segment.first - 1, place, why, holds, findings);
                }
                Some(next) if segment.first < next => {
                    let first = segment.first;
                    findings.fault(
                        place,
                        format!("it starts at record {first}, which came earlier"),
                    );
                    segment.is_misplaced = true;
                    channel.pieces.push(Piece::Segment(segment.into()));
                    continue;
                }
                _ => {}
            }
            expected = segment.extent.map(|extent| extent.last.saturating_add(1));
            channel.pieces.push(Piece::Segment(segment.into()));
        }
        if let (Some(next), Some(signed)) = (expected, channel.claims.heads.last()) {
            let place = last_file.unwrap_or_else(|| channel.place.clone());
            let last = signed.what.seq;
            let why = from_the_end(signed.anchor, last);
            channel.account_for(next..=last, &place, &why, holds, findings);
        }
        channel
    }

    fn segments_from(&self, mut files: Files, findings: &mut Findings) -> Vec<Segment> {
        let mut segments = Vec::<Segment>::new();
        for (first, mut forms) in files.segments {
            // We read the form that the anchors lead us to expect, so adding the other hides nothing.
            if self.claims.closed.contains_key(&first) {
                forms.reverse();
            }
            let mut forms = forms.into_iter();
            let Some((is_compressed, file)) = forms.next() else {
                continue;
            };
            let summary_file = files.summaries.remove(&first);
            let index = self.claims.indexes.get(&first);
            let summary_hash = index.and_then(|index| index.what.summary);
            // Once a purge is signed, a bucket's lifecycle rules may remove these as they like.
            if !self.claims.purged.contains_key(&first) {
                for entry in [&file].into_iter().chain(&summary_file) {
                    check_versions(entry, findings);
                }
                if summary_hash.is_some() && summary_file.is_none() {
                    findings.fault(&file.place, "its summary, which an anchor signed, is gone");
                }
            }
            if let Some(before) = segments.last_mut() {
                before.next = Some((first, file.place.clone()));
            }
            segments.push(Segment {
                first,
                file,
                is_compressed,
                twin: forms.next().map(|(_, twin)| twin),
                extent: self.claims.extent(first),
                summary: summary_file.map(|entry| entry.place).zip(summary_hash),
                compressed_hash: index.and_then(|index| index.what.compressed),
                next: None,
                is_misplaced: false,
            });
        }
        for (first, summary) in files.summaries {
            if !self.claims.closed.contains_key(&first) {
                findings.ignore(summary.place);
            }
        }
        segments
    }

    /// Sorts the `absent` records into those that were purged and those that are missing. `place`
    /// and `why` say where they should have been.
    fn account_for(
        &mut self,
        absent: RangeInclusive<u64>,
        place: &Place,
        why: &str,
        holds: Holds,
        findings: &mut Findings,
    ) {
        if absent.is_empty() {
            return;
        }
        let mut missing = Vec::new();
        let mut accounted_through = absent.start() - 1;
        for (first, purge) in self.claims.purged.range(absent.clone()) {
            missing.push(accounted_through.saturating_add(1)..=first - 1);
            accounted_through = purge.what.last;
            self.purged.push(purge.what);
        }
        missing.push(accounted_through.saturating_add(1)..=*absent.end());
        for records in missing.into_iter().filter(|records| !records.is_empty()) {
            let are = records_are(&records);
            let has_closed = self.claims.closed.contains_key(records.start());
            if holds == Holds::All || (holds == Holds::ClosedSegments && has_closed) {
                findings.fault(place, format!("{are} missing {why}"));
            } else {
                findings.could_not_check(format!(
                    "{}: {are} not in the bucket, because the sink did not copy every segment; \
                     name the archive itself, and give the bucket as `--anchors`",
                    self.place
                ));
            }
            self.pieces.push(Piece::Missing(self.times_of(records)));
        }
    }

    /// The times of these records' events, if they are exactly some closed segments.
    fn times_of(&self, records: RangeInclusive<u64>) -> Option<Span> {
        let mut span = (Timestamp::MAX, Timestamp::MIN);
        let mut next = *records.start();
        while records.contains(&next) {
            let extent = self.claims.extent(next)?;
            let (from, to) = times(&extent)?;
            span = (span.0.min(from), span.1.max(to));
            next = extent.last.checked_add(1)?;
        }
        Some(span)
    }

    pub fn segments(&self) -> impl DoubleEndedIterator<Item = &Segment> {
        self.pieces.iter().filter_map(Piece::segment)
    }

    /// The segments, for someone who reads them all, with their summaries.
    pub fn prefetching_segments(&self) -> impl Iterator<Item = &Segment> {
        self.pieces.chunks(PREFETCH).flat_map(|batch| {
            let segments = batch.iter().filter_map(Piece::segment);
            let summaries = segments.clone().filter_map(Segment::summary_place);
            Place::prefetch(segments.clone().map(|one| &one.file.place).chain(summaries));
            segments
        })
    }
}

impl Piece {
    pub fn segment(&self) -> Option<&Segment> {
        match self {
            Self::Segment(segment) => Some(segment),
            Self::Missing(_) => None,
        }
    }
}

impl Segment {
    pub fn summary_place(&self) -> Option<&Place> {
        self.summary.as_ref().map(|(place, _)| place)
    }

    /// The range of its events' times, if an anchor gave that by the rules that we read times by.
    pub fn span(&self) -> Option<Span> {
        times(self.extent.as_ref()?)
    }

    /// Opens the file, and returns whether it is compressed. A running sink may have compressed
    /// the segment since it was listed.
    pub fn open(&self) -> io::Result<(Box<dyn Read + Send>, bool)> {
        let place = &self.file.place;
        match (place.open(), place.path()) {
            (Err(error), Some(path))
                if error.kind() == ErrorKind::NotFound && !self.is_compressed =>
            {
                let compressed = Place::Local(with_ending(path, ".zst"));
                Ok((compressed.open().map_err(|_| error)?, true))
            }
            (file, _) => Ok((file?, self.is_compressed)),
        }
    }

    /// `None` if it has no summary, or one that cannot be used.
    pub fn read_summary(&self, findings: &mut Findings) -> Option<Summary> {
        let (place, hash) = self.summary.as_ref()?;
        let read = place.read(summary::MAX_SIZE);
        let file = read.inspect_err(|error| findings.failed(error)).ok()?;
        if Hash::of(&file) != *hash {
            findings.fault(place, "it is not the summary that an anchor signed");
            return None;
        }
        Summary::parse(&file)
    }
}

fn times(extent: &Extent) -> Option<Span> {
    (extent.time_rules == TIME_RULES).then_some((extent.from, extent.to))
}

pub fn from_the_end(anchor: u64, signed: u64) -> String {
    format!("from the end, though anchor {anchor} signed up to record {signed}")
}

/// Begins a sentence: "record 5 is" or "records 5 to 9 are".
pub fn records_are(records: &RangeInclusive<u64>) -> String {
    let (first, last) = (records.start(), records.end());
    if first == last {
        format!("record {last} is")
    } else {
        format!("records {first} to {last} are")
    }
}
