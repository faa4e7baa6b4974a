//! Retention: the only code that deletes records.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::SystemTime;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::archive::anchor::{Anchor, Extent};
use crate::archive::layout::{self, Kind, Segment};
use crate::archive::statement::Policy;
use crate::options::units::Period;
use crate::util::files::{fsync_parent_dir, with_path};

/// Each of these may have a head and a checkpoint in an anchor, so this bounds its size.
const MAX_OWN_PERIODS: usize = 1000;

#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct Retention {
    /// How long a segment is kept after it was closed.
    period: Period,
    /// Shorter periods, by channel. These channels do not count towards `max_channels`.
    #[serde(default)]
    channels: BTreeMap<String, Period>,
    /// Remove nothing for now.
    #[serde(default)]
    pub hold: bool,
}

impl Retention {
    pub fn policy(&self) -> Policy {
        let channels = self.channels.iter();
        Policy {
            period_ms: self.period.millis(),
            channels: channels
                .map(|(name, period)| (name.clone(), period.millis()))
                .collect(),
            hold: self.hold,
        }
    }

    pub fn has_own_period(&self, channel: &str) -> bool {
        self.channels.contains_key(channel)
    }

    pub fn check(&self) -> Result<(), String> {
        if self.channels.len() > MAX_OWN_PERIODS {
            return Err(format!(
                "up to {MAX_OWN_PERIODS} channels can have a period of their own"
            ));
        }
        for (name, period) in &self.channels {
            if period.0 > self.period.0 {
                let longest = self.period;
                return Err(format!(
                    "`{name}` has {period}, but a channel's period may only be shorter than {longest}"
                ));
            }
            if !layout::is_channel_name(name) {
                return Err(format!(
                    "no channel is named `{name}`; use its folder's name"
                ));
            }
        }
        Ok(())
    }
}

/// The closed segments that are still there, by channel and oldest first.
pub struct RetentionQueue {
    policy: Policy,
    closed: BTreeMap<String, VecDeque<ClosedSegment>>,
}

#[derive(Clone, Copy)]
pub struct ClosedSegment {
    pub anchor: u64,
    pub extent: Extent,
    pub expires: SystemTime,
}

impl RetentionQueue {
    pub fn new(retention: &Retention) -> Self {
        Self {
            policy: retention.policy(),
            closed: BTreeMap::new(),
        }
    }

    /// A segment's age comes from the signed anchor that closed it, never from a file's or an
    /// event's own time.
    pub fn record_anchor(&mut self, anchor: &Anchor) {
        let Some(extent) = anchor.segment else { return };
        let closed = self.closed.entry(anchor.channel.clone()).or_default();
        if anchor.kind == Kind::Purge {
            closed.pop_front();
        } else {
            closed.push_back(ClosedSegment {
                anchor: anchor.number,
                extent,
                expires: anchor.signed_at() + self.policy.period(&anchor.channel),
            });
        }
    }

    /// The segment that expires next.
    pub fn next(&self) -> Option<(&str, ClosedSegment)> {
        let oldest = self
            .closed
            .iter()
            .filter_map(|(name, closed)| Some((name.as_str(), *closed.front()?)));
        oldest.min_by_key(|(_, closed)| closed.expires)
    }
}

/// Removes a segment whose purge has been signed, unless that has been done.
pub fn remove(folder: &Path, first: u64) -> io::Result<()> {
    let summary = folder.join(layout::summary_name(first));
    for path in [summary, Segment::compressed(folder, first).path] {
        match std::fs::remove_file(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            removed => removed
                .and_then(|()| fsync_parent_dir(&path))
                .map_err(with_path(&path))?,
        }
    }
    Ok(())
}
