//! Reads a segment that we wrote. The file is believed only if its records lead from one head that
//! we trust to another.

use std::io::{self, BufRead, ErrorKind, Read};
use std::path::Path;

use crate::archive::ahead::decompressed;
use crate::archive::anchor::MAX_HASHED_FILE;
use crate::archive::hex::Hash;
use crate::archive::layout::{self, Segment};
use crate::archive::place::is_damage;
use crate::archive::seal::{Head, lines_of, read_lines};
use crate::util::files::with_path;

/// What is known of a file that had as many lines as it should.
pub struct Whole {
    /// Its hash, if it is compressed and has nothing after those lines.
    pub compressed: Option<Hash>,
}

/// Visits, a block at a time, the lines that should be the records from `start` to `end`. `None`
/// if the file is gone, damaged or short.
pub fn blocks(
    folder: &Path,
    start: Head,
    end: Head,
    visit: impl FnMut(Vec<u8>),
) -> io::Result<Option<Whole>> {
    let first = start.seq + 1;
    let forms = [
        Segment::plain(folder, first),
        Segment::compressed(folder, first),
    ];
    let Some(segment) = forms.iter().find(|form| form.path.exists()) else {
        return Ok((start == end).then_some(Whole { compressed: None }));
    };
    match read(segment, end.seq.saturating_sub(start.seq), visit) {
        Err(error) if is_damage(&error) || error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map_err(with_path(&segment.path)),
    }
}

fn read(
    segment: &Segment,
    mut lines_left: u64,
    mut visit: impl FnMut(Vec<u8>),
) -> io::Result<Option<Whole>> {
    let (mut input, mut compressed) = open(segment)?;
    while lines_left > 0 {
        let mut block = read_lines(&mut input)?;
        let mut length = 0;
        for line in lines_of(&block).take(usize::try_from(lines_left).unwrap_or(usize::MAX)) {
            length += line.len();
            lines_left -= 1;
        }
        if length < block.len() {
            compressed = None;
        }
        if lines_left > 0 && (length == 0 || length < block.len()) {
            return Ok(None);
        }
        block.truncate(length);
        visit(block);
    }
    let has_no_more = input.fill_buf().is_ok_and(<[u8]>::is_empty);
    Ok(Some(Whole {
        compressed: compressed.filter(|_| has_no_more),
    }))
}

/// A compressed file is read from memory, so that its hash is of the very bytes that were checked.
fn open(segment: &Segment) -> io::Result<(Box<dyn BufRead + Send>, Option<Hash>)> {
    let file = layout::open_file(&segment.path)?;
    let size = file.metadata()?.len();
    if !segment.is_compressed || size > MAX_HASHED_FILE {
        return Ok((decompressed(file, size, segment.is_compressed)?, None));
    }
    let mut bytes = Vec::with_capacity(size as usize);
    file.take(size).read_to_end(&mut bytes)?;
    let hash = Hash::of(&bytes);
    Ok((
        decompressed(io::Cursor::new(bytes), size, true)?,
        Some(hash),
    ))
}

/// Follows the chain through the blocks.
pub struct Follower {
    /// `None` once a line did not fit.
    head: Option<Head>,
    end: Head,
}

impl Follower {
    pub fn new(start: Head, end: Head) -> Self {
        Self {
            head: Some(start),
            end,
        }
    }

    pub fn follow(&mut self, block: &[u8], mut visit: impl FnMut(&[u8], Head)) {
        for line in lines_of(block) {
            self.head = self
                .head
                .and_then(|mut head| head.follow(line).then_some(head));
            let Some(head) = self.head else { return };
            visit(line, head);
        }
    }

    pub fn has_arrived(&self) -> bool {
        self.head == Some(self.end)
    }
}
