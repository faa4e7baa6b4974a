//! Works out where an archive's chain proves nothing: where it is broken, unsigned or silent.

use std::collections::HashMap;

use jiff::Timestamp;

use super::{Reason, Void};
use crate::archive::anchor::ChainId;
use crate::archive::read::Span;
use crate::trail::Trail;

const ALWAYS: Span = (Timestamp::MIN, Timestamp::MAX);

#[derive(Default)]
pub struct ChainVoids {
    voids: Vec<Void>,
    by_series: HashMap<usize, SeriesState>,
}

#[derive(Default)]
struct SeriesState {
    /// The time of the last signed event.
    last_signed: Option<Timestamp>,
    /// The times of the holes since then. They reach to the next signed event.
    hole: Option<Span>,
    unsigned: Option<Span>,
}

fn widened(span: Span, time: Option<Timestamp>) -> Span {
    time.map_or(span, |time| (span.0.min(time), span.1.max(time)))
}

impl ChainVoids {
    pub fn note_signed(&mut self, series: usize, time: Timestamp) {
        let state = self.by_series.entry(series).or_default();
        state.last_signed = Some(time);
        if let Some(span) = state.hole.take() {
            self.add(widened(span, Some(time)), Reason::Broken);
        }
    }

    pub fn note_unsigned(&mut self, series: usize, time: Timestamp) {
        let state = self.by_series.entry(series).or_default();
        let span = widened(state.unsigned.unwrap_or((time, time)), Some(time));
        state.unsigned = Some(widened(span, state.last_signed));
    }

    /// `signed_span` is the time of the hole's events, if an anchor gave it. If not, they could be
    /// of any time, since events may arrive late.
    pub fn note_hole(&mut self, series: usize, signed_span: Option<Span>) {
        let state = self.by_series.entry(series).or_default();
        let (from, to) = widened(signed_span.unwrap_or(ALWAYS), state.last_signed);
        let earlier = state.hole.unwrap_or((from, to));
        state.hole = Some((earlier.0.min(from), earlier.1.max(to)));
    }

    fn add(&mut self, (from, to): Span, reason: Reason) {
        self.voids.push(Void { from, to, reason });
    }

    pub fn len(&self) -> usize {
        self.voids.len()
    }

    pub fn finish(mut self, trail: &Trail, known_losses: &[ChainId]) -> Vec<Void> {
        for state in std::mem::take(&mut self.by_series).into_values() {
            if let Some(span) = state.hole {
                self.add(span, Reason::Broken);
            }
            if let Some(span) = state.unsigned {
                self.add(span, Reason::Unsigned);
            }
        }
        let archives = &trail.fleet.archives;
        if !trail.fleet.findings.is_sound() || archives.iter().any(|archive| archive.is_in_doubt) {
            self.add(ALWAYS, Reason::Broken);
        }
        for archive in archives {
            let Some((from, noticed)) = archive.silence() else {
                continue;
            };
            // Unless it is known to have died, it may be taking events to this day, cut off from us.
            let is_dead = archive
                .ledger
                .chain()
                .is_some_and(|chain| known_losses.contains(&chain));
            let to = if is_dead { noticed } else { Timestamp::MAX };
            self.add((from, to), Reason::Silent(archive.label()));
        }
        self.voids
    }
}
