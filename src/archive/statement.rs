//! What a sink says about itself: its statements, and its heartbeat.
//!
//! A statement is a member of an anchor. That puts it in the chain, so it cannot be removed or
//! swapped unnoticed, and it is copied and locked wherever the anchors are.

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::hex::Hash;
use super::keys::PublicKey;
use super::signed;

#[derive(Clone, PartialEq, Debug, Serialize, Deserialize)]
pub struct Statement {
    #[serde(rename = "type")]
    pub occasion: Occasion,
    /// The replica's name.
    pub name: String,
    /// The folder that the sink writes to.
    pub dir: String,
    pub anchor_interval_ms: u64,
    /// Whether every signed record is copied to the bucket.
    pub copies_segments: bool,
    /// `None` if nothing is ever removed.
    pub retention: Option<Policy>,
}

#[derive(Clone, Copy, PartialEq, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Occasion {
    Start,
    Stop,
}

#[derive(Clone, PartialEq, Debug, Serialize, Deserialize)]
pub struct Policy {
    pub period_ms: u64,
    /// The periods of the channels that have their own.
    pub channels: BTreeMap<String, u64>,
    pub hold: bool,
}

impl Policy {
    /// How long the channel's segments are kept after they were closed.
    pub fn period(&self, channel: &str) -> Duration {
        Duration::from_millis(*self.channels.get(channel).unwrap_or(&self.period_ms))
    }
}

/// Says that an anchor was still the newest at a later time. An idle sink replaces this one file,
/// where further anchors would pile up.
#[derive(Serialize, Deserialize)]
pub struct Heartbeat {
    /// The format's version. No anchor has this member, so neither can pass for the other.
    pub heartbeat: u32,
    pub anchor: u64,
    /// The hash of that anchor's file.
    pub digest: Hash,
    #[serde(serialize_with = "crate::event::serialize_time")]
    pub time: Timestamp,
    pub key: PublicKey,
}

impl Heartbeat {
    pub const VERSION: u32 = 1;

    /// Parses the file and checks its signature against the key that it names.
    pub fn parse(file: &[u8]) -> Result<Self, String> {
        let heartbeat: Self = serde_json::from_slice(file)
            .map_err(|error| format!("this is not a whole heartbeat ({error})"))?;
        signed::check(file, &heartbeat.key)?;
        Ok(heartbeat)
    }
}
