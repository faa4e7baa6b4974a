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
//! - *Gathering:* the sink wants large batches, and the window does not hold one yet.
//! - *Delivering:* up to `concurrency` batches are in flight, and each reply makes room for the
//!   next.
//! - *Down:* the last attempt failed. It backs off and retries without limit, one batch at a time.
//! - *Isolating:* the receiver objects to something in a batch. `poison` splits the batch until one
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
//! 5. A batch that is sent again holds the same events, unless it was split or timed out.

mod batch_size;
mod deliver;
mod handle;
mod health;
mod pace;
mod park;
mod poison;
mod probe;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;
mod window;

use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::sleep;

use super::api::{Failure, Limits, Phase, Sink};
use crate::journal::{CursorHandle, Reader};
use crate::metrics;
use crate::util::backoff::Backoff;
use batch_size::BatchSize;
use handle::Shared;
pub use handle::{Control, Handle, Setup};
use pace::Pace;
pub use park::skip_while_stopped;
use poison::Evidence;
use window::{FailureCounts, Window};

/// Reading ahead this far spares sinks that take one event at a time a journal read for each.
const READ_AHEAD: Limits = Limits {
    events: 256,
    bytes: 256 << 10,
};
/// Behind one slow request, the window grows to this many times its usual length. A kill would
/// repeat those events.
const MAX_WINDOW_FACTOR: usize = 8;
/// How long a request may go on once a reload or a skip is waiting for it.
const GRACE: Duration = Duration::from_secs(2);
const CONFIRM_EVERY: Duration = Duration::from_millis(250);
const GATHER_EVERY: Duration = Duration::from_millis(250);

enum Turn {
    Busy,
    /// There was nothing to send. The sink next wants maintenance after `due`.
    Idle {
        due: Option<Duration>,
    },
}

struct Driver {
    reader: Reader,
    cursor: CursorHandle,
    shared: Arc<Shared>,
    /// Taken out of `setup`, and shared with the requests in flight.
    sink: Option<Rc<dyn Sink>>,
    setup: Setup,
    window: Window,
    /// The addresses of probes that were delivered before the window reached them.
    delivered_ahead: BTreeSet<u64>,
    batch_size: BatchSize,
    evidence: Evidence,
    pace: Pace,
    backoff: Backoff,
    is_down: bool,
}

impl Driver {
    fn new(reader: Reader, setup: Setup, shared: Arc<Shared>) -> Self {
        let mut driver = Self {
            cursor: reader.cursor(),
            reader,
            shared,
            sink: None,
            setup,
            window: Window::default(),
            delivered_ahead: BTreeSet::new(),
            batch_size: BatchSize::default(),
            evidence: Evidence::default(),
            pace: Pace::default(),
            backoff: Backoff::default(),
            is_down: false,
        };
        driver.start_sink();
        driver
    }

    fn start_sink(&mut self) {
        self.sink = self.setup.sink.take().map(Rc::from);
        if let Some(sink) = &self.sink {
            sink.start(&self.cursor);
        }
        self.publish_state();
    }

    async fn run(mut self) {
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
        if let Some(reply) = self.shared.take_skip() {
            let _ = reply.send(self.skip());
        }
        match self.advance().and_then(|()| self.maintain(last)) {
            Err(cause) => self.back_off(&Failure::new(cause)).await,
            Ok(due) if self.window.items.is_empty() => return Turn::Idle { due },
            Ok(_) => match self.time_to_gather() {
                Some(time) => self.pause(time.min(GATHER_EVERY), Duration::ZERO).await,
                None => self.deliver().await,
            },
        }
        Turn::Busy
    }

    /// How much longer the next batch may wait to fill.
    fn time_to_gather(&self) -> Option<Duration> {
        let max_wait = self.sink.as_ref()?.max_wait()?;
        let oldest = self.window.unacked().next()?.entry.received;
        // An event from the future means that the clock was set back, and is not held.
        let age = Duration::try_from(Timestamp::now().duration_since(oldest)).ok()?;
        let may_wait = !self.shared.shutting_down.load(Ordering::Relaxed)
            && !self.reader.is_short_of_room()
            && self.window.could_grow(self.limits());
        max_wait.checked_sub(age).filter(|_| may_wait)
    }

    fn maintain(&mut self, last: bool) -> Result<Option<Duration>, String> {
        let phase = match () {
            () if !self.window.items.is_empty() => Phase::Busy,
            () if last => Phase::Finished,
            () if self.shared.shutting_down.load(Ordering::Relaxed) => Phase::IdleDuringShutdown,
            () => Phase::Idle,
        };
        let due = self
            .sink
            .as_ref()
            .map_or(Ok(None), |sink| sink.maintain(&self.cursor, phase));
        self.shared
            .maintenance_failed
            .store(due.is_err(), Ordering::Relaxed);
        if phase != Phase::Busy && matches!(due, Ok(Some(_))) {
            self.set_down(None);
        }
        due
    }

