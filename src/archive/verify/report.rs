//! What `verify` found. It is also the JSON that `verify --json` prints.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::Serialize;

use super::records::{Gaps, Tally};
use crate::archive::anchor::ChainId;
use crate::archive::findings::Findings;
use crate::archive::keys::KeyChange;
use crate::archive::statement::Statement;

#[derive(Default, Serialize)]
pub struct Report {
    /// False when no key was given, so that only consistency was checked.
    pub authentic: bool,
    /// The records that are present. Each is signed, unsigned or broken.
    pub records: u64,
    pub signed: u64,
    pub unsigned: u64,
    pub broken: u64,
    pub gaps: Gaps,
    #[serde(flatten)]
    pub findings: Findings,
    /// What is older than the limits allow.
    pub overdue: Vec<String>,
    pub archives: Vec<ArchiveReport>,
    pub key_changes: Vec<KeyChange>,
    /// The ids of other chains beside the outside anchors.
    pub other_chains: Vec<ChainId>,
    #[serde(skip)]
    pub lacks_outside: bool,
}

#[derive(Serialize)]
pub struct ArchiveReport {
    pub path: String,
    pub chain: Option<ChainId>,
    pub state: State,
    /// The newest one, with the replica's name and its retention policy.
    pub statement: Option<Statement>,
    pub channels: BTreeMap<String, Tally>,
    pub anchors: u64,
    /// When the newest anchor, or a heartbeat for it, was signed.
    pub newest_anchor: Option<Timestamp>,
    /// The number of anchors signed by keys that were not given. They are accepted because a later
    /// anchor in the chain is signed by a given key.
    pub anchors_by_earlier_keys: u64,
    pub outside_anchors: Option<u64>,
    /// The first fault in this archive.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Running,
    Stopped,
    /// It has signed nothing for a few intervals, and did not stop cleanly.
    Silent,
    /// It has no statement, because an older release wrote it.
    Unknown,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Ok,
    Failed,
    Overdue,
    NotFound,
    CouldNotCheck,
}

impl Report {
    pub fn verdict(&self) -> Verdict {
        if !self.findings.faults.is_empty() {
            Verdict::Failed
        } else if !self.overdue.is_empty() {
            Verdict::Overdue
        } else if self.lacks_outside {
            Verdict::NotFound
        } else if !self.findings.unchecked.is_empty() {
            Verdict::CouldNotCheck
        } else {
            Verdict::Ok
        }
    }

    pub fn is_ok(&self) -> bool {
        self.verdict() == Verdict::Ok
    }

    pub fn count_in(&self, state: State) -> u64 {
        self.archives
            .iter()
            .filter(|one| one.state == state)
            .count() as u64
    }
}
