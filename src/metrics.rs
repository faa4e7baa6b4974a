//! Every metric. Labels are component names and small fixed sets, never a path, a URL or a value
//! from an event.

use std::collections::BTreeMap;
use std::sync::{LazyLock, Mutex};

use jiff::Timestamp;
use prometheus::core::Collector;
use prometheus::process_collector::ProcessCollector;
use prometheus::{
    GaugeVec, HistogramOpts, HistogramVec, IntCounterVec, IntGaugeVec, Opts, Registry, TextEncoder,
};

use crate::event::Gap;
use crate::util::lock;

static REGISTRY: LazyLock<Registry> = LazyLock::new(|| {
    let registry = Registry::new();
    let _ = registry.register(Box::new(ProcessCollector::for_self()));
    registry
});

fn register<M: Collector + Clone + 'static>(metric: prometheus::Result<M>) -> M {
    let metric = metric.expect("the names below are valid");
    REGISTRY
        .register(Box::new(metric.clone()))
        .expect("the names below are distinct");
    metric
}

macro_rules! metrics {
    ($($name:ident: $kind:ident $id:literal [$($label:ident),*] $help:literal;)*) => {
        $(pub static $name: LazyLock<$kind> = LazyLock::new(|| {
            register($kind::new(Opts::new(concat!("auditflow_", $id), $help), &[$(stringify!($label)),*]))
        });)*
    };
}

metrics! {
    LINES_READ: IntCounterVec "lines_read_total" [component] "Lines read by a source.";
    KEPT: IntCounterVec "events_kept_total" [component] "Events that passed a source's keep condition.";
    PASSED: IntCounterVec "events_passed_total" [component] "Events that a stage passed on.";
    FILTERED: IntCounterVec "events_filtered_total" [component] "Events that a stage left out on purpose.";
    DELIVERED: IntCounterVec "events_delivered_total" [component] "Events that a sink's receiver accepted.";
    PARKED: IntCounterVec "events_parked_total" [component, reason] "Events moved to the dead letters.";
    RESHAPED: IntCounterVec "events_reshaped_total" [component] "Events that an index took only as a string beside their facts.";
    GAPS: IntCounterVec "gaps_total" [component, reason] "Losses that were recorded as gap events.";
    LAST_GAP: IntGaugeVec "last_gap_timestamp_seconds" [component, reason] "When the latest of those was.";
    NEAR_MISSES: IntCounterVec "near_misses_total" [component, reason] "Lines that looked like audit events and were not kept.";
    LAST_NEAR_MISS: IntGaugeVec "last_near_miss_timestamp_seconds" [component, reason] "When the latest of those was.";
    UNREADABLE_TIMES: IntCounterVec "unreadable_times_total" [component] "Events whose own time could not be read.";
    DEMOTED: IntCounterVec "events_demoted_total" [component] "Events that posed as auditflow's own, and were changed.";
    REDACTIONS: IntCounterVec "redactions_total" [component, rule] "Values redacted.";
    TRUNCATIONS: IntCounterVec "truncations_total" [component] "Values cut to a length limit.";
    INVALID: IntCounterVec "events_invalid_total" [component] "Events that failed a contract.";
    EVICTIONS: IntCounterVec "evictions_total" [component] "Keys that a counting stage forgot, to stay within its bound.";
    SOURCE_ERRORS: IntCounterVec "source_errors_total" [component] "Failed attempts to read a source.";
    RETRIES: IntCounterVec "delivery_failures_total" [component] "Failed attempts to deliver.";
    RELOADS: IntCounterVec "reloads_total" [result] "Attempts to reload the pipeline file.";
    JOURNAL_ERRORS: IntCounterVec "journal_errors_total" [] "Journal reads and writes that failed and were retried.";
    PURGED: IntCounterVec "archive_purged_events_total" [component] "Events that retention removed from an archive.";
    COPIED: IntCounterVec "archive_copied_anchors_total" [component] "Anchors that were copied to S3.";
    COPY_FAILURES: IntCounterVec "archive_copy_failures_total" [component] "Failed attempts to copy to S3.";
    COPY_PENDING: IntGaugeVec "archive_copy_pending_anchors" [component] "Anchors that have yet to be copied to S3.";
    UNSIGNED: IntGaugeVec "archive_unsigned_events" [component] "Events after an archive's newest anchor.";
    LAST_ANCHOR: GaugeVec "archive_last_anchor_timestamp_seconds" [component] "When the newest anchor was signed.";
    ANCHOR_INTERVAL: GaugeVec "archive_anchor_interval_seconds" [component] "An archive's anchor_interval.";
    RELOAD_OK: IntGaugeVec "last_reload_successful" [] "1 unless the last reload failed.";
    SINK_UP: IntGaugeVec "sink_up" [component] "0 while a sink's deliveries are failing, otherwise 1.";
    SINK_BLOCKING: IntGaugeVec "sink_blocking" [component] "1 while reading waits for a sink whose backlog has filled the journal.";
    PENDING: IntGaugeVec "sink_pending_events" [component] "Events in the journal that a sink has yet to settle.";
    OLDEST_PENDING: GaugeVec "sink_oldest_pending_seconds" [component] "Age of a sink's oldest pending event.";
    SOURCE_LAG: IntGaugeVec "source_lag_bytes" [component] "Bytes written that a source has yet to read.";
    SOURCE_LAG_MESSAGES: IntGaugeVec "source_lag_messages" [component] "Kafka messages that a source has yet to read.";
    SOURCE_UP: IntGaugeVec "source_up" [component] "0 while a source cannot reach its input, otherwise 1.";
    JOURNAL_BYTES: IntGaugeVec "journal_bytes" [] "Bytes that the journal holds, dead letters included.";
    JOURNAL_MAX_BYTES: IntGaugeVec "journal_max_bytes" [] "The journal's max_size.";
    PARKED_NOW: IntGaugeVec "parked_events" [component] "Dead letters that wait to be replayed or dropped.";
    BUILD: IntGaugeVec "build_info" [version] "Always 1.";
    PARKED_BYTES: IntGaugeVec "parked_bytes" [] "Bytes that the dead letters hold.";
}

