//! The delivery driver: the one place that batches, retries, splits, parks and counts. Each sink
//! has its own driver on its own thread, so a slow sink delays the others only once its backlog has
//! filled the journal.
//!
//! The driver keeps a *window*: the entries that it has read from the journal, from the sink's
//! cursor on. Each turn of its loop moves the cursor past the acked entries at the front, refills
//! the window, and sends the next batches.
//!
//! # States
//!
//! - *Idle:* the window is empty. It waits for the journal, a reload or shutdown.
//! - *Delivering:* up to `concurrency` batches are in flight.
//! - *Down:* the last attempt failed. It backs off and retries without limit, one batch at a time.
//! - *Isolating:* the receiver objects to something in a batch. `poison` halves the batch until one
//!   event is left, and then decides whether that event or the sink is at fault.
//!
//! # Invariants
//!
//! 1. An entry is acked only when the sink reports it as delivered, or it is parked as a dead
//!    letter.
//! 2. The driver never moves the cursor past an entry that is not acked. So delivery is at least
//!    once, as far as the sink can know that its receiver has the event; see
//!    `Sink::has_unconfirmed`.
//! 3. An outage parks nothing.
//! 4. A reload replaces the sink, and keeps the window and the cursor.

mod handle;
mod poison;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::mem::discriminant;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::join_all;
use jiff::Timestamp;
use tokio::time::sleep;

use super::api::{Failure, Limits, Phase, Reply, Verdict};
use crate::journal::{Entry, Reader};
use crate::metrics;
use crate::term::console::printable;
use crate::util::backoff::Backoff;
use handle::Shared;
pub use handle::{Handle, Setup};

/// Reading ahead this far spares sinks that take one event at a time a journal read for each.
const READ_AHEAD: Limits = Limits {
    events: 256,
    bytes: 256 << 10,
};
/// How long a request may go on after a reload has replaced its sink.
const RELOAD_GRACE: Duration = Duration::from_secs(2);
const MAX_RETRY_AFTER: Duration = Duration::from_secs(3600);
/// While the process is waiting for us to finish, pauses are kept short.
const MAX_PAUSE_IN_SHUTDOWN: Duration = Duration::from_secs(1);
const CONFIRM_EVERY: Duration = Duration::from_millis(250);

struct Item {
    entry: Entry,
    acked: bool,
    failures: poison::FailureCounts,
}

impl From<Entry> for Item {
    fn from(entry: Entry) -> Self {
        Self {
            entry,
            acked: false,
            failures: poison::FailureCounts::default(),
        }
    }
}

impl AsRef<Entry> for Item {
    fn as_ref(&self) -> &Entry {
        &self.entry
    }
}

enum Turn {
    Busy,
    /// There was nothing to send. The sink next wants maintenance after `due`.
    Idle {
        due: Option<Duration>,
    },
}

struct Driver {
    reader: Reader,
    shared: Arc<Shared>,
    setup: Setup,
    /// From the cursor on. Events that were acked out of turn stay until those before them are.
    window: VecDeque<Item>,
    /// The most events in a batch, which shrinks while we look for what a receiver objects to.
    batch_events: usize,
    /// Multiplies how far we read ahead and how many later events are probed. It grows while every
    /// probe fails.
    probe_factor: usize,
    backoff: Backoff,
    is_down: bool,
}

impl Driver {
    fn new(reader: Reader, setup: Setup, shared: Arc<Shared>) -> Self {
        Self {
            reader,
            shared,
            setup,
            window: VecDeque::new(),
            batch_events: usize::MAX,
            probe_factor: 1,
            backoff: Backoff::default(),
            is_down: false,
        }
    }

    async fn run(mut self) {
        self.publish_state();
        loop {
            if let Some(setup) = self.shared.take_setup() {
                self.replace(setup).await;
            }
            // Load this flag before reading the journal. If it is set and the journal then has
            // nothing, no event can follow.
            let last = self.shared.finishing.load(Ordering::Relaxed);
            if let Turn::Idle { due } = self.turn(last).await
                && self.idle(last, due).await
            {
                return;
            }
        }
    }

