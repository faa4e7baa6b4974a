//! `threshold`: one alert for each burst. It goes by each key's own event times and keeps no clock,
//! so a replayed backlog gives the same alerts as live traffic, and a wild timestamp is just one
//! event that is near no other.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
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

    /// More than `count`, so that stray times among a burst do not push it out.
    fn sightings_for_a_key(&self) -> usize {
        2 * self.count + 2
    }
}

#[derive(Clone, Copy)]
struct Sighting {
    /// In microseconds.
    time: i64,
    id: Id,
    value: u64,
}

#[derive(Default)]
struct Watch {
    /// In the order that they came.
    sightings: VecDeque<Sighting>,
    quiet: Option<RangeInclusive<i64>>,
}

impl Watch {
    /// The burst that `new` completes, oldest first.
    fn add(&mut self, new: Sighting, config: &Config) -> Option<Vec<Sighting>> {
        let window = config.window.0.as_micros() as i64;
        if self
            .quiet
            .as_ref()
            .is_some_and(|quiet| quiet.contains(&new.time))
        {
            return None;
        }
        if config.distinct.is_some() {
            self.sightings
                .retain(|old| old.value != new.value || (old.time - new.time).abs() > window);
        }
        self.sightings
            .drain(..(self.sightings.len() + 1).saturating_sub(config.sightings_for_a_key()));
        self.sightings.reserve_exact(1);
        self.sightings.push_back(new);
        let near = || {
            self.sightings
                .iter()
                .copied()
                .filter(|old| (old.time - new.time).abs() <= window)
        };
        near().nth(config.count - 1)?;
        let mut near: Vec<_> = near().collect();
        near.sort_by_key(|sighting| sighting.time);
        let burst = near
            .windows(config.count)
            .find(|burst| burst[burst.len() - 1].time - burst[0].time <= window)?;
        let quiet = burst[0].time
            ..=burst[burst.len() - 1].time
                + config.cooldown.unwrap_or(config.window).0.as_micros() as i64;
        self.sightings.retain(|old| !quiet.contains(&old.time));
        self.quiet = Some(quiet);
        Some(burst.to_vec())
    }
}

pub struct Threshold {
    name: String,
    config: Config,
    max_keys: usize,
    watches: Arc<Mutex<Recent<Watch>>>,
    evictions: IntCounter,
}

impl Threshold {
    pub fn new(name: &str, config: &Config, state_store: &mut StateStore) -> Self {
        Self {
            name: name.to_owned(),
            config: config.clone(),
            max_keys: config.max_keys.unwrap_or(
                state_store::USUAL_KEYS.min(USUAL_SIGHTINGS / config.sightings_for_a_key()),
            ),
            watches: state_store.of(format!("{name} {:?} {:?}", config.by, config.distinct)),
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
        let mut watches = lock(&self.watches);
        let (watch, evicted) =
            watches.touch(state_store::digest(&self.config.by, root), self.max_keys);
        self.evictions.inc_by(evicted);
        if let Some(burst) = watch.add(
            Sighting {
                time: time.as_microsecond(),
                id: event.id,
                value,
            },
            &self.config,
        ) {
            emit(0, self.alert(&event, time, &burst));
        }
    }
}
