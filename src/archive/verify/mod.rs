//! Reads all of a trail, and reports every place where it differs from what was written.

mod ages;
mod records;
mod report;
mod trees;

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};

use super::findings::Findings;
use super::layout::{self, Kind};
use super::place::Place;
use super::read::{Archive, Discovery, Fleet, Trust, check_unknown};
use crate::term::meter::Meter;
use crate::util::count;
pub use ages::Limits;
pub use records::{Gap, Tally};
pub use report::{ArchiveReport, Report, State, Verdict};

/// Verifies the archives at `places`. It fails only if there are none to verify.
pub fn verify(
    places: &[Place],
    trust: &Trust,
    limits: &Limits,
    meter: &Meter,
) -> io::Result<Report> {
    let discovery = Discovery::of(places)?;
    if let Some(part) = discovery.archives.iter().find(|one| one.only.is_some()) {
        let why = format!(
            "this is one channel of {}; name that folder, which holds `anchors`",
            part.place
        );
        return Err(io::Error::new(ErrorKind::InvalidInput, why));
    }
    let mut report = verify_discovered(&discovery, trust, limits, meter);
    if report.findings.is_sound() && report.archives.iter().all(|one| one.chain.is_none()) {
        let why = "there is no archive here; name the `dir` of an `archive` sink";
        let error = io::Error::new(ErrorKind::NotFound, why);
        return Err(places
            .iter()
            .take(1)
            .fold(error, |error, place| place.named(error)));
    }
    for file in &discovery.files {
        let why = "it is a stray file in no archive, so nothing vouches for it; move it elsewhere";
        report.findings.fault(&file.place, why);
    }
    for entry in &discovery.others {
        check_unknown(entry, &mut report.findings);
    }
    Ok(report)
}

/// Verifies the archives that were found, and nothing that lies between them.
pub fn verify_discovered(
    discovery: &Discovery,
    trust: &Trust,
    limits: &Limits,
    meter: &Meter,
) -> Report {
    const ATTEMPTS: usize = 5;
    let mut report = Report::default();
    for _ in 0..ATTEMPTS {
        let purges = count_purges(discovery);
        report = verify_fleet(Fleet::open(discovery, trust), limits, meter);
        // A running sink may have purged a segment during the check.
        if report.findings.is_sound() || count_purges(discovery) == purges {
            break;
        }
    }
    report.authentic = !trust.keys.is_empty();
    report
}

fn count_purges(discovery: &Discovery) -> usize {
    let dirs = discovery.archives.iter().filter_map(|one| one.place.path());
    let anchors = dirs.flat_map(|dir| layout::anchors(dir).unwrap_or_default());
    anchors.filter(|(_, kind)| *kind == Kind::Purge).count()
}

fn verify_fleet(fleet: Fleet, limits: &Limits, meter: &Meter) -> Report {
    let mut report = Report {
        findings: fleet.findings,
        key_changes: fleet.key_changes,
        other_chains: fleet.other_chains,
        lacks_outside: fleet.lacks_outside,
        ..Report::default()
    };
    for channel in fleet.archives.iter().flat_map(|archive| &archive.channels) {
        meter.expect(channel.segments().map(|segment| segment.file.size).sum());
    }
    for archive in &fleet.archives {
        verify_archive(archive, limits, &mut report, meter);
    }
    report_locks(&fleet.archives, &mut report.findings);
    report.signed = report.records - report.unsigned - report.broken;
    report.overdue = limits.check(&fleet.archives, &report.archives);
    report
}

fn verify_archive(archive: &Archive, limits: &Limits, report: &mut Report, meter: &Meter) {
    let mut findings = archive.findings.clone();
    let mut channels = BTreeMap::new();
    for channel in &archive.channels {
        let tally = records::check(channel, &mut report.gaps, &mut findings, meter);
        report.records += tally.records;
        report.unsigned += tally.unsigned;
        report.broken += tally.broken;
        if tally.records > 0 || tally.purged > 0 {
            channels.insert(channel.name.clone(), tally);
        }
    }
    let ledger = &archive.ledger;
    match archive.describe_silence() {
        Some(loss) if limits.is_known_loss(archive) => findings.note(loss),
        Some(loss) => findings.warn(loss),
        None => {}
    }
    let unsigned = channels.values().map(|tally| tally.unsigned).sum();
    if unsigned > 0 && ledger.is_stopped() && !archive.is_in_doubt {
        findings.warn(format!(
            "{} has {} after its clean stop; unless it has just started again, someone added that",
            archive.label(),
            count(unsigned, "record")
        ));
    }
    if ledger.purged_by_shorter_policy > 0 {
        findings.warn(format!(
            "retention was shortened: {} purged {} sooner than the policy under which they were written allowed",
            archive.label(),
            count(ledger.purged_by_shorter_policy, "record")
        ));
    }
    report.archives.push(ArchiveReport {
        path: archive.place.to_string(),
        chain: ledger.chain(),
        state: state_of(archive),
        statement: ledger.statement.clone(),
        channels,
        anchors: ledger.newest.as_ref().map_or(0, |newest| newest.number),
        newest_anchor: ledger.last_seen,
        anchors_by_earlier_keys: ledger.by_earlier_keys,
        outside_anchors: archive.outside_anchors,
        error: findings.faults.first().cloned(),
    });
    report.findings.extend(findings);
}

fn state_of(archive: &Archive) -> State {
    if archive.ledger.statement.is_none() {
        State::Unknown
    } else if archive.ledger.is_stopped() {
        State::Stopped
    } else if archive.silence().is_some() {
        State::Silent
    } else {
        State::Running
    }
}

fn report_locks(archives: &[Archive], findings: &mut Findings) {
    let locks = archives.iter().map(|archive| archive.ledger.locks);
    let absent = locks.clone().map(|locks| locks.absent).sum();
    if absent > 0 {
        findings.warn(format!(
            "no lock: {} in the bucket can be removed without a trace; \
             set `mode` and `retain` on the sink, or a default retention on the bucket",
            count(absent, "anchor")
        ));
    }
    let unknown = locks.map(|locks| locks.unknown).sum();
    if unknown > 0 {
        findings.note(format!(
            "the locks on {} were not read; that needs s3:GetObjectRetention",
            count(unknown, "anchor")
        ));
    }
}
