//! The fingerprints of files that are gone, in case their content turns up again.

use std::collections::VecDeque;

use super::checkpoint::Checkpoint;
use crate::event::Id;
use crate::journal::Position;

pub(super) const KEY_PREFIX: &str = "gone-";
const MAX_ENTRIES: usize = 1000;

#[derive(Default)]
pub(super) struct History {
    /// With their keys, oldest first.
    entries: VecDeque<(String, Checkpoint)>,
}

impl History {
    pub fn load(mut entries: Vec<(String, Checkpoint)>) -> Self {
        entries.sort_by_key(|(_, checkpoint)| checkpoint.read_at);
        Self {
            entries: entries.into(),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Checkpoint> {
        self.entries.iter().map(|(_, checkpoint)| checkpoint)
    }

    /// Adds the changes to store to `positions`. Bytes with no events can be read again at no harm,
    /// and are not remembered.
    pub fn remember(&mut self, id: u128, checkpoint: &Checkpoint, positions: &mut Vec<Position>) {
        if !checkpoint.has_events || checkpoint.is_provisional || checkpoint.fingerprint.length == 0
        {
            return;
        }
        let key = format!("{KEY_PREFIX}{}", Id(id));
        positions.push(Position {
            key: key.clone(),
            value: serde_json::to_vec(checkpoint).ok(),
        });
        self.entries.push_back((key, checkpoint.clone()));
        while self.entries.len() > MAX_ENTRIES
            && let Some((key, _)) = self.entries.pop_front()
        {
            positions.push(Position { key, value: None });
        }
    }
}
