//! The windows in which an action provably did not happen. `docs/reading.md` gives the rules.

mod chain;
mod evidence;
mod losses;

use std::collections::BTreeMap;
use std::io;

use jiff::Timestamp;

use super::Trail;
use super::query::Range;
use crate::archive::anchor::ChainId;
use crate::archive::read::Span;
use crate::term::meter::Meter;
use evidence::{Evidence, VersionActivity};

/// A time range in which the absence of an event does not prove that the action did not happen.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Void {
    pub from: Timestamp,
    pub to: Timestamp,
    pub reason: Reason,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    Gap(String),
    Unreadable,
    Undated,
    Purged,
    Broken,
    Unsigned,
    Silent(String),
    SideBySide {
        component: String,
        versions: [String; 2],
    },
    NotKnownToReport {
        component: String,
        version: String,
    },
}

impl Reason {
    /// Returns the reason's code for JSON output, and a sentence that describes it.
    pub fn explain(&self) -> (&'static str, String) {
        match self {
            Self::Gap(reason) => (
                "gap",
                format!("a gap event says that events were lost ({reason})"),
            ),
            Self::Unreadable => ("unreadable", "a line here cannot be read".into()),
            Self::Undated => (
                "undated",
                "the action happened about here, in an event with no time".into(),
            ),
            Self::Purged => (
                "purged",
                "retention has removed events, or gaps, of these times".into(),
            ),
            Self::Broken => (
                "broken",
                "the chain is broken, so records may be missing".into(),
            ),
            Self::Unsigned => (
                "unsigned",
                "these records are not signed, so some may have been removed".into(),
            ),
            Self::Silent(name) => ("silent", format!("{name} went silent without a clean stop")),
            Self::SideBySide {
                component,
                versions: [one, other],
            } => (
                "side_by_side",
                format!("versions {one} and {other} of {component} ran side by side"),
            ),
            Self::NotKnownToReport { component, version } if version.is_empty() => (
                "not_reported",
                format!(
                    "{component} ran with no version, and was never seen to report the action so"
                ),
            ),
            Self::NotKnownToReport { component, version } => (
                "not_reported",
                format!("version {version} of {component} was never seen to report the action"),
            ),
        }
    }
}

pub struct Coverage {
    pub windows: Vec<Span>,
    pub voids: Vec<Void>,
    /// Whether any event at all reports the action.
    pub is_reported: bool,
    /// How many gaps were only about audit objects after other text.
    pub text_gaps: u64,
}

pub fn coverage(
    trail: &mut Trail,
    action: &str,
    range: Range,
    known_losses: &[ChainId],
    meter: &Meter,
) -> io::Result<Coverage> {
    let Evidence {
        occurrences,
        components,
        losses,
        text_gaps,
        chain,
        ..
    } = Evidence::gather(trail, action, range, meter)?;
    let mut covered = Vec::new();
    let mut voids = losses.finish();
    voids.extend(chain.finish(trail, known_losses));
    for (name, component) in &components {
        if component
            .by_version
            .values()
            .any(|activity| activity.first_report.is_some())
        {
            assess_component(name, &component.by_version, &mut covered, &mut voids);
        }
    }
    let is_reported = !covered.is_empty();
    let since = range.since.unwrap_or(Timestamp::MIN);
    let until = range.until.unwrap_or(Timestamp::MAX);
    let covered = merge_spans(
        covered
            .into_iter()
            .map(|(from, to)| (from.max(since), to.min(until)))
            .collect(),
    );
    // Drop voids that are empty, that end before coverage starts, or that start after the range.
    let start = covered.first().map_or(Timestamp::MAX, |first| first.0);
    voids.retain(|void| void.to > start && void.from < until && void.from < void.to);
    // A void that has no known start or end is shown for as long as there is anything to void.
    let end = covered.last().map_or(start, |last| last.1);
    for void in &mut voids {
        if void.from == Timestamp::MIN {
            void.from = start;
        }
        if void.to == Timestamp::MAX {
            void.to = end;
        }
    }
    voids.retain(|void| void.from < void.to);
    voids.sort();
    voids.dedup();
    let holes = voids
        .iter()
        .map(|void| (void.from, void.to))
        .chain(occurrences.iter().map(|time| (*time, *time)));
    Ok(Coverage {
        windows: subtract_spans(&covered, holes.collect()),
        voids,
        is_reported,
        text_gaps,
    })
}

