//! Copies of events for `auditflow tap`. A watcher that falls behind misses events; the pipeline
//! never waits for it.

use std::sync::{Arc, Condvar, Mutex, PoisonError, Weak};
use std::time::Duration;

use crate::config::plan::Component;
use crate::options::suggest;
use crate::util::lock;

const MAX_TAPS: usize = 8;
const MAX_BUFFERED_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Taps(Mutex<Vec<Weak<Tap>>>);

pub struct Tap {
    /// A component, or `STAGE.OUTPUT`.
    pub place: String,
    buffer: Mutex<TapOutput>,
    has_lines: Condvar,
}

#[derive(Default)]
pub struct TapOutput {
    pub lines: Vec<u8>,
    pub missed: u64,
}

/// Says why `place` cannot be tapped, if it cannot.
pub fn check(place: &str, components: &[Component]) -> Result<(), String> {
    let places = |component: &Component| {
        [
            &component.outputs[..],
            std::slice::from_ref(&component.name),
        ]
        .concat()
    };
    let has_place = |component: &&Component| places(component).iter().any(|known| known == place);
    let Some(component) = components.iter().find(has_place) else {
        let known = components
            .iter()
            .filter(|component| component.is_redacted)
            .flat_map(places);
        let known: std::collections::BTreeSet<_> = known.collect();
        return Err(format!(
            "the running pipeline has no component `{place}`; {}",
            suggest(place, known)
        ));
    };
    if !component.is_redacted {
        return Err(format!(
            "events at `{place}` may still hold secrets; tap a `redact` stage, or what follows one"
        ));
    }
    Ok(())
}

impl Taps {
    /// Opens a tap at `place`. It closes when the returned handle is dropped.
    pub fn open(&self, place: &str, components: &[Component]) -> Result<Arc<Tap>, String> {
        check(place, components)?;
        let mut taps = lock(&self.0);
        taps.retain(|tap| tap.strong_count() > 0);
        if taps.len() == MAX_TAPS {
            return Err(format!("{MAX_TAPS} taps are open already; end one"));
        }
        let tap = Arc::new(Tap {
            place: place.to_owned(),
            buffer: Mutex::default(),
            has_lines: Condvar::new(),
        });
        taps.push(Arc::downgrade(&tap));
        Ok(tap)
    }

    pub fn current(&self) -> Vec<Arc<Tap>> {
        lock(&self.0).iter().filter_map(Weak::upgrade).collect()
    }
}

impl Tap {
    /// Buffers a copy of `event` if this tap watches `place`, or counts it as missed if the buffer
    /// is full. `place` is a sink, or an output as `inputs` names it.
    pub fn offer(&self, place: &str, event: &str) {
        let stage = place.split_once('.').map(|(stage, _)| stage);
        if place != self.place && stage != Some(self.place.as_str()) {
            return;
        }
        let mut buffer = lock(&self.buffer);
        if buffer.lines.len() >= MAX_BUFFERED_BYTES {
            buffer.missed += 1;
            return;
        }
        if buffer.lines.is_empty() {
            self.has_lines.notify_one();
        }
        buffer.lines.extend_from_slice(event.as_bytes());
        buffer.lines.push(b'\n');
    }

    pub fn take(&self, timeout: Duration) -> TapOutput {
        let waited = self
            .has_lines
            .wait_timeout_while(lock(&self.buffer), timeout, |buffer| {
                buffer.lines.is_empty()
            });
        std::mem::take(&mut waited.unwrap_or_else(PoisonError::into_inner).0)
    }
}
