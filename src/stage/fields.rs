//! `fields`: renames, allows, removes, sets and defaults, in that order.

use std::collections::{BTreeMap, HashSet};

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Emit, Stage};
use crate::event::path::{self, Path};
use crate::event::template::Template;
use crate::event::text::quote;
use crate::event::{Doc, Edits, Event, Kind, Value};
use crate::options::ConfigError;

#[derive(Clone, Default, Debug, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Config {
    /// From one path to another. A field that is already there is not replaced.
    rename: BTreeMap<Path, Path>,
    /// Beside these fields, all others go: `details.keyId` leaves only that under `details`.
    allow: Vec<Path>,
    /// Fields to take out.
    remove: Vec<Path>,
    /// Values for fields. Text is a template.
    set: BTreeMap<Path, Setting>,
    /// Values for fields that are missing or null.
    default: BTreeMap<Path, Setting>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(try_from = "serde_json::Value")]
#[schemars(with = "serde_json::Value")]
enum Setting {
    Text(Template),
    Json(String),
}

impl TryFrom<serde_json::Value> for Setting {
    type Error = String;

    fn try_from(value: serde_json::Value) -> Result<Self, String> {
        match value {
            serde_json::Value::String(text) => Template::try_from(text).map(Self::Text),
            other => Ok(Self::Json(other.to_string())),
        }
    }
}

impl Config {
    pub fn config_errors(&self) -> Vec<ConfigError> {
        let written = [
            (
                "rename",
                self.rename
                    .iter()
                    .flat_map(|(from, to)| [from, to])
                    .collect::<Vec<_>>(),
            ),
            ("set", self.set.keys().collect()),
            ("default", self.default.keys().collect()),
        ];
        let mut errors = Vec::new();
        for (option, paths) in written {
            for path in paths {
                if path.keys().is_none() {
                    let message = format!("`{path}` must name one field, with no `*` or `[…]`");
                    errors.push(ConfigError::new(option, message));
                }
            }
        }
        errors
    }
}

pub struct Fields {
    config: Config,
    /// The objects that hold an allowed field.
    parents: Vec<Path>,
    /// The allowed fields and all their ancestors.
    allowed_with_ancestors: Vec<Path>,
}

impl Fields {
    pub fn new(config: &Config) -> Self {
        let ancestry = |path: &Path| std::iter::successors(Some(path.clone()), Path::parent);
        Self {
            config: config.clone(),
            parents: config.allow.iter().filter_map(Path::parent).collect(),
            allowed_with_ancestors: config.allow.iter().flat_map(ancestry).collect(),
        }
    }

    /// Returns the siblings of allowed fields that are neither allowed themselves nor ancestors of
    /// an allowed field.
    fn disallowed<'a>(&self, doc: &'a Doc) -> Vec<Value<'a>> {
        let wanted: HashSet<usize> = path::select(&self.allowed_with_ancestors, doc.root())
            .into_iter()
            .collect();
        let parents = path::select(&self.parents, doc.root())
            .into_iter()
            .map(|position| doc.at(position));
        parents
            .flat_map(Value::children)
            .filter(|child| !wanted.contains(&child.position()))
            .collect()
    }
}

impl Stage for Fields {
    fn process(&mut self, mut event: Event, emit: Emit) {
        let config = &self.config;
        let original = event.doc.clone();
        for (from, to) in &config.rename {
            let doc = event.doc.clone();
            if let (Some(value), None) = (from.get(doc.root()), to.get(doc.root())) {
                event.apply(remove_edits([value]));
                event.apply(put_edits(&event.doc, to, value.raw()));
            }
        }
        event.apply(remove_edits(self.disallowed(&event.doc)));
        event.apply(remove_edits(
            path::select(&config.remove, event.doc.root())
                .into_iter()
                .map(|position| event.doc.at(position)),
        ));
        let settings = config
            .set
            .iter()
            .map(|set| (set, true))
            .chain(config.default.iter().map(|default| (default, false)));
        for ((path, setting), replaces) in settings {
            if replaces
                || path
                    .get(event.doc.root())
                    .is_none_or(|value| value.kind() == Kind::Null)
            {
                // Templates see the event as it came, so that they can draw on what was just
                // removed.
                let json = match setting {
                    Setting::Text(template) => {
                        quote(&template.render(original.root(), String::push_str))
                    }
                    Setting::Json(json) => json.clone(),
                };
                event.apply(put_edits(&event.doc, path, &json));
            }
        }
        emit(0, event);
    }
}

fn remove_edits<'a>(values: impl IntoIterator<Item = Value<'a>>) -> Edits {
    let mut edits = Edits::default();
    for value in values {
        if value.position() != 0 {
            edits.remove(value);
        }
    }
    edits
}

/// Returns the edits that set `path` to `json`, creating missing parent objects. If a parent exists
/// and is neither an object nor null, it is kept, and the rest of the path becomes one dotted key
/// beside it.
fn put_edits(doc: &Doc, path: &Path, json: &str) -> Edits {
    let mut edits = Edits::default();
    let keys = path.keys().unwrap_or_default();
    if let Some(existing) = path.get(doc.root()) {
        edits.set_json(existing, json.to_owned());
        return edits;
    }
    let mut object = doc.root();
    let mut rest = &keys[..];
    while let [key, tail @ ..] = rest {
        match object.get(key) {
            Some(child) if child.kind() == Kind::Object => {
                object = child;
                rest = tail;
            }
            Some(child) if child.kind() != Kind::Null => {
                edits.put(object, &rest.join("."), json.to_owned());
                break;
            }
            _ => {
                let mut nested = json.to_owned();
                for inner_key in tail.iter().rev() {
                    nested = format!("{{{}:{nested}}}", quote(inner_key));
                }
                edits.put(object, key, nested);
                break;
            }
        }
    }
    edits
}
