//! Readers show nothing as sound that `verify` does not cover.

use std::collections::BTreeSet;
use std::fs;

use crate::support::*;

/// One event a minute. Every tenth grants a role.
fn minutes(numbers: std::ops::Range<u64>) -> String {
    let event = |n: u64| {
        let action = if n % 10 == 5 {
            "role.grant"
        } else {
            "doc.read"
        };
        json!({"n": n, "time": 1_767_225_600 + 60 * n, "actor": "ann", "action": action, "executionId": "run"})
    };
    marked(&numbers.map(event).collect::<Vec<_>>())
}

fn search(scratch: &Scratch, filters: &[&str]) -> Ended {
    scratch.run(&[&["search", "trail", "--json"], filters].concat(), "")
}

fn unmarked(events: &str) -> Vec<Value> {
    let mut events = parse(events);
    events.retain(|event| event.get("_unverified").is_none());
    events
}

fn tamper(scratch: &Scratch, rng: &mut fastrand::Rng) {
    let segments = scratch.segments("default");
    let segment = rng.choice(&segments).unwrap();
    let others: Vec<_> = segment_text(rng.choice(&segments).unwrap())
        .lines()
        .map(String::from)
        .collect();
    let forged = |line: &str| line.replace("ann", "eve");
    match rng.u8(..12) {
        0 if segments.len() > 1 => fs::remove_file(segment).unwrap(),
        1 if scratch.anchors().len() > 1 => {
            fs::remove_file(rng.choice(scratch.anchors()).unwrap()).unwrap()
        }
        2 => scratch.write(
            &format!("trail/extra/{:020}.ndjson", 1),
            forged(&others.join("\n")) + "\n",
        ),
        3 => scratch.write(
            &format!("trail/default/{:020}.ndjson", rng.u8(1..45)),
            others[others.len() / 2..].join("\n") + "\n",
        ),
        kind => change(segment, |lines| {
            let at = rng.usize(..=lines.len());
            match kind {
                4 | 5 if at < lines.len() => lines[at] = forged(&lines[at]),
                6 if at < lines.len() => drop(lines.remove(at)),
                7 => lines.insert(at, forged(minutes(7..8).trim_end())),
                8 => drop(lines.splice(at..at, others)),
                9 => lines.truncate(at),
                _ => lines.extend(others.iter().map(|line| forged(line))),
            }
        }),
    }
}

#[test]
fn no_reader_shows_unmarked_what_verify_did_not_cover() {
    let scratch = Scratch::archiving("rotate: {size: 2450B, every: 36500d}");
    scratch.archive(minutes(0..20));
    scratch.archive(minutes(20..40));
    let written = scratch.records("default");
    scratch.copy_folder(scratch.path("trail"), "original");
    let mut verdicts = BTreeSet::new();
    for seed in 0..120 {
        let mut rng = fastrand::Rng::with_seed(seed);
        scratch.copy_folder(scratch.path("original"), "trail");
        for _ in 0..rng.u8(..4) {
            tamper(&scratch, &mut rng);
        }
        let has_only_seals = scratch.segments("default").iter().all(|file| {
            segment_text(file)
                .lines()
                .all(|line| line.contains("_seal"))
        });
        if rng.bool() && has_only_seals {
            reseal(&scratch, "default");
        }
        let report = parse(&scratch.verify(&["--json"]).stdout).remove(0);
        let found = search(&scratch, &["--key", "key.pub"]);
        let sound = unmarked(&found.stdout);
        assert!(
            sound.iter().all(|event| written.contains(event)),
            "seed {seed}"
        );
        assert_eq!(
            BTreeSet::from_iter(numbers(&sound)).len(),
            sound.len(),
            "seed {seed}"
        );
        assert_eq!(json!(sound.len()), report["signed"], "seed {seed}");
        // Only `verify` reads both forms of a segment that is there twice.
        if !report["error"].to_string().contains("no reader shows it") {
            assert_eq!(json!(found.status == 0), report["ok"], "seed {seed}");
        }
        assert_eq!(
            unmarked(
                &scratch
                    .run(&["export", "trail", "--key", "key.pub"], "")
                    .stdout
            ),
            sound
        );
        let tree = scratch.run(
            &[
                "tree",
                "trail",
                "--key",
                "key.pub",
                "--execution-id",
                "run",
                "--json",
            ],
            "",
        );
        for event in parse(&tree.stdout)
            .iter()
            .flat_map(|one| one["events"].as_array().unwrap())
        {
            assert!(
                event.get("_unverified").is_some() || sound.contains(event),
                "seed {seed}"
            );
        }
        let coverage = scratch.run(
            &[
                "coverage",
                "trail",
                "--key",
                "key.pub",
                "--action",
                "role.grant",
                "--json",
            ],
            "",
        );
        for window in parse(&coverage.stdout)
            .iter()
            .filter(|row| row["from"].is_string())
        {
            for minute in [5, 15, 25, 35] {
                let time = format!("2026-01-01T00:{minute:02}:00Z");
                let [from, to] = ["from", "to"].map(|end| window[end].as_str().unwrap());
                assert!(!(from < &*time && &*time < to), "seed {seed}: {window}");
            }
        }
        verdicts.insert(report["verdict"].to_string());
    }
    assert_eq!(verdicts.len(), 2);
}

