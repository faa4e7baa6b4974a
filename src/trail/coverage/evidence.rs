//! What one reading of the trail says about an action, its publishers, and what may be missing.

use std::collections::BTreeMap;
use std::io;

use jiff::Timestamp;

use super::Reason;
use super::losses::{Loss, Losses, MOST_VOIDS};
use crate::common::meter::Meter;
use crate::event::facts::{self, Fact};
use crate::trail::parts::Span;
use crate::trail::query::{Query, Range};
use crate::trail::{Item, Record, Trail, too_many};

const MOST_OCCURRENCES: usize = 10_000_000;
const MOST_VERSIONS: usize = 100_000;

/// When one version of a component was heard from.
pub struct Life {
    pub span: Span,
    /// The same, out to the component's events on either side: it may have run for all of that.
    pub reach: Span,
    pub first_report: Option<Timestamp>,
}

#[derive(Default)]
pub struct Component {
    /// By version, which is empty where events do not say.
    pub lives: BTreeMap<String, Life>,
    /// Its last event's version and time.
    last: Option<(String, Timestamp)>,
}

#[derive(Default)]
pub struct Evidence {
    pub occurrences: Vec<Timestamp>,
    /// By name, which is empty where events do not say.
    pub components: BTreeMap<String, Component>,
    pub losses: Losses,
    versions: usize,
    /// How many series were asked about. Of the rest, only gaps count.
    named: usize,
}

impl Evidence {
    pub fn gather(mut trail: Trail, action: &str, range: Range, meter: &Meter) -> io::Result<Self> {
        // A gap has none of the lost events' fields, so it is seldom in their channel.
        let named = trail.add_other_channels()?;
        let mut evidence = Self { named, losses: Losses::after_purges(trail.purged), ..Self::default() };
        trail.merge(&Query::default(), meter, |series, item| {
            match item {
                Item::Unreadable if series >= evidence.named => {}
                Item::Unreadable => evidence.losses.note_loss(series, (Reason::Unreadable, None), None),
                Item::Event(record) => evidence.note(series, &record, action, range),
            }
            evidence.check_bounds().map(|()| true)
        })?;
        evidence.occurrences.sort_unstable();
        Ok(evidence)
    }

    fn note(&mut self, series: usize, record: &Record, action: &str, range: Range) {
        let name = Fact::Action.of(record.doc.root()).unwrap_or_default();
        let received = record.seal("received").and_then(|time| facts::parse_time(&time.to_text()));
        if name == "auditflow.gap" {
            return self.losses.note_loss(series, gap(record), received);
        }
        if series >= self.named {
            return;
        }
        let is_wanted = name == action;
        let is_undated = is_wanted && facts::time(record.doc.root()).is_none();
        if is_undated {
            self.losses.note_loss(series, (Reason::Undated, record.time.map(|time| (time, time))), received);
        }
        // Our own events do not show that a publisher was alive.
        let Some(time) = record.time.filter(|_| is_wanted || !name.starts_with("auditflow.")) else { return };
        if !is_undated {
            self.losses.note_event(series, time, received);
        }
        self.note_life(record, time, is_wanted);
        self.occurrences.extend((is_wanted && range.meets(time, time)).then_some(time));
    }

    fn note_life(&mut self, record: &Record, time: Timestamp, is_report: bool) {
        let name = Fact::Component.of(record.doc.root()).unwrap_or_default();
        let version = Fact::Version.of(record.doc.root()).filter(|_| !name.is_empty()).unwrap_or_default();
        let Component { lives, last } = self.components.entry(name.into()).or_default();
        let widen = |span: &mut Span, time: Timestamp| *span = (span.0.min(time), span.1.max(time));
        let (earlier, before) = last.replace((version.to_string(), time)).unwrap_or((version.to_string(), time));
        lives.get_mut(&earlier).into_iter().for_each(|life| widen(&mut life.reach, time));
        let life = lives.entry(version.into()).or_insert_with(|| {
            self.versions += 1;
            Life { span: (time, time), reach: (before, before), first_report: None }
        });
        widen(&mut life.span, time);
        widen(&mut life.reach, time);
        if is_report {
            life.first_report = Some(life.first_report.map_or(time, |first| first.min(time)));
        }
    }

    fn check_bounds(&self) -> io::Result<()> {
        if self.losses.len() > MOST_VOIDS || self.versions > MOST_VERSIONS {
            return Err(io::Error::other("the trail has too many gaps or versions to weigh at once; name fewer files"));
        }
        if self.occurrences.len() > MOST_OCCURRENCES { Err(too_many("such events", MOST_OCCURRENCES)) } else { Ok(()) }
    }
}

fn gap(record: &Record) -> Loss {
    let detail = |key| record.doc.root().get("details")?.get(key).map(|value| value.to_text());
    let time = |key| detail(key).and_then(|text| facts::parse_time(&text)).or(record.time);
    let reason = Reason::Gap(detail("reason").unwrap_or("no reason given".into()).chars().take(64).collect());
    (reason, time("from").zip(time("to")).map(|(from, to)| (from.min(to), from.max(to))))
}