    /// Moves the cursor, and sends the next batches if there are any. `last` says that no more
    /// events will come.
    async fn turn(&mut self, last: bool) -> Turn {
        match self.advance().and_then(|()| self.maintain(last)) {
            Err(cause) => self.back_off(&Failure::new(cause)).await,
            Ok(_) if !self.window.is_empty() => self.deliver().await,
            Ok(due) => return Turn::Idle { due },
        }
        Turn::Busy
    }

    fn maintain(&mut self, last: bool) -> Result<Option<Duration>, String> {
        let phase = match () {
            () if !self.window.is_empty() => Phase::Busy,
            () if last => Phase::Finished,
            () if self.shared.shutting_down.load(Ordering::Relaxed) => Phase::IdleDuringShutdown,
            () => Phase::Idle,
        };
        let due = self
            .setup
            .sink
            .as_ref()
            .map_or(Ok(None), |sink| sink.maintain(&self.reader, phase));
        self.shared
            .maintenance_failed
            .store(due.is_err(), Ordering::Relaxed);
        if phase != Phase::Busy && matches!(due, Ok(Some(_))) {
            self.set_down(None);
        }
        due
    }

    fn publish_state(&self) {
        let name = [self.reader.name()];
        self.reader.set_when_full(self.setup.when_full);
        if self.setup.sink.is_some() {
            metrics::SINK_UP
                .with_label_values(&name)
                .set((!self.is_down).into());
            metrics::DELIVERED.with_label_values(&name);
            metrics::RETRIES.with_label_values(&name);
            metrics::PARKED_NOW.with_label_values(&name);
            metrics::DELIVERY_SECONDS.with_label_values(&name);
            metrics::PARKED.with_label_values(&[name[0], poison::REFUSED]);
        } else {
            let _ = metrics::SINK_UP.remove_label_values(&name);
        }
    }

    async fn replace(&mut self, setup: Setup) {
        tracing::debug!(
            component = self.reader.name(),
            "reloading, with {} events read and not yet acked",
            self.window.len()
        );
        // The checkpoint state for what was just acked has to come from the sink that wrote it.
        if let (Ok(()), Some(old)) = (self.advance(), &self.setup.sink) {
            let _ = old.maintain(&self.reader, Phase::Replaced);
        }
        let mut unconfirmed = vec![];
        if let Some(old) = &self.setup.sink
            && !matches!(
                tokio::time::timeout(RELOAD_GRACE, old.confirm(true)).await,
                Ok(Ok(()))
            )
        {
            unconfirmed = old.take_unconfirmed();
        }
        self.window
            .iter_mut()
            .for_each(|item| item.failures = poison::FailureCounts::default());
        unconfirmed
            .into_iter()
            .rev()
            .for_each(|entry| self.window.push_front(entry.into()));
        self.setup = setup;
        self.batch_events = usize::MAX;
        self.backoff.reset();
        self.publish_state();
    }

    fn limits(&self) -> Limits {
        self.setup
            .sink
            .as_ref()
            .map_or(READ_AHEAD, |sink| sink.limits())
    }

    /// Moves the cursor past what is acked, and reads on.
    fn advance(&mut self) -> Result<(), String> {
        let acked = self.window.iter().take_while(|item| item.acked).count();
        let mut stored = Ok(());
        if acked > 0 {
            let checkpoint_state = self
                .setup
                .sink
                .as_ref()
                .and_then(|sink| sink.checkpoint_state());
            stored = self.reader.ack(
                self.window.range(..acked).map(|item| &item.entry),
                checkpoint_state,
            );
            self.window.drain(..acked);
        }
        let limits = self.limits();
        let times = self.setup.concurrency;
        let events = (limits.events * times).max(READ_AHEAD.events * self.probe_factor);
        let bytes = (limits.bytes * times).max(READ_AHEAD.bytes * self.probe_factor.min(16));
        // Topping up after every event would cost a read for each.
        let is_stocked =
            self.window.len() >= (limits.events * times).max(events / 2) && self.probe_factor == 1;
        let events = if is_stocked { 0 } else { events };
        stored
            .and_then(|()| self.reader.fill(&mut self.window, events, bytes))
            .map_err(|error| {
                metrics::JOURNAL_ERRORS
                    .with_label_values(metrics::UNLABELLED)
                    .inc();
                format!("the journal failed: {error}")
            })
    }

