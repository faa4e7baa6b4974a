//! The driver, through the webhook and syslog sinks.

use std::io::{BufRead, BufReader, Read};
use std::net::TcpListener;
use std::time::Duration;

use crate::support::*;

/// `count` events in `app.log`, on their way to a webhook.
fn setup(options: &str, count: u64) -> (Scratch, Receiver) {
    let scratch = Scratch::new();
    let receiver = Receiver::new();
    scratch.pipeline(FILE_SOURCE, &[&receiver.sink(options)], "");
    scratch.write("app.log", events(0..count));
    (scratch, receiver)
}

#[test]
fn a_webhook_sends_one_event_or_a_batch() {
    for (options, content_type, first_body) in [
        (
            "headers: {x-team: audit}",
            "application/json",
            r#"{"audit":true,"n":0}"#.to_owned(),
        ),
        (
            "batch: {max_events: 2}, gzip: true",
            "application/x-ndjson",
            events(0..2),
        ),
        (
            "batch: {format: array, max_size: 50B}",
            "application/json",
            r#"[{"audit":true,"n":0},{"audit":true,"n":1}]"#.into(),
        ),
    ] {
        let (scratch, receiver) = setup(options, 5);
        scratch.once();
        let first = &receiver.requests()[0];
        assert_eq!(
            (&*first.path, &*first.headers["content-type"], &first.body),
            ("/in", content_type, &first_body)
        );
        assert_eq!(numbers(&receiver.accepted()), range(0..5));
    }
}

#[test]
fn set_up_faults_and_outages_park_nothing_and_keep_the_order() {
    for status in [0, 301, 401, 403, 404, 429, 500, 503] {
        let (scratch, receiver) = setup("batch: {max_events: 4}, timeout: 300ms", 10);
        receiver.answer(move |_| Answer {
            status,
            headers: "Location: /elsewhere\r\n".into(),
            ..Answer::default()
        });
        let process = scratch.start();
        receiver.wait_for_requests(2);
        process.wait_for_metric("sink_up{component='hook'}", 0);
        assert_eq!(
            process.metric("sink_pending_events{component='hook'}"),
            Some(10.0)
        );
        assert_eq!(
            process.metric("events_delivered_total{component='hook'}"),
            Some(0.0)
        );
        assert!(process.metric("sink_oldest_pending_seconds{component='hook'}") > Some(0.0));
        receiver.answer(|_| 200);
        process.wait_for_metric("sink_pending_events{component='hook'}", 0);
        assert_eq!(process.metric("sink_up{component='hook'}"), Some(1.0));
        assert_eq!(
            (numbers(&receiver.accepted()), scratch.parked()),
            (range(0..10), vec![]),
            "{status}"
        );
        assert!(
            receiver
                .requests()
                .iter()
                .all(|request| request.path == "/in")
        );
    }
}

#[test]
fn retry_after_is_heeded_and_the_id_stays_the_same() {
    let (scratch, receiver) = setup("", 2);
    let mut statuses = [429].into_iter();
    receiver.answer(move |_| Answer {
        status: statuses.next().unwrap_or(200),
        headers: "Retry-After: 2\r\n".into(),
        ..Answer::default()
    });
    scratch.once();
    let requests = receiver.requests();
    assert!(requests[1].at - requests[0].at >= Duration::from_secs(2));
    assert_eq!(
        requests[0].headers["webhook-id"],
        requests[1].headers["webhook-id"]
    );
}

#[test]
fn a_413_splits_the_batch_and_parks_what_is_still_too_large() {
    let (scratch, receiver) = setup("batch: {}", 40);
    receiver.answer(|request| {
        if request.events().len() > 5 || request.holds(17) {
            413
        } else {
            200
        }
    });
    scratch.once();
    assert_eq!(
        numbers(&receiver.accepted()),
        (0..40).filter(|n| *n != 17).collect::<Vec<_>>()
    );
    assert_eq!(scratch.parked_numbers(), [17]);
}

#[test]
fn bad_events_are_parked_with_the_reason_and_the_rest_arrive() {
    for (status, bad) in [
        (400, vec![7]),
        (400, vec![0, 1, 29]),
        (400, range(5..20)),
        (500, vec![7]),
    ] {
        let (scratch, receiver) = setup("batch: {}", 30);
        let refused = bad.clone();
        receiver.answer(move |request| {
            let status = if refused.iter().any(|n| request.holds(*n)) {
                status
            } else {
                200
            };
            Answer {
                status,
                body: "no such\nfield".into(),
                ..Answer::default()
            }
        });
        scratch.once();
        assert_eq!(
            numbers(&receiver.accepted()),
            (0..30).filter(|n| !bad.contains(n)).collect::<Vec<_>>()
        );
        assert_eq!(scratch.parked_numbers(), bad);
        assert_eq!(
            scratch.parked()[0]["reason"],
            format!("HTTP {status}: no such field")
        );
    }
}

