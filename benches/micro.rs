//! Each step of an event's way by itself, on one core and in memory. The library exposes none of
//! them, so their sources are compiled in here.
#![allow(dead_code, unused_imports)]

#[path = "../src/archive/mod.rs"]
mod archive;
#[path = "../src/event/mod.rs"]
mod event;
#[path = "../src/journal/mod.rs"]
mod journal;
#[path = "../src/metrics.rs"]
mod metrics;
#[path = "../src/net/mod.rs"]
mod net;
#[path = "../src/options/mod.rs"]
mod options;
#[path = "../src/source/mod.rs"]
mod source;
#[path = "../src/stage/mod.rs"]
mod stage;
#[path = "../src/term/mod.rs"]
mod term;
#[path = "../src/util/mod.rs"]
mod util;
#[path = "pipeline/workload.rs"]
mod workload;

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use archive::seal::Head;
use event::condition::Condition;
use event::{Doc, Event, Id};
use journal::{Commit, Journal, Origin, Tag};
use source::{Framer, Framing, Output, Rules};

/// Enough that few strings are remembered from the last round.
const LINES: u64 = 20_000;

/// The best of twenty rounds over `lines`.
fn time(name: &str, lines: &str, mut round: impl FnMut()) {
    let timed = |_| {
        let began = Instant::now();
        round();
        began.elapsed().as_secs_f64()
    };
    let best = (0..20).map(timed).fold(f64::MAX, f64::min);
    println!(
        "{name}: {:.0} ns a line, {:.0} MB a second",
        1e9 * best / LINES as f64,
        lines.len() as f64 / best / 1e6
    );
}

fn main() {
    let wanted: Vec<_> = std::env::args()
        .skip(1)
        .filter(|argument| !argument.starts_with('-'))
        .collect();
    if !wanted.is_empty() && !wanted.contains(&"micro".into()) {
        return;
    }
    let log = |percent| {
        workload::lines(LINES, percent)
            .map(|(line, _)| line + "\n")
            .collect::<String>()
    };
    let others = log(0);
    let dense = log(100);
    let event = |line: &str| {
        Event::new(
            Doc::parse(line.as_bytes()).unwrap(),
            Id(0),
            jiff::Timestamp::now(),
        )
    };
    let events: Vec<Event> = dense.lines().map(event).collect();

    let rules = Arc::new(Rules::new(Condition::Marked, Framing::Auto, 1 << 20));
    time("framing, of lines that are not events", &others, || {
        let mut framer = Framer::new(rules.clone(), 0, None);
        let mut out = Output::default();
        others
            .as_bytes()
            .chunks(256 << 10)
            .for_each(|chunk| framer.feed(chunk, &mut out));
        assert_eq!(out.lines, LINES);
    });
    time("indexing", &dense, || {
        dense
            .lines()
            .for_each(|line| drop(black_box(Doc::parse(line.as_bytes()))))
    });
    for name in ["sanitize", "redact"] {
        let kind: stage::Kind = serde_json::from_value(serde_json::json!({name: {}})).unwrap();
        let mut stage = kind.build(name, &[true], &mut stage::StateStore::default());
        time(name, &dense, || {
            events
                .iter()
                .for_each(|event| stage.process(event.clone(), &mut |_, out| drop(black_box(out))))
        });
    }
    time("journal, without a disk", &dense, || journal_round(&events));
    let mut sealed = Vec::new();
    time("sealing", &dense, || {
        let mut head = Head::default();
        sealed.clear();
        events.iter().for_each(|event| {
            head.seal(
                event.doc.text().as_bytes(),
                event.id,
                event.received,
                None,
                &Default::default(),
                &mut sealed,
            )
        });
    });
    time("checking seals", &dense, || {
        let mut head = Head::default();
        let mut line = Vec::new();
        let mut input = &sealed[..];
        while archive::seal::read_line(&mut input, &mut line).unwrap() > 0 {
            head.follow(&line);
            line.clear();
        }
        assert_eq!(head.seq, LINES);
    });
}

fn journal_round(events: &[Event]) {
    let journal = Journal::open(
        Arc::new(journal::storage::Memory::default()),
        false,
        1 << 30,
        &["s".into()],
    )
    .unwrap();
    let tags = [Tag::of("s")];
    for batch in events.chunks(500) {
        let mut commit = Commit::with_room(
            Origin::Stored,
            batch.iter().map(|event| event.doc.text().len()),
            1,
        );
        batch.iter().for_each(|event| commit.push(event, &tags));
        journal.append(commit, "app", vec![]);
    }
    assert!(journal.close(Duration::from_secs(60)));
}