    /// Confirms what the sink has sent but cannot yet be sure of, then waits for more work. `due`
    /// is when the sink next wants maintenance. Returns true if the driver should exit.
    async fn idle(&mut self, last: bool, due: Option<Duration>) -> bool {
        let has_unconfirmed = self
            .setup
            .sink
            .as_ref()
            .filter(|sink| sink.has_unconfirmed());
        if let Some(sink) = has_unconfirmed {
            let confirmed = sink.confirm(last).await;
            self.shared
                .has_unconfirmed
                .store(confirmed.is_err(), Ordering::Relaxed);
            match confirmed {
                Ok(()) => self.set_down(None),
                Err(cause) => {
                    self.back_off(&Failure::new(cause)).await;
                    return false;
                }
            }
        }
        if !last {
            let checks = self
                .setup
                .sink
                .as_ref()
                .is_some_and(|sink| sink.has_unconfirmed());
            tokio::select! {
                () = self.reader.wait() => {}
                () = self.shared.changed.notified() => {}
                () = sleep(CONFIRM_EVERY), if checks => {}
                () = sleep(due.unwrap_or_default()), if due.is_some() => {}
            }
        }
        last
    }

    /// The window's indices for the next batches. After a failure there is only one, until
    /// something passes.
    fn next_batches(&self) -> Vec<Vec<usize>> {
        let limits = self.limits();
        let is_failing = self.is_down
            || self
                .window
                .front()
                .is_some_and(|first| first.failures.has_any());
        let mut open = self
            .window
            .iter()
            .enumerate()
            .filter(|(_, item)| !item.acked)
            .peekable();
        let mut batch = || {
            let mut bytes = 0;
            let mut fits = |(_, item): &(usize, &Item)| {
                let is_first = bytes == 0;
                bytes += item.entry.text.len() + 1;
                is_first || bytes <= limits.bytes
            };
            let batch = std::iter::from_fn(|| open.next_if(&mut fits))
                .take(limits.events.min(self.batch_events));
            Some(batch.map(|(index, _)| index).collect::<Vec<_>>())
                .filter(|batch| !batch.is_empty())
        };
        std::iter::from_fn(&mut batch)
            .take(if is_failing {
                1
            } else {
                self.setup.concurrency
            })
            .collect()
    }

    async fn deliver(&mut self) {
        let batches = self.next_batches();
        if self.setup.sink.is_none() {
            return self
                .park_or_wait(
                    &batches.concat(),
                    "sink_removed",
                    &Failure::new("the sink was removed"),
                )
                .await;
        }
        let replies = join_all(batches.iter().map(|batch| self.send(batch))).await;
        let mut first_failure = None;
        for (batch, reply) in batches.into_iter().zip(replies) {
            let more = self.record(batch, reply).await;
            first_failure = first_failure.or(more);
        }
        match first_failure {
            Some((batch, verdict)) => self.handle_failure(&batch, verdict).await,
            None => {
                self.batch_events = self.batch_events.saturating_add(self.batch_events / 2 + 1);
                if let Some(interval) = self.setup.sink.as_ref().and_then(|sink| sink.interval()) {
                    // Stores the cursor first, so that a kill during the pause repeats nothing.
                    let _ = self.advance();
                    self.pause(interval, Duration::ZERO).await;
                }
            }
        }
    }

    async fn send(&self, batch: &[usize]) -> Reply {
        let Some(sink) = &self.setup.sink else {
            return Reply::Each(vec![]);
        };
        let entries: Vec<Entry> = batch
            .iter()
            .map(|index| self.setup.format.apply(&self.window[*index].entry))
            .collect();
        tokio::select! {
            biased;
            reply = sink.send(&entries, &self.reader) => reply,
            () = self.shared.replaced_for(RELOAD_GRACE) => Reply::Each(vec![]),
        }
    }

