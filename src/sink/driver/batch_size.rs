//! How many events go in a new batch, when the receiver cannot take as many as the sink would send.

use std::time::Duration;

const MIN_PASSES_TO_GROW: u32 = 4;
const MAX_PASSES_TO_GROW: u32 = 256;

/// Halves when a batch is too large or too slow, and doubles again after some quick replies.
pub struct BatchSize {
    events: usize,
    /// How long the request took that last timed out.
    timeout: Option<Duration>,
    passes: u32,
    /// It doubles whenever growing was a mistake, since each timeout can repeat a batch's events.
    passes_to_grow: u32,
    has_just_grown: bool,
}

impl Default for BatchSize {
    fn default() -> Self {
        Self {
            events: usize::MAX,
            timeout: None,
            passes: 0,
            passes_to_grow: MIN_PASSES_TO_GROW,
            has_just_grown: false,
        }
    }
}

impl BatchSize {
    pub fn events(&self) -> usize {
        self.events
    }

    /// Notes that a batch of this many events was too large, or got no reply within `timeout`.
    pub fn note_too_many(&mut self, events: usize, timeout: Option<Duration>) {
        if events <= 1 {
            // The fault is that event's or the receiver's, so the size was never the cause.
            *self = Self::default();
            return;
        }
        if self.has_just_grown {
            self.passes_to_grow = (self.passes_to_grow * 2).min(MAX_PASSES_TO_GROW);
        }
        self.events = self.events.min(events / 2);
        self.timeout = timeout;
        self.passes = 0;
        self.has_just_grown = false;
    }

    pub fn note_pass(&mut self, events: usize, took: Duration) {
        let has_time_to_spare = self.timeout.is_none_or(|timeout| took < timeout / 3);
        if events < self.events / 2 || !has_time_to_spare {
            return;
        }
        self.passes += 1;
        if self.passes < self.passes_to_grow {
            return;
        }
        if self.has_just_grown {
            self.passes_to_grow = MIN_PASSES_TO_GROW;
        }
        self.events = self.events.saturating_mul(2);
        self.passes = 0;
        self.has_just_grown = true;
    }
}
