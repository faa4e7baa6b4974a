//! What the anchors state about one channel.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use jiff::Timestamp;

use crate::archive::anchor::{Extent, Index};
use crate::archive::hex::Hash;
use crate::archive::seal::Head;

/// A statement, and the number of the anchor that made it.
#[derive(Clone, Copy)]
pub struct Claim<T> {
    pub what: T,
    pub anchor: u64,
}

#[derive(Clone, Copy)]
pub struct Closed {
    pub extent: Extent,
    pub time: Timestamp,
    /// How long the policy of that time kept it. It is `Duration::MAX` if that was for ever, and
    /// `None` if no policy had been signed.
    pub period: Option<Duration>,
}

/// What a checkpoint says.
#[derive(Clone, Copy)]
pub struct Root {
    /// The numbers of the tree's first and last records.
    pub first: u64,
    pub last: u64,
    pub hash: Hash,
}

#[derive(Default)]
pub struct Claims {
    /// Each signed head, in order.
    pub heads: Vec<Claim<Head>>,
    /// These three are by the number of a segment's first record.
    pub closed: BTreeMap<u64, Claim<Closed>>,
    pub purged: BTreeMap<u64, Claim<Extent>>,
    pub indexes: BTreeMap<u64, Claim<Index>>,
    /// In the order in which they were signed.
    pub roots: Vec<Claim<Root>>,
}

impl Claims {
    pub fn add_head(&mut self, head: Head, anchor: u64) {
        if head.seq > 0 && self.heads.last().is_none_or(|last| last.what != head) {
            self.heads.push(Claim { what: head, anchor });
        }
    }

    /// Forgets what was said by anchors that nobody vouches for.
    pub fn retain(&mut self, is_trusted: impl Fn(u64) -> bool) {
        self.heads.retain(|claim| is_trusted(claim.anchor));
        self.closed.retain(|_, claim| is_trusted(claim.anchor));
        self.purged.retain(|_, claim| is_trusted(claim.anchor));
        self.indexes.retain(|_, claim| is_trusted(claim.anchor));
        self.roots.retain(|claim| is_trusted(claim.anchor));
        self.heads.sort_by_key(|claim| claim.what.seq);
    }

    /// The number of the last record that is signed.
    pub fn signed_through(&self) -> u64 {
        self.heads.last().map_or(0, |claim| claim.what.seq)
    }

    pub fn heads_in(&self, records: RangeInclusive<u64>) -> &[Claim<Head>] {
        let end = self
            .heads
            .partition_point(|claim| claim.what.seq <= *records.end());
        let start = self.heads[..end].partition_point(|claim| claim.what.seq < *records.start());
        &self.heads[start..end]
    }

    /// The signed head just before record `first`.
    pub fn head_before(&self, first: u64) -> Option<Head> {
        match first.checked_sub(1)? {
            0 => Some(Head::default()),
            seq => Some(self.heads_in(seq..=seq).first()?.what),
        }
    }

    /// The closed segment that starts at record `first`.
    pub fn extent(&self, first: u64) -> Option<Extent> {
        Some(self.closed.get(&first)?.what.extent)
    }
}
