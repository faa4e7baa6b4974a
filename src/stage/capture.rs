//! `capture`: caps request and response bodies, and keeps the rest of the event.

use std::sync::Arc;

use prometheus::IntCounter;
use schemars::JsonSchema;
use serde::Deserialize;

use super::{Emit, Stage};
use crate::event::condition::Condition;
use crate::event::path::{self, Path};
use crate::event::{Edits, Event, Kind};
use crate::metrics;
use crate::options::ConfigError;
use crate::options::units::{KIB, Size};

const DEFAULT_BODY_FIELDS: &str = "body request.body response.body req.body res.body request_body response_body requestBody \
    responseBody requestObject responseObject";

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Config {
    /// Where the bodies are, in place of the usual places.
    fields: Option<Vec<Path>>,
    /// The ceiling for each body; 64KiB by default.
    max_size: Size,
    /// Of those that match an event, the strictest counts.
    overrides: Vec<Override>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
struct Override {
    /// The events that it applies to.
    when: Condition,
    /// A lower ceiling.
    max_size: Option<Size>,
    /// Leave the bodies out altogether.
    #[serde(default)]
    skip: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            fields: None,
            max_size: Size(64 * KIB),
            overrides: vec![],
        }
    }
}

impl Config {
    pub fn config_errors(&self) -> Vec<ConfigError> {
        let fault = |rule: &Override| match (rule.skip, rule.max_size) {
            (false, None) | (true, Some(_)) => {
                Some("an override has either `max_size` or `skip: true`")
            }
            (_, Some(size)) if size.0 > self.max_size.0 => {
                Some("an override can only lower the ceiling; raise the stage's `max_size`")
            }
            _ => None,
        };
        self.overrides
            .iter()
            .filter_map(fault)
            .map(|message| ConfigError::new("overrides", message))
            .collect()
    }
}

pub struct Capture {
    config: Config,
    fields: Vec<Path>,
    truncations: IntCounter,
}

impl Capture {
    pub fn new(name: &str, config: &Config) -> Self {
        // `normalize` moves bodies under `details`, so look there too.
        let default_fields = || {
            DEFAULT_BODY_FIELDS
                .split_whitespace()
                .flat_map(|place| Path::list(&format!("{place} details.{place}")))
                .collect()
        };
        Self {
            config: config.clone(),
            fields: config.fields.clone().unwrap_or_else(default_fields),
            truncations: metrics::TRUNCATIONS.with_label_values(&[name]),
        }
    }
}

impl Stage for Capture {
    fn process(&mut self, mut event: Event, emit: Emit) {
        let doc = event.doc.clone();
        let matching = self
            .config
            .overrides
            .iter()
            .filter(|rule| rule.when.matches(doc.root()));
        // The strictest limit wins. An override with `skip` has no size, which sorts lowest and
        // means that bodies are removed.
        let limit = matching
            .map(|rule| rule.max_size)
            .chain([Some(self.config.max_size)])
            .map(|size| size.map(|size| size.0 as usize))
            .min()
            .flatten();
        let mut edits = Edits::default();
        let mut changed = Vec::new();
        for position in path::select(&self.fields, doc.root()) {
            let body = doc.at(position);
            match (limit, body.to_text()) {
                _ if body.kind() == Kind::Null || body.position() == 0 => continue,
                (None, _) => edits.remove(body),
                (Some(max), text) if text.len() > max => {
                    edits.set_text(body, &text[..text.floor_char_boundary(max)])
                }
                _ => continue,
            }
            changed.push(body.position());
        }
        if !changed.is_empty() {
            if limit.is_some() {
                self.truncations.inc_by(changed.len() as u64);
            }
            let mark = if limit.is_some() {
                "_truncated"
            } else {
                "_omitted"
            };
            event.doc = Arc::new(
                doc.edited(edits)
                    .marked(mark, &path::describe(&doc, &changed)),
            );
        }
        emit(0, event);
    }
}
