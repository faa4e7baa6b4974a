//! One archive: its anchors, and its channels laid out against them.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use super::channel::{Channel, Files, Holds};
use super::discover::{Located, Selection};
use super::ledger::Ledger;
use super::objects::check_unknown;
use crate::archive::findings::Findings;
use crate::archive::keys::PublicKey;
use crate::archive::layout::{ANCHORS, is_channel_name};
use crate::archive::place::Place;
use crate::event::rfc3339;

/// A sink signs an anchor or a heartbeat in each interval. After this many with neither, and no
/// clean stop, it is taken to be gone.
const SILENT_INTERVALS: u32 = 3;
/// An interval can be so short that a busy machine misses a few.
const MIN_SILENCE: Duration = Duration::from_secs(1);

pub struct Archive {
    pub place: Place,
    /// The names of the folders that lead to it from the place that was named.
    pub folders: Vec<String>,
    /// The channels or segments that were named. `None` stands for all.
    pub only: Option<Vec<Selection>>,
    pub ledger: Ledger,
    /// It is empty until [`Self::lay_out`] has run.
    pub channels: Vec<Arc<Channel>>,
    /// What was found without reading any record.
    pub findings: Findings,
    /// Whether something other than a channel's records is at fault, so that nobody can say which
    /// records are missing.
    pub is_in_doubt: bool,
    pub is_duplicate: bool,
    /// How many outside anchors agree with it, if any were given.
    pub outside_anchors: Option<u64>,
    /// Ages are measured at this time, since reading the records may take long.
    pub read_at: Timestamp,
    files: BTreeMap<String, Files>,
}

impl Archive {
    pub fn open(
        Located {
            place,
            folders,
            only,
        }: Located,
    ) -> io::Result<Self> {
        let read_at = Timestamp::now();
        let mut findings = Findings::default();
        // A running sink stores records before it signs them, so the anchors are read first.
        let ledger = Ledger::read(&place, &mut findings)?;
        let is_in_doubt = !findings.is_sound();
        let mut files = BTreeMap::new();
        for entry in place.list()? {
            if entry.is_folder && is_channel_name(&entry.name) {
                files.insert(entry.name, Files::list(&entry.place, &mut findings)?);
            } else if entry.name != ANCHORS {
                check_unknown(&entry, &mut findings);
            }
        }
        Ok(Self {
            place,
            folders,
            only,
            ledger,
            channels: vec![],
            findings,
            is_in_doubt,
            is_duplicate: false,
            outside_anchors: None,
            read_at,
            files,
        })
    }

    /// Runs a check on the archive as a whole. If that finds anything, the archive is in doubt.
    pub fn check(&mut self, check: impl FnOnce(&mut Self)) {
        let earlier = std::mem::take(&mut self.findings);
        check(self);
        self.is_in_doubt |= !self.findings.is_sound();
        let found = std::mem::replace(&mut self.findings, earlier);
        self.findings.extend(found);
    }

    /// With no `keys`, any signer is accepted.
    pub fn trust(&mut self, keys: &[PublicKey]) {
        self.ledger.trust(keys, &mut self.findings);
        if self.ledger.newest.is_none() && self.has_segments() {
            let why = match keys {
                [] => "there are no anchors, so they were removed",
                _ => "there are no anchors, so the key proves nothing",
            };
            self.findings.fault(self.place.join(ANCHORS), why);
        }
    }

    fn has_segments(&self) -> bool {
        self.files.values().any(Files::has_segments)
    }

    pub fn lay_out(&mut self) {
        let copies_segments = self
            .ledger
            .statement
            .as_ref()
            .map(|one| one.copies_segments);
        let holds = match copies_segments {
            _ if !self.place.is_in_bucket() => Holds::All,
            Some(true) => Holds::All,
            None if self.has_segments() => Holds::ClosedSegments,
            _ => Holds::AnchorsOnly,
        };
        let mut all_claims = std::mem::take(&mut self.ledger.channels);
        for name in self.files.keys() {
            all_claims.entry(name.clone()).or_default();
        }
        for (name, claims) in all_claims {
            let files = self.files.remove(&name).unwrap_or_default();
            let place = self.place.join(&name);
            let mut channel = Channel::new(name, place, claims, files, holds, &mut self.findings);
            channel.is_duplicate = self.is_duplicate;
            self.channels.push(Arc::new(channel));
        }
    }

    /// The replica's name, if it signed one.
    pub fn name(&self) -> Option<&str> {
        Some(&self.ledger.statement.as_ref()?.name)
    }

    /// The replica's name and the archive's place, for a message.
    pub fn label(&self) -> String {
        let place = self.place.to_string();
        match (
            self.name(),
            self.ledger.chain().map(|chain| chain.to_string()),
        ) {
            (Some(name), Some(chain)) if !place.contains(&chain) => {
                format!("{name} ({place}, chain {chain})")
            }
            (Some(name), _) => format!("{name} ({place})"),
            (None, _) => place,
        }
    }

    /// If the sink went silent without a clean stop, returns when it last signed, and when it had
    /// been silent for long enough to tell.
    pub fn silence(&self) -> Option<(Timestamp, Timestamp)> {
        let interval = Duration::from_millis(self.ledger.statement.as_ref()?.anchor_interval_ms);
        let allowed = interval.saturating_mul(SILENT_INTERVALS).max(MIN_SILENCE);
        let last_seen = self.ledger.last_seen?;
        let deadline = last_seen.checked_add(allowed).ok()?;
        (!self.ledger.is_stopped() && deadline < self.read_at).then_some((last_seen, deadline))
    }

    pub fn describe_silence(&self) -> Option<String> {
        let (last_seen, _) = self.silence()?;
        Some(format!(
            "possible loss: {} has been silent since {}, and did not stop cleanly; \
             events that it took after that may be lost",
            self.label(),
            rfc3339(last_seen)
        ))
    }
}
