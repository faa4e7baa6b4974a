//! How many events have each value of some fields.

use std::collections::HashMap;
use std::io;

use super::{Field, Record, too_many};

const MOST_GROUPS: usize = 1_000_000;
const MOST_BYTES: usize = 256 << 20;

/// A value for each field, where the event has one.
pub type Group = Vec<Option<String>>;

pub struct Counts {
    fields: Vec<Field>,
    groups: HashMap<Group, u64>,
    bytes: usize,
}

impl Counts {
    pub fn new(fields: Vec<Field>) -> Self {
        Self { fields, groups: HashMap::new(), bytes: 0 }
    }

    pub fn add(&mut self, record: &Record) -> io::Result<()> {
        let group: Group = self.fields.iter().map(|field| field.of(record).map(Into::into)).collect();
        if let Some(count) = self.groups.get_mut(&group) {
            *count += 1;
            return Ok(());
        }
        self.bytes += group.iter().flatten().map(String::len).sum::<usize>();
        if self.groups.len() == MOST_GROUPS || self.bytes > MOST_BYTES {
            return Err(too_many("different values", self.groups.len()));
        }
        self.groups.insert(group, 1);
        Ok(())
    }

    /// In order of time if the first field is one, and otherwise the largest first.
    pub fn finish(self) -> Vec<(Group, u64)> {
        let mut groups: Vec<_> = self.groups.into_iter().collect();
        groups.sort_unstable();
        if !matches!(self.fields.first(), Some(Field::Period(_))) {
            groups.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
        }
        groups
    }
}