#[test]
fn a_receiver_that_refuses_everything_is_down_and_the_trail_is_not_parked() {
    let (scratch, receiver) = setup("batch: {}", 20);
    receiver.answer(|_| 400);
    let process = scratch.start();
    receiver.wait_for_requests(24);
    assert_eq!(
        (
            process.metric("sink_up{component='hook'}"),
            scratch.parked()
        ),
        (Some(0.0), vec![])
    );
    receiver.answer(|_| 200);
    process.terminate().expect(0);
    assert_eq!((receiver.accepted().len(), scratch.parked()), (20, vec![]));
}

#[test]
fn a_lone_event_is_parked_after_three_refusals() {
    let (scratch, receiver) = setup("", 1);
    receiver.answer(|_| 400);
    scratch.once();
    assert_eq!(
        (receiver.requests().len(), scratch.parked_numbers()),
        (3, vec![0])
    );
}

#[test]
fn concurrent_requests_deliver_each_event_once() {
    let (scratch, receiver) = setup("concurrency: 8", 200);
    let mut count = 0;
    receiver.answer(move |_| {
        count += 1;
        if count % 90 == 0 { 503 } else { 200 }
    });
    scratch.once();
    let mut accepted = numbers(&receiver.accepted());
    accepted.sort();
    assert_eq!(accepted, range(0..200));
}

#[test]
fn dead_letters_are_replayed_or_dropped_whether_we_run_or_not() {
    for running in [false, true] {
        let (scratch, receiver) = setup("", 2);
        scratch.pipeline(FILE_SOURCE, &[&receiver.sink(""), FILE_SINK], "");
        receiver.answer(|_| 413);
        scratch.once();
        let listed = scratch
            .run(&["parked", "list", "p.yaml"], "")
            .expect(0)
            .stdout;
        assert!(listed.lines().count() == 2 && listed.contains("HTTP 413"));
        let change = |arguments: &[&str]| {
            let process = running.then(|| scratch.start());
            scratch
                .run(
                    &[&["parked", arguments[0], "p.yaml"], &arguments[1..]].concat(),
                    "",
                )
                .expect(0);
            process.map_or_else(|| scratch.once(), |process| process.terminate().expect(0));
        };
        scratch
            .run(&["parked", "replay", "p.yaml", "--to", "otu"], "")
            .expect(2)
            .says("did you mean `out`");
        receiver.answer(|request| if request.holds(1) { 413 } else { 200 });
        change(&["replay"]);
        assert_eq!(
            (numbers(&receiver.accepted()), scratch.parked_numbers()),
            (vec![0], vec![1])
        );
        assert_eq!(
            receiver.requests()[0].headers["webhook-id"],
            receiver.requests()[2].headers["webhook-id"]
        );
        change(&["replay", "--to", "out"]);
        scratch.assert_output([0, 1, 1]);
        scratch.append("app.log", events(1..2));
        scratch.once();
        change(&["drop"]);
        let gap = gaps(&scratch.output()).remove(0);
        assert_eq!(
            (&gap["reason"], &gap["events"], scratch.parked()),
            (&json!("parked_dropped"), &json!(1), vec![])
        );
    }
}

#[test]
fn the_event_at_the_head_is_skipped_by_hand_whether_we_run_or_not() {
    // One receiver refuses the event as if it were down, and the other never answers.
    for (status, running) in [(503, true), (0, true), (503, false)] {
        let (scratch, receiver) = setup("", 3);
        receiver.answer(move |request| if request.holds(1) { status } else { 200 });
        let process = scratch.start();
        receiver.wait_for_requests(2);
        process.wait_for_metric("sink_pending_events{component='hook'}", 2);
        let process = running.then_some(process);
        let skip = |sink| scratch.run(&["parked", "skip", "p.yaml", sink], "");
        skip("hok").expect(2).says("did you mean `hook`");
        skip("hook").expect(0).says("parked event");
        match &process {
            Some(process) => process.wait_for_metric("sink_pending_events{component='hook'}", 0),
            None => drop(scratch.once()),
        }
        skip("hook").expect(1).says("no event waiting");
        assert_eq!(
            (numbers(&receiver.accepted()), scratch.parked_numbers()),
            (vec![0, 2], vec![1])
        );
        assert_eq!(scratch.parked()[0]["reason"], "skipped by hand");
    }
}

#[test]
fn a_sink_that_falls_behind_says_what_to_set() {
    let (scratch, receiver) = setup("", 2000);
    receiver.answer(|_| {
        std::thread::sleep(Duration::from_millis(50));
        200
    });
    let process = scratch.start();
    process.wait_for_log("falling behind");
    assert!(process.stderr().contains("set `batch`"));
}

#[test]
fn a_batch_keeps_its_events_and_its_id_while_more_arrive() {
    let (scratch, receiver) = setup("batch: {}", 3);
    receiver.answer(|_| 504);
    let process = scratch.start();
    receiver.wait_for_requests(1);
    scratch.append("app.log", events(3..5));
    process.wait_for_metric("sink_pending_events{component='hook'}", 5);
    receiver.answer(|_| 200);
    receiver.wait_for_event(4);
    let mut batches: Vec<_> = receiver
        .requests()
        .into_iter()
        .map(|request| (request.headers["webhook-id"].clone(), request.body))
        .collect();
    batches.dedup();
    let bodies: Vec<_> = batches.into_iter().map(|(_, body)| body).collect();
    assert_eq!(bodies, [events(0..3), events(3..5)]);
}

