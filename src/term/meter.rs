//! How much of a set of files has been read, shown on a terminal if that takes a while.

use std::io::{self, IsTerminal, Read};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Instant;

use crate::term::console::show_status;

const REDRAW_MS: u64 = 200;

#[derive(Clone, Default)]
pub struct Meter(Arc<Counts>);

#[derive(Default)]
struct Counts {
    /// `None` when nothing is shown.
    started_at: Option<Instant>,
    drawn_at_ms: AtomicU64,
    expected: AtomicU64,
    read: AtomicU64,
    cancelled: AtomicBool,
}

impl Meter {
    pub fn on_terminal() -> Self {
        let mut counts = Counts::default();
        counts.started_at = io::stderr().is_terminal().then(Instant::now);
        Self(Arc::new(counts))
    }

    /// Adds to the total that progress is measured against.
    pub fn expect(&self, bytes: u64) {
        self.0.expected.fetch_add(bytes, Relaxed);
    }

    /// Counts expected bytes that turned out not to be needed.
    pub fn skip(&self, bytes: u64) {
        self.0.add(bytes);
    }

    /// Makes every further read fail, for when nobody waits for the answer any more.
    pub fn cancel(&self) {
        self.0.cancelled.store(true, Relaxed);
    }

    pub fn watch<R: Read>(&self, input: R) -> MeteredReader<R> {
        MeteredReader(input, self.clone())
    }
}

impl Counts {
    fn add(&self, bytes: u64) {
        let read = self.read.fetch_add(bytes, Relaxed) + bytes;
        let now = self
            .started_at
            .map_or(0, |started_at| started_at.elapsed().as_millis() as u64);
        if now >= self.drawn_at_ms.load(Relaxed) + REDRAW_MS {
            self.drawn_at_ms.store(now, Relaxed);
            let expected = self.expected.load(Relaxed).max(read).max(1);
            show_status(&format!(
                "read {} of {} MB ({}%)",
                read / 1_000_000,
                expected / 1_000_000,
                100 * read / expected
            ));
        }
    }
}

impl Drop for Counts {
    fn drop(&mut self) {
        if *self.drawn_at_ms.get_mut() > 0 {
            show_status("");
        }
    }
}

pub struct MeteredReader<R>(R, Meter);

impl<R: Read> Read for MeteredReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Self(input, Meter(counts)) = self;
        if counts.cancelled.load(Relaxed) {
            return Err(io::Error::new(io::ErrorKind::TimedOut, "cancelled"));
        }
        let bytes = input.read(buffer)?;
        counts.add(bytes as u64);
        Ok(bytes)
    }
}
