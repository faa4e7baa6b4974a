//! What one reading of the trail says about an action, its publishers, and what may be missing.

use std::collections::{BTreeMap, HashMap};
use std::io;

use jiff::Timestamp;

use super::{Reason, Void};
use crate::common::meter::Meter;
use crate::event::facts::{self, Fact};
use crate::trail::parts::Span;
use crate::trail::query::{Glob, Query, Range};
use crate::trail::{Item, Record, Trail, too_many};

const MOST_OCCURRENCES: usize = 10_000_000;
const MOST_VOIDS: usize = 1_000_000;
const MOST_VERSIONS: usize = 100_000;

/// When one version of a component was heard from.
pub struct Life {
    pub span: Span,
    pub first_report: Option<Timestamp>,
}

#[derive(Default)]
pub struct Evidence {
    pub occurrences: Vec<Timestamp>,
    /// By component and version, each empty where events do not say.
    pub lives: BTreeMap<String, BTreeMap<String, Life>>,
    pub voids: Vec<Void>,
    versions: usize,
}

/// Places a loss between the events on either side of it.
#[derive(Default)]
struct Neighbours {
    before: Option<Timestamp>,
    /// Losses since then, with the times that they claim.
    losses: Vec<(Reason, Option<Span>)>,
}

impl Neighbours {
    fn note_loss(&mut self, loss: (Reason, Option<Span>)) {
        if self.before.is_some() && self.losses.last() != Some(&loss) && self.losses.len() < MOST_VOIDS {
            self.losses.push(loss);
        }
    }

    /// A gap's own times count alone only if they are a stretch that fits its place. An instant says when the loss
    /// was noticed, and when old logs are read, so does a stretch.
    fn note_event(&mut self, time: Timestamp, voids: &mut Vec<Void>) {
        let before = self.before.replace(time).unwrap_or(time);
        let (from, to) = (before.min(time), before.max(time));
        let fits = |span: &Option<Span>| span.is_some_and(|span| span.0 < span.1 && span.0 <= to && span.1 >= from);
        let vague = self.losses.drain(..).filter(|(_, span)| !fits(span));
        voids.extend(vague.map(|(reason, _)| Void { from, to, reason }));
    }
}

impl Evidence {
    pub fn gather(trail: &Trail, action: &Glob, range: Range, meter: &Meter) -> io::Result<Self> {
        let mut evidence = Self::default();
        evidence.voids.extend(trail.purged.iter().map(|&(from, to)| Void { from, to, reason: Reason::Purged }));
        // In its own file a loss may have no neighbours, and in the merge it may be far from them.
        let (mut merged, mut own) = (Neighbours::default(), HashMap::<usize, Neighbours>::new());
        trail.merge(&Query::default(), meter, |series, item| {
            let mut neighbours = [&mut merged, own.entry(series).or_default()];
            let mut lose = |loss: (Reason, _)| neighbours.iter_mut().for_each(|side| side.note_loss(loss.clone()));
            let Item::Event(record) = item else {
                lose((Reason::Unreadable, None));
                return Ok(true);
            };
            let name = Fact::Action.of(record.doc.root()).unwrap_or_default();
            match (record.time, action.matches(&name)) {
                _ if name == "auditflow.gap" => {
                    let (reason, span) = gap(&record);
                    evidence.voids.extend(span.map(|(from, to)| Void { from, to, reason: reason.clone() }));
                    lose((reason, span));
                }
                (None, true) => lose((Reason::Undated, None)),
                // Our own events do not show that a publisher was alive.
                (Some(time), is_wanted) if is_wanted || !name.starts_with("auditflow.") => {
                    neighbours.iter_mut().for_each(|side| side.note_event(time, &mut evidence.voids));
                    evidence.note_life(&record, time, is_wanted);
                    evidence.occurrences.extend(Some(time).filter(|_| is_wanted && range.meets(time, time)));
                }
                _ => {}
            }
            evidence.check_bounds().map(|()| true)
        })?;
        evidence.occurrences.sort_unstable();
        Ok(evidence)
    }

    fn note_life(&mut self, record: &Record, time: Timestamp, is_report: bool) {
        let component = Fact::Component.of(record.doc.root()).unwrap_or_default();
        let version = Fact::Version.of(record.doc.root()).filter(|_| !component.is_empty()).unwrap_or_default();
        let life = self.lives.entry(component.into()).or_default().entry(version.into()).or_insert_with(|| {
            self.versions += 1;
            Life { span: (time, time), first_report: None }
        });
        life.span = (life.span.0.min(time), life.span.1.max(time));
        if is_report {
            life.first_report = Some(life.first_report.map_or(time, |first| first.min(time)));
        }
    }

    fn check_bounds(&self) -> io::Result<()> {
        if self.voids.len() > MOST_VOIDS || self.versions > MOST_VERSIONS {
            return Err(io::Error::other("the trail has too many gaps or versions to weigh at once; name fewer files"));
        }
        if self.occurrences.len() > MOST_OCCURRENCES { Err(too_many("such events", MOST_OCCURRENCES)) } else { Ok(()) }
    }
}

fn gap(record: &Record) -> (Reason, Option<Span>) {
    let detail = |key| record.doc.root().get("details")?.get(key).map(|value| value.to_text());
    let time = |key| detail(key).and_then(|text| facts::parse_time(&text)).or(record.time);
    let reason = Reason::Gap(detail("reason").unwrap_or("no reason given".into()).chars().take(64).collect());
    (reason, time("from").zip(time("to")).map(|(from, to)| (from.min(to), from.max(to))))
}
