//! Counts events over time, by outcome. The bars widen as the time range grows, so one pass is
//! enough.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde_json::{Value, json};

const MAX_BARS: i64 = 120;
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
        while self
            .span()
            .is_some_and(|(first, last)| (last - first) / self.width >= MAX_BARS)
        {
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

    pub fn to_json(&self) -> Value {
        let (first, last) = self.span().unwrap_or((0, -1));
        let bars = (first..=last)
            .step_by(self.width as usize)
            .map(|start| self.bars.get(&start).unwrap_or(&[0; 4]));
        json!({"start": first, "width": self.width, "bars": bars.collect::<Vec<_>>()})
    }
}
