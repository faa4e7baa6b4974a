//! The state of the running pipeline that the control socket reports.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::dead_letters::{Answer, unknown_sink};
use super::tap::Taps;
use crate::config::plan::{Component, Role};
use crate::journal::Journal;
use crate::metrics::{self, Fault, of};
use crate::sink::driver::Control;
use crate::util::lock;

pub struct AdminState {
    pub journal: Arc<Journal>,
    pub taps: Arc<Taps>,
    components: Mutex<Vec<Component>>,
    drivers: Mutex<BTreeMap<String, Control>>,
    started_at: Instant,
}

/// The response to a status request. Every field has a default, because the client may be a
/// different release.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub version: String,
    pub pid: u32,
    pub uptime_seconds: f64,
    pub last_reload_successful: bool,
    pub journal_bytes: u64,
    pub journal_max_bytes: u64,
    pub components: Vec<Row>,
}

/// The status of one component. Counters start when the process does. Metrics that do not apply to
/// the component are left out.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Row {
    pub name: String,
    pub role: String,
    #[serde(rename = "type")]
    pub kind: String,
    pub inputs: Vec<String>,
    pub up: bool,
    /// Kept by a source, passed on by a stage, or delivered by a sink.
    pub events: u64,
    /// Zero in the response. The client computes it by comparing with an earlier status.
    pub events_per_second: f64,
    #[serde(flatten)]
    pub counts: BTreeMap<String, u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub oldest_pending_seconds: Option<f64>,
    pub last_error: Option<Fault>,
}

impl AdminState {
    pub fn new(journal: Arc<Journal>) -> Self {
        Self {
            journal,
            taps: Arc::default(),
            components: Mutex::default(),
            drivers: Mutex::default(),
            started_at: Instant::now(),
        }
    }

    /// Replaces the list of components that status and tap requests see.
    pub fn show(&self, components: Vec<Component>) {
        *lock(&self.components) = components;
    }

    pub fn add_driver(&self, sink: String, control: Control) {
        lock(&self.drivers).insert(sink, control);
    }

    /// Parks the event at the head of a sink's backlog.
    pub fn skip(&self, sink: &str) -> Answer {
        let control = lock(&self.drivers).get(sink).cloned();
        control
            .ok_or_else(|| unknown_sink(sink, &self.sinks()))?
            .skip()
    }

    pub fn components(&self) -> Vec<Component> {
        lock(&self.components).clone()
    }

    pub fn sinks(&self) -> Vec<String> {
        lock(&self.components)
            .iter()
            .filter(|one| one.role == Role::Sink)
            .map(|sink| sink.name.clone())
            .collect()
    }

    pub fn status(&self) -> Status {
        self.journal.update_metrics();
        let read_gauge = |gauge: &prometheus::IntGaugeVec| {
            gauge.with_label_values(metrics::UNLABELLED).get() as u64
        };
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            uptime_seconds: self.started_at.elapsed().as_secs_f64(),
            last_reload_successful: of(&*metrics::RELOAD_OK, "").is_none_or(|ok| ok > 0.0),
            journal_bytes: read_gauge(&metrics::JOURNAL_BYTES),
            journal_max_bytes: read_gauge(&metrics::JOURNAL_MAX_BYTES),
            components: self.components().into_iter().map(row).collect(),
        }
    }
}

fn row(
    Component {
        name,
        role,
        kind,
        inputs,
        ..
    }: Component,
) -> Row {
    let counts: [(_, &dyn prometheus::core::Collector); 15] = [
        ("lines", &*metrics::LINES_READ),
        ("lag_bytes", &*metrics::SOURCE_LAG),
        ("gaps", &*metrics::GAPS),
        ("near_misses", &*metrics::NEAR_MISSES),
        ("unreadable_times", &*metrics::UNREADABLE_TIMES),
        ("demoted", &*metrics::DEMOTED),
        ("filtered", &*metrics::FILTERED),
        ("redactions", &*metrics::REDACTIONS),
        ("truncations", &*metrics::TRUNCATIONS),
        ("invalid", &*metrics::INVALID),
        ("pending", &*metrics::PENDING),
        ("blocking", &*metrics::SINK_BLOCKING),
        ("parked", &*metrics::PARKED_NOW),
        ("unsigned", &*metrics::UNSIGNED),
        ("anchors_to_copy", &*metrics::COPY_PENDING),
    ];
    let (events, up) = match role {
        Role::Source => (&*metrics::KEPT, of(&*metrics::SOURCE_UP, &name)),
        Role::Stage => (&*metrics::PASSED, None),
        Role::Sink => (&*metrics::DELIVERED, of(&*metrics::SINK_UP, &name)),
    };
    Row {
        up: up.is_none_or(|up| up > 0.0),
        events: of(events, &name).unwrap_or(0.0) as u64,
        events_per_second: 0.0,
        counts: counts
            .iter()
            .filter_map(|(key, metric)| Some(((*key).into(), of(*metric, &name)? as u64)))
            .collect(),
        oldest_pending_seconds: of(&*metrics::OLDEST_PENDING, &name),
        last_error: metrics::last_fault(&name),
        role: role.noun().into(),
        name,
        kind,
        inputs,
    }
}
