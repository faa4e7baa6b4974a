//! Evicts a large, uncached backlog from the page cache as we read it. It would otherwise fill the
//! cache, at our container's expense, and on a virtual machine fresh pages cost several times more
//! than reading into them does.

use std::fs::File;
use std::io::IoSliceMut;
use std::num::NonZeroU64;

use rustix::fs::{Advice, fadvise};
use rustix::io::{Errno, ReadWriteFlags, preadv2};

/// How far ahead to test the page cache. This is beyond the kernel's read-ahead, so our own reads
/// do not affect the test. Near the end of a file the test finds nothing, and nothing is evicted.
const AHEAD: u64 = 32 << 20;
const STEP: u64 = 2 << 20;

#[derive(Default)]
pub(super) struct Footprint {
    /// The offset at which to look again.
    due: u64,
    /// Where we began to read what was not cached, and how far that goes at least.
    cold: Option<(u64, u64)>,
}

impl Footprint {
    pub fn note_read(&mut self, file: &File, offset: u64) {
        if offset < self.due {
            return;
        }
        if let Some((from, _)) = self.cold.filter(|(from, _)| offset > *from) {
            let _ = fadvise(file, from, NonZeroU64::new(offset - from), Advice::DontNeed);
        }
        self.cold = self.cold.filter(|(_, to)| offset < *to).or_else(|| {
            let probe = preadv2(
                file,
                &mut [IoSliceMut::new(&mut [0])],
                offset + AHEAD,
                ReadWriteFlags::NOWAIT,
            );
            (probe == Err(Errno::AGAIN)).then_some((offset, file.metadata().ok()?.len()))
        });
        self.due = offset + if self.cold.is_some() { STEP } else { AHEAD };
    }
}
