//! `threshold`: one alert for each burst. It goes by each key's own event times and keeps no clock,
//! so a replayed backlog gives the same alerts as live traffic, and a wild timestamp is just one
//! event that is near no other.

mod watch;

use std::sync::{Arc, Mutex};

use prometheus::IntCounter;
use schemars::JsonSchema;
use serde::Deserialize;

use super::state_store::{self, Recent, StateStore};
use super::{Emit, Stage};
use crate::event::text::quote;
use crate::event::{Doc, Event, Field, Id, rfc3339};
use crate::metrics;
use crate::options::ConfigError;
use crate::options::units::Period;
use crate::util::lock;
use crate::util::tables::Changes;
use watch::{Log, Rule, Sighting, Watch};

const MAX_IDS: usize = 10;
/// Sightings remembered over all keys, unless `max_keys` is set.
const USUAL_SIGHTINGS: usize = 1_000_000;

#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct Config {
    /// Events are counted apart for each value of these fields; all together by default.
    #[serde(default)]
    by: Vec<Field>,
    /// How many events make a burst.
    count: usize,
    /// Within how much event time.
    window: Period,
    /// How long a key stays quiet after its alert; the window by default.
    cooldown: Option<Period>,
    /// Count different values of this field, not events.
    distinct: Option<Field>,
    /// How many keys are remembered; 100000 by default, or fewer with a high `count`.
    max_keys: Option<usize>,
}

impl Config {
    pub fn config_errors(&self) -> Vec<ConfigError> {
        let count = (!(1..=10_000).contains(&self.count))
            .then(|| ConfigError::new("count", "`count` must be from 1 to 10000"));
        count
            .into_iter()
            .chain(self.max_keys.and_then(state_store::check_max_keys))
            .collect()
    }

    fn rule(&self) -> Rule {
        Rule {
            count: self.count,
            window: self.window.0.as_micros() as i64,
            cooldown: self.cooldown.unwrap_or(self.window).0.as_micros() as i64,
            is_distinct: self.distinct.is_some(),
        }
    }
}

pub struct Threshold {
    name: String,
    config: Config,
    max_keys: usize,
    watches: Arc<Mutex<Recent<Watch>>>,
    log: Log,
    evictions: IntCounter,
}

impl Threshold {
    pub fn new(name: &str, config: &Config, state_store: &mut StateStore) -> Self {
        let usual_keys = USUAL_SIGHTINGS / config.rule().max_sightings();
        let max_keys = config
            .max_keys
            .unwrap_or(usual_keys.min(state_store::USUAL_KEYS));
        let fields = [&config.by, config.distinct.as_slice()];
        let table = state_store::table_id("threshold", name, &fields);
        Self {
            name: name.to_owned(),
            config: config.clone(),
            max_keys,
            watches: state_store.of(table, |stored| {
                Recent::from_oldest_first(watch::load(stored), max_keys)
            }),
            log: Log::new(table),
            evictions: metrics::EVICTIONS.with_label_values(&[name]),
        }
    }

    fn alert(&self, last: &Event, time: jiff::Timestamp, burst: &[Sighting]) -> Event {
        let value = |field: &Field| {
            format!(
                "{}:{}",
                quote(&field.to_string()),
                field.json(last.doc.root()).unwrap_or("null".into())
            )
        };
        let by = self
            .config
            .by
            .iter()
            .map(value)
            .collect::<Vec<_>>()
            .join(",");
        let ids = burst
            .iter()
            .take(MAX_IDS)
            .map(|sighting| format!("\"{}\"", sighting.id))
            .collect::<Vec<_>>()
            .join(",");
        let rule = quote(&self.name);
        let count = burst.len();
        let window = self.config.window;
        let time = rfc3339(time);
        let details = format!(
            r#"{{"rule":{rule},"by":{{{by}}},"count":{count},"window":"{window}","ids":[{ids}]}}"#
        );
        let doc = Doc::trusted(format!(
            r#"{{"audit":true,"time":"{time}","action":"auditflow.alert","details":{details}}}"#
        ));
        Event::trusted(
            doc,
            Id::derive(&[self.name.as_bytes(), &last.id.0.to_le_bytes()]),
            last.received,
        )
    }
}

impl Stage for Threshold {
    fn process(&mut self, event: Event, emit: Emit) {
        let root = event.doc.root();
        let value = match &self.config.distinct {
            Some(field) if field.text(root).is_none() => return,
            Some(field) => state_store::digest(std::slice::from_ref(field), root).0 as u64,
            None => 0,
        };
        let time = event.time();
        let key = state_store::digest(&self.config.by, root);
        let mut watches = lock(&self.watches);
        let watch = watches.touch(key, self.max_keys, |evicted, watch| {
            watch.forget(evicted, &mut self.log);
            self.evictions.inc();
        });
        let sighting = Sighting {
            time: time.as_microsecond(),
            id: event.id,
            value,
        };
        if let Some(burst) = watch.add(key, sighting, self.config.rule(), &mut self.log) {
            emit(0, self.alert(&event, time, &burst));
        }
    }

    fn take_changes(&mut self, into: &mut Changes) {
        into.append(&mut self.log.changes);
    }
}
