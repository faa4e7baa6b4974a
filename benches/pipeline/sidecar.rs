//! What one sidecar costs: file to file, at full speed and at rest.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::time::Duration;

use crate::support::*;
use crate::{Cost, cpu_seconds, measure, median, peak_mib, workload};

/// The median of five runs.
fn file_to_file(log: &Path, keep: &str, events: u64) -> Cost {
    // Into the page cache, and off the disk's queue.
    std::io::copy(&mut std::fs::File::open(log).unwrap(), &mut std::io::sink()).unwrap();
    std::fs::File::open(log).unwrap().sync_all().unwrap();
    let run = |_| {
        let scratch = Scratch::new();
        scratch.pipeline(
            &format!("{{type: file, paths: [{log:?}], keep: {keep}}}"),
            &[FILE_SINK],
            "",
        );
        let (cost, _) = measure(&scratch, &[BINARY, "run", "p.yaml", "--once"]);
        let output =
            BufReader::new(std::fs::File::open(scratch.path("out.ndjson")).unwrap()).lines();
        assert_eq!(
            output
                .filter(|line| !line.as_ref().unwrap().contains(workload::SECRET_MARK))
                .count() as u64,
            events
        );
        cost
    };
    let runs: Vec<Cost> = (0..5).map(run).collect();
    let middle = |figure: fn(&Cost) -> f64| median(runs.iter().map(figure).collect());
    Cost {
        wall: middle(|cost| cost.wall),
        cpu: middle(|cost| cost.cpu),
        mib: middle(|cost| cost.mib),
    }
}

fn generated(lines: u64, percent: u64) -> (Cost, u64) {
    let input = Scratch::new();
    let log = input.path("app.log");
    let events = workload::write(&input.path("app.log"), lines, percent);
    let cost = file_to_file(&log, "{audit: true}", events);
    let bytes = log.metadata().unwrap().len();
    println!(
        "  {lines} lines, {} MB, {events} events: {cost}",
        bytes / 1_000_000
    );
    (cost, bytes)
}

/// Then ten times as much.
pub fn at_two_sizes(lines: u64, percent: u64) {
    println!();
    let [(small, _), (large, _)] = [lines, 10 * lines].map(|lines| generated(lines, percent));
    println!(
        "  {:.1} times the CPU, {:.2} times the memory",
        large.cpu / small.cpu,
        large.mib / small.mib
    );
}

/// `mixed`, with the log on the disk and not in the page cache.
pub fn cold() {
    let scratch = Scratch::tailing();
    let events = workload::write(&scratch.path("app.log"), 1_000_000, 5);
    scratch.open("app.log").sync_all().unwrap();
    rustix::fs::fadvise(
        scratch.open("app.log"),
        0,
        None,
        rustix::fs::Advice::DontNeed,
    )
    .unwrap();
    let (cost, _) = measure(&scratch, &[BINARY, "run", "p.yaml", "--once"]);
    assert_eq!(scratch.output().len() as u64, events);
    println!(
        "{cost}; left in the cache:{}",
        measure(&scratch, &["fincore", "-n", "-o", "RES", "app.log"])
            .1
            .trim_end()
    );
}

/// `BENCH_LOG`, a file of events of your own, repeated to 150 MB.
pub fn own_log() {
    let Ok(path) = std::env::var("BENCH_LOG") else {
        return println!("set BENCH_LOG to an NDJSON file to run this");
    };
    let input = Scratch::new();
    let sample = std::fs::read_to_string(path).unwrap();
    let log = sample.repeat(150_000_000 / sample.len() + 1);
    input.write("app.log", &log);
    let own = file_to_file(
        &input.path("app.log"),
        "all",
        log.lines().filter(|line| line.starts_with('{')).count() as u64,
    );
    println!("{own}, against");
    let (dense, bytes) = generated(300_000, 100);
    println!(
        "  {:.2} times the CPU a byte",
        (own.cpu / log.len() as f64) / (dense.cpu / bytes as f64)
    );
}

/// Half a minute of nothing, after a hundred events.
pub fn idle() {
    let scratch = Scratch::tailing();
    workload::write(&scratch.path("app.log"), 100, 100);
    let process = scratch.start();
    scratch.wait_for_output(100);
    let before = cpu_seconds(&process);
    let quiet = Duration::from_secs(30);
    std::thread::sleep(quiet);
    let share = 100.0 * (cpu_seconds(&process) - before) / quiet.as_secs_f64();
    println!("{share:.3}% of a core, {:.1} MiB", peak_mib(&process));
}

/// Each awkward event at 1 MB and at 4 MB, and the dearest of them.
pub fn awkward() {
    let scratch = Scratch::new();
    let cost = |event: String| {
        scratch.write("in", event);
        measure(&scratch, &["sh", "-c", "exec \"$0\" run < in", BINARY]).0
    };
    let pairs = awkward_events(1_000_000)
        .into_iter()
        .zip(awkward_events(4_000_000));
    let mut costs: Vec<_> = pairs
        .map(|((name, small), (_, large))| (name, cost(small), cost(large)))
        .collect();
    costs.sort_by(|one, other| other.2.cpu.total_cmp(&one.2.cpu));
    println!(
        "the dearest of {}, with at most {:.0} MiB",
        costs.len(),
        costs.iter().map(|one| one.2.mib).fold(0.0, f64::max)
    );
    costs.iter().take(5).for_each(|(name, small, large)| {
        println!("  {name}: {small}; four times as large: {large}")
    });
}
