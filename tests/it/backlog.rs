//! One sink's backlog costs only that sink's own events, and never the app.

use std::fs;

use crate::support::*;

/// `out` gets every event, and `hook` only those with `alert`.
fn with_alerts(scratch: &Scratch, source: &str, hook: &str) {
    let hook = hook.replace("[scrub]", "[alerts]");
    scratch.pipeline(source, &[FILE_SINK, &hook], "journal: {max_size: 256KiB}");
    let filter = "  alerts: {type: filter, inputs: [scrub], keep: {alert: true}}\nsinks:";
    scratch.write("p.yaml", scratch.read("p.yaml").replace("sinks:", filter));
}

fn alert(n: u64) -> String {
    format!("{{\"audit\":true,\"alert\":true,\"n\":{n}}}\n")
}

/// A killed pipeline in which 8 alerts among 4,000 events wait for a dead webhook.
fn waiting_alerts() -> (Scratch, Receiver) {
    let scratch = Scratch::new();
    let dead = dead_receiver();
    with_alerts(&scratch, FILE_SOURCE, &dead.sink(""));
    for n in (0..4000).step_by(500) {
        scratch.append("app.log", alert(n) + &padded_events(n + 1..n + 500, 500));
    }
    let process = scratch.start();
    scratch.wait_for_output(4000);
    process.wait_for_metric("sink_pending_events{component='hook'}", 8);
    assert!(scratch.data_size() <= 256 << 10);
    drop(process);
    let receiver = Receiver::new();
    with_alerts(&scratch, FILE_SOURCE, &receiver.sink(""));
    (scratch, receiver)
}

#[test]
fn alerts_that_wait_for_a_dead_sink_do_not_stop_the_trail() {
    let (scratch, receiver) = waiting_alerts();
    scratch.once();
    scratch.assert_output(0..4000);
    let accepted = receiver.accepted();
    assert_eq!(
        numbers(&accepted),
        [0, 500, 1000, 1500, 2000, 2500, 3000, 3500]
    );
    assert_eq!(accepted.len(), 8);
}

#[test]
fn damage_in_a_pack_costs_one_event_and_is_a_gap() {
    let (scratch, receiver) = waiting_alerts();
    let pack = files_under(&scratch.path("data/journal")).remove(0);
    assert_eq!(pack.extension().unwrap(), "pack");
    let mut bytes = fs::read(&pack).unwrap();
    let at = bytes
        .windows(8)
        .position(|text| text == b"\"n\":500}")
        .unwrap();
    bytes[at] ^= 1;
    fs::write(pack, bytes).unwrap();
    scratch.once();
    scratch.once();
    let accepted = receiver.accepted();
    assert_eq!(numbers(&accepted), [0, 1000, 1500, 2000, 2500, 3000, 3500]);
    assert_eq!(gap_reasons(&accepted), ["journal_damage"]);
    scratch.assert_output(0..4000);
}

#[test]
fn a_waiting_alert_does_not_keep_another_sink_from_dropping() {
    let scratch = Scratch::new();
    let dead = dead_receiver();
    with_alerts(&scratch, FILE_SOURCE, &dead.sink("when_full: block"));
    let siem = dead.sink("when_full: drop").replace("hook:", "siem:");
    scratch.append("p.yaml", format!("  {siem}\n"));
    scratch.write("app.log", alert(0) + &padded_events(1..4000, 500));
    let process = scratch.start();
    scratch.wait_for_output(4000);
    process.wait_for_metric("sink_pending_events{component='hook'}", 1);
}

#[test]
fn the_positions_of_many_files_do_not_fill_the_journal() {
    let scratch = Scratch::new();
    let dead = dead_receiver();
    with_alerts(&scratch, "{type: file, paths: ['*.log']}", &dead.sink(""));
    scratch.write("a.log", alert(0));
    let process = scratch.start();
    // Each round stores more positions than `max_size` could hold.
    for round in 1..=3 {
        for file in 0..300 {
            scratch.append(&format!("pod{file}.log"), "GET /ready 200\n");
        }
        process.wait_for_metric("lines_read_total{component='app'}", 301 * round);
        scratch.append("a.log", events(round..round + 1));
        scratch.wait_for_output(round as usize + 1);
    }
    scratch.assert_output(0..4);
}

