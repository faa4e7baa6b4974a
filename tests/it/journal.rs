use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::support::*;

/// A stopped pipeline with 100 events from standard input in its journal, and that journal's one segment.
fn backlog() -> (Scratch, Receiver, std::path::PathBuf) {
    let scratch = Scratch::new();
    let receiver = dead_receiver();
    scratch.pipeline("{type: stdin}", &[&receiver.sink("batch: {}")], "");
    // Input from a file leaves no marker, so the journal ends in these events and the kill is no gap.
    scratch.write("given", events(0..100));
    let mut command = scratch.command(BINARY, &["run", "p.yaml"]);
    let process = scratch.spawn(command.stdin(fs::File::open(scratch.path("given")).unwrap()));
    process.wait_for_metric("sink_pending_events{component='hook'}", 100);
    drop(process);
    // The first receiver may still be reading a request from the killed process, and must not
    // accept it.
    let receiver = Receiver::new();
    scratch.pipeline("{type: stdin}", &[&receiver.sink("batch: {}")], "");
    let segment = files_under(&scratch.path("data/journal")).remove(0);
    (scratch, receiver, segment)
}

#[test]
fn damage_costs_only_the_damaged_records_and_is_kept_aside() {
    let (scratch, receiver, segment) = backlog();
    let mut bytes = fs::read(&segment).unwrap();
    let at = bytes
        .windows(6)
        .position(|window| window == b"\"n\":50")
        .unwrap();
    bytes[at] ^= 1;
    fs::write(&segment, bytes).unwrap();
    scratch.once();
    scratch.once();
    assert_eq!(
        numbers(&receiver.accepted()),
        (0..100).filter(|n| *n != 50).collect::<Vec<_>>()
    );
    assert_eq!(
        gaps(&receiver.accepted())
            .iter()
            .map(|gap| &gap["reason"])
            .collect::<Vec<_>>(),
        ["journal_damage"]
    );
    assert!(
        String::from_utf8_lossy(&fs::read(&files_under(&scratch.path("data/damaged"))[0]).unwrap())
            .contains(":50}")
    );
}

#[test]
fn a_torn_tail_is_cut_and_is_a_gap_only_if_it_held_an_event() {
    for (cut, junk, wanted) in [
        (0, &b"\xff\xafjunk"[..], 100),
        (0, &[0; 5000][..], 100),
        (30, &b""[..], 99),
    ] {
        let (scratch, receiver, segment) = backlog();
        let bytes = fs::read(&segment).unwrap();
        fs::write(&segment, [&bytes[..bytes.len() - cut], junk].concat()).unwrap();
        scratch.run(&["run", "p.yaml"], events(100..101)).expect(0);
        assert_eq!(
            numbers(&receiver.accepted()),
            (0..wanted).chain([100]).collect::<Vec<_>>()
        );
        assert_eq!(gaps(&receiver.accepted()).len() as u64, 100 - wanted);
    }
}

#[test]
fn a_second_process_or_a_newer_format_is_refused_and_changes_nothing() {
    let scratch = Scratch::tailing();
    let state = || {
        files_under(&scratch.path("data"))
            .iter()
            .map(|file| (file.clone(), fs::read(file).unwrap()))
            .collect::<Vec<_>>()
    };
    let first = scratch.start();
    let before = state();
    assert!(!before.is_empty());
    scratch
        .run(&["run", "p.yaml"], "")
        .expect(1)
        .says("in use by another auditflow process");
    assert_eq!(state(), before);
    drop(first);
    assert!(
        before
            .iter()
            .all(|(file, _)| file.metadata().unwrap().permissions().mode() & 0o077 == 0)
    );
    scratch.write("data/format", "auditflow data format 4\n");
    let before = state();
    scratch
        .run(&["run", "p.yaml"], "")
        .expect(1)
        .says("newer release");
    scratch
        .run(&["parked", "drop", "p.yaml"], "")
        .expect(1)
        .says("newer release");
    assert_eq!(state(), before);
}

