//! A quick way through a closed segment. If an anchor signed the hash of this very file, all its
//! records are signed, and hashing each of them would take several times as long to say the same.
//! Any other file is left to the [`super::Walk`], which can also say what is wrong with it.

use std::io::{self, BufRead, BufReader, Read};
use std::sync::atomic::{AtomicU64, Ordering};

use super::channel::{Channel, Segment};
use super::walk::{Block, Status};
use crate::archive::anchor::MAX_HASHED_FILE;
use crate::archive::hex::Hash;
use crate::archive::seal::read_lines;
use crate::term::meter::Meter;

/// A file is held in memory, so that what is read is what was hashed. This is the room that is left
/// for that.
static ROOM: AtomicU64 = AtomicU64::new(2 * MAX_HASHED_FILE);

struct Reservation(u64);

impl Reservation {
    fn take(bytes: u64) -> Option<Self> {
        let taken = ROOM.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |room| {
            room.checked_sub(bytes)
        });
        taken.ok().map(|_| Self(bytes))
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        ROOM.fetch_add(self.0, Ordering::Relaxed);
    }
}

pub struct SignedFile {
    input: Box<dyn BufRead + Send>,
    _reservation: Reservation,
}

impl SignedFile {
    pub fn open(channel: &Channel, segment: &Segment, meter: &Meter) -> Option<Self> {
        let signed_hash = segment.compressed_hash?;
        let size = segment.file.size;
        let is_repeat = channel.is_duplicate || segment.is_misplaced;
        if is_repeat || !segment.is_compressed || size > MAX_HASHED_FILE {
            return None;
        }
        let reservation = Reservation::take(size)?;
        let mut bytes = Vec::with_capacity(size as usize + 1);
        let file = meter.watch(segment.file.place.open().ok()?);
        file.take(size + 1).read_to_end(&mut bytes).ok()?;
        if Hash::of(&bytes) != signed_hash {
            return None;
        }
        let decoder = zstd::Decoder::with_buffer(io::Cursor::new(bytes)).ok()?;
        Some(Self {
            input: Box::new(BufReader::new(decoder)),
            _reservation: reservation,
        })
    }

    pub fn next_block(&mut self) -> io::Result<Option<Block>> {
        let lines = read_lines(&mut self.input)?;
        Ok((!lines.is_empty()).then(|| Block {
            records: memchr::memchr_iter(b'\n', &lines).count() as u64,
            lines,
            status: Status::Signed,
        }))
    }
}
