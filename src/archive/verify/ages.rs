//! The limits on age that a scheduled check may set.

use jiff::Timestamp;

use super::report::{ArchiveReport, State};
use crate::archive::anchor::ChainId;
use crate::archive::read::Archive;
use crate::event::rfc3339;
use crate::options::units::Period;
use crate::util::count;

#[derive(Default)]
pub struct Limits {
    pub max_unsigned_age: Option<Period>,
    pub max_anchor_age: Option<Period>,
    /// The chains of replicas that are known to have died. No limit applies to them.
    pub known_losses: Vec<ChainId>,
}

impl Limits {
    pub(super) fn is_known_loss(&self, archive: &Archive) -> bool {
        let chain = archive.ledger.chain();
        chain.is_some_and(|chain| self.known_losses.contains(&chain))
    }

    /// Describes each thing that was too old when the archives were read.
    pub(super) fn check(&self, archives: &[Archive], reports: &[ArchiveReport]) -> Vec<String> {
        let mut overdue = Vec::new();
        let mut has_stale_archive = false;
        for (archive, report) in archives.iter().zip(reports) {
            if self.is_known_loss(archive) {
                continue;
            }
            overdue.extend(self.check_unsigned(archive, report));
            // It is no fault that one replica of many has stopped.
            if matches!(report.state, State::Running | State::Silent)
                && let Some(stale) = self.check_anchor(archive)
            {
                overdue.push(stale);
                has_stale_archive = true;
            }
        }
        let newest = archives
            .iter()
            .max_by_key(|archive| archive.ledger.last_seen);
        if !has_stale_archive {
            let stale = newest.and_then(|archive| self.check_anchor(archive));
            overdue.extend(stale.map(|stale| format!("no replica signs any more: {stale}")));
        }
        overdue
    }

    fn check_anchor(&self, archive: &Archive) -> Option<String> {
        let limit = self.max_anchor_age?;
        let signed = archive.ledger.last_seen?;
        is_older(signed, limit, archive.read_at).then(|| {
            format!(
                "the newest anchor of {} is from {}, more than {limit} ago",
                archive.label(),
                rfc3339(signed)
            )
        })
    }

    fn check_unsigned(&self, archive: &Archive, report: &ArchiveReport) -> Option<String> {
        let limit = self.max_unsigned_age?;
        // Anyone could have written an unsigned record's time. If it is absurd, the record may have
        // been there since the newest anchor.
        let fallback = archive.ledger.last_seen.unwrap_or(Timestamp::UNIX_EPOCH);
        let now = Timestamp::now();
        let waiting = report.channels.values().filter(|tally| tally.unsigned > 0);
        let since = waiting
            .clone()
            .map(|tally| {
                tally
                    .unsigned_since
                    .filter(|time| *time <= now)
                    .unwrap_or(fallback)
            })
            .min()?;
        is_older(since, limit, archive.read_at).then(|| {
            format!(
                "{} has {}, the oldest from {}, more than {limit} ago",
                archive.label(),
                count(waiting.map(|tally| tally.unsigned).sum(), "unsigned record"),
                rfc3339(since)
            )
        })
    }
}

fn is_older(time: Timestamp, limit: Period, now: Timestamp) -> bool {
    time.checked_add(limit.0)
        .is_ok_and(|deadline| deadline < now)
}
