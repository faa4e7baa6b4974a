//! The newest commits, kept in memory so that a sink which keeps up reads nothing back from the
//! disk.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;

const MAX_BYTES: usize = 2 << 20;
const MAX_COMMITS: usize = 1024;

#[derive(Clone)]
pub struct Cached {
    /// This commit's addresses, widened to include the `SYNCED` and `SNAPSHOT` records next to it.
    pub covers: Range<u64>,
    /// The address of `records`.
    pub start: u64,
    pub records: Bytes,
}

#[derive(Default)]
pub struct Recent {
    commits: VecDeque<Cached>,
    bytes: usize,
}

impl Recent {
    pub fn add(&mut self, commit: Cached) {
        self.bytes += commit.records.len();
        self.commits.push_back(commit);
        self.forget(0);
    }

    /// Lets go of what every sink has passed, and of the oldest if there is too much.
    pub fn forget(&mut self, acked: u64) {
        while let Some(old) = self.commits.front() {
            let is_passed = old.start + old.records.len() as u64 <= acked;
            if !is_passed && self.bytes <= MAX_BYTES && self.commits.len() <= MAX_COMMITS {
                return;
            }
            self.bytes -= old.records.len();
            self.commits.pop_front();
        }
    }

    pub fn at(&self, address: u64) -> Option<Cached> {
        let index = self
            .commits
            .partition_point(|commit| commit.covers.end <= address);
        self.commits
            .get(index)
            .filter(|commit| commit.covers.contains(&address))
            .cloned()
    }
}
