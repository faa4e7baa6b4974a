//! Paces work that costs the same however much has gathered for it, such as a read or a sync.

use std::time::{Duration, Instant};

/// After a quiet spell, this many turns come with no wait, so that a short burst is not delayed.
const FREE_TURNS: u32 = 3;

#[derive(Default)]
pub struct Beat {
    /// The time of the last turn, had each so far waited for a whole period.
    last: Option<Instant>,
}

impl Beat {
    /// How long until the next turn. It is never more than `period`.
    pub fn wait(&self, period: Duration, now: Instant) -> Duration {
        let next = self.last.map_or(now, |last| last + period);
        next.saturating_duration_since(now).min(period)
    }

    pub fn take_turn(&mut self, period: Duration, now: Instant) {
        let rested = now.checked_sub(period * (FREE_TURNS - 1)).unwrap_or(now);
        let next = self.last.map_or(rested, |last| last + period);
        self.last = Some(next.clamp(rested, now));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_is_free_a_stream_waits_and_a_rest_earns_the_burst_back() {
        let period = Duration::from_millis(100);
        let mut now = Instant::now();
        let mut beat = Beat::default();
        for _ in 0..2 {
            let mut waits = Vec::new();
            for _ in 0..6 {
                let wait = beat.wait(period, now);
                now += wait;
                beat.take_turn(period, now);
                waits.push(wait.as_millis());
            }
            assert_eq!(waits, [0, 0, 0, 100, 100, 100]);
            now += 10 * period;
        }
    }
}
