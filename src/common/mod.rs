//! Small pieces that every layer uses. Nothing here knows about events.

pub mod ahead;
#[cfg(feature = "aws")]
pub mod aws;
pub mod backoff;
pub mod console;
pub mod encoding;
pub mod files;
#[cfg(feature = "kafka")]
pub mod kafka;
pub mod listen;
pub mod meter;
pub mod missing;
pub mod relay;
pub mod secret;
pub mod serve;
pub mod signature;
pub mod tls;
pub mod units;

use std::error::Error;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// A fault in a component's options that shows only when they are looked at together.
#[derive(Debug)]
pub struct Problem {
    /// The option to point at.
    pub key: &'static str,
    pub message: String,
}

impl Problem {
    pub fn new(key: &'static str, message: impl Into<String>) -> Self {
        Self { key, message: message.into() }
    }
}

/// Locks a mutex even if a thread died holding it, so that one failure does not become several.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<std::thread::JoinHandle<T>, String> {
    std::thread::Builder::new().name(name.into()).spawn(work).map_err(|error| format!("cannot start a thread: {error}"))
}

/// A runtime for the calling thread alone.
pub fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()
}

/// 128 bits from the operating system.
pub fn random() -> u128 {
    match ring::rand::generate(&ring::rand::SystemRandom::new()) {
        Ok(bytes) => u128::from_le_bytes(bytes.expose()),
        Err(_) => fastrand::u128(..),
    }
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// "1 event", "2 events".
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// An error with its causes, which is where libraries put the useful part.
pub fn explain(error: &dyn Error) -> String {
    let mut text = error.to_string();
    let mut cause = error.source();
    while let Some(next) = cause {
        let more = next.to_string();
        if !text.contains(&more) {
            text = format!("{text}: {more}");
        }
        cause = next.source();
    }
    text
}

/// The advice that follows an unknown name: the closest known one, or else all of them.
pub fn suggest<S: AsRef<str>>(unknown: &str, known: impl IntoIterator<Item = S>) -> String {
    let known: Vec<String> = known.into_iter().map(|name| name.as_ref().to_owned()).collect();
    let unknown = unknown.to_lowercase();
    let closest = known.iter().map(|name| (strsim::damerau_levenshtein(&unknown, &name.to_lowercase()), name)).min();
    match closest {
        Some((distance, name)) if distance <= (name.len() / 3).max(1) => format!("did you mean `{name}`?"),
        Some(_) => format!("expected one of `{}`", known.join("`, `")),
        None => "none is expected here".into(),
    }
}
