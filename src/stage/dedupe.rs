//! `dedupe`: drops an event that repeats a recent one.

use std::sync::{Arc, Mutex};

use jiff::Timestamp;
use prometheus::IntCounter;
use schemars::JsonSchema;
use serde::Deserialize;

use super::state_store::{self, Recent, StateStore};
use super::{Emit, Stage};
use crate::event::{Event, Field};
use crate::metrics;
use crate::options::ConfigError;
use crate::options::units::Period;
use crate::util::lock;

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

pub struct Dedupe {
    config: Config,
    /// When each key last passed.
    passed: Arc<Mutex<Recent<Option<Timestamp>>>>,
    filtered: IntCounter,
    evictions: IntCounter,
}

impl Dedupe {
    pub fn new(name: &str, config: &Config, state_store: &mut StateStore) -> Self {
        Self {
            config: config.clone(),
            passed: state_store.of(format!("{name} {:?}", config.by)),
            filtered: metrics::FILTERED.with_label_values(&[name]),
            evictions: metrics::EVICTIONS.with_label_values(&[name]),
        }
    }

    fn is_repeat(&self, event: &Event) -> bool {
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
        let mut passed = lock(&self.passed);
        let (last, evicted) = passed.touch(
            if by.is_empty() {
                event.id
            } else {
                state_store::digest(by, root)
            },
            *max_keys,
        );
        self.evictions.inc_by(evicted);
        let is_repeat =
            last.is_some_and(|last| time.duration_since(last).unsigned_abs() <= window.0);
        if !is_repeat {
            *last = Some(time);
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
}
