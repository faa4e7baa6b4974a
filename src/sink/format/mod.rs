//! How a sink writes each event.

mod siem;
mod standards;

use std::net::IpAddr;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::event::Value;
use crate::event::condition::address;
use crate::event::facts::Fact;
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
        let mut formatted = entry.clone();
        match self {
            Self::Json => formatted.text = entry.json.clone(),
            Self::Ocsf => formatted.text = standards::ocsf(entry).into(),
            Self::Ecs => formatted.text = standards::ecs(entry).into(),
            Self::Cef => formatted.text = siem::cef(entry).into(),
            Self::Leef => formatted.text = siem::leef(entry).into(),
        }
        formatted
    }
}

/// The event's address, if it is an IP address.
pub fn source_ip(root: Value) -> Option<IpAddr> {
    Fact::Address.of(root).and_then(|text| address(&text))
}

/// The first `most` characters.
pub fn cut(text: &str, most: usize) -> &str {
    text.char_indices().nth(most).map_or(text, |(at, _)| &text[..at])
}
