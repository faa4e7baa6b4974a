//! What counting stages remember. It is bounded, and kept across a reload.
//!
//! It is kept across a restart too. A stage notes each change to a table of its own, and those
//! changes are committed together with the events that caused them. Were they stored any sooner,
//! `dedupe` would take an event that is read again after a crash for its own repeat. Tables hold
//! only digests, ids and times, since these stages may run before `redact`.

use std::any::Any;
use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use crate::event::{Field, Id, Value};
use crate::options::ConfigError;
use crate::util::tables::{Changes, Table, Tables};

pub const USUAL_KEYS: usize = 100_000;

pub fn check_max_keys(max_keys: usize) -> Option<ConfigError> {
    (!(2..=100_000_000).contains(&max_keys))
        .then(|| ConfigError::new("max_keys", "`max_keys` must be from 2 to 100000000"))
}

/// The id of the table for a stage's name and whatever gives its keys their meaning.
pub(super) fn table_id(kind: &str, name: &str, fields: &[&[Field]]) -> u64 {
    let mut parts = vec![kind.to_owned(), name.to_owned()];
    for list in fields {
        parts.push(list.len().to_string());
        parts.extend(list.iter().map(Field::to_string));
    }
    let parts: Vec<&[u8]> = parts.iter().map(String::as_bytes).collect();
    Id::derive(&parts).0 as u64
}

/// Each stage's state, by its table's id.
#[derive(Default)]
pub struct StateStore {
    live: HashMap<u64, Arc<dyn Any + Send + Sync>>,
    /// What the last run stored, until a stage takes it.
    stored: Tables,
}

impl StateStore {
    pub fn restore(stored: Tables) -> Self {
        Self {
            live: HashMap::new(),
            stored,
        }
    }

    /// The state for `table`. If it is not in memory, `load` makes it from what was stored.
    pub(super) fn of<T: Send + 'static>(
        &mut self,
        table: u64,
        load: impl FnOnce(Table) -> T,
    ) -> Arc<Mutex<T>> {
        if let Some(state) = self.live.get(&table)
            && let Ok(state) = state.clone().downcast()
        {
            return state;
        }
        let stored = self.stored.0.remove(&table).unwrap_or_default();
        let state = Arc::new(Mutex::new(load(stored)));
        self.live.insert(table, state.clone());
        state
    }

    /// Lets go of what no stage uses any more. Returns the changes that do the same to what is
    /// stored.
    pub fn prune(&mut self) -> Changes {
        let mut changes = Changes::default();
        for (table, _) in self.stored.0.drain() {
            changes.clear_table(table);
        }
        for (table, _) in self
            .live
            .extract_if(|_, state| Arc::strong_count(state) == 1)
        {
            changes.clear_table(table);
        }
        changes
    }
}

/// A map that forgets the half of its keys that were used least lately.
pub(super) struct Recent<V> {
    current: HashMap<Id, V>,
    previous: HashMap<Id, V>,
}

impl<V> Default for Recent<V> {
    fn default() -> Self {
        Self {
            current: HashMap::new(),
            previous: HashMap::new(),
        }
    }
}

impl<V: Default> Recent<V> {
    /// `entries` come oldest first. The older half is the first to be forgotten.
    pub fn from_oldest_first(entries: Vec<(Id, V)>, max_keys: usize) -> Self {
        let older = entries.len().saturating_sub(max_keys / 2);
        let mut entries = entries.into_iter();
        let previous = entries.by_ref().take(older).collect();
        Self {
            previous,
            current: entries.collect(),
        }
    }

    /// The value for `key`. `evict` is given each entry that is forgotten to stay within
    /// `max_keys`.
    pub fn touch(&mut self, key: Id, max_keys: usize, mut evict: impl FnMut(Id, V)) -> &mut V {
        let mut earlier = None;
        if !self.current.contains_key(&key) {
            earlier = self.previous.remove(&key);
            if self.current.len() >= max_keys / 2 {
                for (key, value) in self.previous.drain() {
                    evict(key, value);
                }
                std::mem::swap(&mut self.current, &mut self.previous);
            }
        }
        self.current
            .entry(key)
            .or_insert_with(|| earlier.unwrap_or_default())
    }
}

/// Stands for the values of `fields`. It is the same size however long they are, and no two sets
/// can be made to share it.
pub(super) fn digest(fields: &[Field], root: Value) -> Id {
    let values: Vec<_> = fields.iter().map(|field| field.text(root)).collect();
    let parts: Vec<&[u8]> = values
        .iter()
        .map(|value| value.as_ref().map_or(&[0xff][..], |text| text.as_bytes()))
        .collect();
    Id::derive(&parts)
}
