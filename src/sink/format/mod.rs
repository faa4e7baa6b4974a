//! How a sink writes each event.

mod siem;
mod standards;

use std::net::IpAddr;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::event::condition::address;
use crate::event::facts::{Fact, Facts};
use crate::journal::Entry;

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
            Self::Ocsf => entry.with_text(standards::ocsf(entry)),
            Self::Ecs => entry.with_text(standards::ecs(entry)),
            Self::Cef => entry.with_text(siem::cef(entry)),
            Self::Leef => entry.with_text(siem::leef(entry)),
        }
    }
}

/// The event's address, if it is an IP address.
pub fn source_ip(facts: &Facts) -> Option<IpAddr> {
    facts.get(Fact::Address).and_then(|text| address(&text))
}

/// The first `max_chars` characters.
pub fn cut(text: &str, max_chars: usize) -> &str {
    text.char_indices()
        .nth(max_chars)
        .map_or(text, |(at, _)| &text[..at])
}
