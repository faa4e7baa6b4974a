//! Runs one event at a time through the stages, which keeps order and keeps the event in the CPU's
//! cache.

use std::sync::Arc;

use super::Stage;
use crate::event::gap::{GAP_ACTION, is_after_text_only};
use crate::event::{Event, Id, voice};
use crate::util::tables::Changes;

/// A set of sinks: one bit for each, by its place in the pipeline file.
pub type SinkSet = u64;
pub const MAX_SINKS: usize = SinkSet::BITS as usize;

/// Of `items`, one for each sink, those in the set.
pub fn members<T>(items: &[T], sinks: SinkSet) -> impl Iterator<Item = &T> {
    items
        .iter()
        .enumerate()
        .filter(move |(bit, _)| sinks >> bit & 1 == 1)
        .map(|(_, item)| item)
}

/// Who reads one output.
#[derive(Clone, Default, Debug)]
pub struct Readers {
    pub stages: Vec<usize>,
    pub sinks: SinkSet,
}

impl Readers {
    pub fn is_empty(&self) -> bool {
        self.stages.is_empty() && self.sinks == 0
    }
}

pub struct Graph {
    /// Each comes after all of its inputs.
    stages: Vec<(Box<dyn Stage>, Vec<Readers>)>,
    /// The sinks that people read.
    people: SinkSet,
    mail: Mail,
}

#[derive(Default)]
struct Mail {
    inboxes: Vec<Vec<Event>>,
    outbox: Vec<(Event, SinkSet)>,
}

impl Graph {
    pub fn new(stages: Vec<(Box<dyn Stage>, Vec<Readers>)>, people: SinkSet) -> Self {
        Self {
            mail: Mail {
                inboxes: vec![Vec::new(); stages.len()],
                ..Mail::default()
            },
            stages,
            people,
        }
    }

    /// What comes out for the sinks when `event` is given to `readers`. `tap` sees what each stage
    /// puts on each output.
    pub fn run(
        &mut self,
        readers: &Readers,
        event: Event,
        tap: &mut dyn FnMut(usize, usize, &Event),
    ) -> std::vec::Drain<'_, (Event, SinkSet)> {
        let as_given = event.doc.clone();
        self.mail.send(readers, event);
        for (index, (stage, outputs)) in self.stages.iter_mut().enumerate() {
            let mut inbox = std::mem::take(&mut self.mail.inboxes[index]);
            for event in inbox.drain(..) {
                stage.process(event, &mut |output, event| {
                    tap(index, output, &event);
                    self.mail.send(&outputs[output], event);
                });
            }
            self.mail.inboxes[index] = inbox;
        }
        for (event, sinks) in &mut self.mail.outbox {
            if event.is_trusted {
                *sinks &= !withheld_from(event, self.people);
            } else if !Arc::ptr_eq(&event.doc, &as_given) {
                // Its source has looked already, but stages strip characters and move fields.
                if let Some(demoted) = voice::demote_action(&event.doc) {
                    event.doc = Arc::new(demoted);
                }
            }
        }
        self.mail.outbox.retain(|(_, sinks)| *sinks != 0);
        self.mail.outbox.drain(..)
    }

    /// Hands over what has changed in the stages' state since the last call.
    pub fn take_changes(&mut self, into: &mut Changes) {
        for (stage, _) in &mut self.stages {
            stage.take_changes(into);
        }
    }

    /// The sinks for a source's `gap`, which goes past every stage. `reach` is all that lie behind
    /// the source.
    pub fn sinks_for_gap(&self, gap: &Event, reach: SinkSet) -> SinkSet {
        reach & !withheld_from(gap, self.people)
    }

    /// Every sink that an event given to `readers` could reach.
    pub fn reach(&self, readers: &Readers) -> SinkSet {
        let mut beyond = vec![0; self.stages.len()];
        let through = |readers: &Readers, beyond: &[SinkSet]| {
            readers
                .stages
                .iter()
                .fold(readers.sinks, |sinks, stage| sinks | beyond[*stage])
        };
        for (index, (_, outputs)) in self.stages.iter().enumerate().rev() {
            beyond[index] = outputs
                .iter()
                .fold(0, |sinks, output| sinks | through(output, &beyond));
        }
        through(readers, &beyond)
    }
}

impl Mail {
    /// Copies that took different paths and are still the same count as one.
    fn send(&mut self, readers: &Readers, event: Event) {
        // The last reader gets the event itself, which spares a chain of stages any copy.
        match readers.stages.split_last() {
            Some((last, others)) if readers.sinks == 0 => {
                others
                    .iter()
                    .for_each(|stage| self.post(*stage, event.clone()));
                self.post(*last, event);
            }
            _ if readers.sinks != 0 => {
                readers
                    .stages
                    .iter()
                    .for_each(|stage| self.post(*stage, event.clone()));
                self.deliver(readers.sinks, event);
            }
            _ => {}
        }
    }

    fn post(&mut self, stage: usize, event: Event) {
        if !self.inboxes[stage].iter().any(|other| same(other, &event)) {
            self.inboxes[stage].push(event);
        }
    }

    fn deliver(&mut self, sinks: SinkSet, mut event: Event) {
        // A receiver takes a repeated id for a retry, so a second version for the same sink needs
        // its own.
        let clashes = |(other, theirs): &(Event, SinkSet), event: &Event| {
            other.id == event.id && theirs & sinks != 0 && !same(other, event)
        };
        while self.outbox.iter().any(|sent| clashes(sent, &event)) {
            event.id = Id::derive(&[&event.id.0.to_le_bytes()]);
        }
        match self
            .outbox
            .iter_mut()
            .find(|(other, _)| same(other, &event))
        {
            Some((_, theirs)) => *theirs |= sinks,
            None => self.outbox.push((event, sinks)),
        }
    }
}

/// An outsider can cause a gap that is only about text, so people are not told of one.
fn withheld_from(event: &Event, people: SinkSet) -> SinkSet {
    let root = event.doc.root();
    let is_after_text_only = people != 0
        && root.says("action", GAP_ACTION)
        && root.get("details").is_some_and(is_after_text_only);
    if is_after_text_only { people } else { 0 }
}

fn same(one: &Event, other: &Event) -> bool {
    one.id == other.id && (Arc::ptr_eq(&one.doc, &other.doc) || one.doc.text() == other.doc.text())
}
