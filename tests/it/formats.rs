//! What any release stored must open, whole, in this one. A fixture is never changed once it is
//! added.

use std::path::Path;

use crate::support::*;

/// The fixture was written by a run that read events 0 to 3 from `app.log`, then half a line. Its
/// sink `out` took all four. Its sink `hook` had 0 parked, took 1, and was down for 2 and 3.
#[test]
fn data_dir_format_1() {
    let scratch = Scratch::new();
    let receiver = Receiver::new();
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats/data-1");
    scratch.copy_folder(fixture, "data");
    // This source covers the stored path, which does not exist here, so its position shows up as a
    // gap.
    scratch.pipeline(
        "{type: file, paths: [/tmp/auditflow-format-1/app.log]}",
        &[&receiver.sink(""), FILE_SINK],
        "",
    );
    scratch.once();
    assert_eq!(
        (numbers(&receiver.accepted()), numbers(&scratch.output())),
        (vec![2, 3], vec![])
    );
    let gap = gaps(&scratch.output()).remove(0);
    assert_eq!(
        (&gap["offset"], &gap["bytes"]),
        (&json!(events(0..4).len()), &json!(8))
    );
    let letter = scratch.parked().remove(0);
    assert_eq!(
        (&letter["sink"], &letter["reason"], &letter["event"]["n"]),
        (&json!("hook"), &json!("HTTP 413"), &json!(0))
    );
}

/// The fixture was written by a run that read event 0 from a CRI line, which dates it, while its
/// sink `hook` was down. It was killed with the gap for one unread line written, and that for two
/// more still waiting.
#[test]
fn data_dir_format_2() {
    let scratch = Scratch::new();
    let receiver = Receiver::new();
    scratch.copy_folder(
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats/data-2"),
        "data",
    );
    scratch.pipeline("{type: stdin}", &[&receiver.sink("format: ecs")], "");
    scratch.run(&["run", "p.yaml"], "").expect(0);
    let sent = receiver.accepted();
    let original = |event: &Value| parse(event["event"]["original"].as_str().unwrap()).remove(0);
    let events: Vec<_> = sent.iter().map(original).collect();
    assert_eq!(
        (numbers(&events), &sent[0]["@timestamp"]),
        (vec![0], &json!("2026-03-02T09:04:05.000Z"))
    );
    assert_eq!(
        gaps(&events)
            .iter()
            .map(|gap| &gap["after_text"])
            .collect::<Vec<_>>(),
        [1, 2]
    );
}

/// The fixture was written by a run that was killed while it read a pipe. It had passed events 0 to
/// 7 through `dedupe`. Event 0 waits in a pack for the sink `hook`, and the sink `out` took them
/// all.
#[test]
fn data_dir_format_3() {
    let scratch = Scratch::new();
    let receiver = Receiver::new();
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats/data-3");
    scratch.copy_folder(fixture, "data");
    scratch.pipeline("{type: stdin}", &[&receiver.sink(""), FILE_SINK], "");
    let dedupe = "  once: {type: dedupe, inputs: [app], by: [n], window: 36500d}
  clean: {type: sanitize, inputs: [once]}";
    let pipeline = scratch.read("p.yaml");
    scratch.write(
        "p.yaml",
        pipeline.replace("  clean: {type: sanitize, inputs: [app]}", dedupe),
    );
    scratch.run(&["run", "p.yaml"], events(0..9)).expect(0);
    assert_eq!(numbers(&receiver.accepted()), [0, 8]);
    assert_eq!(numbers(&scratch.output()), [8]);
    assert_eq!(gap_reasons(&scratch.output()), ["unclean_stop"]);
}

/// In both fixtures a closed segment has an event whose time its own release did not read from the
/// event's text: an older release could not, and a newer one had it from a CRI line and put it in
/// the seal.
#[test]
fn a_search_by_time_finds_what_each_release_sealed() {
    for name in ["archive-1-old-times", "archive-1-source-times"] {
        let fixture = Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("tests/formats")
            .join(name);
        let fixture = fixture.to_str().unwrap();
        let scratch = Scratch::new();
        scratch
            .run(&["verify", fixture, "--key", &format!("{fixture}.pub")], "")
            .expect(0);
        let found = scratch.run(
            &[
                "search",
                fixture,
                "--json",
                "--since",
                "2026-03-02",
                "--until",
                "2026-03-03",
            ],
            "",
        );
        assert_eq!(numbers(&parse(&found.expect(0).stdout)), [0], "{name}");
    }
}