#[test]
fn every_output_has_the_mark_and_stderr_has_the_fault() {
    let scratch = Scratch::archiving("rotate: {size: 2450B, every: 36500d}");
    scratch.archive(minutes(0..40));
    change(&scratch.segments("default")[0], |lines| {
        lines[0] = lines[0].replace("ann", "eve")
    });
    let run = |words: &str| {
        let ended = scratch.run(&words.split(' ').collect::<Vec<_>>(), "");
        ended
            .expect(0)
            .says("trail/default/00000000000000000001.ndjson.zst:1: record 1 does not fit")
            .stdout
    };
    assert!(run("search trail --actor eve").ends_with("(broken)\n"));
    assert!(
        run("search trail/default --actor eve --json").ends_with(",\"_unverified\":\"broken\"}\n")
    );
    assert!(
        run("search trail/default/00000000000000000001.ndjson.zst --limit 1").contains("(broken)")
    );
    assert!(run("export trail --actor eve --format csv").ends_with(",\"broken\"\r\n"));
    assert!(run("tree trail --execution-id run").contains("eve  doc.read  (broken)\n"));
    assert!(run("search trail --count-by _unverified").contains("broken       1\n"));
    search(&scratch, &["--key", "key.pub"]).expect(1);

    scratch.write("plain.ndjson", minutes(0..1));
    assert!(
        scratch
            .run(&["search", "plain.ndjson", "--key", "key.pub"], "")
            .stdout
            .ends_with("(unsealed)\n")
    );
    assert!(
        !scratch
            .run(&["search", "plain.ndjson"], "")
            .stdout
            .contains("unsealed")
    );
}

#[test]
fn coverage_voids_only_the_times_of_a_missing_segment() {
    let scratch = Scratch::archiving("rotate: {size: 2450B, every: 36500d}");
    scratch.archive(minutes(0..40));
    let gone = scratch.segments("default").remove(1);
    assert_eq!(numbers(&parse(&segment_text(&gone))), range(9..18));
    fs::remove_file(gone).unwrap();
    let found = scratch.run(&["coverage", "trail", "--action", "role.grant"], "");
    let rows: Vec<_> = found
        .stdout
        .lines()
        .skip(1)
        .map(|row| [&row[14..16], &row[36..38], &row[44..48]].join(" "))
        .collect();
    assert_eq!(
        rows,
        [
            "05 08 did ",
            "08 18 void",
            "18 25 did ",
            "25 35 did ",
            "35 39 did "
        ]
    );
    found.says("records 10 to 18 are missing");
}

#[test]
fn a_record_that_is_missing_from_an_open_segment_could_be_of_any_time() {
    let scratch = Scratch::archiving("rotate: {every: 36500d}");
    scratch.archive(minutes(5..10));
    scratch.archive(
        minutes(10..14) + &minutes(7..8).replace("doc.read", "role.grant") + &minutes(14..15),
    );
    change(&scratch.segments("default")[0], |lines| {
        drop(lines.remove(9))
    });
    let found = scratch.run(&["coverage", "trail", "--action", "role.grant"], "");
    assert!(!found.says("no window").stdout.contains("did not happen"));
}

