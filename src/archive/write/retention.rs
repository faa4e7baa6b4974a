//! Retention: the only code that deletes records.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::SystemTime;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::archive::anchor::{self, Anchor, Extent};
use crate::archive::layout::{self, Kind, Segment};
use crate::options::units::Period;
use crate::util::files::{fsync_parent_dir, with_path};

#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct Retention {
    /// How long a segment is kept after it was closed.
    period: Period,
    /// Shorter periods, by channel.
    #[serde(default)]
    channels: BTreeMap<String, Period>,
    /// Remove nothing for now.
    #[serde(default)]
    pub hold: bool,
}

impl Retention {
    pub fn check(&self) -> Result<(), String> {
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
    retention: Retention,
    closed: BTreeMap<String, VecDeque<ClosedSegment>>,
}

#[derive(Clone, Copy)]
pub struct ClosedSegment {
    pub anchor: u64,
    pub extent: Extent,
    pub expires: SystemTime,
}

impl RetentionQueue {
    /// Builds the queue from the chain of anchors, which must end at `newest`. A segment's age
    /// comes from the signed anchor that closed it, never from a file's or an event's own time.
    pub fn read(retention: &Retention, dir: &Path, newest: Option<&Anchor>) -> io::Result<Self> {
        let mut retention_queue = Self {
            retention: retention.clone(),
            closed: BTreeMap::new(),
        };
        let mut purged = Vec::new();
        let found = anchor::walk(dir, None, |anchor| {
            retention_queue.record_anchor(anchor);
            if anchor.kind == Kind::Purge
                && let Some(segment) = anchor.segment
            {
                purged.push((dir.join(&anchor.channel), segment.first));
            }
        })?;
        if found.map(|found| found.digest) != newest.map(|newest| newest.digest) {
            return Err(io::Error::other("the anchors changed while they were read"));
        }
        // Finish any purge that was signed but not carried out, as happens when `hold` is set
        // between the two steps. Purging later segments while that one remains would leave a hole
        // in the chain.
        for (folder, first) in purged {
            remove(&folder, first)?;
        }
        Ok(retention_queue)
    }

    pub fn record_anchor(&mut self, anchor: &Anchor) {
        let Some(extent) = anchor.segment else { return };
        let closed = self.closed.entry(anchor.channel.clone()).or_default();
        if anchor.kind == Kind::Purge {
            closed.pop_front();
        } else {
            let period = self
                .retention
                .channels
                .get(&anchor.channel)
                .unwrap_or(&self.retention.period);
            closed.push_back(ClosedSegment {
                anchor: anchor.number,
                extent,
                expires: anchor.signed_at() + period.0,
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
    let path = Segment::compressed(folder, first).path;
    match std::fs::remove_file(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed
            .and_then(|()| fsync_parent_dir(&path))
            .map_err(with_path(&path)),
    }
}
