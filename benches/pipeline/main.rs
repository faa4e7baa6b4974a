//! End-to-end benchmarks of the real binary: `benches/run [NAME...]`. `docs/performance.md` has the
//! method.

mod archive;
mod kafka;
mod sidecar;
mod sizing;
mod steady;
#[allow(dead_code, unused_imports)]
#[path = "../../tests/it/support/mod.rs"]
mod support;
mod workload;

use std::io::Write;
use std::time::{Duration, Instant};

use support::*;

const BENCHMARKS: &[(&str, fn())] = &[
    ("steady", steady::sidecar),
    ("low-delay", steady::low_delay),
    ("wrapper", steady::wrapper),
    ("node-agent", steady::node_agent),
    ("mixed", || sidecar::at_two_sizes(1_000_000, 5)),
    ("dense", || sidecar::at_two_sizes(300_000, 100)),
    ("cold", sidecar::cold),
    ("own-log", sidecar::own_log),
    ("idle", sidecar::idle),
    ("awkward", sidecar::awkward),
    ("outage", outage),
    ("sizing", sizing::at_twenty_a_second),
    ("keys", keys),
    ("archive", archive::ten_million),
    ("viewer", archive::viewer),
    ("splunk", || siem("type: splunk_hec, token: abcd")),
    ("elasticsearch", || {
        siem("type: elasticsearch, index: audit")
    }),
    ("kafka-tansu", kafka::rate_on_tansu),
    ("kafka-mock", kafka::rate_on_mock),
    ("kafka-backlog", kafka::backlog),
];

fn main() {
    let wanted: Vec<String> = std::env::args()
        .skip(1)
        .filter(|argument| !argument.starts_with('-'))
        .collect();
    for (name, run) in BENCHMARKS
        .iter()
        .filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|one| one == name))
    {
        print!("{name}: ");
        std::io::stdout().flush().unwrap();
        run();
    }
}

/// Of the threads that are running now, to the nanosecond.
fn cpu_seconds(process: &Process) -> f64 {
    let threads = std::fs::read_dir(format!("/proc/{}/task", process.child.id()))
        .unwrap()
        .flatten();
    let stats =
        threads.filter_map(|thread| std::fs::read_to_string(thread.path().join("schedstat")).ok());
    stats
        .map(|stat| stat.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9)
        .sum()
}

fn peak_mib(process: &Process) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.child.id())).unwrap();
    status
        .split("VmHWM:")
        .nth(1)
        .unwrap()
        .split_whitespace()
        .next()
        .unwrap()
        .parse::<f64>()
        .unwrap()
        / 1024.0
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Looks seldom, so that the looking costs the process next to nothing.
fn wait_for(process: &Process, series: &str, value: u64) {
    let deadline = Instant::now() + Duration::from_secs(600);
    while process.metric(series) < Some(value as f64) {
        assert!(Instant::now() < deadline, "{series} never reached {value}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// One sink is down for a million events.
fn outage() {
    let scratch = Scratch::new();
    let receiver = Receiver::new();
    let events = workload::write(&scratch.path("app.log"), 1_000_000, 100);
    receiver.answer(|_| 503);
    scratch.pipeline(FILE_SOURCE, &[&receiver.sink("batch: {}"), FILE_SINK], "");
    let began = Instant::now();
    let process = scratch.start();
    wait_for(&process, "events_delivered_total{component='out'}", events);
    let current = began.elapsed();
    let backlog = process.metric("journal_bytes").unwrap() / 1e6;
    receiver.answer(|_| 200);
    wait_for(&process, "events_delivered_total{component='hook'}", events);
    let accepted = receiver
        .requests()
        .into_iter()
        .filter(|request| request.status == 200);
    assert!(
        accepted
            .flat_map(|request| numbers(&request.events()))
            .eq(0..events),
        "the backlog arrives in order"
    );
    println!(
        "the live sink had all {events} after {current:.1?}; a backlog of {backlog:.0} MB arrived in order; {:.1} MiB",
        peak_mib(&process)
    );
}

/// To a receiver that takes 50 ms to answer.
fn siem(options: &str) {
    let scratch = Scratch::new();
    let receiver = Receiver::new();
    let events = workload::write(&scratch.path("app.log"), 200_000, 100);
    receiver.answer(|request| {
        std::thread::sleep(Duration::from_millis(50));
        let items =
            vec![r#"{"create":{"status":201}}"#; request.body.lines().count() / 2].join(",");
        let body = if request.path.ends_with("_bulk") {
            format!(r#"{{"items":[{items}]}}"#)
        } else {
            r#"{"code":0}"#.into()
        };
        Answer { body, ..200.into() }
    });
    scratch.pipeline(
        FILE_SOURCE,
        &[&format!(
            "s: {{inputs: [scrub], url: \"{}\", {options}}}",
            receiver.url
        )],
        "",
    );
    let began = Instant::now();
    let process = scratch.start();
    wait_for(&process, "events_delivered_total{component='s'}", events);
    println!(
        "{:.0} events a second",
        events as f64 / began.elapsed().as_secs_f64()
    );
}

/// Ten million distinct keys through `dedupe` and `threshold`.
fn keys() {
    const KEYS: u64 = 10_000_000;
    let scratch = Scratch::tailing();
    let yaml = scratch
        .read("p.yaml")
        .replace("type: sanitize", "type: dedupe, by: [n]");
    scratch.write(
        "p.yaml",
        yaml.replace(
            "type: redact",
            "type: threshold, by: [n], count: 4, window: 1m",
        ),
    );
    scratch.write("app.log", events(0..KEYS));
    let process = scratch.start();
    wait_for(&process, "events_kept_total{component='app'}", KEYS);
    let evicted = process
        .metric("evictions_total{component='scrub'}")
        .unwrap();
    println!(
        "{KEYS} keys, {evicted} evicted by each stage: {:.1} MiB",
        peak_mib(&process)
    );
}

/// What a command took from start to exit.
#[derive(Clone, Copy)]
struct Cost {
    wall: f64,
    cpu: f64,
    mib: f64,
}

impl std::fmt::Display for Cost {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(
            f,
            "{:.2} s, {:.2} s of CPU, {:.1} MiB",
            self.wall, self.cpu, self.mib
        )
    }
}

/// Also returns its output.
fn measure(scratch: &Scratch, command: &[&str]) -> (Cost, String) {
    // `time` cuts its figures to hundredths of a second, which is too coarse; bash gives
    // thousandths.
    let script =
        "TIMEFORMAT='%R %U %S'; { time command time -o memory -f %M \"$@\" 2>errors; } 2>times";
    let output = scratch
        .command("bash", &["-c", script, "measure"])
        .args(command)
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", scratch.read("errors"));
    let figures = scratch.read("times") + &scratch.read("memory");
    let figures: Vec<f64> = figures
        .split_whitespace()
        .map(|figure| figure.parse().unwrap())
        .collect();
    let cost = Cost {
        wall: figures[0],
        cpu: figures[1] + figures[2],
        mib: figures[3] / 1024.0,
    };
    (cost, String::from_utf8(output.stdout).unwrap())
}
