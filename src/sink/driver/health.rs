//! Whether the sink is up, and the pauses while it is not.

use std::sync::atomic::Ordering;
use std::time::Duration;

use super::{Driver, park};
use crate::metrics;
use crate::sink::api::Failure;
use crate::term::console::printable;

const MAX_RETRY_AFTER: Duration = Duration::from_secs(3600);
/// While the process is waiting for us to finish, pauses are kept short.
pub const MAX_PAUSE_IN_SHUTDOWN: Duration = Duration::from_secs(1);

impl Driver {
    pub(super) fn publish_state(&self) {
        let name = [self.reader.name()];
        self.reader.set_when_full(self.setup.when_full);
        if self.sink.is_some() {
            metrics::SINK_UP
                .with_label_values(&name)
                .set((!self.is_down).into());
            metrics::DELIVERED.with_label_values(&name);
            metrics::RETRIES.with_label_values(&name);
            metrics::PARKED_NOW.with_label_values(&name);
            metrics::DELIVERY_SECONDS.with_label_values(&name);
            metrics::PARKED.with_label_values(&[name[0], park::REFUSED]);
        } else {
            let _ = metrics::SINK_UP.remove_label_values(&name);
        }
    }

    pub(super) fn set_down(&mut self, failure: Option<&Failure>) {
        let name = self.reader.name();
        match failure {
            Some(failure) => {
                metrics::RETRIES.with_label_values(&[name]).inc();
                let cause = printable(&self.setup.secrets.scrub(&failure.summary));
                metrics::note_fault(name, &cause);
                tracing::warn!(
                    component = name,
                    "cannot deliver, and will keep trying: {cause}"
                );
            }
            None if self.is_down => tracing::info!(component = name, "no longer stuck"),
            None => return,
        }
        self.is_down = failure.is_some();
        if !self.is_down {
            self.backoff.reset();
        }
        self.pace.note_break();
        self.reader.set_down(self.is_down);
        self.publish_state();
    }

    /// Marks the sink down and waits until the next attempt is due, or a reload comes.
    pub(super) async fn back_off(&mut self, failure: &Failure) {
        self.set_down(Some(failure));
        let asked = failure.retry_after.unwrap_or_default().min(MAX_RETRY_AFTER);
        let pause = self.backoff.next();
        tracing::debug!(
            component = self.reader.name(),
            "retrying in {:?}",
            pause.max(asked)
        );
        self.pause(pause, asked).await;
    }

    /// Sleeps for `pause`, or for the `asked` time of a Retry-After if that is longer. A reload
    /// or a skip ends it early, and shutdown shortens `pause`.
    pub(super) async fn pause(&self, pause: Duration, asked: Duration) {
        let began = tokio::time::Instant::now();
        let is_done = || {
            self.window.items.is_empty()
                && !self.is_down
                && self.shared.finishing.load(Ordering::Relaxed)
        };
        while !self.shared.is_interrupted() && !is_done() {
            let pause = if self.shared.shutting_down.load(Ordering::Relaxed) {
                pause.min(MAX_PAUSE_IN_SHUTDOWN)
            } else {
                pause
            };
            tokio::select! {
                () = tokio::time::sleep_until(began + pause.max(asked)) => return,
                () = self.shared.changed.notified() => {}
            }
        }
    }
}
