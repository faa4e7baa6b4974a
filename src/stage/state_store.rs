//! What counting stages remember: bounded, and kept across a reload.

use std::any::Any;
use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use crate::event::{Field, Id, Value};
use crate::options::ConfigError;

pub const USUAL_KEYS: usize = 100_000;

pub fn check_max_keys(max_keys: usize) -> Option<ConfigError> {
    (!(2..=100_000_000).contains(&max_keys))
        .then(|| ConfigError::new("max_keys", "`max_keys` must be from 2 to 100000000"))
}

/// Each stage's state, by the stage's name and whatever gives its keys their meaning.
#[derive(Default)]
pub struct StateStore(HashMap<String, Arc<dyn Any + Send + Sync>>);

impl StateStore {
    pub(super) fn of<T: Default + Send + 'static>(&mut self, key: String) -> Arc<Mutex<T>> {
        let state = self
            .0
            .get(&key)
            .and_then(|state| state.clone().downcast().ok())
            .unwrap_or_default();
        self.0.insert(key, Arc::<Mutex<T>>::clone(&state));
        state
    }

    /// Lets go of what no stage uses any more.
    pub fn prune(&mut self) {
        self.0.retain(|_, state| Arc::strong_count(state) > 1);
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
    /// The value for `key`, and how many keys were forgotten to stay within `most`.
    pub fn touch(&mut self, key: Id, most: usize) -> (&mut V, u64) {
        let mut earlier = None;
        let mut evicted = 0;
        if !self.current.contains_key(&key) {
            earlier = self.previous.remove(&key);
            if self.current.len() >= most / 2 {
                evicted = self.previous.len() as u64;
                self.previous.clear();
                std::mem::swap(&mut self.current, &mut self.previous);
            }
        }
        (
            self.current
                .entry(key)
                .or_insert_with(|| earlier.unwrap_or_default()),
            evicted,
        )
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
