//! What a steady stream costs, and how long its events take from the app's write until they can be
//! read in the sink's file.

use std::fs::File;
use std::io::{Read, Write};
use std::time::{Duration, Instant};

use crate::support::*;
use crate::{cpu_seconds, peak_mib, workload};

const SECONDS: u64 = 20;

/// Writes `rate` lines a second to each of `logs` in turn. `percent` of them are events.
fn report(scratch: &Scratch, process: &Process, mut logs: Vec<File>, rate: u64, percent: u64) {
    let lines: Vec<_> = workload::lines(rate * SECONDS, percent).collect();
    let events = lines.iter().filter(|(_, is_event)| *is_event).count();
    let mut output = File::open(scratch.path("out.ndjson")).unwrap();
    process.wait_for_metric("source_up{component='app'}", 1);
    let cpu_before = cpu_seconds(process);
    let began = Instant::now();
    let writer = std::thread::spawn(move || {
        let mut written = Vec::new();
        for (n, (line, is_event)) in lines.into_iter().enumerate() {
            let due = Duration::from_secs(n as u64) / rate as u32;
            std::thread::sleep(due.saturating_sub(began.elapsed()));
            written.extend(is_event.then(Instant::now));
            let log = n % logs.len();
            logs[log].write_all((line + "\n").as_bytes()).unwrap();
        }
        (written, logs)
    });
    let mut arrivals = Vec::new();
    while arrivals.len() < events {
        assert!(began.elapsed() < Duration::from_secs(3 * SECONDS));
        let mut more = Vec::new();
        output.read_to_end(&mut more).unwrap();
        arrivals.extend(memchr::memchr_iter(b'\n', &more).map(|_| Instant::now()));
        std::thread::sleep(Duration::from_millis(1));
    }
    let (written, _still_open) = writer.join().unwrap();
    let share = 100.0 * (cpu_seconds(process) - cpu_before) / began.elapsed().as_secs_f64();
    let mut waits: Vec<_> = arrivals
        .iter()
        .zip(written)
        .map(|(arrival, written)| *arrival - written)
        .collect();
    waits.sort();
    let [half, most] = [50, 99].map(|percent| waits[(waits.len() - 1) * percent / 100]);
    println!(
        "  {rate} lines a second, {percent}% events: {share:.2}% of a core; 50% within {half:.0?}, 99% within {most:.0?}; {:.1} MiB",
        peak_mib(process)
    );
}

fn tailing(files: usize, options: &str, rate: u64, percent: u64) {
    let scratch = Scratch::new();
    scratch.pipeline(
        "{type: file, paths: ['logs/*/app.log']}",
        &[FILE_SINK],
        options,
    );
    scratch.write("out.ndjson", "");
    let open = |file| {
        let name = format!("logs/{file}/app.log");
        scratch.write(&name, "");
        scratch.open(&name)
    };
    let logs = (0..files).map(open).collect();
    report(&scratch, &scratch.start(), logs, rate, percent);
}

pub fn sidecar() {
    println!();
    for (rate, percent) in [(100, 5), (1000, 5), (1000, 100)] {
        tailing(1, "", rate, percent);
    }
}

pub fn low_delay() {
    println!();
    tailing(1, "max_delay: 15ms", 1000, 100);
}

pub fn node_agent() {
    println!();
    tailing(200, "", 10_000, 5);
}

/// The app is `cat`, which passes on what we write to a named pipe.
pub fn wrapper() {
    println!();
    let scratch = Scratch::new();
    scratch.pipeline("{type: stdin}", &[FILE_SINK], "");
    scratch.write("out.ndjson", "");
    scratch.shell("mkfifo lines");
    let process = scratch.start_with(&["run", "p.yaml", "--", "cat", "lines"]);
    report(&scratch, &process, vec![scratch.open("lines")], 1000, 5);
}
