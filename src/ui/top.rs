//! Counts the most frequent values of a fact, in bounded memory.

use foldhash::HashMap;
use serde_json::{Value, json};

const SHOWN: usize = 8;
const MAX_VALUES: usize = 20_000;
const MAX_VALUE_LENGTH: usize = 512;

#[derive(Default)]
pub struct Top {
    counts: HashMap<String, u64>,
    /// Whether rare values were forgotten, so that each count is only a lower bound.
    is_approximate: bool,
}

impl Top {
    pub fn add(&mut self, value: &str) {
        if let Some(count) = self.counts.get_mut(value) {
            *count += 1;
            return;
        }
        if value.len() > MAX_VALUE_LENGTH {
            return;
        }
        if self.counts.len() == MAX_VALUES {
            self.forget_rarer_half();
        }
        self.counts.insert(value.to_owned(), 1);
    }

    fn forget_rarer_half(&mut self) {
        let mut counts: Vec<_> = self.counts.values().copied().collect();
        let (_, median, _) = counts.select_nth_unstable(MAX_VALUES / 2);
        self.counts.retain(|_, count| *count > *median);
        self.is_approximate = true;
    }

    pub fn into_json(self) -> Value {
        let mut values = Vec::from_iter(self.counts);
        values.sort_by(|one, other| other.1.cmp(&one.1).then_with(|| one.0.cmp(&other.0)));
        values.truncate(SHOWN);
        json!({"values": values, "is_approximate": self.is_approximate})
    }
}
