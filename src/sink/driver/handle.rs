//! The runtime's end of a driver.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

use tokio::sync::Notify;

use super::Driver;
use crate::journal::{Reader, WhenFull};
use crate::options::secret::Scrubber;
use crate::sink::api::Sink;
use crate::sink::format::Format;
use crate::util::{lock, spawn};

/// What a reload replaces. The backlog stays.
pub struct Setup {
    /// `None` for a sink that is no longer in the pipeline, whose backlog is parked.
    pub sink: Option<Box<dyn Sink>>,
    pub when_full: WhenFull,
    pub concurrency: usize,
    pub format: Format,
    pub secrets: Scrubber,
}

impl Setup {
    pub fn removed() -> Self {
        Self {
            sink: None,
            when_full: WhenFull::DropIfDownAndPipeWaiting,
            concurrency: 1,
            format: Format::Json,
            secrets: Scrubber::default(),
        }
    }
}

#[derive(Default)]
pub(super) struct Shared {
    setup: Mutex<Option<Setup>>,
    /// Wakes the driver.
    pub changed: Notify,
    /// Wakes the supervisor.
    pub wake_supervisor: Arc<Notify>,
    pub shutting_down: AtomicBool,
    /// No more events will come.
    pub finishing: AtomicBool,
    /// The reader of our standard output has gone.
    pub closed: AtomicBool,
    pub has_unconfirmed: AtomicBool,
    pub maintenance_failed: AtomicBool,
}

impl Shared {
    pub fn take_setup(&self) -> Option<Setup> {
        lock(&self.setup).take()
    }

    pub fn has_setup(&self) -> bool {
        lock(&self.setup).is_some()
    }

    /// Resolves `grace` after a new set-up has come.
    pub async fn replaced_for(&self, grace: Duration) {
        while !self.has_setup() {
            self.changed.notified().await;
        }
        // Pass it on: with several requests in flight, each waits here.
        self.changed.notify_one();
        tokio::time::sleep(grace).await;
    }
}

pub struct Handle {
    shared: Arc<Shared>,
    thread: JoinHandle<()>,
}

impl Handle {
    pub fn start(
        reader: Reader,
        setup: Setup,
        wake_supervisor: Arc<Notify>,
    ) -> Result<Self, String> {
        let shared = Arc::new(Shared {
            wake_supervisor,
            ..Shared::default()
        });
        let runtime = crate::util::runtime().map_err(|e| e.to_string())?;
        let driver = Driver::new(reader, setup, shared.clone());
        let thread = spawn("sink", move || {
            runtime.block_on(driver.run());
            // A name look-up may still be running, and is not worth waiting for.
            runtime.shutdown_background();
        })?;
        Ok(Self { shared, thread })
    }

    pub fn replace(&self, setup: Setup) {
        *lock(&self.shared.setup) = Some(setup);
        self.shared.changed.notify_one();
    }

    /// The process is on its way out, so long pauses are a waste of its time.
    pub fn begin_shutdown(&self) {
        self.raise(&self.shared.shutting_down);
    }

    /// No more events will come. The thread ends when the last is confirmed.
    pub fn finish(&self) {
        self.raise(&self.shared.finishing);
    }

    fn raise(&self, flag: &AtomicBool) {
        if !flag.swap(true, Ordering::Relaxed) {
            self.shared.changed.notify_one();
        }
    }

    pub fn has_finished(&self) -> bool {
        self.thread.is_finished()
    }

    /// What it is still trying to do, other than deliver its backlog.
    pub fn unfinished_work(&self) -> Option<&'static str> {
        let troubles = [
            (
                &self.shared.has_unconfirmed,
                "the connection broke, so the last events may not have arrived",
            ),
            (&self.shared.maintenance_failed, "it could not finish"),
        ];
        troubles
            .into_iter()
            .find(|(flag, _)| flag.load(Ordering::Relaxed))
            .map(|(_, what)| what)
    }

    pub fn is_closed(&self) -> bool {
        self.shared.closed.load(Ordering::Relaxed)
    }
}
