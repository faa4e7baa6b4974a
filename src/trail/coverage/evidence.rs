//! Reads the trail once, and collects when an action occurred, which versions of each component
//! were running, and where events may be missing.

use std::collections::BTreeMap;
use std::io;

use jiff::Timestamp;

use super::Reason;
use super::chain::ChainVoids;
use super::losses::{Loss, Losses, MAX_VOIDS};
use crate::archive::read::Span;
use crate::event::facts::{Fact, Facts};
use crate::event::gap::{GAP_ACTION, is_after_text_only};
use crate::event::{Value, time};
use crate::term::meter::Meter;
use crate::trail::query::{Query, Range};
use crate::trail::{Item, Record, Trail, Unverified, too_many};

const MAX_OCCURRENCES: usize = 10_000_000;
const MAX_VERSIONS: usize = 100_000;

/// The times at which one version of a component produced events.
pub struct VersionActivity {
    pub span: Span,
    /// `span`, extended to the component's previous and next events from other versions. This
    /// version may have been running for all of that time.
    pub outer_span: Span,
    /// The time of this version's earliest event with the action in question.
    pub first_report: Option<Timestamp>,
}

#[derive(Default)]
pub struct Component {
    /// The activity of each version. Events with no version are under the empty string.
    pub by_version: BTreeMap<String, VersionActivity>,
    /// Its last event's version and time.
    last: Option<(String, Timestamp)>,
}

#[derive(Default)]
pub struct Evidence {
    pub occurrences: Vec<Timestamp>,
    /// The components by name. Events with no component are under the empty string.
    pub components: BTreeMap<String, Component>,
    pub losses: Losses,
    pub chain: ChainVoids,
    /// The number of gaps that only report audit objects found after other text on a line. Anyone
    /// can type such text, so these gaps void no window.
    pub text_gaps: u64,
    versions: usize,
    /// How many series the user named. Later series are the archive's other channels, which are
    /// read only for their gap events.
    named_series: usize,
}

impl Evidence {
    pub fn gather(
        trail: &mut Trail,
        action: &str,
        range: Range,
        meter: &Meter,
    ) -> io::Result<Self> {
        // A gap event lacks the fields that chose the lost events' channel, so it is usually in a
        // different one. Read the other channels too.
        let named_series = trail.add_other_channels();
        let mut evidence = Self {
            named_series,
            losses: Losses::after_purges(purged_times(trail)),
            ..Self::default()
        };
        trail.merge(&Query::default(), meter, |series, item| {
            match item {
                Item::Unreadable if series >= evidence.named_series => {}
                Item::Unreadable => {
                    evidence
                        .losses
                        .note_loss(series, (Reason::Unreadable, None), None)
                }
                Item::Undated => {}
                Item::Hole(span) => evidence.chain.note_hole(series, span),
                Item::Event(record) if record.unverified == Some(Unverified::Broken) => {}
                Item::Event(record) => evidence.note(series, &record, action, range),
            }
            evidence.check_bounds().map(|()| true)
        })?;
        evidence.occurrences.sort_unstable();
        Ok(evidence)
    }

    fn note(&mut self, series: usize, record: &Record, action: &str, range: Range) {
        match (record.time, record.unverified) {
            (Some(time), Some(Unverified::Unsigned)) => self.chain.note_unsigned(series, time),
            (Some(time), None) => self.chain.note_signed(series, time),
            _ => {}
        }
        let facts = record.facts();
        let name = facts.get(Fact::Action).unwrap_or_default();
        let received = record
            .seal("received")
            .and_then(|time| time::parse_utc(&time.to_text()));
        if facts
            .own_action()
            .is_some_and(|action| action == GAP_ACTION)
        {
            let original = facts.original();
            let details = original
                .as_ref()
                .unwrap_or(&record.doc)
                .root()
                .get("details");
            if details.is_some_and(is_after_text_only) {
                self.text_gaps += 1;
            } else {
                self.losses
                    .note_loss(series, parse_gap(details, record.time), received);
            }
            return;
        }
        if series >= self.named_series {
            return;
        }
        let is_wanted = name == action;
        let is_undated = is_wanted && facts.time().is_none();
        if is_undated {
            self.losses.note_loss(
                series,
                (Reason::Undated, record.time.map(|time| (time, time))),
                received,
            );
        }
        // Our own events do not show that a publisher was alive.
        if !is_wanted && facts.own_action().is_some() {
            return;
        }
        let Some(time) = record.time else {
            return;
        };
        if !is_undated {
            self.losses.note_event(series, time, received);
        }
        // Anyone could have added an event that is not signed, to make a window longer.
        if record.unverified.is_none() {
            self.note_activity(&facts, time, is_wanted);
        }
        if is_wanted && range.overlaps(time, time) {
            self.occurrences.push(time);
        }
    }

    fn note_activity(&mut self, facts: &Facts, time: Timestamp, is_report: bool) {
        let name = facts.get(Fact::Component).unwrap_or_default();
        let version = facts
            .get(Fact::Version)
            .filter(|_| !name.is_empty())
            .unwrap_or_default();
        let Component { by_version, last } = self.components.entry(name.into()).or_default();
        let widen = |span: &mut Span, time: Timestamp| *span = (span.0.min(time), span.1.max(time));
        let (earlier, before) = last
            .replace((version.to_string(), time))
            .unwrap_or((version.to_string(), time));
        if let Some(previous) = by_version.get_mut(&earlier) {
            widen(&mut previous.outer_span, time);
        }
        let activity = by_version.entry(version.into()).or_insert_with(|| {
            self.versions += 1;
            VersionActivity {
                span: (time, time),
                outer_span: (before, before),
                first_report: None,
            }
        });
        widen(&mut activity.span, time);
        widen(&mut activity.outer_span, time);
        if is_report {
            activity.first_report =
                Some(activity.first_report.map_or(time, |first| first.min(time)));
        }
    }

    fn check_bounds(&self) -> io::Result<()> {
        if self.losses.len() + self.chain.len() > MAX_VOIDS || self.versions > MAX_VERSIONS {
            return Err(io::Error::other(
                "the trail has too many gaps or versions to weigh at once; name fewer files",
            ));
        }
        if self.occurrences.len() > MAX_OCCURRENCES {
            Err(too_many("such events", MAX_OCCURRENCES))
        } else {
            Ok(())
        }
    }
}

/// The times of all the events that retention has removed.
fn purged_times(trail: &Trail) -> Option<Span> {
    let channels = trail
        .fleet
        .archives
        .iter()
        .flat_map(|archive| &archive.channels);
    let spans = channels
        .flat_map(|channel| &channel.purged)
        .map(|extent| (extent.from, extent.to));
    spans.reduce(|one, other| (one.0.min(other.0), one.1.max(other.1)))
}

fn parse_gap(details: Option<Value>, noticed: Option<Timestamp>) -> Loss {
    let detail = |key| details?.get(key).map(|value| value.to_text());
    let time = |key| {
        detail(key)
            .and_then(|text| time::parse_utc(&text))
            .or(noticed)
    };
    let reason = Reason::Gap(
        detail("reason")
            .unwrap_or("no reason given".into())
            .chars()
            .take(64)
            .collect(),
    );
    (
        reason,
        time("from")
            .zip(time("to"))
            .map(|(from, to)| (from.min(to), from.max(to))),
    )
}
