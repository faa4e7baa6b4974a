//! Works out which stretches of time may have lost events.

use std::collections::{BTreeMap, HashMap};

use jiff::Timestamp;

use super::{Reason, Void};
use crate::archive::read::Span;

pub const MAX_VOIDS: usize = 1_000_000;
/// An event that was received this many seconds from its own time was read from an old log.
const LATE_AFTER_SECONDS: i64 = 60;

/// Why events may be missing, and the time range that was reported for the loss, if any.
pub type Loss = (Reason, Option<Span>);

#[derive(Default)]
pub struct Losses {
    voids: Vec<Void>,
    /// The time range of purged events, extended back to the earliest event seen, and the time of
    /// the first event after that range.
    purged: Option<(Span, Option<Timestamp>)>,
    /// Each loss is placed between its neighbouring events twice: in the merged stream and in its
    /// own series. Neither is enough alone, since its series may have no other events, and merging
    /// by time may move it away from where it was written.
    merged: Neighbours,
    by_series: HashMap<usize, Neighbours>,
    /// The times of late events, by the second in which they were received.
    late: BTreeMap<i64, Span>,
    /// Losses that come before any event in their series, with the second in which they were
    /// received. The events around them went to other channels, so they are matched against `late`.
    leading_gaps: Vec<(i64, Reason)>,
}

/// The time of the last event in a stream, and the losses seen since then.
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

    /// Resolves the pending losses, now that the event after them is known. `elsewhere` is the time
    /// of the last event in any series, which is used if this series has had none.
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
        for loss in self.pending_losses.drain(..) {
            if !overlaps_neighbours(&loss) {
                let (reason, _) = loss;
                voids.push(Void { from, to, reason });
            }
        }
    }
}

impl Losses {
    /// Starts with the time range that retention purged. Purged segments may have held gap events,
    /// so everything up to the first event after that range is void.
    pub fn after_purges(purged: Option<Span>) -> Self {
        Self {
            purged: purged.map(|span| (span, None)),
            ..Self::default()
        }
    }

    pub fn note_loss(&mut self, series: usize, loss: Loss, received: Option<Timestamp>) {
        let neighbours = self.by_series.entry(series).or_default();
        if let Some(received) = received
            && neighbours.before.is_none()
        {
            self.leading_gaps
                .push((received.as_second(), loss.0.clone()));
        }
        neighbours.note_loss(&loss);
        self.merged.note_loss(&loss);
        if let (reason, Some((from, to))) = loss {
            self.voids.push(Void { from, to, reason });
        }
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
            if time > *to && next.is_none_or(|next| time < next) {
                *next = Some(time);
            }
        }
        if let Some(mut second) = received.map(Timestamp::as_second)
            && (second - time.as_second()).abs() > LATE_AFTER_SECONDS
        {
            // Once the map is full, widen the nearest earlier entry instead of adding one. This can
            // only make a void wider.
            if self.late.len() >= MAX_VOIDS
                && let Some((earlier, _)) = self.late.range(..=second).next_back()
            {
                second = *earlier;
            }
            let span = self.late.entry(second).or_insert((time, time));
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
            if let Some((from, to)) = hull {
                self.voids.push(Void { from, to, reason });
            }
        }
        self.voids
    }
}