#[test]
fn a_dead_sink_holds_up_no_other_and_its_backlog_outlasts_a_shutdown() {
    let (scratch, receiver) = setup("", 500);
    scratch.pipeline(
        FILE_SOURCE,
        &[&receiver.sink("batch: {}"), FILE_SINK],
        "shutdown_timeout: 1s",
    );
    receiver.answer(|_| 0);
    let process = scratch.start();
    scratch.wait_for_output(500);
    scratch.append("app.log", events(500..600));
    process
        .terminate()
        .expect(1)
        .says("hook: 600 events not delivered");
    scratch
        .run(&["run", "p.yaml", "--once"], "")
        .expect(1)
        .says("600 events");
    receiver.answer(|_| 200);
    scratch.once();
    scratch.assert_output(0..600);
    assert_eq!(numbers(&receiver.accepted()), range(0..600));
}

#[test]
fn a_slow_sink_gets_longer_than_the_timeout_while_it_makes_progress() {
    let (scratch, receiver) = setup("", 30);
    scratch.pipeline(FILE_SOURCE, &[&receiver.sink("")], "shutdown_timeout: 2s");
    receiver.answer(|_| {
        std::thread::sleep(Duration::from_millis(100));
        200
    });
    scratch.once();
    assert_eq!(receiver.accepted().len(), 30);
}

#[test]
fn an_app_on_our_pipe_may_go_on_logging_after_sigterm() {
    let scratch = Scratch::new();
    scratch.pipeline("{type: stdin}", &[FILE_SINK], "");
    let mut process = scratch.start();
    process.feed(events(0..1));
    process.signal(Signal::TERM);
    for n in 1..20 {
        scratch.wait_for_output(n as usize);
        process.feed(events(n..n + 1));
    }
    process.wait().expect(0);
    scratch.assert_output(0..20);
}

fn syslog(options: &str) -> (Scratch, TcpListener) {
    let scratch = Scratch::new();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    scratch.pipeline(
        FILE_SOURCE,
        &[&format!(
            "siem: {{type: syslog, inputs: [scrub], address: \"tcp://{address}\", {options}}}"
        )],
        "",
    );
    (scratch, listener)
}

#[test]
fn syslog_messages_follow_rfc_5424_with_octet_counts() {
    let (scratch, listener) = syslog("");
    let event = r#"{"audit":true,"time":"2026-01-02T04:04:05.123456789+01:00","m":"é\n<1>"}"#;
    scratch.write("app.log", event);
    let process = scratch.start_with(&["run", "p.yaml", "--once"]);
    let mut text = String::new();
    listener
        .accept()
        .unwrap()
        .0
        .read_to_string(&mut text)
        .unwrap();
    process.finish().expect(0);
    let (length, message) = text.split_once(' ').unwrap();
    let parts: Vec<_> = message.splitn(8, ' ').collect();
    assert_eq!(length.parse(), Ok(message.len()));
    assert_eq!(
        [parts[0], parts[1], parts[3], parts[7]],
        ["<110>1", "2026-01-02T03:04:05.123456Z", "auditflow", event]
    );
}

#[test]
fn syslog_notices_a_close_and_resends_only_what_is_in_doubt() {
    let (scratch, listener) = syslog("framing: newline");
    let accept = || listener.accept().unwrap().0;
    let first_line = |stream| BufReader::new(stream).lines().next().unwrap().unwrap();
    scratch.write("app.log", events(0..1));
    let process = scratch.start();
    assert!(first_line(accept()).ends_with("\"n\":0}"));
    scratch.append("app.log", events(1..2));
    // Closing with the message unread resets the connection, as a crash would.
    let unread = accept();
    process.wait_for_metric("events_delivered_total{component='siem'}", 2);
    drop(unread);
    assert!(first_line(accept()).ends_with("\"n\":1}"));
    process.terminate().expect(0);
}

#[test]
fn debug_logs_tell_each_decision_and_nothing_of_an_event() {
    let (scratch, receiver) = (Scratch::new(), Receiver::new());
    receiver.answer(|request| {
        if request.body.contains("poison") {
            400
        } else {
            200
        }
    });
    scratch.pipeline(FILE_SOURCE, &[&receiver.sink("batch: {}")], "");
    scratch.write(
        "app.log",
        "{\"audit\":true,\"actor\":\"poison\"}\n".to_owned() + &events(0..4),
    );
    let run = || {
        scratch
            .run(&["run", "p.yaml", "--once", "--log-level", "debug"], "")
            .stderr
    };
    let mut log = run();
    scratch.rename("app.log", "app.log.1");
    log += &run();
    for decision in [
        "opening",
        "splitting a batch of 5",
        "later ones",
        "parked event",
        "resuming",
        "was renamed to",
    ] {
        assert!(log.contains(decision), "{decision}\n{log}");
    }
    assert!(!log.contains("poison"), "{log}");
}
