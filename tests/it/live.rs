//! `status`, `tap`, `health` and `install`.

use std::os::unix::fs::PermissionsExt;

use crate::support::*;

#[test]
fn status_shows_what_is_stuck_and_why_without_the_pipelines_secrets() {
    let scratch = Scratch::new();
    let receiver = Receiver::new();
    let secret = fake_secret();
    receiver.answer(|request| if request.holds(0) { 413 } else { 401 });
    scratch.pipeline(
        FILE_SOURCE,
        &[FILE_SINK, &receiver.sink("headers: {key: \"${KEY}\"}")],
        "",
    );
    scratch.write("app.log", events(0..3) + "noise\n");
    for command in ["status", "health"] {
        scratch
            .run(&[command, "p.yaml"], "")
            .expect(1)
            .says("no auditflow is running");
    }
    let start = || {
        scratch.spawn(
            scratch
                .command(BINARY, &["run", "p.yaml"])
                .env("KEY", &secret),
        )
    };
    let process = start();
    process.wait_for_metric("sink_up{component='hook'}", 0);
    assert_eq!(
        scratch
            .path("data/control.sock")
            .metadata()
            .unwrap()
            .permissions()
            .mode()
            & 0o777,
        0o600
    );
    assert_eq!(
        scratch.run(&["health", "p.yaml"], "").expect(0).stdout,
        "ok\n"
    );

    let status = parse(
        &scratch
            .run(&["status", "p.yaml", "--json"], "")
            .expect(0)
            .stdout,
    )
    .remove(0);
    let [app, _, scrub, out, hook] = &status["components"].as_array().unwrap()[..] else {
        panic!("{status}")
    };
    assert_eq!(
        [
            &app["lines"],
            &app["events"],
            &scrub["events"],
            &out["events"],
            &out["pending"]
        ],
        [4, 3, 3, 3, 0]
    );
    assert_eq!(
        json!([hook["up"], hook["pending"], hook["parked"], hook["inputs"]]),
        json!([false, 2, 1, ["scrub"]])
    );
    assert!(hook["oldest_pending_seconds"].as_f64() > Some(0.0));
    let shown = scratch.run(&["status", "p.yaml"], "").expect(0).stdout;
    assert!(
        shown.contains("└─hook  webhook   DOWN")
            && shown.contains("HTTP 401; check the credentials"),
        "{shown}"
    );
    assert!(!shown.contains(&secret) && !shown.contains('\x1b'));

    let watcher = scratch.start_with(&["status", "p.yaml", "--watch", "--json"]);
    wait_until("a rate shows", || {
        scratch.append("app.log", events(3..4));
        let text = watcher.stdout();
        parse(&text[..text.rfind('\n').unwrap_or(0)])
            .iter()
            .any(|status| status["components"][0]["events_per_second"].as_f64() > Some(0.0))
    });
    // Dead letters outlast the process, and so does their count.
    drop(process);
    scratch.run(&["health", "p.yaml"], "").expect(1);
    let process = start();
    process.wait_for_metric("parked_events{component='hook'}", 1);
    scratch.run(&["parked", "drop", "p.yaml"], "").expect(0);
    process.wait_for_metric("parked_events{component='hook'}", 0);
}

#[test]
fn health_asks_the_admin_port_when_there_is_no_data_dir() {
    let scratch = Scratch::new();
    scratch.pipeline("{type: stdin}", &[FILE_SINK], "journal: {storage: memory}");
    scratch.write(
        "p.yaml",
        scratch
            .read("p.yaml")
            .replace(":0\"", &format!(":{}\"", free_port())),
    );
    scratch.run(&["health", "p.yaml"], "").expect(1);
    let _process = scratch.start();
    scratch.run(&["health", "p.yaml"], "").expect(0);
    scratch
        .run(&["status", "p.yaml"], "")
        .expect(2)
        .says("remove `storage: memory`");
}

fn wait_for_socket(scratch: &Scratch) {
    wait_until("the socket is there", || {
        scratch.path("data/control.sock").exists()
    });
}

fn tap(scratch: &Scratch, arguments: &[&str]) -> Process {
    let tap = scratch.start_with(&[&["tap", "p.yaml"], arguments].concat());
    tap.wait_for_log("tapping");
    tap
}