#[test]
fn a_slow_sink_that_holds_up_reading_is_named_with_what_to_set() {
    let scratch = Scratch::new();
    let receiver = Receiver::new();
    receiver.answer(|_| {
        std::thread::sleep(std::time::Duration::from_millis(200));
        200
    });
    scratch.pipeline(
        FILE_SOURCE,
        &[FILE_SINK, &receiver.sink("")],
        "journal: {max_size: 64KiB}",
    );
    scratch.write("app.log", events(0..20_000));
    let process = scratch.start();
    process.wait_for_log("reading waits for sink `hook`, which is too slow; raise its `batch`");
    let status = scratch.run(&["status", "p.yaml"], "").expect(0).stdout;
    let row = |name| status.lines().find(|line| line.contains(name)).unwrap();
    assert!(
        row("webhook").contains("SLOW") && row("─out").contains("ok"),
        "{status}"
    );
    assert!(status.contains("when_full: drop"), "{status}");
}

#[test]
fn with_drop_an_app_is_not_blocked_by_another_sinks_backlog() {
    let scratch = Scratch::new();
    let dead = dead_receiver();
    let hook = dead.sink("when_full: block").replace("[scrub]", "[other]");
    let out = "out: {type: file, inputs: [scrub], path: out.ndjson, when_full: drop}";
    scratch.pipeline("{type: stdin}", &[out, &hook], "journal: {max_size: 64KiB}");
    let more = "  files: {type: file, paths: [app.log]}\nstages:\n  other: {type: redact, inputs: [files]}";
    scratch.write("p.yaml", scratch.read("p.yaml").replace("stages:", more));
    scratch.write("app.log", events(0..3000));
    let mut process = scratch.start();
    process.wait_for_log("the journal is full");
    process.feed(events(0..20_000));
    dead.answer(|_| 200);
    process.signal(Signal::HUP);
    process.wait_for_metric("events_kept_total{component='app'}", 20_000);
    process.child.stdin.take();
    process.terminate();
    assert_all_are_delivered_or_dropped(&scratch.output(), 20_000);
}

/// An event that was in flight when it was dropped may be counted both ways.
#[track_caller]
fn assert_all_are_delivered_or_dropped(output: &[Value], count: u64) {
    let dropped: u64 = gaps(output)
        .iter()
        .map(|gap| gap["events"].as_u64().unwrap())
        .sum();
    let delivered = numbers(output).len() as u64;
    assert!(
        dropped > 0 && delivered + dropped >= count,
        "{delivered} + {dropped}"
    );
    assert!(numbers(output).is_sorted_by(|one, next| one < next));
}

#[test]
#[ignore = "needs mount namespaces"]
fn with_drop_a_disk_that_someone_else_has_filled_does_not_block_the_app() {
    let scratch = Scratch::new();
    let out = "out: {type: file, inputs: [scrub], path: out.ndjson, when_full: drop}";
    scratch.pipeline("{type: stdin}", &[out], "");
    scratch.write("given", padded_events(0..20_000, 500));
    let app = "cat /dev/zero > data/neighbour; cat given; rm data/neighbour";
    let script = format!(
        "mkdir data; mount -t tmpfs -o size=2m none data; exec '{BINARY}' run p.yaml -- sh -c '{app}'"
    );
    scratch.start_in_namespace(&script).finish().expect(0);
    assert_all_are_delivered_or_dropped(&scratch.output(), 20_000);
}

