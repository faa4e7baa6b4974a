//! Notices when a run ended without having read its pipe or its sockets to the end.
//!
//! What was in a pipe at a kill, or on its way to the journal, is gone without a trace. So while a
//! source reads one, it keeps a *marker* among its positions, and deletes it when it is done. A run
//! that finds a marker writes a gap.

use std::time::{Duration, Instant};

use jiff::Timestamp;

use crate::event::Gap;
use crate::journal::Position;

pub const KEY: &str = "stream_open";
const REFRESH_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct StreamMarker {
    /// A wrapped app has two.
    readers: usize,
    stored_at: Option<Instant>,
}

impl StreamMarker {
    /// Returns the marker to store, if this is the first reader.
    pub fn open(&mut self) -> Option<Position> {
        self.readers += 1;
        (self.readers == 1).then(|| self.with_time())
    }

    /// Returns the deletion to store, if this was the last reader.
    pub fn close(&mut self) -> Option<Position> {
        self.readers -= 1;
        (self.readers == 0).then(|| Position {
            key: KEY.into(),
            value: None,
        })
    }

    /// Returns a newer marker to store with a batch, if one is due. Its time is where a gap would
    /// begin.
    pub fn refresh(&mut self) -> Option<Position> {
        let is_due = self
            .stored_at
            .is_some_and(|at| at.elapsed() >= REFRESH_INTERVAL);
        (is_due && self.readers > 0).then(|| self.with_time())
    }

    fn with_time(&mut self) -> Position {
        self.stored_at = Some(Instant::now());
        Position {
            key: KEY.into(),
            value: serde_json::to_vec(&Timestamp::now()).ok(),
        }
    }
}

/// The gap to write, if the last run left its marker among `positions`.
pub fn gap_of_last_run(source: &str, positions: &[(String, Vec<u8>)]) -> Option<Gap> {
    let (_, value) = positions.iter().find(|(key, _)| key == KEY)?;
    let mut gap = Gap::new(source, "unclean_stop", 0);
    let last_alive: Timestamp = serde_json::from_slice(value).unwrap_or_default();
    gap.from = gap.from.min(last_alive);
    Some(gap)
}
