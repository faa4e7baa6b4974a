use std::os::unix::fs::symlink;

use crate::support::*;

#[test]
fn a_bad_file_leaves_the_old_pipeline_running() {
    let scratch = Scratch::tailing();
    let good = scratch.read("p.yaml");
    let process = scratch.start();
    for (n, (bad, message)) in (0..).zip([
        (good.replace("path:", "pth:"), "did you mean `path`"),
        (
            good.replace(": data", ": other"),
            "`data_dir` cannot change",
        ),
    ]) {
        scratch.write("p.yaml", bad);
        process.signal(Signal::HUP);
        process.wait_for_log(message);
        assert_eq!(process.metric("last_reload_successful"), Some(0.0));
        scratch.append("app.log", events(n..n + 1));
        scratch.wait_for_output(n as usize + 1);
    }
    scratch.write("p.yaml", good);
    process.wait_for_metric("last_reload_successful", 1);
}

#[test]
fn a_config_map_swap_changes_sources_and_sinks_without_loss_or_repeat() {
    let scratch = Scratch::tailing();
    let first = scratch.read("p.yaml");
    let second = first.replace("[app.log]", "[app.log, more.log]")
        + "  new: {type: file, inputs: [scrub], path: new.ndjson}\n";
    scratch.write("..one/p.yaml", first);
    scratch.write("..two/p.yaml", second);
    scratch.remove("p.yaml");
    symlink("..one", scratch.path("..data")).unwrap();
    symlink("..data/p.yaml", scratch.path("p.yaml")).unwrap();
    scratch.write("app.log", events(0..2));
    scratch.write("more.log", events(2..3));
    let process = scratch.start();
    scratch.wait_for_output(2);
    symlink("..two", scratch.path("..data_tmp")).unwrap();
    scratch.rename("..data_tmp", "..data");
    scratch.wait_for_output(3);
    scratch.append("app.log", events(3..4));
    process.terminate().expect(0);
    scratch.assert_output(0..4);
    assert_eq!(scratch.read("new.ndjson"), events(2..4));
}

#[test]
fn a_stalled_sink_keeps_its_backlog_when_its_url_is_corrected() {
    let scratch = Scratch::new();
    let wrong = Receiver::new();
    let right = Receiver::new();
    wrong.answer(|_| 0);
    scratch.pipeline(FILE_SOURCE, &[&wrong.sink("timeout: 1h")], "");
    scratch.write("app.log", events(0..20));
    let process = scratch.start();
    wrong.wait_for_requests(1);
    scratch.pipeline(FILE_SOURCE, &[&right.sink("")], "");
    process.signal(Signal::HUP);
    right.wait_for_event(19);
    process.terminate().expect(0);
    assert_eq!(numbers(&right.accepted()), range(0..20));
}

#[test]
fn a_secret_file_is_read_again_and_the_reload_ends_the_wait() {
    let scratch = Scratch::new();
    let receiver = Receiver::new();
    receiver.answer(|request| {
        let status = if request.headers["x-key"] == "fresh" {
            200
        } else {
            401
        };
        Answer {
            status,
            headers: "Retry-After: 600\r\n".into(),
            ..Answer::default()
        }
    });
    scratch.pipeline(
        FILE_SOURCE,
        &[&receiver.sink("headers: {x-key: \"${file:key}\"}")],
        "",
    );
    scratch.write("key", "stale");
    scratch.write("app.log", events(0..3));
    let process = scratch.start();
    process.wait_for_log("check the credentials");
    scratch.write("key", "fresh");
    receiver.wait_for_event(2);
}

#[test]
fn a_renewed_client_certificate_is_read_again() {
    let scratch = Scratch::new();
    scratch.certificates(&["client"]);
    scratch.certificates(&["server", "renewed"]);
    let receiver = Receiver::with_mutual_tls(&scratch);
    scratch.pipeline(
        FILE_SOURCE,
        &[&receiver.sink("tls: {ca: ca.pem, cert: client.pem, key: client.key}")],
        "",
    );
    scratch.write("app.log", events(0..3));
    let process = scratch.start();
    process.wait_for_metric("sink_up{component='hook'}", 0);
    scratch.rename("renewed.pem", "client.pem");
    scratch.rename("renewed.key", "client.key");
    process.signal(Signal::HUP);
    receiver.wait_for_event(2);
    assert!(scratch.parked().is_empty());
}

#[test]
fn removing_a_sink_parks_its_backlog() {
    for running in [true, false] {
        let scratch = Scratch::new();
        let receiver = Receiver::new();
        receiver.answer(|_| 503);
        scratch.pipeline(FILE_SOURCE, &[&receiver.sink(""), FILE_SINK], "");
        scratch.write("app.log", events(0..700));
        let process = scratch.start();
        scratch.wait_for_output(700);
        let process = running.then_some(process);
        scratch.pipeline(FILE_SOURCE, &[FILE_SINK], "");
        let process = process.unwrap_or_else(|| scratch.start());
        process.wait_for_metric(
            "events_parked_total{component='hook',reason='sink_removed'}",
            700,
        );
        scratch
            .run(&["parked", "replay", "p.yaml"], "")
            .expect(1)
            .says("--to SINK");
        process.terminate().expect(0);
        assert_eq!(scratch.parked().len(), 700);
    }
}

#[test]
fn removing_the_sink_that_filled_the_journal_frees_the_others() {
    let scratch = Scratch::new();
    let receiver = Receiver::new();
    receiver.answer(|_| 401);
    scratch.pipeline(
        FILE_SOURCE,
        &[&receiver.sink(""), FILE_SINK],
        "journal: {max_size: 256KiB}",
    );
    scratch.write("app.log", events(0..10_000));
    let process = scratch.start();
    process.wait_for_log("the journal is full");
    scratch.pipeline(FILE_SOURCE, &[FILE_SINK], "journal: {max_size: 256KiB}");
    scratch.wait_for_output(10_000);
    process.terminate().expect(0);
}