/// The fixture has events 0 to 11 in channel `a`, whose first segment was purged and whose second
/// is closed, and event 12 in `b`. Its private key was thrown away.
#[test]
fn archive_format_1() {
    let scratch =
        Scratch::archiving("earlier_keys: [fixture.pub], rotate: {every: 36500d}, channel: a");
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats");
    scratch.copy_folder(fixture.join("archive-1"), "trail");
    std::fs::copy(fixture.join("archive-1.pub"), scratch.path("fixture.pub")).unwrap();
    let said = scratch
        .run(&["verify", "trail", "--key", "fixture.pub"], "")
        .expect(0)
        .stdout;
    assert!(
        said.contains("channel a: 7 records, after 5 that were purged\nchannel b: 1 record\n"),
        "{said}"
    );
    scratch.archive(events(13..14));
    scratch.verify(&[]).expect(0);
    assert_eq!(
        numbers(&parse(
            &scratch
                .run(&["search", "trail", "--json"], "")
                .expect(0)
                .stdout
        )),
        range(5..14)
    );

    // The journal of the run that wrote it knows its heads and its newest anchor.
    scratch.copy_folder(fixture.join("archive-1"), "trail");
    scratch.copy_folder(fixture.join("archive-1-data"), "data");
    scratch.archive_with("channel: a");
    scratch.once();
    assert_eq!(
        (
            gaps(&scratch.records("a")),
            &scratch.proof()["channels"]["a"]["records"]
        ),
        (vec![], &json!(8))
    );
}

/// The fixture has a statement, a heartbeat, a summary, checkpoints and a change from the key
/// `first`. The proof is of event 0. Its private keys were thrown away.
#[test]
fn archive_format_1_with_trees() {
    let scratch = Scratch::new();
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats/archive-1-trees");
    let key = format!("{fixture}.first.pub");
    let said = scratch
        .run(&["verify", fixture, "--key", &key], "")
        .expect(0)
        .stdout;
    assert!(
        said.starts_with("OK: 5 records, 5 signed")
            && said.contains("replica web-1: stopped cleanly"),
        "{said}"
    );
    let found = scratch
        .run(&["search", fixture, "--actor", "ann", "--json"], "")
        .expect(0)
        .stdout;
    let proof = format!("{fixture}.tlog-proof");
    assert_eq!(
        scratch
            .run(&["verify-proof", &proof, "--key", &key], "")
            .expect(0)
            .stdout,
        found
    );
    assert_eq!(numbers(&parse(&found)), [0]);
}

/// Each attempt is killed at a later write, sync or rename of its first start, until one gets through.
#[test]
#[ignore = "needs strace"]
fn the_migration_from_format_1_may_be_killed_at_any_step() {
    for call in [
        "pwrite64",
        "fdatasync",
        "fsync",
        "rename,renameat,renameat2",
        "mkdir,mkdirat",
    ] {
        let mut kills = 0;
        loop {
            let scratch = Scratch::new();
            let receiver = Receiver::new();
            let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats/data-1");
            scratch.copy_folder(fixture, "data");
            let source = "{type: file, paths: [/tmp/auditflow-format-1/app.log]}";
            scratch.pipeline(source, &[&receiver.sink(""), FILE_SINK], "");
            let kill = format!("inject={call}:signal=KILL:when={}", kills + 1);
            let was_killed = scratch.once_under_strace(&["-e", &kill]).status != 0;
            scratch.once();
            // A webhook gets the batch that was in flight again, under the same id.
            let mut sent = numbers(&receiver.accepted());
            sent.dedup();
            assert_eq!(sent, [2, 3], "{kill}");
            let output = scratch.output();
            assert_eq!(
                (output.len(), &gaps(&output)[0]["offset"]),
                (1, &json!(events(0..4).len())),
                "{kill}"
            );
            assert_eq!(scratch.parked_numbers(), [0]);
            assert_eq!(scratch.read("data/format"), "auditflow data format 3\n");
            if !was_killed {
                break;
            }
            kills += 1;
        }
        assert!(kills > 0, "{call}");
    }
}