pub static DELIVERY_SECONDS: LazyLock<HistogramVec> = LazyLock::new(|| {
    let help = "Time from receiving the oldest event of a batch to its delivery.";
    let buckets = vec![
        0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0, 30.0, 300.0, 3600.0,
    ];
    register(HistogramVec::new(
        HistogramOpts::new("auditflow_delivery_seconds", help).buckets(buckets),
        &["component"],
    ))
});

/// The label values of a metric that has no labels.
pub const UNLABELLED: &[&str] = &[];

/// For a source that a reload has removed, so that no alert on it goes on for ever.
pub fn forget_source(name: &str) {
    let _ = LINES_READ.remove_label_values(&[name]);
    [&SOURCE_UP, &SOURCE_LAG, &SOURCE_LAG_MESSAGES]
        .iter()
        .for_each(|gauge| drop(gauge.remove_label_values(&[name])));
}

/// The same, for an archive.
pub fn forget_archive(name: &str) {
    [&UNSIGNED, &COPY_PENDING]
        .iter()
        .for_each(|gauge| drop(gauge.remove_label_values(&[name])));
    [&LAST_ANCHOR, &ANCHOR_INTERVAL]
        .iter()
        .for_each(|gauge| drop(gauge.remove_label_values(&[name])));
}

/// A counter's first step, after any start, is one that `increase()` cannot see. So alerts go by
/// the time.
pub fn count_gap(gap: &Gap) {
    let labels = [gap.component.as_str(), gap.reason];
    GAPS.with_label_values(&labels).inc();
    // An outsider can cause a gap that is only about text, and must not be able to page anyone with
    // it.
    if gap.after_text.is_none() || gap.after_text != gap.events {
        LAST_GAP
            .with_label_values(&labels)
            .set(Timestamp::now().as_second());
    }
}

/// Counts and logs a loss. The caller puts its event in the trail.
pub fn note_gap(gap: &Gap) {
    count_gap(gap);
    log_gap(&gap.details());
}

pub fn log_gap(details: &str) {
    tracing::warn!("recorded an auditflow.gap: {details}");
}

/// The sum of all of a counter's series.
pub fn total(counter: &IntCounterVec) -> u64 {
    of(counter, "").unwrap_or(0.0) as u64
}

/// The sum of a counter's or gauge's series for one component, or of all for the empty name. `None`
/// if it has none.
pub fn of(metric: &dyn Collector, component: &str) -> Option<f64> {
    let families = metric.collect();
    let series = families
        .iter()
        .flat_map(|family| family.get_metric())
        .filter(|series| {
            component.is_empty()
                || series
                    .get_label()
                    .iter()
                    .any(|label| label.name() == "component" && label.value() == component)
        });
    series
        .map(|series| series.get_counter().get_value() + series.get_gauge().get_value())
        .reduce(|sum, value| sum + value)
}

/// A component's last error, in the words that were logged. It is for `status`, and is no metric.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct Fault {
    pub time: Timestamp,
    pub message: String,
}

static FAULTS: Mutex<BTreeMap<String, Fault>> = Mutex::new(BTreeMap::new());

pub fn note_fault(component: &str, message: &str) {
    lock(&FAULTS).insert(
        component.to_owned(),
        Fault {
            time: Timestamp::now(),
            message: message.to_owned(),
        },
    );
}

pub fn last_fault(component: &str) -> Option<Fault> {
    lock(&FAULTS).get(component).cloned()
}

/// Everything, in Prometheus's text format.
pub fn render() -> String {
    BUILD.with_label_values(&[env!("CARGO_PKG_VERSION")]).set(1);
    TextEncoder::new()
        .encode_to_string(&REGISTRY.gather())
        .unwrap_or_default()
}