#[test]
fn a_full_journal_blocks_a_file_within_max_size_and_rotation_meanwhile_loses_nothing() {
    let scratch = Scratch::new();
    let receiver = dead_receiver();
    scratch.pipeline(
        FILE_SOURCE,
        &[&receiver.sink("batch: {}")],
        "journal: {max_size: 256KiB}",
    );
    scratch.write("app.log", events(0..20_000));
    let process = scratch.start();
    process.wait_for_log("the journal is full");
    assert!(scratch.data_size() <= 256 << 10);
    assert!(scratch.data_size() > 0);
    wait_until("the lag shows", || {
        process.metric("source_lag_bytes{component='app'}") > Some(0.0)
    });
    scratch.remove("app.log");
    scratch.write("app.log", events(20_000..20_010));
    receiver.answer(|_| 200);
    process.wait_for_metric("events_delivered_total{component='hook'}", 20_010);
    assert!(numbers(&receiver.accepted()) == range(0..20_010));
}

#[test]
fn dropping_spares_the_other_sinks_and_the_gap_counts_what_went() {
    // The second is the default, for a sink that is down while an app waits.
    for option in ["when_full: drop", ""] {
        let scratch = Scratch::new();
        let receiver = dead_receiver();
        scratch.pipeline(
            "{type: stdin}",
            &[&receiver.sink(&format!("batch: {{}}, {option}")), FILE_SINK],
            "journal: {max_size: 256KiB}",
        );
        let mut process = scratch.start();
        process.feed(events(0..30_000));
        scratch.wait_for_output(30_000);
        process.wait_for_metric("sink_pending_events{component='out'}", 0);
        assert!(scratch.data_size() > 0);
        assert!(scratch.data_size() <= 256 << 10);
        drop(process);
        receiver.answer(|_| 200);
        scratch.once();
        assert!(numbers(&scratch.output()) == range(0..30_000));
        assert_eq!(gap_reasons(&scratch.output()), ["unclean_stop"]);
        let accepted = receiver.accepted();
        let dropped = accepted[0]["details"]["events"].as_u64().unwrap();
        assert_eq!(gap_reasons(&accepted), ["journal_full", "unclean_stop"]);
        assert!(numbers(&accepted) == range(dropped..30_000));
    }
}

#[test]
fn dead_letters_count_against_max_size_and_can_still_be_replayed() {
    let scratch = Scratch::new();
    let receiver = Receiver::new();
    receiver.answer(|_| 413);
    scratch.pipeline(
        FILE_SOURCE,
        &[&receiver.sink("")],
        "journal: {max_size: 64KiB}",
    );
    scratch.write("app.log", events(0..1500));
    let process = scratch.start();
    process.wait_for_log("no room for more dead letters");
    let bytes = process
        .metric("journal_bytes")
        .expect("journal_bytes is exported");
    assert!(bytes <= 65536.0 + 8192.0, "the journal holds {bytes} bytes");
    receiver.answer(|_| 200);
    scratch.run(&["parked", "replay", "p.yaml"], "").expect(0);
    process.wait_for_metric("events_delivered_total{component='hook'}", 1500);
    assert!(scratch.parked().is_empty());
}

#[test]
#[ignore = "needs mount namespaces"]
fn a_full_disk_counts_as_a_full_journal() {
    for option in ["when_full: block", "when_full: drop"] {
        let scratch = Scratch::new();
        let receiver = dead_receiver();
        scratch.pipeline(
            FILE_SOURCE,
            &[&receiver.sink(&format!("batch: {{}}, {option}")), FILE_SINK],
            "",
        );
        scratch.write("app.log", events(0..100_000));
        let script = format!(
            "mkdir data && mount -t tmpfs -o size=1m none data && exec '{BINARY}' run p.yaml"
        );
        let process = scratch.spawn(&mut scratch.command(
            "unshare",
            &["--user", "--map-root-user", "--mount", "sh", "-c", &script],
        ));
        process.wait_for_log("No space left on device");
        if option.ends_with("drop") {
            scratch.wait_for_output(100_000);
        }
        receiver.answer(|_| 200);
        receiver.wait_for_event(99_999);
        process.terminate().expect(0);
        scratch.assert_output(0..100_000);
        let dropped: u64 = gaps(&receiver.accepted())
            .iter()
            .map(|gap| gap["events"].as_u64().unwrap())
            .sum();
        assert_eq!(
            (
                numbers(&receiver.accepted()).len() as u64 + dropped,
                dropped > 0
            ),
            (100_000, option.ends_with("drop"))
        );
    }
}

