//! The runtime's end of a driver.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use tokio::sync::Notify;

use super::Driver;
use crate::journal::{Reader, WhenFull};
use crate::options::secret::Scrubber;
use crate::sink::api::Sink;
use crate::sink::format::Format;
use crate::util::{lock, spawn};

/// A driver gives up its requests within seconds, unless its sink is stuck in a write.
const SKIP_TIMEOUT: Duration = Duration::from_secs(20);

/// Where a driver sends its answer to a skip.
type SkipReply = mpsc::Sender<Result<String, String>>;

/// What a reload replaces. The backlog stays.
pub struct Setup {
    /// `None` for a sink that is no longer in the pipeline, whose backlog is parked.
    pub sink: Option<Box<dyn Sink>>,
    pub when_full: WhenFull,
    pub concurrency: usize,
    /// What to change when the sink falls behind, if there is anything.
    pub speed_advice: Option<&'static str>,
    pub format: Format,
    pub secrets: Scrubber,
}

impl Setup {
    pub fn removed() -> Self {
        Self {
            sink: None,
            when_full: WhenFull::DropIfDownAndPipeWaiting,
            concurrency: 1,
            speed_advice: None,
            format: Format::Json,
            secrets: Scrubber::default(),
        }
    }
}

#[derive(Default)]
pub(super) struct Shared {
    setup: Mutex<Option<Setup>>,
    /// A user has asked for the event at the head to be parked.
    skip: Mutex<Option<SkipReply>>,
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

    pub fn take_skip(&self) -> Option<SkipReply> {
        lock(&self.skip).take()
    }

    /// Whether a reload or a skip is waiting for the driver.
    pub fn is_interrupted(&self) -> bool {
        lock(&self.setup).is_some() || lock(&self.skip).is_some()
    }

    /// Resolves once a reload or a skip has waited for `grace`.
    pub async fn interrupted_for(&self, grace: Duration) {
        loop {
            while !self.is_interrupted() {
                self.changed.notified().await;
            }
            tokio::time::sleep(grace).await;
            if self.is_interrupted() {
                return;
            }
        }
    }
}

/// What the control socket may ask of a running driver.
#[derive(Clone)]
pub struct Control(Arc<Shared>);

impl Control {
    /// Parks the event at the head of the sink's backlog. Returns what to tell the user.
    pub fn skip(&self) -> Result<String, String> {
        let (reply, answer) = mpsc::channel();
        *lock(&self.0.skip) = Some(reply);
        self.0.changed.notify_one();
        if let Ok(answer) = answer.recv_timeout(SKIP_TIMEOUT) {
            return answer;
        }
        // If the driver has taken the request meanwhile, it still holds the other end.
        drop(self.0.take_skip());
        let no_answer = "the sink is stuck in a write, so nothing was parked";
        answer.recv().unwrap_or_else(|_| Err(no_answer.into()))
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
        // The journal may need this before the thread has started.
        reader.set_when_full(setup.when_full);
        let for_driver = shared.clone();
        let thread = spawn("sink", move || {
            let driver = Driver::new(reader, setup, for_driver);
            runtime.block_on(driver.run());
            // A name look-up may still be running, and is not worth waiting for.
            runtime.shutdown_background();
        })?;
        Ok(Self { shared, thread })
    }

    pub fn control(&self) -> Control {
        Control(self.shared.clone())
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
