//! A channel's Merkle tree, as its writer keeps it.
//!
//! The anchors hold the subtrees of each closed segment, so the tree is rebuilt at start from those
//! and from the open segment. Segments that an older release closed have none, and wait in a
//! *backlog* to be read. If one of them is gone or damaged, the tree starts anew after it.

use std::collections::VecDeque;
use std::io;
use std::path::Path;

use super::index::Contents;
use super::read_back::{self, Follower};
use crate::archive::anchor::{ChainId, Extent, Index};
use crate::archive::checkpoint::Checkpoint;
use crate::archive::merkle::Subtrees;
use crate::archive::seal::Head;
use crate::util::files::Access;

#[derive(Default)]
pub struct Tree {
    /// The number of records that come before the tree's first leaf.
    skipped: u64,
    /// The leaves of the segments that have an index.
    indexed: Subtrees,
    /// The closed segments that have none, each as the head before it and its own last.
    backlog: VecDeque<(Head, Head)>,
    /// The last record of the last closed segment.
    pub closed_through: Head,
    /// All leaves. `None` while there is a backlog, or if the open segment was changed.
    whole: Option<Subtrees>,
    /// The number of the last record in the newest checkpoint.
    pub checkpointed: u64,
}

impl Tree {
    /// The number of the record that is the first leaf.
    pub fn first(&self) -> u64 {
        self.skipped + 1
    }

    pub fn backlog(&self) -> usize {
        self.backlog.len()
    }

    pub fn note_closed(&mut self, extent: &Extent) {
        let end = Head {
            seq: extent.last,
            hash: extent.hash,
        };
        self.backlog.push_back((self.closed_through, end));
        self.closed_through = end;
    }

    pub fn note_index(&mut self, index: &Index) {
        if index.tree != self.first() {
            self.restart_after(index.tree.saturating_sub(1));
        }
        if let Some(subtrees) = index.subtrees() {
            self.indexed.append(&subtrees);
        }
        while self
            .backlog
            .pop_front_if(|(_, end)| end.seq <= index.last)
            .is_some()
        {}
    }

    fn restart_after(&mut self, seq: u64) {
        self.skipped = seq;
        self.indexed = Subtrees::default();
        self.whole = None;
    }

    /// Gives up on the first segment in the backlog, which cannot be read back.
    pub fn skip_segment(&mut self) {
        if let Some((_, end)) = self.backlog.pop_front() {
            self.restart_after(end.seq);
        }
    }

    /// Reads the first segment in the backlog, and returns its index if it is intact.
    pub fn index_next(
        &mut self,
        channel: &str,
        folder: &Path,
        access: Access,
    ) -> io::Result<Option<Index>> {
        let Some((start, end)) = self.backlog.front().copied() else {
            return Ok(None);
        };
        let Some(contents) = Contents::read(folder, start, end, self.first(), None)? else {
            self.skip_segment();
            return Ok(None);
        };
        let index = contents.store(channel, folder, access)?;
        self.note_index(&index);
        Ok(Some(index))
    }

    /// Takes in the open segment, which ends at `head`, unless that has been done or must wait for
    /// the backlog. Returns false if the segment is not as we wrote it.
    pub fn catch_up(&mut self, folder: &Path, head: Head) -> io::Result<bool> {
        if self.whole.is_some() || !self.backlog.is_empty() {
            return Ok(true);
        }
        let mut whole = self.indexed.clone();
        let mut follower = Follower::new(self.closed_through, head);
        let read = read_back::blocks(folder, self.closed_through, head, |block| {
            follower.follow(&block, |_, head| whole.push_leaf(&head.hash));
        });
        let is_intact = read?.is_some() && follower.has_arrived();
        self.whole = is_intact.then_some(whole);
        Ok(is_intact)
    }

    pub fn push(&mut self, head: Head) {
        if let Some(whole) = &mut self.whole {
            whole.push_leaf(&head.hash);
        }
    }

    /// The checkpoint for as much of the tree as is known and `signed`, if that is news.
    pub fn next_checkpoint(
        &self,
        chain: ChainId,
        channel: &str,
        signed: Head,
    ) -> Option<Checkpoint> {
        let last = |leaves: &Subtrees| self.skipped + leaves.end();
        let whole = self
            .whole
            .as_ref()
            .filter(|whole| last(whole) <= signed.seq);
        let leaves = whole.unwrap_or(&self.indexed);
        if last(leaves) <= self.checkpointed {
            return None;
        }
        Some(Checkpoint {
            chain,
            channel: channel.to_owned(),
            first: self.first(),
            size: leaves.end(),
            root: leaves.root()?,
        })
    }
}
