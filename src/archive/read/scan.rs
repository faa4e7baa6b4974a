//! Reads the segments of a channel that may hold what a question asks for.

use std::ops::Range;

use jiff::Timestamp;

use super::channel::{Channel, Piece, Segment, Span};
use super::signed_file::SignedFile;
use super::walk::{Block, Status, Walk};
use crate::archive::findings::Findings;
use crate::archive::place::{PREFETCH, Place};
use crate::archive::seal::Head;
use crate::archive::summary::{Summary, Term};
use crate::term::meter::Meter;

/// What rules a closed segment out.
#[derive(Clone, Default)]
pub struct Wanted {
    pub since: Option<Timestamp>,
    /// The exclusive end of the times.
    pub until: Option<Timestamp>,
    /// An event must have at least one term from each list.
    pub terms: Vec<Vec<Term>>,
}

impl Wanted {
    pub fn has_times_of(&self, segment: &Segment) -> bool {
        segment.span().is_none_or(|(from, to)| {
            self.since.is_none_or(|since| to >= since)
                && self.until.is_none_or(|until| from < until)
        })
    }

    pub fn may_be_in(&self, summary: Option<&Summary>) -> bool {
        let may_hold = |term: &Term| summary.is_none_or(|summary| summary.may_hold(*term));
        self.terms.iter().all(|terms| terms.iter().any(may_hold))
    }
}

pub enum Scanned {
    Block(Block),
    /// Records are missing or broken here. An anchor may have given their events' times.
    Hole(Option<Span>),
    Findings(Findings),
    /// A file could not be read to its end.
    Unreadable,
}

/// Goes through some of a channel's pieces.
pub struct Scan<'a> {
    channel: &'a Channel,
    wanted: Wanted,
    meter: &'a Meter,
    pieces: Range<usize>,
    /// The pieces before this index have been prefetched.
    prefetched: usize,
    /// The segment that is being read is one of these two.
    walk: Option<(Walk<'a>, &'a Segment)>,
    signed_file: Option<(SignedFile, &'a Segment)>,
    /// The head at which the last segment ended.
    head: Option<Head>,
    /// What to return next, last first.
    queued: Vec<Scanned>,
}

impl<'a> Scan<'a> {
    pub fn new(
        channel: &'a Channel,
        pieces: Range<usize>,
        wanted: Wanted,
        meter: &'a Meter,
    ) -> Self {
        Self {
            channel,
            wanted,
            meter,
            prefetched: pieces.start,
            pieces,
            walk: None,
            signed_file: None,
            head: None,
            queued: vec![],
        }
    }

    fn begin(&mut self, segment: &'a Segment) {
        if !self.wanted.has_times_of(segment) {
            return self.meter.skip(segment.file.size);
        }
        let mut findings = Findings::default();
        let summary = segment.read_summary(&mut findings);
        if !findings.is_sound() {
            self.queued.push(Scanned::Findings(findings));
        }
        if !self.wanted.may_be_in(summary.as_ref()) {
            return self.meter.skip(segment.file.size);
        }
        if let Some(file) = SignedFile::open(self.channel, segment, self.meter) {
            self.signed_file = Some((file, segment));
            return;
        }
        let mut walk = Walk::new(self.channel, segment, self.head, self.meter).keeping_lines();
        if let Some(summary) = summary {
            walk.add_waypoints(&summary.waypoints);
        }
        self.walk = Some((walk, segment));
    }

    fn read_on(&mut self, mut file: SignedFile, segment: &'a Segment) {
        match file.next_block() {
            Ok(Some(block)) => {
                self.queued.push(Scanned::Block(block));
                self.signed_file = Some((file, segment));
            }
            Ok(None) => {}
            Err(error) => {
                let mut findings = Findings::default();
                findings.failed(&segment.file.place.named(error));
                let hole = Scanned::Hole(segment.span());
                self.queued
                    .extend([hole, Scanned::Unreadable, Scanned::Findings(findings)]);
            }
        }
    }

    fn end(&mut self, walk: Walk, segment: &Segment) {
        let outcome = walk.finish();
        self.head = outcome.head;
        if outcome.is_flawed {
            self.queued.push(Scanned::Hole(segment.span()));
        }
        if outcome.is_unreadable {
            self.queued.push(Scanned::Unreadable);
        }
        self.queued.push(Scanned::Findings(outcome.findings));
    }

    /// A bucket holds a small segment for each anchor interval, and getting them one by one is slow.
    fn prefetch(&mut self, from: usize) {
        self.prefetched = self.pieces.end.min(from + PREFETCH);
        let mut places: Vec<&Place> = Vec::new();
        for piece in &self.channel.pieces[from..self.prefetched] {
            if let Piece::Segment(segment) = piece
                && self.wanted.has_times_of(segment)
            {
                places.extend(segment.summary_place());
                if segment.summary.is_none() || self.wanted.terms.is_empty() {
                    places.push(&segment.file.place);
                }
            }
        }
        Place::prefetch(places);
    }
}

impl Iterator for Scan<'_> {
    type Item = Scanned;

    fn next(&mut self) -> Option<Scanned> {
        loop {
            if let Some(scanned) = self.queued.pop() {
                return Some(scanned);
            }
            if let Some((file, segment)) = self.signed_file.take() {
                self.read_on(file, segment);
                continue;
            }
            if let Some((walk, segment)) = &mut self.walk
                && let Some(block) = walk.next_block(&mut |_, _| {})
            {
                // The reader may stop at this block, and must then know what was wrong with it.
                let hole = (block.status == Status::Broken).then(|| Scanned::Hole(segment.span()));
                self.queued.push(Scanned::Block(block));
                self.queued.extend(hole);
                self.queued
                    .extend(walk.new_findings().map(Scanned::Findings));
                continue;
            }
            if let Some((walk, segment)) = self.walk.take() {
                self.end(walk, segment);
                continue;
            }
            let index = self.pieces.next()?;
            if index >= self.prefetched {
                self.prefetch(index);
            }
            match &self.channel.pieces[index] {
                Piece::Missing(span) => return Some(Scanned::Hole(*span)),
                Piece::Segment(segment) => self.begin(segment),
            }
        }
    }
}
