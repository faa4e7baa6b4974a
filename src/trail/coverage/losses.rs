//! Works out which stretches of time may have lost events.

use std::collections::{BTreeMap, HashMap};

use jiff::Timestamp;

use super::{Reason, Void};
use crate::trail::parts::Span;

pub const MAX_VOIDS: usize = 1_000_000;
/// An event that was received this many seconds from its own time was read from an old log.
const LATE_AFTER_SECONDS: i64 = 60;

/// Why something may be missing, and the times that it claims.
pub type Loss = (Reason, Option<Span>);

#[derive(Default)]
pub struct Losses {
    voids: Vec<Void>,
    /// The times of what was purged, out to the earliest event of all; and the first event after
    /// them.
    purged: Option<(Span, Option<Timestamp>)>,
    /// In its own series a loss may have no neighbours, and in the merge it may be far from them.
    merged: Neighbours,
    by_series: HashMap<usize, Neighbours>,
    /// The times of late events, by the second in which they were received.
    late: BTreeMap<i64, Span>,
    /// Gaps that are first in their channel, by the same. Their neighbours went to other channels.
    leading_gaps: Vec<(i64, Reason)>,
}

#[derive(Default)]
struct Neighbours {
    before: Option<Timestamp>,
    pending_losses: Vec<Loss>,
}

impl Neighbours {
    fn note_loss(&mut self, loss: &Loss) {
        if self.pending_losses.last() != Some(loss) && self.pending_losses.len() < MAX_VOIDS {
            self.pending_losses.push(loss.clone());
        }
    }

    /// `elsewhere` is the last event of any series, which stands in when this one has had none.
    fn note_event(&mut self, time: Timestamp, elsewhere: Option<Timestamp>, voids: &mut Vec<Void>) {
        let before = self.before.replace(time).or(elsewhere).unwrap_or(time);
        let from = before.min(time);
        let to = before.max(time);
        // Gap times are detection times. Unless they overlap the neighbouring events, that whole
        // interval is marked as unknown.
        let overlaps_neighbours = |(reason, span): &Loss| {
            span.is_some_and(|span| {
                (span.0 < span.1 || *reason == Reason::Undated) && span.0 <= to && span.1 >= from
            })
        };
        voids.extend(
            self.pending_losses
                .drain(..)
                .filter(|loss| !overlaps_neighbours(loss))
                .map(|(reason, _)| Void { from, to, reason }),
        );
    }
}

impl Losses {
    /// What was purged may have held gaps, and one of those can speak of any time up to the next
    /// event.
    pub fn after_purges(purged: Option<Span>) -> Self {
        Self {
            purged: purged.map(|span| (span, None)),
            ..Self::default()
        }
    }

    pub fn note_loss(&mut self, series: usize, loss: Loss, received: Option<Timestamp>) {
        let by_series = self.by_series.entry(series).or_default();
        self.leading_gaps.extend(
            received
                .filter(|_| by_series.before.is_none())
                .map(|received| (received.as_second(), loss.0.clone())),
        );
        by_series.note_loss(&loss);
        self.merged.note_loss(&loss);
        self.voids.extend(loss.1.map(|(from, to)| Void {
            from,
            to,
            reason: loss.0,
        }));
    }

    pub fn note_event(&mut self, series: usize, time: Timestamp, received: Option<Timestamp>) {
        self.by_series.entry(series).or_default().note_event(
            time,
            self.merged.before,
            &mut self.voids,
        );
        self.merged.note_event(time, None, &mut self.voids);
        if let Some(((from, to), next)) = &mut self.purged {
            *from = time.min(*from);
            *next = next
                .iter()
                .copied()
                .chain((time > *to).then_some(time))
                .min();
        }
        if let Some(second) = received
            .map(Timestamp::as_second)
            .filter(|second| (second - time.as_second()).abs() > LATE_AFTER_SECONDS)
        {
            // Past the bound, later seconds share the last entry, which only makes a void wider.
            let last = self
                .late
                .range(..=second)
                .next_back()
                .filter(|_| self.late.len() >= MAX_VOIDS);
            let span = self
                .late
                .entry(last.map_or(second, |(second, _)| *second))
                .or_insert((time, time));
            *span = (span.0.min(time), span.1.max(time));
        }
    }

    pub fn len(&self) -> usize {
        self.voids.len() + self.leading_gaps.len()
    }

    pub fn finish(mut self) -> Vec<Void> {
        if let Some(((from, to), next)) = self.purged {
            self.voids.push(Void {
                from,
                to: next.unwrap_or(to),
                reason: Reason::Purged,
            });
        }
        for (second, reason) in self.leading_gaps {
            let shared = self
                .late
                .range(..second)
                .next_back()
                .filter(|_| self.late.len() >= MAX_VOIDS);
            let near = self
                .late
                .range(second - 1..=second + 1)
                .chain(shared)
                .map(|(_, span)| *span);
            let hull = near.reduce(|one, other| (one.0.min(other.0), one.1.max(other.1)));
            self.voids
                .extend(hull.map(|(from, to)| Void { from, to, reason }));
        }
        self.voids
    }
}