#[test]
fn a_silent_replica_voids_all_later_times_until_it_is_known_to_have_died() {
    let scratch = Scratch::archiving("anchor_interval: 10ms");
    let process = scratch.start();
    wait_until("it beats", || {
        scratch.path("trail/anchors/heartbeat").exists()
    });
    drop(process);
    scratch.rename("trail", "silent");
    let report = || parse(&scratch.run(&["verify", "silent", "--json"], "").stdout).remove(0);
    wait_until("it is silent", || report()["state"] == "silent");
    fs::remove_dir_all(scratch.path("data")).unwrap();
    scratch.archive(minutes(5..8).replace("\"time\":1", "\"time\":3"));
    let coverage = |more: &[&str]| {
        let words = [
            &["coverage", "trail", "silent", "--action", "role.grant"],
            more,
        ]
        .concat();
        scratch
            .run(&words, "")
            .expect(0)
            .stdout
            .contains("did not happen")
    };
    assert!(!coverage(&[]));
    assert!(coverage(&[
        "--known-loss",
        report()["chain"].as_str().unwrap()
    ]));
}

/// A segment too large to hold in memory is proved piece by piece, with a summary or without.
#[test]
fn a_forgery_in_a_large_segment_is_never_shown_as_sound() {
    for (size, first_sound) in [("3MiB", 200), ("64MiB", 0)] {
        let scratch = Scratch::archiving(&format!("rotate: {{size: {size}, every: 36500d}}"));
        scratch.archive(padded_events(0..400, 10_000));
        assert_eq!(
            numbers(&unmarked(&search(&scratch, &[]).expect(0).stdout)),
            range(0..400)
        );
        // Compressed in another way, a file is no longer the one that an anchor names, and is sound.
        change(&scratch.segments("default")[0], |_| {});
        assert_eq!(
            numbers(&unmarked(&search(&scratch, &[]).expect(0).stdout)),
            range(0..400)
        );
        change(&scratch.segments("default")[0], |lines| {
            lines[250] = lines[250].replace("\"n\":", "\"n\":9")
        });
        reseal(&scratch, "default");
        let sound = numbers(&unmarked(
            &search(&scratch, &[]).says("hashes were recomputed").stdout,
        ));
        assert!(
            sound.starts_with(&range(0..first_sound)) && sound.iter().all(|n| *n < 250),
            "{size}"
        );
    }
}

#[test]
fn a_search_skips_the_segments_whose_summaries_rule_it_out() {
    let scratch = Scratch::archiving("rotate: {size: 40KiB, every: 36500d}");
    let event = |n: u64| {
        let actor = json!({"id": format!("u{n}"), "email": format!("{n}@example.com")});
        json!({"n": n, "actor": actor, "tenant": format!("t{n}"), "requestId": format!("q{n}"), "who": format!("w{n}")})
    };
    scratch.archive(marked(&(0..600).map(event).collect::<Vec<_>>()));
    // A search that reads this segment says so.
    fs::write(&scratch.segments("default")[0], "damaged").unwrap();
    for filter in [
        ["--actor", "u300"],
        ["--actor", "300@example.com"],
        ["--tenant", "t300"],
        ["--request-id", "q300"],
    ] {
        assert_eq!(
            numbers(&parse(&search(&scratch, &filter).expect(0).stdout)),
            [300]
        );
    }
    for filters in [
        &["--actor", "u300*"][..],
        &["--actor", "w300", "--fact", "actor=who"],
    ] {
        let found = search(&scratch, filters).expect(1).says("cannot be read");
        assert_eq!(numbers(&parse(&found.stdout)), [300]);
    }
}

#[test]
fn a_time_filter_counts_the_undated_events_that_it_left_out() {
    let scratch = Scratch::new();
    scratch.write("a.ndjson", events(0..3) + &minutes(0..1));
    let found = scratch.run(
        &["search", "a.ndjson", "--since", "2015-01-01", "--json"],
        "",
    );
    assert_eq!(
        parse(&found.says("left out 3 undated events").stdout).len(),
        1
    );
}
