//! Reads a finished segment back, and works out what its anchor says about it.
//!
//! The file is believed only if its records lead from one head that we trust to another.

use std::io::{self, ErrorKind, Read, Write};
use std::path::Path;

use jiff::Timestamp;

use crate::archive::ahead::decompressed;
use crate::archive::anchor::Index;
use crate::archive::hex::Hash;
use crate::archive::layout::{self, Segment};
use crate::archive::merkle::Subtrees;
use crate::archive::place::is_damage;
use crate::archive::seal::{Head, Sealed, read_line};
use crate::archive::summary::{Lookup, SummaryBuilder, Term};
use crate::archive::{event_time, restore_source_time};
use crate::event::Doc;
use crate::event::facts::{Fact, Facts};
use crate::util::files::{Access, with_path};

/// Late in the year 9999. It stands in for a time that is not known.
pub const LAST_TIME: Timestamp = Timestamp::constant(253_400_000_000, 0);
/// A smaller segment is as quickly read as its summary would be.
const MIN_BYTES_FOR_SUMMARY: usize = 32 << 10;

/// Visits the records of the segment that goes from `start` to `end`. Returns false if the file is
/// gone, or does not hold exactly those.
pub fn read_back(
    folder: &Path,
    start: Head,
    end: Head,
    visit: impl FnMut(&[u8], Head),
) -> io::Result<bool> {
    let first = start.seq + 1;
    let forms = [
        Segment::plain(folder, first),
        Segment::compressed(folder, first),
    ];
    let Some(segment) = forms.iter().find(|form| form.path.exists()) else {
        return Ok(start == end);
    };
    let followed = layout::open_file(&segment.path).and_then(|file| {
        let size = file.metadata()?.len();
        follow(file, size, segment.is_compressed, start, end, visit)
    });
    match followed {
        Err(error) if is_damage(&error) || error.kind() == ErrorKind::NotFound => Ok(false),
        other => other.map_err(with_path(&segment.path)),
    }
}

fn follow(
    file: impl Read + Send + 'static,
    size: u64,
    is_compressed: bool,
    mut head: Head,
    end: Head,
    mut visit: impl FnMut(&[u8], Head),
) -> io::Result<bool> {
    let mut input = decompressed(file, size, is_compressed)?;
    let mut line = Vec::new();
    while head.seq < end.seq {
        line.clear();
        read_line(&mut input, &mut line)?;
        if !head.follow(&line) {
            return Ok(false);
        }
        visit(&line, head);
    }
    Ok(head == end)
}

/// What a segment holds, gathered record by record.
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
}

impl Contents {
    /// `None` if the segment is not as we wrote it.
    pub fn read(folder: &Path, start: Head, end: Head, tree: u64) -> io::Result<Option<Self>> {
        let first = start.seq + 1;
        let mut contents = Self {
            first,
            last: end.seq,
            tree,
            subtrees: Subtrees::at(first.saturating_sub(tree)),
            times: (Timestamp::MAX, Timestamp::MIN),
            summary: SummaryBuilder::default(),
            bytes: 0,
        };
        let is_intact = read_back(folder, start, end, |line, head| contents.add(line, head))?;
        Ok(is_intact.then_some(contents))
    }

    fn add(&mut self, line: &[u8], head: Head) {
        self.bytes += line.len();
        self.subtrees.push_leaf(&head.hash);
        self.summary.waypoints.note_record(line.len(), head);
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
        })
    }
}
