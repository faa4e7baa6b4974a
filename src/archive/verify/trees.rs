//! Checks a channel's signed Merkle roots and subtrees against its records.

use std::collections::btree_map;
use std::iter::Peekable;

use crate::archive::anchor::Index;
use crate::archive::merkle::Subtrees;
use crate::archive::read::{Channel, Claim, Root};
use crate::archive::seal::Head;

pub struct TreeCheck<'a> {
    /// The indexes that have not been added to `before`.
    indexes: Peekable<btree_map::Values<'a, u64, Claim<Index>>>,
    /// The checkpoints that have not been reached, the furthest first.
    roots: Vec<Claim<Root>>,
    /// The number of the tree's first record, and its leaves before the present segment.
    before: (u64, Subtrees),
    /// The same for the present segment's leaves so far, if it is in a tree.
    segment: Option<(u64, Subtrees)>,
    /// An anchor that disagrees with the present segment.
    wrong_anchor: Option<u64>,
}

impl<'a> TreeCheck<'a> {
    pub fn new(channel: &'a Channel) -> Self {
        let mut roots = channel.claims.roots.clone();
        roots.sort_by_key(|root| std::cmp::Reverse(root.what.last));
        Self {
            indexes: channel.claims.indexes.values().peekable(),
            roots,
            before: (1, Subtrees::default()),
            segment: None,
            wrong_anchor: None,
        }
    }

    /// Segments must come in order. `first` is the number of this one's first record.
    pub fn begin_segment(&mut self, first: u64) {
        while let Some(index) = self.indexes.next_if(|index| index.what.first < first) {
            self.enter_tree(index.what.tree);
            if let Some(subtrees) = index.what.subtrees() {
                self.before.1.append(&subtrees);
            }
        }
        while self.roots.pop_if(|root| root.what.last < first).is_some() {}
        let tree = match self.indexes.peek() {
            Some(index) if index.what.first == first => Some(index.what.tree),
            _ => self.roots.last().map(|root| root.what.first),
        };
        self.segment = tree.and_then(|tree| Some((tree, Subtrees::at(first.checked_sub(tree)?))));
        if let Some((tree, _)) = self.segment {
            self.enter_tree(tree);
        }
    }

    fn enter_tree(&mut self, tree: u64) {
        if self.before.0 != tree {
            self.before = (tree, Subtrees::default());
        }
    }

    pub fn note_record(&mut self, head: Head) {
        let Some((tree, leaves)) = &mut self.segment else {
            return;
        };
        leaves.push_leaf(&head.hash);
        while let Some(root) = self.roots.pop_if(|root| root.what.last == head.seq) {
            let mut whole = self.before.1.clone();
            let is_comparable = root.what.first == *tree && whole.append(leaves);
            if is_comparable && whole.root() != Some(root.what.hash) {
                self.wrong_anchor.get_or_insert(root.anchor);
            }
        }
    }

    /// Returns the number of an anchor whose tree does not fit the segment's records.
    pub fn end_segment(&mut self, first: u64) -> Option<u64> {
        let index = self
            .indexes
            .peek()
            .filter(|index| index.what.first == first);
        let computed = self.segment.take().map(|(_, leaves)| leaves);
        let wrong_index = index.filter(|index| index.what.subtrees() != computed);
        self.wrong_anchor
            .take()
            .or(wrong_index.map(|index| index.anchor))
    }
}
