//! The event that stands in the trail for something lost.

use jiff::Timestamp;
use serde::Serialize;

use super::{Doc, rfc3339};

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
}

impl Gap {
    pub fn new(component: &str, reason: &'static str, bytes: u64) -> Self {
        let now = Timestamp::now();
        Self { component: component.to_owned(), reason, from: now, to: now, bytes, ..Self::default() }
    }

    pub fn details(&self) -> String {
        serde_json::to_string(self).unwrap_or_else(|_| "{}".into())
    }

    pub fn to_doc(&self) -> Doc {
        let (time, details) = (rfc3339(self.to), self.details());
        Doc::trusted(format!(r#"{{"audit":true,"time":"{time}","action":"auditflow.gap","details":{details}}}"#))
    }
}
