//! Reads every record of one channel, and counts what it finds.

use std::sync::LazyLock;

use jiff::Timestamp;
use memchr::memmem::Finder;
use serde::Serialize;

use super::trees::TreeCheck;
use crate::archive::findings::Findings;
use crate::archive::read::{Channel, Segment, Status, Walk};
use crate::archive::seal::Head;
use crate::archive::sealed_time;
use crate::event::facts::Facts;
use crate::event::gap::{GAP_ACTION, is_after_text_only};
use crate::event::{Doc, time};
use crate::term::meter::Meter;

const MAX_LISTED_GAPS: usize = 1000;

#[derive(Default, Serialize)]
pub struct Tally {
    /// The number of records that are present, not counting the `purged` ones.
    pub records: u64,
    pub purged: u64,
    /// The number of records at the end that no anchor covers yet.
    pub unsigned: u64,
    #[serde(skip_serializing_if = "is_zero")]
    pub broken: u64,
    /// A line is being written, or was when the sink was killed.
    pub unfinished_line: bool,
    /// When the first unsigned record says that it was received.
    #[serde(skip)]
    pub unsigned_since: Option<Timestamp>,
}

fn is_zero(number: &u64) -> bool {
    *number == 0
}

/// The `auditflow.gap` events in a trail.
#[derive(Default, Serialize)]
pub struct Gaps {
    pub count: u64,
    /// The first thousand.
    pub listed: Vec<Gap>,
}

#[derive(Serialize)]
pub struct Gap {
    /// The record's channel and number.
    pub place: String,
    pub seq: u64,
    pub reason: String,
    pub from: Option<Timestamp>,
    pub to: Option<Timestamp>,
    /// How many events were lost, if that is known.
    pub events: Option<u64>,
}

impl Gaps {
    fn note_record(&mut self, channel: &Channel, line: &[u8], seq: u64) {
        static ACTION: LazyLock<Finder> = LazyLock::new(|| Finder::new(GAP_ACTION));
        let Some(record) = ACTION.find(line).and_then(|_| Doc::parse(line).ok()) else {
            return;
        };
        let action = Facts::without_overrides(record.root()).own_action();
        if action.is_none_or(|action| action != GAP_ACTION) {
            return;
        }
        self.count += 1;
        let detail = |key| Some(record.root().get("details")?.get(key)?.to_text());
        if self.listed.len() < MAX_LISTED_GAPS {
            let reason = detail("reason").unwrap_or("no reason given".into());
            let mut reason: String = reason.chars().take(64).collect();
            if record.root().get("details").is_some_and(is_after_text_only) {
                reason += " (only audit objects after other text, which anyone can type)";
            }
            self.listed.push(Gap {
                place: channel.place.to_string(),
                seq,
                reason,
                from: detail("from").and_then(|text| time::parse_utc(&text)),
                to: detail("to").and_then(|text| time::parse_utc(&text)),
                events: detail("events").and_then(|text| text.parse().ok()),
            });
        }
    }
}

pub fn check(channel: &Channel, gaps: &mut Gaps, findings: &mut Findings, meter: &Meter) -> Tally {
    let mut tally = Tally::default();
    for extent in &channel.purged {
        tally.purged = tally.purged.saturating_add(extent.last - extent.first + 1);
    }
    let first_unsigned = channel.claims.signed_through().saturating_add(1);
    let mut trees = TreeCheck::new(channel);
    let mut before = None;
    for segment in channel.prefetching_segments() {
        trees.begin_segment(segment.first);
        let mut walk = Walk::new(channel, segment, before, meter);
        if let Some(summary) = segment.read_summary(findings) {
            walk.add_waypoints(&summary.waypoints);
        }
        let mut observe = |line: &[u8], head: Head| {
            trees.note_record(head);
            gaps.note_record(channel, line, head.seq);
            if head.seq == first_unsigned {
                let record = Doc::parse(line).ok();
                tally.unsigned_since = record.and_then(|one| sealed_time(one.root(), "received"));
            }
        };
        while let Some(block) = walk.next_block(&mut observe) {
            tally.records += block.records;
            match block.status {
                Status::Signed => {}
                Status::Unsigned => tally.unsigned += block.records,
                Status::Broken => tally.broken += block.records,
            }
        }
        let outcome = walk.finish();
        findings.extend(outcome.findings);
        tally.unfinished_line = outcome.has_unfinished_line;
        let wrong_anchor = trees.end_segment(segment.first);
        if let Some(anchor) = wrong_anchor.filter(|_| !outcome.is_flawed) {
            let why =
                format!("its records do not give the Merkle tree that anchor {anchor} signed");
            findings.fault(&segment.file.place, why);
        }
        check_twin(channel, segment, before, outcome.head, findings);
        before = outcome.head;
    }
    tally
}

/// If a segment is there in both forms, both must lead from `start` to `end`.
fn check_twin(
    channel: &Channel,
    segment: &Segment,
    start: Option<Head>,
    end: Option<Head>,
    findings: &mut Findings,
) {
    let Some(file) = segment.twin.clone() else {
        return;
    };
    let twin = Segment {
        file,
        is_compressed: !segment.is_compressed,
        ..segment.clone()
    };
    let outcome = Walk::new(channel, &twin, start, &Meter::default()).finish();
    if let Some(cause) = outcome.findings.unchecked.first() {
        findings.could_not_check(cause);
    } else if outcome.head != end || outcome.is_flawed {
        let other = if segment.is_compressed {
            "compressed"
        } else {
            "plain"
        };
        findings.fault(
            &twin.file.place,
            format!("it differs from its {other} copy, and no reader shows it"),
        );
    }
}
