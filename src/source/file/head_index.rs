//! Finds the files that may start like a given one, so that thousands of new files are not each
//! compared with all the others.

use std::collections::HashMap;

use super::fingerprint::Heads;
use super::generation::Generation;

#[derive(Default)]
pub(super) struct HeadIndex {
    by_key: HashMap<u32, Vec<usize>>,
    /// Files of which too little is known to have a key.
    short: Vec<usize>,
    keyed: Vec<usize>,
}

impl HeadIndex {
    pub fn of(all: &[&mut Generation]) -> Self {
        let mut lookup = Self::default();
        for (index, generation) in all.iter().enumerate() {
            if let Some(key) = generation.known_heads().key() {
                lookup.by_key.entry(key).or_default().push(index);
                lookup.keyed.push(index);
            } else if generation.checkpoint.max_size_seen > 0 {
                lookup.short.push(index);
            }
        }
        lookup
    }

    /// Indices into the list that the index was made of.
    pub fn find(&self, heads: &Heads) -> impl Iterator<Item = usize> + use<'_> {
        let keyed = match heads.key() {
            Some(key) => self.by_key.get(&key).map_or(&[][..], Vec::as_slice),
            None => &self.keyed,
        };
        keyed.iter().chain(&self.short).copied()
    }
}
