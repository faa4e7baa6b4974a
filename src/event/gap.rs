//! Gap events, which record in the audit trail that data was lost.

use jiff::Timestamp;
use serde::Serialize;

use super::{Doc, Value, rfc3339};

#[derive(Clone, Default, Debug, Serialize)]
pub struct Gap {
    pub component: String,
    pub reason: &'static str,
    /// The loss happened between these times, as closely as we know.
    #[serde(serialize_with = "super::serialize_time")]
    pub from: Timestamp,
    #[serde(serialize_with = "super::serialize_time")]
    pub to: Timestamp,
    /// How much is known to be lost.
    pub bytes: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub events: Option<u64>,
    /// The file, stream or partition.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub offset: Option<u64>,
    /// For [`UNREAD`]: how many of `events` were audit objects after other text.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub after_text: Option<u64>,
}

pub const GAP_ACTION: &str = "auditflow.gap";
/// The reason for input that may have been events, and that the source is not set up to read.
pub const UNREAD: &str = "unread";

/// Whether a gap with these `details` counts only audit objects that followed other text on a line.
/// An outsider can cause such a line by typing JSON into a form that gets logged, so this gap does
/// not prove a loss and must not page anyone.
pub fn is_after_text_only(details: Value) -> bool {
    let count = |key| details.get(key).map(Value::raw);
    details.says("reason", UNREAD)
        && count("after_text").is_some()
        && count("after_text") == count("events")
}

impl Gap {
    pub fn new(component: &str, reason: &'static str, bytes: u64) -> Self {
        let now = Timestamp::now();
        Self {
            component: component.to_owned(),
            reason,
            from: now,
            to: now,
            bytes,
            ..Self::default()
        }
    }

    pub fn details(&self) -> String {
        serde_json::to_string(self).unwrap_or_else(|_| "{}".into())
    }

    pub fn to_doc(&self) -> Doc {
        let time = rfc3339(self.to);
        let details = self.details();
        Doc::trusted(format!(
            r#"{{"audit":true,"time":"{time}","action":"{GAP_ACTION}","details":{details}}}"#
        ))
    }
}