#[test]
fn a_tap_never_shows_what_redact_has_not_seen() {
    let scratch = Scratch::new();
    let secret = fake_secret();
    scratch.pipeline(
        FILE_SOURCE,
        &[
            FILE_SINK,
            "raw: {type: file, inputs: [scrub, clean], path: /dev/null}",
        ],
        "",
    );
    let process = scratch.start();
    wait_for_socket(&scratch);
    for early in ["app", "clean", "raw"] {
        scratch
            .run(&["tap", "p.yaml", early], "")
            .expect(2)
            .says("may still hold secrets");
    }
    scratch
        .run(&["tap", "p.yaml", "scrb"], "")
        .expect(2)
        .says("did you mean `scrub`");
    let stage = tap(&scratch, &["scrub", "--limit", "1"]);
    let sink = tap(&scratch, &["out"]);
    let line = format!("{{\"audit\":true,\"password\":\"{secret}\"}}\n");
    scratch.append("app.log", &line);
    assert_eq!(
        stage.wait().expect(0).stdout,
        line.replace(&secret, "[REDACTED]")
    );

    // A reload takes the redaction from under the tap that is still open.
    scratch.write(
        "p.yaml",
        scratch
            .read("p.yaml")
            .replace("type: redact", "type: sanitize"),
    );
    process.wait_for_log("reloaded");
    scratch.append("app.log", &line);
    scratch.wait_for_output(2);
    assert!(!process.metrics().contains(&secret));
    assert_eq!(
        sink.wait().expect(1).says("after a reload").stdout,
        line.replace(&secret, "[REDACTED]")
    );
}

#[test]
fn a_quiet_tap_ends_with_its_reader_or_with_the_process() {
    let scratch = Scratch::tailing();
    let process = scratch.start();
    wait_for_socket(&scratch);
    let unread = scratch
        .spawn(&mut scratch.command("sh", &["-c", "\"$0\" tap p.yaml scrub | true", BINARY]));
    unread.wait().expect(0).says("tapping");
    let open = tap(&scratch, &["scrub"]);
    process.terminate().expect(0);
    open.wait().expect(0).says("has ended");
}

#[test]
fn a_process_that_refused_a_reload_can_still_be_reached() {
    let scratch = Scratch::tailing();
    let process = scratch.start();
    let good = scratch.read("p.yaml");
    wait_for_socket(&scratch);
    for fault in ["  bad: [\n", "admn: {}\n", "journal: {max_size: 5 gigs}\n"] {
        scratch.write("p.yaml", format!("{good}{fault}"));
        process.wait_for_metric("last_reload_successful", 0);
        scratch.run(&["health", "p.yaml"], "").expect(0);
        scratch
            .run(&["parked", "list", "p.yaml"], "")
            .expect(0)
            .says("nothing is parked");
        scratch.run(&["parked", "drop", "p.yaml"], "").expect(2);
    }
    for place in ["p.yaml", "data"] {
        assert!(
            scratch
                .run(&["status", place], "")
                .expect(0)
                .stdout
                .contains("the last reload failed")
        );
    }
    process.terminate().expect(0);
    scratch
        .run(&["status", "p.yaml"], "")
        .expect(2)
        .says("5 gigs");
}

#[test]
fn a_gap_leaves_its_time_for_alerts() {
    let scratch = Scratch::tailing();
    let began = jiff::Timestamp::now().as_second();
    scratch.write("app.log", "{\"audit\":true,}\n");
    let process = scratch.start();
    scratch.wait_for_output(1);
    assert!(
        process.metric("last_gap_timestamp_seconds{component='app',reason='malformed'}")
            >= Some(began as f64)
    );
}

#[test]
fn a_tap_that_is_not_read_holds_nothing_up_and_says_what_it_missed() {
    let scratch = Scratch::tailing();
    let _process = scratch.start();
    wait_for_socket(&scratch);
    let tap = tap(&scratch, &["scrub"]);
    tap.signal(Signal::STOP);
    scratch.append("app.log", events(0..200_000));
    scratch.wait_for_output(200_000);
    tap.signal(Signal::CONT);
    wait_until("each is shown or counted", || {
        let missed: usize = tap
            .stderr()
            .lines()
            .filter_map(|line| line.split(' ').next()?.parse::<usize>().ok())
            .sum();
        missed > 0 && missed + tap.stdout().lines().count() == 200_000
    });
}

#[test]
fn install_replaces_a_copy_that_is_running() {
    let scratch = Scratch::new();
    scratch.run(&["install", "bin/"], "").expect(0);
    let copy = scratch.path("bin/auditflow");
    let running = scratch.spawn(&mut scratch.command(copy.to_str().unwrap(), &["run"]));
    scratch.run(&["install", "bin"], "").expect(0);
    assert_eq!(copy.metadata().unwrap().permissions().mode() & 0o777, 0o755);
    assert!(std::fs::read(&copy).unwrap() == std::fs::read(BINARY).unwrap());
    running.finish().expect(0);
    scratch
        .run(&["install", "bin/auditflow/x"], "")
        .expect(1)
        .says("cannot install");
}