#[test]
fn a_missing_last_segment_is_a_gap_unless_a_clean_stop_had_delivered_it() {
    let (scratch, receiver, segment) = backlog();
    fs::remove_file(segment).unwrap();
    scratch.once().says("the end of the journal is missing");
    assert_eq!(gap_reasons(&receiver.accepted()), ["journal_damage"]);

    let scratch = Scratch::tailing();
    scratch.write("app.log", events(0..5));
    scratch.once();
    fs::remove_dir_all(scratch.path("data/journal")).unwrap();
    scratch.append("app.log", events(5..6));
    scratch.once();
    scratch.assert_output(0..6);
}

#[test]
fn one_bad_byte_in_any_file_repeats_nothing() {
    let scratch = Scratch::tailing();
    scratch.write("app.log", events(0..3));
    scratch.once();
    scratch.append("app.log", events(3..6));
    // After a kill, the newest position is only in the segment, and the newest cursor in one file.
    let process = scratch.start();
    process.wait_for_metric("events_delivered_total{component='out'}", 3);
    process.wait_for_metric("sink_pending_events{component='out'}", 0);
    drop(process);
    scratch.shell("rm -f data/control.sock data/journal/reserve; cp -a data whole");
    for file in files_under(&scratch.path("whole")) {
        let name = file.strip_prefix(scratch.path("whole")).unwrap();
        let bytes = fs::read(&file).unwrap();
        for at in (40..bytes.len()).step_by(bytes.len() / 7 + 1) {
            scratch.copy_folder(scratch.path("whole"), "data");
            let mut damaged = bytes.clone();
            damaged[at] ^= 1;
            fs::write(scratch.path("data").join(name), damaged).unwrap();
            scratch.once();
            assert_eq!(numbers(&scratch.output()), range(0..6), "{name:?} at {at}");
        }
    }
}

#[test]
fn a_lost_cursor_is_announced() {
    let (scratch, receiver, _) = backlog();
    fs::remove_dir_all(scratch.path("data/cursors")).unwrap();
    scratch.once().says("hook: this sink's cursor is missing");
    assert_eq!(numbers(&receiver.accepted()), range(0..100));
}

#[test]
fn a_kill_while_a_pipe_is_read_is_one_gap_even_if_the_source_is_renamed() {
    let scratch = Scratch::new();
    scratch.pipeline("{type: stdin}", &[FILE_SINK], "");
    scratch.run(&["run", "p.yaml"], events(0..1)).expect(0);
    let mut process = scratch.start();
    process.feed(events(1..2));
    scratch.wait_for_output(2);
    scratch.assert_output(0..2);
    drop(process);
    let renamed = scratch.read("p.yaml").replace("app", "web");
    scratch.write("p.yaml", renamed);
    scratch.once();
    scratch.once();
    assert_eq!(gap_reasons(&scratch.output()), ["unclean_stop"]);
}

#[test]
#[ignore = "needs strace"]
fn a_segment_that_cannot_be_read_is_a_gap_and_holds_nothing_up() {
    let (scratch, receiver, segment) = backlog();
    let options = [
        "-P",
        segment.to_str().unwrap(),
        "-e",
        "inject=pread64:error=EIO",
    ];
    scratch.once_under_strace(&options).expect(0);
    assert_eq!(gap_reasons(&receiver.accepted()), ["journal_damage"]);
}
