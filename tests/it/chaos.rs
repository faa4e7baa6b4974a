//! Rotations, kills, outages and reloads at random, with every numbered event accounted for.
//!
//! `CHAOS_STEPS=5000 CHAOS_SEED=7 cargo test --release chaos` runs it for longer.

use std::collections::HashMap;

use crate::support::*;

pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

#[test]
fn chaos() {
    let mut rng = fastrand::Rng::with_seed(setting("CHAOS_SEED", 1));
    let scratch = Scratch::new();
    let receiver = Receiver::new();
    let configure = |variant: u8| {
        let source = format!(
            "{{type: file, paths: [logs/app.log], max_event_size: {}MiB}}",
            1 + variant % 2
        );
        let hook = receiver.sink(&format!(
            "batch: {{max_events: {}}}",
            100 + u32::from(variant)
        ));
        let out = "out: {type: file, inputs: [scrub], path: out/a, rotate: {size: 200KiB}}";
        scratch.pipeline(&source, &[&hook, out], "journal: {max_size: 2MiB}");
    };
    configure(0);
    scratch.write("logs/app.log", "");
    let mut process = scratch.start();
    let mut written = 0;
    for step in 1..=setting("CHAOS_STEPS", 200) {
        let text = events(written..written + rng.u64(1..300)).replace('\n', "\nnoise\n");
        written += text.matches("noise").count() as u64;
        let (head, tail) = text.split_at(rng.usize(..text.len()));
        scratch.append("logs/app.log", head);
        match rng.u8(..8) {
            0 | 1 => {
                drop(process);
                process = scratch.start();
            }
            2 => drop(receiver.answer(|_| 503)),
            3 | 4 => drop(receiver.answer(|_| 200)),
            5 => {
                configure(rng.u8(..));
                process.signal(Signal::HUP);
            }
            _ => {}
        }
        scratch.append("logs/app.log", tail);
        // Only varies where the next step finds the process; nothing waits on it.
        std::thread::sleep(std::time::Duration::from_millis(rng.u64(..12)));
        let rotated = format!("logs/app.log.20260101-{step:06}");
        let how = rng.u8(..12);
        match how {
            0 | 1 => scratch.rename("logs/app.log", &rotated),
            2 | 3 => {
                std::fs::copy(scratch.path("logs/app.log"), scratch.path(&rotated)).unwrap();
                scratch.write("logs/app.log", "");
            }
            _ => {}
        }
        if how == 1 || how == 3 {
            scratch.compress(&rotated);
        }
    }
    receiver.answer(|_| 200);
    drop(process);
    scratch.once();

    let mut files = files_under(&scratch.path("out"));
    files.rotate_left(1);
    let output = parse(
        &files
            .iter()
            .map(|file| std::fs::read_to_string(file).unwrap())
            .collect::<String>(),
    );
    assert_eq!(gaps(&output), [] as [Value; 0]);
    let wrong = numbers(&output)
        .into_iter()
        .zip(0..)
        .find(|(found, wanted)| found != wanted);
    assert_eq!(
        (wrong, output.len() as u64),
        (None, written),
        "the file has each event once, in order"
    );
    // A kill between a request and its answer repeats that batch, and only a repeat may be out of
    // order.
    let mut first_seen = HashMap::new();
    for n in numbers(&receiver.accepted()) {
        let next = first_seen.len() as u64;
        assert_eq!(*first_seen.entry(n).or_insert(next), n);
    }
    assert_eq!(
        (first_seen.len() as u64, scratch.parked()),
        (written, vec![])
    );
}
