//! Tables of small values that are stored as a log of changes. Stages make the changes, and the
//! journal keeps them.

use std::collections::HashMap;

pub type Table = HashMap<u128, Box<[u8]>>;

/// These take the place of a value's length.
const DELETE: u8 = 0;
const CLEAR: u8 = u8::MAX;

/// Encoded changes. Each is a table's id, a key, a length and a value.
#[derive(Default)]
pub struct Changes(Vec<u8>);

impl Changes {
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// `value` has from 1 to 254 bytes.
    pub fn put(&mut self, table: u64, key: u128, value: &[u8]) {
        self.begin(table, key, value.len() as u8);
        self.0.extend_from_slice(value);
    }

    pub fn delete(&mut self, table: u64, key: u128) {
        self.begin(table, key, DELETE);
    }

    pub fn clear_table(&mut self, table: u64) {
        self.begin(table, 0, CLEAR);
    }

    /// Moves all of `later` to the end of these.
    pub fn append(&mut self, later: &mut Self) {
        self.0.append(&mut later.0);
    }

    fn begin(&mut self, table: u64, key: u128, length: u8) {
        self.0.extend_from_slice(&table.to_le_bytes());
        self.0.extend_from_slice(&key.to_le_bytes());
        self.0.push(length);
    }
}

#[derive(Clone, Default)]
pub struct Tables(pub HashMap<u64, Table>);

impl Tables {
    /// Applies encoded changes, up to the first that is cut short.
    pub fn apply(&mut self, mut changes: &[u8]) {
        while let Some((table, rest)) = changes.split_first_chunk()
            && let Some((key, rest)) = rest.split_first_chunk()
            && let Some((&length, rest)) = rest.split_first()
        {
            let table = u64::from_le_bytes(*table);
            let key = u128::from_le_bytes(*key);
            changes = rest;
            match length {
                CLEAR => drop(self.0.remove(&table)),
                DELETE => drop(self.0.entry(table).or_default().remove(&key)),
                _ => {
                    let Some((value, rest)) = rest.split_at_checked(length.into()) else {
                        return;
                    };
                    self.0.entry(table).or_default().insert(key, value.into());
                    changes = rest;
                }
            }
        }
    }

    /// The changes that build these tables from nothing.
    pub fn snapshot(&self) -> Changes {
        let mut changes = Changes::default();
        for (table, entries) in &self.0 {
            for (key, value) in entries {
                changes.put(*table, *key, value);
            }
        }
        changes
    }
}
