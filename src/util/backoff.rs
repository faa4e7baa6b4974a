//! Waits between attempts.

use std::time::Duration;

const FIRST_WAIT: Duration = Duration::from_millis(200);
const MAX_WAIT: Duration = Duration::from_secs(30);

/// Doubles from 200 ms to 30 s. Jitter keeps a fleet of sidecars from retrying in step.
#[derive(Default)]
pub struct Backoff {
    failures: u32,
}

impl Backoff {
    pub fn next(&mut self) -> Duration {
        let ceiling = FIRST_WAIT.saturating_mul(1 << self.failures.min(16)).min(MAX_WAIT);
        self.failures = self.failures.saturating_add(1);
        ceiling.mul_f64(0.5 + fastrand::f64() / 2.0)
    }

    pub fn reset(&mut self) {
        self.failures = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn grows_from_under_a_second_to_the_ceiling_and_resets() {
        let mut backoff = Backoff::default();
        let waits: Vec<_> = (0..100).map(|_| backoff.next()).collect();
        assert!(waits[0] <= FIRST_WAIT && waits[99] >= MAX_WAIT / 2);
        assert!(waits.iter().all(|wait| *wait <= MAX_WAIT));
        backoff.reset();
        assert!(backoff.next() <= FIRST_WAIT);
    }
}
