//! `contract`: checks an event's shape. One that fails is marked, and never dropped.

use std::sync::Arc;

use prometheus::IntCounter;
use schemars::JsonSchema;
use serde::Deserialize;

use super::{Emit, Stage};
use crate::event::{Doc, Event, Field, Kind};
use crate::metrics;

const MAX_REASONS: usize = 10;

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Config {
    /// Fields that must be there and not null; `action` by default.
    required: Vec<Field>,
    /// An action must read `<resource>.<verb>`; on by default.
    dotted_actions: bool,
    /// What `outcome` may be; `success`, `failure` and `denied` by default. An empty list allows any.
    outcomes: Vec<String>,
    /// A JSON Schema, in place or as `"${file:schema.json}"`.
    schema: Option<Schema>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            required: Field::parse("action").into_iter().collect(),
            dotted_actions: true,
            outcomes: ["success", "failure", "denied"].map(String::from).into(),
            schema: None,
        }
    }
}

#[derive(Clone, Deserialize, JsonSchema)]
#[serde(try_from = "serde_json::Value")]
#[schemars(with = "serde_json::Value")]
struct Schema(Arc<boon::Schemas>, boon::SchemaIndex);

impl std::fmt::Debug for Schema {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("Schema")
    }
}

impl TryFrom<serde_json::Value> for Schema {
    type Error = String;

    fn try_from(value: serde_json::Value) -> Result<Self, String> {
        const NAME: &str = "urn:auditflow:schema";
        let value = match value {
            serde_json::Value::String(text) => serde_json::from_str(&text)
                .map_err(|_| "this is not JSON; read a file with `\"${file:schema.json}\"`")?,
            other => other,
        };
        let mut schemas = boon::Schemas::new();
        let mut compiler = boon::Compiler::new();
        // With no loaders, a `$ref` can reach neither files nor the network.
        compiler.use_loader(Box::new(boon::SchemeUrlLoader::new()));
        let invalid = |error| format!("this is not a valid JSON Schema: {error:#}");
        compiler.add_resource(NAME, value).map_err(invalid)?;
        let index = compiler.compile(NAME, &mut schemas).map_err(invalid)?;
        Ok(Self(Arc::new(schemas), index))
    }
}

impl Schema {
    /// Places and keywords only. The library's messages quote values, which may not be redacted
    /// yet.
    fn faults(&self, doc: &Doc) -> Vec<String> {
        fn leaves(error: &boon::ValidationError, faults: &mut Vec<String>) {
            match (&error.kind, error.kind.keyword_path()) {
                _ if !error.causes.is_empty() => error
                    .causes
                    .iter()
                    .take(MAX_REASONS)
                    .for_each(|cause| leaves(cause, faults)),
                (boon::ErrorKind::Required { want }, _) => faults.push(format!(
                    "`{}/{}` is missing",
                    error.instance_location,
                    want.join("`, `")
                )),
                (_, keyword) => faults.push(format!(
                    "`{}` fails the schema's `{}`",
                    error.instance_location,
                    keyword.map_or("false", |path| path.keyword)
                )),
            }
        }
        let Ok(value) = serde_json::from_str(doc.text()) else {
            return vec!["it is beyond what the schema can be checked on".into()];
        };
        let mut faults = Vec::new();
        if let Err(error) = self.0.validate(&value, self.1) {
            leaves(&error, &mut faults);
        }
        faults
    }
}

pub struct Contract {
    config: Config,
    /// The output for events that fail: `invalid` if anything reads it.
    failures: usize,
    invalid: IntCounter,
}

impl Contract {
    pub fn new(name: &str, config: &Config, taken: &[bool]) -> Self {
        Self {
            config: config.clone(),
            failures: usize::from(taken[1]),
            invalid: metrics::INVALID.with_label_values(&[name]),
        }
    }

    fn faults(&self, doc: &Doc) -> Vec<String> {
        let Config {
            required,
            dotted_actions,
            outcomes,
            schema,
        } = &self.config;
        let stated = |key: &str| {
            doc.root()
                .get(key)
                .filter(|value| value.kind() != Kind::Null)
        };
        let missing = required
            .iter()
            .filter(|field| field.text(doc.root()).is_none());
        let mut faults: Vec<_> = missing
            .map(|field| format!("`{field}` is missing"))
            .collect();
        if *dotted_actions
            && stated("action")
                .is_some_and(|action| !action.as_str().is_some_and(|name| is_dotted(&name)))
        {
            faults.push("`action` is not <resource>.<verb>".into());
        }
        if !outcomes.is_empty()
            && stated("outcome").is_some_and(|outcome| {
                !outcomes.iter().any(|allowed| *allowed == outcome.to_text())
            })
        {
            faults.push(format!("`outcome` is not one of {}", outcomes.join(", ")));
        }
        faults.extend(schema.iter().flat_map(|schema| schema.faults(doc)));
        faults.truncate(MAX_REASONS);
        faults
    }
}

fn is_dotted(action: &str) -> bool {
    let is_word = |word: &str| {
        !word.is_empty()
            && word
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
    };
    action.contains('.') && action.split('.').all(is_word)
}

impl Stage for Contract {
    fn process(&mut self, mut event: Event, emit: Emit) {
        let faults = self.faults(&event.doc);
        if faults.is_empty() {
            return emit(0, event);
        }
        self.invalid.inc();
        event.doc = Arc::new(event.doc.marked("_invalid", &faults));
        emit(self.failures, event);
    }
}
