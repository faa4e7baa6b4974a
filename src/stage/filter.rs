//! `filter`: passes on only some events.

use prometheus::IntCounter;
use schemars::JsonSchema;
use serde::Deserialize;

use super::{Emit, Stage};
use crate::event::Event;
use crate::event::condition::Condition;
use crate::metrics;

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(try_from = "Written")]
#[schemars(with = "Written")]
pub struct Config(Condition);

#[derive(Deserialize, JsonSchema)]
struct Written {
    /// Events that match go on.
    keep: Option<Condition>,
    /// Events that match stop here, even if they match `keep`.
    drop: Option<Condition>,
}

impl TryFrom<Written> for Config {
    type Error = &'static str;

    fn try_from(Written { keep, drop }: Written) -> Result<Self, Self::Error> {
        let parts: Vec<_> = keep
            .into_iter()
            .chain(drop.map(|drop| Condition::Not(Box::new(drop))))
            .collect();
        if parts.is_empty() {
            return Err(
                "a filter needs a condition under `keep` or `drop`, like `keep: {outcome: denied}`",
            );
        }
        Ok(Self(Condition::All(parts)))
    }
}

pub struct Filter {
    condition: Condition,
    filtered: IntCounter,
}

impl Filter {
    pub fn new(name: &str, config: &Config) -> Self {
        Self {
            condition: config.0.clone(),
            filtered: metrics::FILTERED.with_label_values(&[name]),
        }
    }
}

impl Stage for Filter {
    fn process(&mut self, event: Event, emit: Emit) {
        if self.condition.matches(event.doc.root()) {
            emit(0, event)
        } else {
            self.filtered.inc()
        }
    }
}
