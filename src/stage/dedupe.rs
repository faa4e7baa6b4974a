//! `dedupe`: drops an event that repeats a recent one.

use std::sync::{Arc, Mutex};

use jiff::Timestamp;
use prometheus::IntCounter;
use schemars::JsonSchema;
use serde::Deserialize;

use super::state_store::{self, Recent, StateStore};
use super::{Emit, Stage};
use crate::event::{Event, Field, Id};
use crate::metrics;
use crate::options::ConfigError;
use crate::options::units::Period;
use crate::util::lock;
use crate::util::tables::{Changes, Table};

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Config {
    /// The fields that make two events the same; the event id by default.
    by: Vec<Field>,
    /// How far apart in event time they may be; 10m by default.
    window: Period,
    /// How many keys are remembered; 100000 by default.
    max_keys: usize,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            by: vec![],
            window: Period::seconds(600),
            max_keys: state_store::USUAL_KEYS,
        }
    }
}

impl Config {
    pub fn config_errors(&self) -> Vec<ConfigError> {
        state_store::check_max_keys(self.max_keys)
            .into_iter()
            .collect()
    }
}

/// When each key last passed.
type Passed = Recent<Option<Timestamp>>;

pub struct Dedupe {
    config: Config,
    passed: Arc<Mutex<Passed>>,
    table: u64,
    changes: Changes,
    filtered: IntCounter,
    evictions: IntCounter,
}

/// A stored value is a time in nanoseconds.
fn load(table: Table, max_keys: usize) -> Passed {
    let mut entries = Vec::new();
    for (key, value) in table {
        let nanos = value.first_chunk().map(|bytes| i128::from_le_bytes(*bytes));
        let time = nanos.and_then(|nanos| Timestamp::from_nanosecond(nanos).ok());
        entries.push((Id(key), time));
    }
    entries.sort_by_key(|(_, time)| *time);
    Recent::from_oldest_first(entries, max_keys)
}

impl Dedupe {
    pub fn new(name: &str, config: &Config, state_store: &mut StateStore) -> Self {
        let table = state_store::table_id("dedupe", name, &[&config.by]);
        Self {
            config: config.clone(),
            passed: state_store.of(table, |stored| load(stored, config.max_keys)),
            table,
            changes: Changes::default(),
            filtered: metrics::FILTERED.with_label_values(&[name]),
            evictions: metrics::EVICTIONS.with_label_values(&[name]),
        }
    }

    fn is_repeat(&mut self, event: &Event) -> bool {
        let Config {
            by,
            window,
            max_keys,
        } = &self.config;
        let root = event.doc.root();
        // Events that lack all the fields have nothing in common.
        if !by.is_empty() && by.iter().all(|field| field.text(root).is_none()) {
            return false;
        }
        let time = event.time();
        let key = if by.is_empty() {
            event.id
        } else {
            state_store::digest(by, root)
        };
        let mut passed = lock(&self.passed);
        let last = passed.touch(key, *max_keys, |evicted, _| {
            self.changes.delete(self.table, evicted.0);
            self.evictions.inc();
        });
        let is_repeat =
            last.is_some_and(|last| time.duration_since(last).unsigned_abs() <= window.0);
        if !is_repeat {
            *last = Some(time);
            self.changes
                .put(self.table, key.0, &time.as_nanosecond().to_le_bytes());
        }
        is_repeat
    }
}

impl Stage for Dedupe {
    fn process(&mut self, event: Event, emit: Emit) {
        if self.is_repeat(&event) {
            self.filtered.inc()
        } else {
            emit(0, event)
        }
    }

    fn take_changes(&mut self, into: &mut Changes) {
        into.append(&mut self.changes);
    }
}
