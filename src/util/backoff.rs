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
        let ceiling = FIRST_WAIT
            .saturating_mul(1 << self.failures.min(16))
            .min(MAX_WAIT);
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
        let ceilings = [200, 400, 800, 1600, 3200, 6400, 12_800, 25_600]
            .into_iter()
            .chain([30_000; 92]);
        for (wait, ceiling) in waits.iter().zip(ceilings) {
            assert!(
                (ceiling / 2..=ceiling).contains(&wait.as_millis()),
                "{wait:?} under {ceiling} ms"
            );
        }
        backoff.reset();
        assert!(backoff.next() <= FIRST_WAIT);
    }
}