    /// Acks the events that were delivered, and parks those that failed permanently. Returns the
    /// first other failure, with the events that share it.
    async fn record(&mut self, batch: Vec<usize>, reply: Reply) -> Option<(Vec<usize>, Verdict)> {
        let verdicts = match reply {
            Reply::All(Verdict::Delivered) => {
                self.delivered(&batch);
                return None;
            }
            Reply::All(verdict) => return Some((batch, verdict)),
            Reply::Each(verdicts) => verdicts,
        };
        let passed = batch
            .iter()
            .zip(&verdicts)
            .filter(|(_, verdict)| matches!(verdict, Verdict::Delivered));
        self.delivered(&passed.map(|(index, _)| *index).collect::<Vec<_>>());
        let mut first_failure: Option<(Vec<usize>, Verdict)> = None;
        for (index, verdict) in batch.into_iter().zip(verdicts) {
            match verdict {
                Verdict::Delivered => {}
                Verdict::PermanentFailure(failure) => {
                    let no_room = self.park(&[index], poison::REFUSED, &failure).err();
                    first_failure = first_failure
                        .or(no_room.map(|failure| (vec![index], Verdict::Retry(failure))));
                }
                verdict => match &mut first_failure {
                    // Group events with the same kind of verdict. One of them may have caused all
                    // the failures, so the group may need splitting.
                    Some((alike, first)) if discriminant(first) == discriminant(&verdict) => {
                        alike.push(index)
                    }
                    Some(_) => {}
                    None => first_failure = Some((vec![index], verdict)),
                },
            }
        }
        first_failure
    }

    fn delivered(&mut self, batch: &[usize]) {
        let Some(first) = batch.first() else { return };
        let name = [self.reader.name()];
        let waited = Timestamp::now()
            .duration_since(self.window[*first].entry.received)
            .as_secs_f64();
        metrics::DELIVERY_SECONDS
            .with_label_values(&name)
            .observe(waited.max(0.0));
        metrics::DELIVERED
            .with_label_values(&name)
            .inc_by(batch.len() as u64);
        batch
            .iter()
            .for_each(|index| self.window[*index].acked = true);
        self.set_down(None);
    }

    fn park(
        &mut self,
        batch: &[usize],
        label: &'static str,
        failure: &Failure,
    ) -> Result<(), Failure> {
        const MAX_DETAIL_LENGTH: usize = 500;
        let name = self.reader.name();
        let summary = self.setup.secrets.scrub(&failure.summary);
        let detail = printable(&self.setup.secrets.scrub(failure.detail.trim()));
        let reason = match &detail[..detail.floor_char_boundary(MAX_DETAIL_LENGTH)] {
            "" => summary.clone(),
            detail => format!("{summary}: {detail}"),
        };
        let entries: Vec<_> = batch
            .iter()
            .map(|index| (&self.window[*index].entry, reason.as_str()))
            .collect();
        let parked = self
            .reader
            .journal()
            .park(name, &entries, self.setup.sink.is_none());
        parked.map_err(|error| Failure::new(format!("an event cannot be parked: {error}")))?;
        for index in batch {
            tracing::debug!(
                component = name,
                "parked event {} as {label}",
                self.window[*index].entry.id
            );
        }
        metrics::PARKED
            .with_label_values(&[name, label])
            .inc_by(batch.len() as u64);
        let events = crate::util::count(batch.len() as u64, "event");
        metrics::note_fault(name, &format!("parked {events} ({summary})"));
        tracing::warn!(
            component = name,
            "parked {events} ({summary}); see `auditflow parked list`"
        );
        batch
            .iter()
            .for_each(|index| self.window[*index].acked = true);
        Ok(())
    }

    async fn park_or_wait(&mut self, batch: &[usize], label: &'static str, failure: &Failure) {
        match self.park(batch, label, failure) {
            Ok(()) => self.set_down(None),
            Err(failure) => self.back_off(&failure).await,
        }
    }

    fn set_down(&mut self, failure: Option<&Failure>) {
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
            self.probe_factor = 1;
        }
        self.reader.set_down(self.is_down);
        self.publish_state();
    }

    /// Marks the sink down and waits until the next attempt is due, or a reload comes.
    async fn back_off(&mut self, failure: &Failure) {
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
    /// ends it early, and shutdown shortens `pause`.
    async fn pause(&self, pause: Duration, asked: Duration) {
        let began = tokio::time::Instant::now();
        let is_done = || {
            self.window.is_empty() && !self.is_down && self.shared.finishing.load(Ordering::Relaxed)
        };
        while !self.shared.has_setup() && !is_done() {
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