    async fn replace(&mut self, setup: Setup) {
        tracing::debug!(
            component = self.reader.name(),
            "reloading, with {} events read and not yet acked",
            self.window.items.len()
        );
        // The checkpoint state for what was just acked has to come from the sink that wrote it.
        if let (Ok(()), Some(old)) = (self.advance(), &self.sink) {
            let _ = old.maintain(&self.cursor, Phase::Replaced);
        }
        let mut unconfirmed = vec![];
        if let Some(old) = &self.sink
            && !matches!(
                tokio::time::timeout(GRACE, old.confirm(true)).await,
                Ok(Ok(()))
            )
        {
            unconfirmed = old.take_unconfirmed();
        }
        for item in &mut self.window.items {
            item.failures = FailureCounts::default();
        }
        for entry in unconfirmed.into_iter().rev() {
            self.window.items.push_front(entry.into());
        }
        if let (Some(new), Some(old)) = (&setup.sink, &self.sink) {
            new.take_over_from(&**old);
        }
        self.setup = setup;
        self.batch_size = BatchSize::default();
        self.evidence = Evidence::default();
        self.backoff.reset();
        self.start_sink();
    }

    fn limits(&self) -> Limits {
        self.sink.as_ref().map_or(READ_AHEAD, |sink| sink.limits())
    }

    /// Moves the cursor past what is acked, and reads on. Nothing may be in flight.
    fn advance(&mut self) -> Result<(), String> {
        loop {
            self.move_cursor()?;
            let Limits { events, bytes } = self.room();
            let read = self.reader.fill(&mut self.window.items, events, bytes);
            read.map_err(journal_failed)?;
            self.ack_delivered_ahead();
            if !self
                .window
                .items
                .front()
                .is_some_and(|item| item.is_acked())
            {
                return Ok(());
            }
        }
    }

    /// Does the same while requests are in flight.
    fn slide(&mut self) -> Result<(), String> {
        self.move_cursor()?;
        let Limits { events, bytes } = self.room();
        let read = self.reader.top_up(&mut self.window.items, events, bytes);
        self.ack_delivered_ahead();
        read.map_err(journal_failed)
    }

    fn move_cursor(&mut self) -> Result<(), String> {
        let acked = self.window.head().unwrap_or(self.window.items.len());
        if acked == 0 {
            return Ok(());
        }
        let checkpoint_state = self.sink.as_ref().and_then(|sink| sink.checkpoint_state());
        let entries = self.window.items.range(..acked).map(|item| &item.entry);
        let stored = self.reader.ack(entries, checkpoint_state);
        self.window.items.drain(..acked);
        stored.map_err(journal_failed)
    }

    /// How much the window should hold after the next read.
    fn room(&self) -> Limits {
        let limits = self.limits();
        let in_flight = limits.events * self.setup.concurrency;
        let events = in_flight.max(READ_AHEAD.events);
        let bytes = (limits.bytes * self.setup.concurrency).max(READ_AHEAD.bytes);
        let unacked = self.window.unacked().count();
        // Topping up after every event would cost a read for each.
        if unacked >= in_flight.max(events / 2) {
            return Limits { events: 0, bytes };
        }
        // A large event that fails must not crowd out those that would be tried in its place.
        let suspect = self.window.unacked().next();
        let suspect = suspect.filter(|item| item.failures.alone > 0);
        let acked = self.window.items.len() - unacked;
        Limits {
            events: (events + acked).min(events * MAX_WINDOW_FACTOR),
            bytes: bytes + suspect.map_or(0, |item| item.entry.text.len()),
        }
    }

    fn ack_delivered_ahead(&mut self) {
        let newest = self
            .window
            .items
            .back()
            .map_or(0, |item| item.entry.address());
        while let Some(address) = self.delivered_ahead.first().copied()
            && address <= newest
        {
            self.delivered_ahead.remove(&address);
            let mut items = self.window.items.iter_mut();
            let found = items.find(|item| item.entry.address() == address && !item.entry.synthetic);
            if let Some(item) = found {
                item.ack();
            }
        }
    }

    /// Confirms what the sink has sent but cannot yet be sure of, then waits for more work. `due`
    /// is when the sink next wants maintenance. Returns true if the driver should exit.
    async fn idle(&mut self, last: bool, due: Option<Duration>) -> bool {
        self.pace.note_break();
        let has_unconfirmed = self.sink.clone().filter(|sink| sink.has_unconfirmed());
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
}

fn journal_failed(error: std::io::Error) -> String {
    metrics::JOURNAL_ERRORS
        .with_label_values(metrics::UNLABELLED)
        .inc();
    format!("the journal failed: {error}")
}
