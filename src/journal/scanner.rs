//! Reads the records of one file in order, and finds its way past damage.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::record::{self, HEADER, MAGIC};
use super::storage::File;

const READ_AHEAD: usize = 96 << 10;
const BLOCK_SIZE: u64 = 4096;
const TRIES_FOR_A_BLOCK: usize = 3;

pub enum Step<'a> {
    Record {
        kind: u8,
        payload: &'a [u8],
        end: u64,
    },
    Damage(Range<u64>),
}

pub struct Scanner {
    file: Arc<dyn File>,
    offset: u64,
    /// The first `filled` bytes are the file's from `buffer_start`.
    buffer: Vec<u8>,
    filled: usize,
    buffer_start: u64,
    salvages: bool,
    has_skipped_blocks: bool,
}

impl Scanner {
    pub fn new(file: Arc<dyn File>) -> Self {
        Self {
            file,
            offset: 0,
            buffer: Vec::new(),
            filled: 0,
            buffer_start: 0,
            salvages: false,
            has_skipped_blocks: false,
        }
    }

    /// A scanner that takes each block which the disk will not give back for zeros, and so for
    /// damage.
    pub fn salvaging(file: Arc<dyn File>) -> Self {
        Self {
            salvages: true,
            ..Self::new(file)
        }
    }

    pub fn has_skipped_blocks(&self) -> bool {
        self.has_skipped_blocks
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    pub fn skip_to(&mut self, offset: u64) {
        self.offset = offset;
    }

    /// The next step before `limit`. Nothing beyond `limit` is looked at, since it may not be
    /// written yet.
    pub fn next(&mut self, limit: u64) -> io::Result<Option<Step<'_>>> {
        let start = self.offset;
        if start >= limit {
            return Ok(None);
        }
        let Some((kind, length)) = self.record_at(start, limit)? else {
            self.offset = self.next_record(start + 1, limit)?;
            return Ok(Some(Step::Damage(start..self.offset)));
        };
        self.offset += length as u64;
        let end = self.offset;
        Ok(Some(Step::Record {
            kind,
            payload: &self.bytes(start, length, limit)?[HEADER..],
            end,
        }))
    }

    fn record_at(&mut self, at: u64, limit: u64) -> io::Result<Option<(u8, usize)>> {
        let claimed = record::header(self.bytes(at, HEADER, limit)?)
            .filter(|(_, length)| at + *length as u64 <= limit);
        let Some((kind, length)) = claimed else {
            return Ok(None);
        };
        let record = self.bytes(at, length, limit)?;
        Ok((record.len() == length && record::check(record).is_some()).then_some((kind, length)))
    }

    fn next_record(&mut self, mut at: u64, limit: u64) -> io::Result<u64> {
        while at < limit {
            let bytes = self.bytes(at, 4096, limit)?;
            match memchr::memchr(MAGIC[0], bytes) {
                None if bytes.is_empty() => break,
                None => at += bytes.len() as u64,
                Some(distance) if self.record_at(at + distance as u64, limit)?.is_some() => {
                    return Ok(at + distance as u64);
                }
                Some(distance) => at += distance as u64 + 1,
            }
        }
        Ok(limit)
    }

    /// Reads from `offset` to the end of its block, or fills that much of the buffer with zeros.
    fn salvage_block(&mut self, offset: u64, wanted: usize) -> usize {
        let rest_of_block = (BLOCK_SIZE - offset % BLOCK_SIZE) as usize;
        let room = &mut self.buffer[self.filled..wanted.min(self.filled + rest_of_block)];
        for _ in 0..TRIES_FOR_A_BLOCK {
            if let Ok(read) = self.file.read_at(offset, room) {
                return read;
            }
        }
        self.has_skipped_blocks = true;
        room.fill(0);
        room.len()
    }

    /// Up to `length` bytes from `at`; fewer only at `limit` or the end of the file.
    pub fn bytes(&mut self, at: u64, length: usize, limit: u64) -> io::Result<&[u8]> {
        let available = usize::try_from(limit.saturating_sub(at)).unwrap_or(usize::MAX);
        let length = length.min(available);
        if at < self.buffer_start || at + length as u64 > self.buffer_start + self.filled as u64 {
            let wanted = length.max(READ_AHEAD).min(available);
            if self.buffer.len() < wanted || self.buffer.len() > wanted.max(READ_AHEAD) {
                self.buffer = vec![0; wanted];
            }
            self.buffer_start = at;
            self.filled = 0;
            while self.filled < wanted {
                let offset = at + self.filled as u64;
                let room = &mut self.buffer[self.filled..wanted];
                let read = match self.file.read_at(offset, room) {
                    Err(_) if self.salvages => self.salvage_block(offset, wanted),
                    read => read?,
                };
                if read == 0 {
                    break;
                }
                self.filled += read;
            }
        }
        let from = (at - self.buffer_start) as usize;
        Ok(&self.buffer[from..self.filled.min(from + length)])
    }
}
