//! How much journal an outage takes when events come one at a time, which is the dearest case.

use std::time::{Duration, Instant};

use crate::support::*;

const EVENTS_A_SECOND: u32 = 20;
const MAX_SIZE: u64 = 1 << 20;

pub fn at_twenty_a_second() {
    println!("at {EVENTS_A_SECOND} events a second, with the sink down");
    std::thread::scope(|scope| {
        for padding in [200, 500, 2000] {
            scope.spawn(move || fill(padding));
        }
    });
}

fn fill(padding: usize) {
    let scratch = Scratch::new();
    let receiver = dead_receiver();
    let journal = format!("journal: {{max_size: {MAX_SIZE}B}}");
    scratch.pipeline(FILE_SOURCE, &[&receiver.sink("")], &journal);
    let process = scratch.start();
    let began = Instant::now();
    let mut written = 0;
    while !process.stderr().contains("the journal is full") {
        let n = u64::from(1000 + written);
        scratch.append("app.log", padded_events(n..n + 1, padding));
        written += 1;
        let due = Duration::from_secs(1) * written / EVENTS_A_SECOND;
        std::thread::sleep(due.saturating_sub(began.elapsed()));
    }
    let held = process
        .metric("sink_pending_events{component='hook'}")
        .unwrap();
    let size = padded_events(1000..1001, padding).trim_end().len();
    let cost = MAX_SIZE as f64 / held;
    println!("  1 MiB holds {held} events of {size} bytes: {cost:.0} bytes of max_size each");
}