/// Adds to `covered` the time ranges in which this component would have reported the action, and to
/// `voids` those in which it might not have.
fn assess_component(
    component: &str,
    by_version: &BTreeMap<String, VersionActivity>,
    covered: &mut Vec<Span>,
    voids: &mut Vec<Void>,
) {
    let mut versions: Vec<_> = by_version
        .iter()
        .filter(|(version, _)| !version.is_empty())
        .collect();
    versions.sort_by_key(|(_, activity)| activity.span);
    if let Some(VersionActivity {
        span,
        first_report: Some(first),
        ..
    }) = by_version.get("")
    {
        covered.push((*first, span.1));
    }
    // Of the versions handled so far, the one whose last event is the latest.
    let mut latest: Option<(&String, &VersionActivity)> = None;
    for (version, activity) in versions {
        let (mut from, to) = activity.span;
        if let Some((other, earlier)) = latest {
            let reason = Reason::SideBySide {
                component: component.into(),
                versions: [other.clone(), version.clone()],
            };
            // One event in the midst of another version's shows that both were running, but not for
            // how long.
            let overlap = if from == to {
                activity.outer_span
            } else {
                (from, to.min(earlier.span.1))
            };
            if earlier.span.1 > from {
                voids.push(Void {
                    from: overlap.0,
                    to: overlap.1,
                    reason,
                });
            }
            // Either version may have been running in the time between them, so that time is
            // covered only if both report the action.
            if earlier.first_report.is_some() {
                from = from.min(earlier.span.1);
                voids.extend(unversioned_void(
                    component,
                    by_version,
                    (from, activity.span.0),
                ));
            }
        }
        if activity.first_report.is_some() {
            covered.push((from, to));
        } else {
            let reason = Reason::NotKnownToReport {
                component: component.into(),
                version: version.clone(),
            };
            voids.push(Void {
                from: activity.outer_span.0,
                to: activity.outer_span.1,
                reason,
            });
        }
        if latest.is_none_or(|(_, earlier)| earlier.span.1 <= to) {
            latest = Some((version, activity));
        }
    }
}

/// Returns a void for the time between two versions if events with no version overlap it and never
/// report the action. Those events may come from a third version.
fn unversioned_void(
    component: &str,
    by_version: &BTreeMap<String, VersionActivity>,
    (from, to): Span,
) -> Option<Void> {
    let activity = by_version
        .get("")
        .filter(|activity| activity.first_report.is_none())?;
    let reason = Reason::NotKnownToReport {
        component: component.into(),
        version: String::new(),
    };
    (activity.span.0 < to && activity.span.1 > from).then_some(Void { from, to, reason })
}

/// Sorts the spans, drops empty ones, and merges those that touch or overlap.
fn merge_spans(mut spans: Vec<Span>) -> Vec<Span> {
    spans.retain(|(from, to)| from < to);
    spans.sort_unstable();
    let mut merged: Vec<Span> = Vec::new();
    for (from, to) in spans {
        match merged.last_mut() {
            Some(last) if from <= last.1 => last.1 = last.1.max(to),
            _ => merged.push((from, to)),
        }
    }
    merged
}

/// Removes `holes` from the sorted `spans`. A hole of zero length splits a span in two.
fn subtract_spans(spans: &[Span], mut holes: Vec<Span>) -> Vec<Span> {
    holes.sort_unstable();
    let mut holes = holes.into_iter().peekable();
    let mut left = Vec::new();
    let mut from = Timestamp::MIN;
    for span in spans {
        from = from.max(span.0);
        while let Some(hole) = holes.next_if(|hole| hole.0 < span.1) {
            if from < hole.0 {
                left.push((from, hole.0));
            }
            from = from.max(hole.1);
        }
        if from < span.1 {
            left.push((from, span.1));
        }
    }
    left
}
