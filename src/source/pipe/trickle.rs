//! Lets a slow writer's lines gather in its pipe between reads, since waking for each would cost
//! more than all the rest. A writer that could fill the pipe meanwhile is not kept waiting.

use std::time::{Duration, Instant};

use crate::util::beat::Beat;

/// A kill loses what is in the pipe, so this is short.
const GATHER: Duration = Duration::from_millis(15);
/// How long a writer counts as fast after it last was.
const FAST_FOR: Duration = Duration::from_secs(2);

pub(super) struct Trickle {
    /// A writer is fast if this much comes within one [`GATHER`].
    limit: usize,
    /// When the present period began, and how much has been read in it.
    period: (Instant, usize),
    fast_at: Option<Instant>,
    beat: Beat,
}

impl Trickle {
    /// `pipe_size` is zero for input that is no pipe, and nothing gathers then.
    pub fn new(pipe_size: usize) -> Self {
        Self {
            limit: pipe_size / 4,
            period: (Instant::now(), 0),
            fast_at: None,
            beat: Beat::default(),
        }
    }

    /// How long to wait after a read of `length` bytes.
    pub fn pause_after(&mut self, length: usize, max_delay: Duration, now: Instant) -> Duration {
        if now.saturating_duration_since(self.period.0) >= GATHER {
            self.period = (now, 0);
        }
        self.period.1 += length;
        if self.period.1 >= self.limit {
            self.fast_at = Some(now);
        }
        if self.fast_at.is_some_and(|at| now < at + FAST_FOR) {
            return Duration::ZERO;
        }
        let gather = GATHER.min(max_delay);
        self.beat.take_turn(gather, now);
        self.beat.wait(gather, now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The time spent in pauses while a line of `length` bytes is read each millisecond.
    fn paused(length: usize) -> Duration {
        let mut trickle = Trickle::new(64 << 10);
        let mut now = Instant::now();
        let mut paused = Duration::ZERO;
        let mut pause = Duration::ZERO;
        for _ in 0..1000 {
            let waiting = length * (1 + pause.as_millis() as usize);
            pause = trickle.pause_after(waiting, Duration::from_secs(1), now);
            paused += pause;
            now += pause + Duration::from_millis(1);
        }
        paused
    }

    #[test]
    fn a_slow_writer_is_read_on_the_beat_and_a_fast_one_is_held_up_once_at_most() {
        assert!(paused(300) > Duration::from_secs(13));
        assert!(paused(4000) <= GATHER);
    }
}
