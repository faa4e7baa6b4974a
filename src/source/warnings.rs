//! Counts a source's near misses and its other doubts about events, and tells the log once about
//! each kind.

use std::collections::HashSet;
use std::fmt::Display;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use prometheus::{IntCounter, IntGauge};

use super::frame::NearMissCount;
use super::frame::near_miss::{NearMiss, Reason};
use crate::metrics;
use crate::term::console::printable;
use crate::util::lock;

/// An outsider can make up shapes without end. Past this many of one reason, a new one is told at
/// most once a minute.
const MAX_SHAPES: usize = 256;
/// The same, for those under one top-level key.
const MAX_SHAPES_OF_FAMILY: usize = 16;
const OVERFLOW_INTERVAL: Duration = Duration::from_secs(60);

pub struct Warnings {
    source: String,
    /// By [`Reason`].
    near_misses: [NearMisses; Reason::ALL.len()],
    unreadable_times: IntCounter,
    has_told_of_times: AtomicBool,
    demoted: IntCounter,
}

struct NearMisses {
    count: IntCounter,
    last: IntGauge,
    told: Mutex<Told>,
}

#[derive(Default)]
struct Told {
    shapes: HashSet<NearMiss>,
    last_overflow: Option<Instant>,
}

impl Told {
    /// What to say about `miss` now, if anything.
    fn news(&mut self, miss: &NearMiss) -> Option<String> {
        if self.shapes.contains(miss) {
            return None;
        }
        let related = self
            .shapes
            .iter()
            .filter(|shape| shape.family == miss.family)
            .count();
        if self.shapes.len() < MAX_SHAPES && related < MAX_SHAPES_OF_FAMILY {
            self.shapes.insert(miss.clone());
            return Some(miss.advice.clone());
        }
        if self
            .last_overflow
            .is_some_and(|at| at.elapsed() < OVERFLOW_INTERVAL)
        {
            return None;
        }
        self.last_overflow = Some(Instant::now());
        Some(format!(
            "{}. So many shapes like it have come that only one a minute is told from now on",
            miss.advice
        ))
    }
}

impl Warnings {
    pub fn new(source: &str) -> Self {
        let near_misses = Reason::ALL.map(|reason| NearMisses {
            count: metrics::NEAR_MISSES.with_label_values(&[source, reason.label()]),
            last: metrics::LAST_NEAR_MISS.with_label_values(&[source, reason.label()]),
            told: Mutex::default(),
        });
        Self {
            source: source.to_owned(),
            near_misses,
            unreadable_times: metrics::UNREADABLE_TIMES.with_label_values(&[source]),
            has_told_of_times: AtomicBool::new(false),
            demoted: metrics::DEMOTED.with_label_values(&[source]),
        }
    }

    pub fn near_miss(&self, sighting: &NearMissCount, place: &dyn Display, now: Timestamp) {
        let of_reason = &self.near_misses[sighting.miss.reason as usize];
        of_reason.count.inc_by(sighting.count);
        of_reason.last.set(now.as_second());
        if let Some(news) = lock(&of_reason.told).news(&sighting.miss) {
            let message = printable(&format!(
                "{news} (first in {place}, at byte {})",
                sighting.offset
            ));
            metrics::note_fault(&self.source, &message);
            tracing::warn!(each = true, component = self.source, "{message}");
        }
    }

    pub fn unreadable_times(&self, count: u64) {
        self.unreadable_times.inc_by(count);
        if !self.has_told_of_times.swap(true, Ordering::Relaxed) {
            tracing::warn!(
                component = self.source,
                "an event's own time cannot be read, so it has its envelope's or the time that it was received; \
                 log times like `2026-01-02T03:04:05Z`, or name a better field under `facts`"
            );
        }
    }

    /// The logger holds back repeats, so this is said again every few seconds for as long as it
    /// goes on.
    pub fn demoted(&self, count: u64) {
        self.demoted.inc_by(count);
        tracing::warn!(
            component = self.source,
            "an event had one of auditflow's own actions or marks, and was changed so that it cannot pass for ours; \
             its `_demoted` says how. If this source reads only another auditflow's output, set `trusted: true` on it"
        );
    }
}