#[test]
fn deleted_logs_are_let_go_past_their_limit_and_that_is_a_gap() {
    let scratch = Scratch::new();
    let receiver = dead_receiver();
    let source = "{type: file, paths: [app.log], max_deleted_size: 600KiB}";
    scratch.pipeline(
        source,
        &[&receiver.sink("batch: {}")],
        "journal: {max_size: 64KiB}",
    );
    let process = scratch.start();
    for turn in 0..3 {
        scratch.write(
            "app.log",
            padded_events(turn * 1000..turn * 1000 + 1000, 500),
        );
        let path = scratch.path("app.log").canonicalize().unwrap();
        wait_until("the log is open", || {
            let open = fs::read_dir(format!("/proc/{}/fd", process.child.id())).unwrap();
            open.flatten()
                .any(|fd| fd.path().read_link().is_ok_and(|to| to == path))
        });
        process.wait_for_log("the journal is full");
        scratch.remove("app.log");
    }
    process.wait_for_metric("source_errors_total{component='app'}", 2);
    receiver.answer(|_| 200);
    receiver.wait_for_event(2999);
    process.terminate().expect(0);
    let accepted = receiver.accepted();
    // The line at which reading stopped is torn.
    let mut reasons = gap_reasons(&accepted);
    reasons.retain(|reason| reason != "torn");
    assert_eq!(reasons, ["released", "released"]);
    assert!(numbers(&accepted).ends_with(&range(2000..3000)));
}

#[test]
fn windows_outlast_a_restart_and_what_is_stored_is_not_readable() {
    let scratch = Scratch::new();
    scratch.pipeline(FILE_SOURCE, &[FILE_SINK], "");
    let stages = "  once: {type: dedupe, inputs: [app], by: [password]}
  burst: {type: threshold, inputs: [once], by: [who], count: 3, window: 1h}
  clean: {type: sanitize, inputs: [once, burst]}";
    let pipeline = scratch.read("p.yaml");
    scratch.write(
        "p.yaml",
        pipeline.replace("  clean: {type: sanitize, inputs: [app]}", stages),
    );
    let secrets: Vec<_> = (0..6).map(|_| fake_secret()).collect();
    // The second is a repeat, the fourth completes a burst, and the rest fall in its cooldown.
    for (n, secret) in [0, 0, 1, 2, 3, 4, 5].into_iter().enumerate() {
        let time = "2026-01-02T03:04:05Z";
        let event =
            json!({"audit": true, "time": time, "n": n, "who": "ann", "password": secrets[secret]});
        scratch.append("app.log", format!("{event}\n"));
        if n % 2 == 0 {
            scratch.once();
        } else {
            let process = scratch.start();
            process.wait_for_metric("events_kept_total{component='app'}", 1);
            // It is killed here, whether or not the event is in the journal yet.
        }
    }
    let output = scratch.output();
    assert_eq!(numbers(&output), [0, 2, 3, 4, 5, 6]);
    let alerts: Vec<_> = output
        .iter()
        .filter(|event| event["action"] == "auditflow.alert")
        .collect();
    assert_eq!((alerts.len(), &output[3]), (1, alerts[0]));
    let stored: Vec<u8> = files_under(&scratch.path("data"))
        .iter()
        .flat_map(fs::read)
        .flatten()
        .collect();
    let stored = String::from_utf8_lossy(&stored);
    assert!(stored.contains("ann") && !secrets.iter().any(|secret| stored.contains(secret)));
}

#[test]
fn a_file_that_is_found_while_the_journal_is_full_is_a_gap_if_it_goes_after_a_kill() {
    let scratch = Scratch::new();
    let receiver = dead_receiver();
    let source = "{type: file, paths: ['*.log']}";
    scratch.pipeline(
        source,
        &[&receiver.sink("batch: {}")],
        "journal: {max_size: 64KiB}",
    );
    scratch.write("a.log", events(0..5000));
    let process = scratch.start();
    process.wait_for_log("the journal is full");
    scratch.write("unread.log", events(9000..9020));
    wait_until("the file is stored", || {
        let files = files_under(&scratch.path("data"));
        let stored: Vec<u8> = files.iter().flat_map(fs::read).flatten().collect();
        String::from_utf8_lossy(&stored).contains("unread.log")
    });
    drop(process);
    scratch.remove("unread.log");
    receiver.answer(|_| 200);
    scratch.once();
    let gaps = gaps(&receiver.accepted());
    assert_eq!(
        (gaps.len(), &gaps[0]["bytes"]),
        (1, &json!(events(9000..9020).len()))
    );
}
