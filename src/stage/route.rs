//! `route`: sends an event to every route that it matches, or else to `other`.

use std::collections::BTreeMap;

use prometheus::IntCounter;
use schemars::JsonSchema;
use serde::Deserialize;

use super::{Emit, Stage};
use crate::event::Event;
use crate::event::condition::Condition;
use crate::metrics;
use crate::options::ConfigError;

const OTHER: &str = "other";

#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct Config {
    /// A condition for each output. Others read one as `STAGE.ROUTE`.
    routes: BTreeMap<String, Condition>,
}

impl Config {
    pub fn config_errors(&self) -> Vec<ConfigError> {
        let checks = [
            (
                self.routes.is_empty(),
                "`routes` is empty; add one like `denied: {outcome: denied}`",
            ),
            (
                self.routes.contains_key(OTHER),
                "`other` already takes what matches no route; use another name",
            ),
            (self.routes.contains_key(""), "a route needs a name"),
        ];
        checks
            .into_iter()
            .filter(|(found, _)| *found)
            .map(|(_, message)| ConfigError::new("routes", message))
            .collect()
    }

    pub fn outputs(&self) -> Vec<String> {
        self.routes
            .keys()
            .cloned()
            .chain([OTHER.to_owned()])
            .collect()
    }
}

pub struct Route {
    conditions: Vec<Condition>,
    has_reader: Vec<bool>,
    filtered: IntCounter,
}

impl Route {
    pub fn new(name: &str, config: &Config, has_reader: &[bool]) -> Self {
        let conditions = config.routes.values().cloned().collect();
        Self {
            conditions,
            has_reader: has_reader.to_vec(),
            filtered: metrics::FILTERED.with_label_values(&[name]),
        }
    }
}

impl Stage for Route {
    fn process(&mut self, event: Event, emit: Emit) {
        let mut matched = false;
        let mut sent = false;
        for (output, condition) in self.conditions.iter().enumerate() {
            if condition.matches(event.doc.root()) {
                matched = true;
                sent = sent || self.has_reader[output];
                emit(output, event.clone());
            }
        }
        if !matched {
            sent = self.has_reader[self.conditions.len()];
            emit(self.conditions.len(), event);
        }
        if !sent {
            self.filtered.inc();
        }
    }
}
