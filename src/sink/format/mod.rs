//! How a sink writes each event.

mod activity;
mod ecs;
mod ocsf;
mod siem;

use std::net::IpAddr;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::event::Value;
use crate::event::condition::address;
use crate::event::facts::{Fact, Facts};
use crate::event::path::Path;
use crate::journal::Entry;

/// The facts that get a column or a field of their own beside the event.
pub const INDEXED_FACTS: [Fact; 7] = [
    Fact::Actor,
    Fact::Action,
    Fact::Outcome,
    Fact::Resource,
    Fact::Tenant,
    Fact::Address,
    Fact::RequestId,
];

#[derive(Clone, Copy, Default, PartialEq, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    /// As it is.
    #[default]
    Json,
    Ocsf,
    Ecs,
    Cef,
    Leef,
}

impl Format {
    /// The same entry always gives the same line, which the `file` sink relies on after a crash.
    pub fn apply(self, entry: &Entry) -> Entry {
        match self {
            Self::Json => entry.as_json(),
            Self::Ocsf => entry.with_text(ocsf::ocsf(entry)),
            Self::Ecs => entry.with_text(ecs::ecs(entry)),
            Self::Cef => entry.with_text(siem::cef(entry)),
            Self::Leef => entry.with_text(siem::leef(entry)),
        }
    }
}

/// The event's address, if it is an IP address.
pub fn source_ip(facts: &Facts) -> Option<IpAddr> {
    facts.get(Fact::Address).and_then(|text| address(&text))
}

/// Writes `object` with one more member. That is joined as text, so that no number in it changes.
pub fn with_member(object: &serde_json::Value, key: &str, json: &str) -> String {
    let text = object.to_string();
    let open = text.strip_suffix('}').filter(|open| *open != "{");
    match open {
        Some(open) => format!("{open},\"{key}\":{json}}}"),
        None => format!("{{\"{key}\":{json}}}"),
    }
}

/// Removes null members and empty objects. An object with nothing left becomes null.
pub fn without_empty(mut value: serde_json::Value) -> serde_json::Value {
    let serde_json::Value::Object(members) = &mut value else {
        return value;
    };
    for member in members.values_mut() {
        *member = without_empty(member.take());
    }
    members.retain(|_, member| !member.is_null());
    if members.is_empty() {
        serde_json::Value::Null
    } else {
        value
    }
}

/// A fact for an indexed column. The whole value is in the event.
pub fn short_fact(facts: &Facts, fact: Fact) -> Option<String> {
    const MAX_LENGTH: usize = 1024;
    facts.get(fact).map(|value| cut(&value, MAX_LENGTH).into())
}

/// Whether `sanitize` changed the actor's name or id, so that it may only look like someone's.
pub fn is_actor_sanitized(facts: &Facts) -> bool {
    // A longer list is not all ours, and may be there to hide the actor's path.
    const MAX_PATHS: usize = 256;
    let root = facts.root();
    let Some(changed) = root.get("_sanitized") else {
        return false;
    };
    let names = [facts.get(Fact::Actor), facts.get(Fact::ActorId)];
    // `normalize` moves the fields into `details`, and leaves the list as it is.
    let places = [Some(root), root.get("details")];
    let is_actor = |text: &str| {
        let Ok(path) = Path::parse(text) else {
            return false;
        };
        let mut values = places
            .iter()
            .flatten()
            .filter_map(|place| path.text(*place));
        values.any(|value| names.contains(&Some(value)))
    };
    let mut paths = changed.children().filter_map(Value::as_str).enumerate();
    names.iter().any(Option::is_some)
        && paths.any(|(index, path)| index >= MAX_PATHS || path.ends_with("**") || is_actor(&path))
}

/// The first `max_chars` characters.
pub fn cut(text: &str, max_chars: usize) -> &str {
    text.char_indices()
        .nth(max_chars)
        .map_or(text, |(at, _)| &text[..at])
}
