//! Reads a channel of an archive. Each record is one event, and is marked unless it is signed.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::mpsc::sync_channel;

use memchr::memchr;

use super::query::Query;
use super::{Item, Trail, Unverified};
use crate::archive::read::{Block, Channel, Scan, Scanned, Status};
use crate::archive::seal::lines_of;
use crate::event::Doc;
use crate::source::Rules;
use crate::term::meter::Meter;
use crate::util::{lock, spawn};

/// With up to this many series, each one's hashes are checked on a thread of its own.
const MAX_SERIES_WITH_THREADS: usize = 8;
const BLOCKS_AHEAD: usize = 2;
/// Lines are parsed this many bytes at a time, so that their events stay in the CPU's cache.
const CHUNK_SIZE: usize = 32 << 10;

pub struct SealedRecords<'a> {
    trail: &'a Trail,
    channel: Option<Arc<str>>,
    scan: Box<dyn Iterator<Item = Scanned> + 'a>,
    /// The block that is being parsed, and how far that has got.
    block: Option<(Block, usize)>,
}

impl<'a> SealedRecords<'a> {
    pub fn open(
        trail: &'a Trail,
        channel: &'a Arc<Channel>,
        pieces: Range<usize>,
        query: &Query,
        meter: &'a Meter,
    ) -> io::Result<Self> {
        let wanted = query.wanted();
        let scan: Box<dyn Iterator<Item = Scanned>> =
            if trail.series.len() > MAX_SERIES_WITH_THREADS {
                Box::new(Scan::new(channel, pieces, wanted, meter))
            } else {
                let (sender, receiver) = sync_channel(BLOCKS_AHEAD);
                let (channel, meter) = (channel.clone(), meter.clone());
                let scan = move || {
                    Scan::new(&channel, pieces, wanted, &meter)
                        .try_for_each(|one| sender.send(one).ok())
                };
                spawn("scan", scan).map_err(io::Error::other)?;
                Box::new(receiver.into_iter())
            };
        Ok(Self {
            trail,
            channel: Some(channel.name.as_str().into()),
            scan,
            block: None,
        })
    }

    /// What matches in the next few records. `None` after the last.
    pub fn read(&mut self, query: &Query, rules: &Rules) -> Option<Vec<Item>> {
        if let Some((block, start)) = self.block.take() {
            let lines = &block.lines;
            let least = lines.len().min(start + CHUNK_SIZE);
            let end =
                memchr(b'\n', &lines[least..]).map_or(lines.len(), |newline| least + newline + 1);
            let found = self.select(&lines[start..end], block.status, query, rules);
            self.block = (end < lines.len()).then_some((block, end));
            return Some(found);
        }
        match self.scan.next()? {
            Scanned::Block(block) => self.block = Some((block, 0)),
            Scanned::Hole(span) => return Some(vec![Item::Hole(span)]),
            Scanned::Findings(findings) => lock(&self.trail.read_so_far).findings.extend(findings),
            Scanned::Unreadable => lock(&self.trail.read_so_far).is_incomplete = true,
        }
        Some(vec![])
    }

    fn select(&self, lines: &[u8], status: Status, query: &Query, rules: &Rules) -> Vec<Item> {
        let mark = match status {
            Status::Signed => None,
            Status::Unsigned => Some(Unverified::Unsigned),
            Status::Broken => Some(Unverified::Broken),
        };
        let mut found = Vec::new();
        if !rules.may_hold_event(lines) {
            return found;
        }
        for line in lines_of(lines).filter(|line| rules.may_hold_event(line)) {
            match Doc::parse(line)
                .ok()
                .filter(|doc| doc.text().starts_with('{'))
            {
                Some(doc) => found.extend(query.select(doc, &self.channel, mark)),
                None => found.push(Item::Unreadable),
            }
        }
        found
    }
}
