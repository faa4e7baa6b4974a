//! Sinks that people read. A burst becomes one digest, which lists its first events and counts the
//! rest.

pub mod chat;
pub mod email;

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::api::Limits;
use super::format::cut;
use crate::event::facts::{Fact, Facts, prefix_if_spoofed};
use crate::event::template::Template;
use crate::journal::Entry;
use crate::options::units::Period;
use crate::term::console::printable;

const LIMITS: Limits = Limits {
    events: 10_000,
    bytes: 4 << 20,
};
const MAX_VALUE_LENGTH: usize = 300;

/// The options of every sink that people read.
#[derive(Clone, Default, Debug, Deserialize, JsonSchema)]
#[serde(default)]
struct Wording {
    /// What is said of each event, in place of who did what, with which outcome, and when.
    message: Option<Template>,
    /// The least time between messages.
    interval: Option<Period>,
}

/// Appends a value, escaped so that the chat service or mail client shows it literally.
type Escape = fn(&mut String, &str);

impl Wording {
    fn interval(&self, default_seconds: u64) -> Option<Duration> {
        Some(self.interval.unwrap_or(Period::seconds(default_seconds)).0)
    }

    /// Summarizes the batch in at most `max_length` characters.
    fn digest(&self, batch: &[Entry], escape: Escape, max_length: usize) -> String {
        const ROOM_FOR_COUNT: usize = 40;
        let mut text = if batch.len() > 1 {
            format!("{} audit events:", batch.len())
        } else {
            String::new()
        };
        for (listed, entry) in batch.iter().enumerate() {
            let line = describe(self.message.as_ref(), entry, escape);
            let room = max_length.saturating_sub(ROOM_FOR_COUNT + text.chars().count());
            if listed > 0 && line.chars().count() > room {
                return format!("{text}\n… and {} more", batch.len() - listed);
            }
            if !text.is_empty() {
                text.push('\n');
            }
            text.push_str(cut(&line, room));
        }
        if text.trim().is_empty() {
            "an audit event".into()
        } else {
            text
        }
    }
}

fn describe(template: Option<&Template>, entry: &Entry, escape: Escape) -> String {
    let doc = entry.doc();
    let facts = &Facts::of(doc.root());
    // With no line breaks, a value cannot pose as another event's line.
    let put = |out: &mut String, value: &str| escape(out, &printable(cut(value, MAX_VALUE_LENGTH)));
    if let Some(template) = template {
        return template.render(doc.root(), put);
    }
    let action = facts
        .get(Fact::Action)
        .or_else(|| facts.get(Fact::Message).map(prefix_if_spoofed))
        .unwrap_or("something".into());
    let is_ours = facts.own_action().is_some();
    let details = doc
        .root()
        .get("details")
        .filter(|_| is_ours)
        .map(|details| details.to_text());
    let default_actor = if is_ours {
        "auditflow"
    } else {
        "someone unknown"
    };
    let actor = facts.get(Fact::Actor).unwrap_or(default_actor.into());
    let mut line = String::new();
    for (before, value) in [
        ("", Some(actor)),
        (" did ", Some(action)),
        (" on ", facts.get(Fact::Resource)),
        (": ", facts.get(Fact::Outcome)),
        (" ", details),
    ] {
        if let Some(value) = value {
            line.push_str(before);
            put(&mut line, &value);
        }
    }
    format!("{line}, at {:.0}", entry.time_by(facts))
}
