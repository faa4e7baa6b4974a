//! Checks one channel's records against each other, and against what the anchors say of them.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;

use serde::Serialize;

use crate::archive::corruption_error;
use crate::archive::layout::{self, Segment};
use crate::archive::seal::{Found, Head};
use crate::term::meter::Meter;

/// What the anchors state about one channel.
#[derive(Default)]
pub struct Claims {
    /// Each signed head, with the number of the first anchor that signed it.
    signed: Vec<(Head, u64)>,
    /// The last record of each segment that was purged.
    pub purges: Vec<Head>,
    /// Maps the number of each closed segment's first record to that of its last.
    pub closed: BTreeMap<u64, u64>,
}

impl Claims {
    pub fn add_signed_head(&mut self, head: Head, anchor: u64) {
        if self.signed.last().is_none_or(|(last, _)| *last != head) {
            self.signed.push((head, anchor));
        }
    }
}

#[derive(Serialize)]
pub struct Channel {
    /// The number of records that are present, not counting the `purged` ones.
    pub records: u64,
    pub purged: u64,
    /// The number of records at the end that no anchor covers yet.
    pub unsigned: u64,
    /// A line is being written, or was when the sink was killed.
    pub unfinished_line: bool,
}

#[derive(Clone)]
struct ChainWalk<'a> {
    head: Head,
    /// The signed heads that the walk has not reached yet, each with its anchor's number.
    signed: &'a [(Head, u64)],
    /// The number of the last record that matched a signed head.
    proved: u64,
    unfinished_line: bool,
}

pub fn check(
    folder: &Path,
    segments: &[Segment],
    claims: &Claims,
    meter: &Meter,
) -> io::Result<Channel> {
    // Start from the last purge before the first segment on disk. Later purges do not count,
    // because a purged segment may not have been deleted yet, or may have been restored.
    let is_before = |purge: &&Head| segments.first().is_none_or(|first| purge.seq < first.first);
    let start = claims
        .purges
        .iter()
        .rfind(is_before)
        .copied()
        .unwrap_or_default();
    let purged_heads = claims
        .signed
        .partition_point(|(head, _)| head.seq <= start.seq);
    let signed = &claims.signed[purged_heads..];
    let mut walk = ChainWalk {
        head: start,
        signed,
        proved: start.seq,
        unfinished_line: false,
    };
    let mut rest = segments
        .chunk_by(|one, other| one.first == other.first)
        .peekable();
    while let Some(copies) = rest.next() {
        let before = walk.clone();
        walk.read(&copies[0], rest.peek().is_none(), meter)?;
        // Readers skip a closed segment by its signed times, so a record that was moved into one
        // could be hidden.
        if let Some(last) = claims.closed.get(&copies[0].first)
            && *last < walk.head.seq
        {
            return Err(corruption_error(
                copies[0].path.display(),
                format!("it was closed at record {last}, and now has more"),
            ));
        }
        if let [_, compressed] = copies {
            let mut again = before;
            again.read(compressed, false, meter)?;
            if again.head != walk.head {
                return Err(corruption_error(
                    copies[0].path.display(),
                    "it differs from its compressed copy",
                ));
            }
        }
    }
    if let Some((head, anchor)) = walk.signed.last() {
        let place = segments.last().map_or(folder, |last| &last.path);
        let missing = format!(
            "{} missing from the end, though anchor {anchor} signed",
            records_are(walk.head.seq, head.seq)
        );
        return Err(corruption_error(
            place.display(),
            format!("{missing} up to record {}", head.seq),
        ));
    }
    let ChainWalk {
        head,
        proved,
        unfinished_line,
        ..
    } = walk;
    Ok(Channel {
        records: head.seq - start.seq,
        purged: start.seq,
        unsigned: head.seq - proved,
        unfinished_line,
    })
}

/// Begins a sentence about the records after `after`, up to `last`: "record 5 is" or "records 5 to
/// 9 are".
fn records_are(after: u64, last: u64) -> String {
    let first = after.saturating_add(1);
    if first == last {
        format!("record {last} is")
    } else {
        format!("records {first} to {last} are")
    }
}

impl ChainWalk<'_> {
    fn read(&mut self, segment: &Segment, is_last: bool, meter: &Meter) -> io::Result<()> {
        let path = segment.path.display();
        if segment.first <= self.head.seq {
            return Err(corruption_error(
                path,
                format!("it starts at record {}, which came earlier", segment.first),
            ));
        }
        if segment.first - 1 > self.head.seq {
            let missing = records_are(self.head.seq, segment.first - 1);
            return Err(corruption_error(
                path,
                format!("{missing} missing before it, and no signed purge accounts for that"),
            ));
        }
        let (file, is_compressed) = segment.open()?;
        let mut lines = layout::lines(meter.watch(file), is_compressed)?;
        loop {
            let next = self.head.seq.saturating_add(1);
            let why = match self.head.follow(&mut lines) {
                Ok(Found::Next(_)) => match self.check_signed_heads() {
                    Ok(()) => continue,
                    Err(why) => why,
                },
                Ok(Found::End) => return Ok(()),
                Ok(Found::Unfinished) if is_last && !is_compressed && self.signed.is_empty() => {
                    self.unfinished_line = true;
                    return Ok(());
                }
                Ok(Found::Unfinished) => format!("record {next} is cut short"),
                Ok(Found::Unsealed) => {
                    format!("record {next} should come here, but this line has no whole seal")
                }
                Ok(Found::OutOfSequence(seq)) => {
                    format!(
                        "record {next} should come here, not {seq}, so records were removed, added or moved"
                    )
                }
                Ok(Found::Altered) => {
                    format!("record {next} does not fit its hash, so it was changed")
                }
                Err(error) => format!("record {next} cannot be read: {error}"),
            };
            return Err(corruption_error(
                format_args!("{path}:{}", next - segment.first + 1),
                why,
            ));
        }
    }

    fn check_signed_heads(&mut self) -> Result<(), String> {
        while let Some(((claim, anchor), rest)) = self.signed.split_first()
            && claim.seq <= self.head.seq
        {
            if *claim != self.head {
                let records = records_are(self.proved.min(self.head.seq - 1), self.head.seq);
                return Err(format!(
                    "{records} not what anchor {anchor} signed: hashes were recomputed after a change"
                ));
            }
            self.signed = rest;
            self.proved = self.head.seq;
        }
        Ok(())
    }
}
