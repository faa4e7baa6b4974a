//! The Merkle tree of RFC 6962. Its leaves are a channel's seal hashes.
//!
//! We never store a whole tree. Any run of leaves is covered by a few complete subtrees, and the
//! roots of those are all that it takes to extend the tree, or to prove a leaf outside the run.

use std::collections::HashMap;
use std::ops::Range;

use super::hex::Hash;

fn leaf_hash(seal: &Hash) -> Hash {
    let mut input = [0; 33];
    input[1..].copy_from_slice(&seal.0);
    Hash::of(&input)
}

fn node_hash(left: &Hash, right: &Hash) -> Hash {
    let mut input = [1; 65];
    input[1..33].copy_from_slice(&left.0);
    input[33..].copy_from_slice(&right.0);
    Hash::of(&input)
}

/// The fewest complete subtrees that cover a run of leaves, from left to right.
#[derive(Clone, Default, PartialEq, Debug)]
pub struct Subtrees {
    leaves: Range<u64>,
    /// The number of leaves under each subtree, which is a power of two, and its root.
    roots: Vec<(u64, Hash)>,
}

impl Subtrees {
    /// An empty run, whose first leaf will have this index.
    pub fn at(index: u64) -> Self {
        Self {
            leaves: index..index,
            roots: vec![],
        }
    }

    /// The reverse of [`Self::hashes`]. `None` if that many hashes do not cover these leaves.
    pub fn from_hashes(leaves: Range<u64>, hashes: &[Hash]) -> Option<Self> {
        let mut subtrees = Self::at(leaves.start);
        for hash in hashes {
            let next = subtrees.leaves.end;
            let fits = leaves.end.checked_sub(next)?.checked_ilog2()?;
            subtrees.push(1 << fits.min(next.trailing_zeros()), *hash);
        }
        (subtrees.leaves == leaves).then_some(subtrees)
    }

    pub fn hashes(&self) -> Vec<Hash> {
        self.roots.iter().map(|(_, hash)| *hash).collect()
    }

    /// The index of the next leaf.
    pub fn end(&self) -> u64 {
        self.leaves.end
    }

    pub fn push_leaf(&mut self, seal: &Hash) {
        self.push(1, leaf_hash(seal));
    }

    /// Returns false, and changes nothing, unless `next` starts where this run ends.
    pub fn append(&mut self, next: &Self) -> bool {
        if next.leaves.start != self.leaves.end {
            return false;
        }
        for (width, hash) in &next.roots {
            self.push(*width, *hash);
        }
        true
    }

    fn push(&mut self, mut width: u64, mut hash: Hash) {
        self.leaves.end = self.leaves.end.saturating_add(width);
        // A subtree joins its left neighbour only if it is a right child.
        while (self.leaves.end / width).is_multiple_of(2)
            && let Some((_, left)) = self.roots.pop_if(|(left_width, _)| *left_width == width)
        {
            hash = node_hash(&left, &hash);
            width = width.saturating_mul(2);
        }
        self.roots.push((width, hash));
    }

    /// The root of the whole tree, if this run starts at its first leaf.
    pub fn root(&self) -> Option<Hash> {
        let from_the_right = self.roots.iter().rev().map(|(_, hash)| *hash);
        from_the_right
            .reduce(|right, left| node_hash(&left, &right))
            .filter(|_| self.leaves.start == 0)
    }
}

/// The leaves under each sibling on the way from leaf `index` up to the root.
fn siblings(index: u64, size: u64) -> Vec<Range<u64>> {
    let mut siblings = Vec::new();
    let mut around = 0..size;
    while let Some((left, right)) = split(&around) {
        let (own, sibling) = if left.contains(&index) {
            (left, right)
        } else {
            (right, left)
        };
        siblings.push(sibling);
        around = own;
    }
    siblings.reverse();
    siblings
}

/// A node's two children. The left one is the largest complete subtree that leaves some leaves over.
fn split(node: &Range<u64>) -> Option<(Range<u64>, Range<u64>)> {
    let left_levels = (node.end - node.start).checked_sub(1)?.checked_ilog2()?;
    let middle = node.start + (1 << left_levels);
    Some((node.start..middle, middle..node.end))
}

/// The inclusion proof for leaf `index` in the tree of `size` leaves. `runs` must cover all the
/// other leaves, and none of them may reach across `index` or `size`.
pub fn inclusion_path(index: u64, size: u64, runs: &[Subtrees]) -> Option<Vec<Hash>> {
    let mut known = HashMap::new();
    for run in runs {
        let mut start = run.leaves.start;
        for (width, hash) in &run.roots {
            known.insert(start..start + width, *hash);
            start += width;
        }
    }
    let siblings = siblings(index, size);
    siblings.iter().map(|node| hash_of(node, &known)).collect()
}

fn hash_of(node: &Range<u64>, known: &HashMap<Range<u64>, Hash>) -> Option<Hash> {
    if let Some(hash) = known.get(node) {
        return Some(*hash);
    }
    let (left, right) = split(node)?;
    Some(node_hash(&hash_of(&left, known)?, &hash_of(&right, known)?))
}

/// The root that an inclusion proof leads to. `None` if no proof for that leaf has this length.
pub fn root_by_path(seal: &Hash, index: u64, size: u64, path: &[Hash]) -> Option<Hash> {
    let siblings = siblings(index, size);
    if index >= size || siblings.len() != path.len() {
        return None;
    }
    let mut hash = leaf_hash(seal);
    for (leaves, sibling) in siblings.iter().zip(path) {
        hash = if leaves.start > index {
            node_hash(&hash, sibling)
        } else {
            node_hash(sibling, &hash)
        };
    }
    Some(hash)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seal(index: u64) -> Hash {
        Hash::of(&index.to_le_bytes())
    }

    fn run(leaves: Range<u64>) -> Subtrees {
        let mut run = Subtrees::at(leaves.start);
        leaves.for_each(|index| run.push_leaf(&seal(index)));
        run
    }

    /// Straight from the RFC's definition.
    fn slow_root(leaves: Range<u64>) -> Hash {
        let count = leaves.end - leaves.start;
        if count == 1 {
            return leaf_hash(&seal(leaves.start));
        }
        let middle = leaves.start + count.next_power_of_two() / 2;
        node_hash(
            &slow_root(leaves.start..middle),
            &slow_root(middle..leaves.end),
        )
    }

    #[test]
    fn every_leaf_is_proved_however_the_tree_was_cut_into_runs() {
        let mut rng = fastrand::Rng::with_seed(1);
        for size in 1..70 {
            for index in 0..size {
                let mut cuts = [0, index, index + 1, size, rng.u64(..size), rng.u64(..size)];
                cuts.sort();
                let mut whole = Subtrees::default();
                let mut runs = Vec::new();
                for pair in cuts.windows(2) {
                    let hashes = run(pair[0]..pair[1]).hashes();
                    let stored = Subtrees::from_hashes(pair[0]..pair[1], &hashes).unwrap();
                    assert!(whole.append(&stored));
                    runs.push(stored);
                }
                let root = Some(slow_root(0..size));
                assert_eq!(whole.root(), root);
                let path = inclusion_path(index, size, &runs).unwrap();
                assert_eq!(root_by_path(&seal(index), index, size, &path), root);
                assert_ne!(root_by_path(&seal(index), index + 1, size, &path), root);
            }
        }
    }
}
