//! Works out what a finished segment's anchor says about it.
//!
//! Two threads share the work, and see the same bytes. One finds the events' facts. The other
//! follows the hashes and compresses.

use std::io::{self, Write};
use std::path::Path;
use std::sync::mpsc::sync_channel;

use jiff::Timestamp;

use super::compress::Compressor;
use super::read_back::{self, Follower};
use crate::archive::anchor::Index;
use crate::archive::hex::Hash;
use crate::archive::layout;
use crate::archive::merkle::Subtrees;
use crate::archive::place::is_damage;
use crate::archive::seal::{Head, Sealed, lines_of};
use crate::archive::summary::{Lookup, SummaryBuilder, Term, Waypoints};
use crate::archive::{event_time, restore_source_time};
use crate::event::Doc;
use crate::event::facts::{Fact, Facts};
use crate::util::files::{Access, Unfinished, with_path};

/// Late in the year 9999. It stands in for a time that is not known.
pub const LAST_TIME: Timestamp = Timestamp::constant(253_400_000_000, 0);
/// A smaller segment is as quickly read as its summary would be.
const MIN_BYTES_FOR_SUMMARY: usize = 32 << 10;
const BLOCKS_AHEAD: usize = 4;

/// What a segment holds.
pub struct Contents {
    first: u64,
    last: u64,
    /// The number of the first record in the channel's tree.
    tree: u64,
    subtrees: Subtrees,
    /// The earliest and the latest of its events' times.
    pub times: (Timestamp, Timestamp),
    summary: SummaryBuilder,
    bytes: usize,
    /// What the compressor made, if there was one.
    pub compressed: Option<Unfinished>,
    compressed_hash: Option<Hash>,
}

/// The other thread's part.
struct Hashing {
    follower: Follower,
    subtrees: Subtrees,
    waypoints: Waypoints,
    compressor: Option<Compressor>,
}

impl Hashing {
    fn run(mut self, blocks: impl IntoIterator<Item = Vec<u8>>) -> io::Result<Self> {
        for block in blocks {
            self.follower.follow(&block, |line, head| {
                self.subtrees.push_leaf(&head.hash);
                self.waypoints.note_record(line.len(), head);
            });
            if let Some(compressor) = &mut self.compressor {
                compressor.add(&block)?;
            }
        }
        Ok(self)
    }
}

impl Contents {
    /// `None` if the segment is not as we wrote it.
    pub fn read(
        folder: &Path,
        start: Head,
        end: Head,
        tree: u64,
        compressor: Option<Compressor>,
    ) -> io::Result<Option<Self>> {
        let first = start.seq + 1;
        let mut contents = Self {
            first,
            last: end.seq,
            tree,
            subtrees: Subtrees::default(),
            times: (Timestamp::MAX, Timestamp::MIN),
            summary: SummaryBuilder::default(),
            bytes: 0,
            compressed: None,
            compressed_hash: None,
        };
        let hashing = Hashing {
            follower: Follower::new(start, end),
            subtrees: Subtrees::at(first.saturating_sub(tree)),
            waypoints: Waypoints::default(),
            compressor,
        };
        let (sender, blocks) = sync_channel(BLOCKS_AHEAD);
        let thread =
            crate::util::spawn("hashing", move || hashing.run(blocks)).map_err(io::Error::other)?;
        let read = read_back::blocks(folder, start, end, |block| {
            lines_of(&block).for_each(|line| contents.add(line));
            // If the other thread has failed, joining it says why.
            let _ = sender.send(block);
        });
        drop(sender);
        let hashed = thread
            .join()
            .map_err(|_| io::Error::other("a thread has died"))?;
        let hashed = match hashed {
            // zstd refuses more bytes than it was told of, and only a changed file has those.
            Err(error) if is_damage(&error) => return Ok(None),
            other => other.map_err(with_path(folder))?,
        };
        let Some(whole) = read?.filter(|_| hashed.follower.has_arrived()) else {
            return Ok(None);
        };
        contents.subtrees = hashed.subtrees;
        contents.summary.waypoints = hashed.waypoints;
        let finished = hashed.compressor.map(Compressor::finish).transpose();
        let (compressed, hash) = finished.map_err(with_path(folder))?.unzip();
        contents.compressed = compressed;
        contents.compressed_hash = hash.or(whole.compressed);
        Ok(Some(contents))
    }

    fn add(&mut self, line: &[u8]) {
        self.bytes += line.len();
        if let Some(id) = Sealed::parse(line).and_then(Sealed::id) {
            self.summary.add(Term::new(Lookup::Id, id));
        }
        let time = Doc::parse(line).ok().and_then(|mut record| {
            restore_source_time(&mut record);
            let facts = Facts::without_overrides(record.root());
            self.add_facts(&facts);
            event_time(&facts)
        });
        self.times.0 = self.times.0.min(time.unwrap_or(Timestamp::UNIX_EPOCH));
        self.times.1 = self.times.1.max(time.unwrap_or(LAST_TIME));
    }

    fn add_facts(&mut self, facts: &Facts) {
        for name in facts.actor_aliases() {
            self.summary.add(Term::new(Lookup::Actor, &name));
        }
        for (fact, lookup) in [
            (Fact::Tenant, Lookup::Tenant),
            (Fact::RequestId, Lookup::RequestId),
        ] {
            if let Some(value) = facts.get(fact) {
                self.summary.add(Term::new(lookup, &value));
            }
        }
    }

    /// Writes the summary's file into the channel's folder, and returns the index to sign.
    pub fn store(self, channel: &str, folder: &Path, access: Access) -> io::Result<Index> {
        let mut summary = None;
        if self.bytes >= MIN_BYTES_FOR_SUMMARY {
            let file = self.summary.finish();
            let path = folder.join(layout::summary_name(self.first));
            let written = access.write_whole(&path, |out| out.write_all(&file));
            written.map_err(with_path(&path))?;
            summary = Some(Hash::of(&file));
        }
        Ok(Index {
            channel: channel.to_owned(),
            first: self.first,
            last: self.last,
            tree: self.tree,
            subtrees: self.subtrees.hashes(),
            summary,
            compressed: self.compressed_hash.filter(|_| summary.is_some()),
        })
    }
}
