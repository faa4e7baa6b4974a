//! Notices when a healthy sink is too slow for its backlog.

use std::time::Duration;

use tokio::time::Instant;

const PERIOD: Duration = Duration::from_secs(3);
/// A sink is behind when its backlog would take this many seconds to deliver.
const BEHIND_SECONDS: f64 = 5.0;
const REPORT_EVERY: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Pace {
    /// Since when the sink has been delivering without a break, and how many events.
    period: Option<(Instant, usize)>,
    reported_at: Option<Instant>,
}

impl Pace {
    /// The sink has caught up or failed, so the time until its next delivery says nothing of its
    /// speed.
    pub fn note_break(&mut self) {
        self.period = None;
    }

    /// Returns the events per second, if it is time to report that the sink is behind.
    pub fn note_delivered(&mut self, events: usize, backlog: impl Fn() -> u64) -> Option<f64> {
        let Some((began, delivered)) = &mut self.period else {
            self.period = Some((Instant::now(), 0));
            return None;
        };
        *delivered += events;
        if began.elapsed() < PERIOD {
            return None;
        }
        let rate = *delivered as f64 / began.elapsed().as_secs_f64();
        self.period = Some((Instant::now(), 0));
        let is_due = self
            .reported_at
            .is_none_or(|at| at.elapsed() >= REPORT_EVERY);
        if !is_due || (backlog() as f64) < rate * BEHIND_SECONDS {
            return None;
        }
        self.reported_at = Some(Instant::now());
        Some(rate)
    }
}
