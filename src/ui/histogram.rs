//! Counts events over time, by outcome, in one pass. Only periods that have events are kept, so a
//! time that is far from the rest costs no detail, and can be left off the chart at the end.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde_json::{Value, json};

const MAX_BARS: i64 = 120;
const MAX_PERIODS: usize = 4096;
const DAY: i64 = 86_400;
/// The bar widths in seconds. Each is a multiple of the previous one, so bars merge exactly. Beyond
/// the last, the width doubles.
const WIDTHS: [i64; 12] = [
    1, 5, 10, 30, 60, 300, 900, 1800, 3600, 10_800, 21_600, 86_400,
];
const OUTCOMES: [&str; 3] = ["success", "failure", "denied"];

pub struct Histogram {
    width: i64,
    /// The counts for each bar, by its start in Unix seconds: one for each of `OUTCOMES`, and a
    /// last one for any other outcome.
    bars: BTreeMap<i64, [u64; 4]>,
}

impl Default for Histogram {
    fn default() -> Self {
        Self {
            width: 1,
            bars: BTreeMap::new(),
        }
    }
}

impl Histogram {
    pub fn add(&mut self, time: Timestamp, outcome: Option<&str>) {
        let column = OUTCOMES
            .iter()
            .position(|known| Some(*known) == outcome)
            .unwrap_or(OUTCOMES.len());
        self.bar(time.as_second())[column] += 1;
        while self.bars.len() > MAX_PERIODS {
            self.widen();
        }
    }

    fn widen(&mut self) {
        self.width = WIDTHS
            .into_iter()
            .find(|width| *width > self.width)
            .unwrap_or(2 * self.width);
        for (start, counts) in std::mem::take(&mut self.bars) {
            for (sum, count) in self.bar(start).iter_mut().zip(counts) {
                *sum += count;
            }
        }
    }

    /// Removes the events that lie far outside the bulk, and returns how many came before it and
    /// how many after.
    fn remove_outliers(&mut self) -> (u64, u64) {
        let events = |bars: &BTreeMap<i64, [u64; 4]>| bars.values().flatten().sum::<u64>();
        let total = events(&self.bars);
        let fringe = (total / 100).max(1);
        let (Some(low), Some(high)) = (
            past(fringe, self.bars.iter()),
            past(fringe, self.bars.iter().rev()),
        ) else {
            return (0, 0);
        };
        if low > high {
            return (0, 0);
        }
        // A few events say little about where the bulk is.
        let least_margin = if total < 20 { 366 * DAY } else { DAY };
        let margin = least_margin.max(4 * (high - low));
        let late = self.bars.split_off(&(high + margin));
        let bulk = self.bars.split_off(&(low - margin));
        let early = std::mem::replace(&mut self.bars, bulk);
        (events(&early), events(&late))
    }

    fn bar(&mut self, second: i64) -> &mut [u64; 4] {
        self.bars
            .entry(second - second.rem_euclid(self.width))
            .or_default()
    }

    fn span(&self) -> Option<(i64, i64)> {
        Some((
            *self.bars.first_key_value()?.0,
            *self.bars.last_key_value()?.0,
        ))
    }

    pub fn into_json(mut self) -> Value {
        let (before, after) = self.remove_outliers();
        while self
            .span()
            .is_some_and(|(first, last)| (last - first) / self.width >= MAX_BARS)
        {
            self.widen();
        }
        let (first, last) = self.span().unwrap_or((0, -1));
        let bars = (first..=last)
            .step_by(self.width as usize)
            .map(|start| self.bars.get(&start).unwrap_or(&[0; 4]));
        json!({"start": first, "width": self.width, "bars": bars.collect::<Vec<_>>(), "before": before, "after": after})
    }
}

/// The start of the first bar that goes past the first `events` events.
fn past<'a>(events: u64, mut bars: impl Iterator<Item = (&'a i64, &'a [u64; 4])>) -> Option<i64> {
    let mut seen = 0;
    let found = bars.find(|(_, counts)| {
        seen += counts.iter().sum::<u64>();
        seen > events
    });
    found.map(|(start, _)| *start)
}
