//! The `archive` sink and `keygen`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::support::*;

#[test]
fn keygen_makes_a_private_file_and_overwrites_nothing() {
    let scratch = Scratch::new();
    scratch.run(&["keygen", "keys/a"], "").expect(0);
    let key = scratch.read("keys/a");
    assert_eq!(
        scratch
            .path("keys/a")
            .metadata()
            .unwrap()
            .permissions()
            .mode()
            & 0o777,
        0o600
    );
    scratch
        .run(&["keygen", "keys/a"], "")
        .expect(1)
        .says("never overwritten");
    scratch.write("b.pub", "mine");
    scratch.run(&["keygen", "b"], "").expect(1);
    assert_eq!(
        (
            scratch.read("keys/a"),
            scratch.read("b.pub"),
            scratch.path("b").exists()
        ),
        (key, "mine".into(), false)
    );
}

#[test]
fn a_record_is_the_event_byte_for_byte_and_then_its_seal() {
    let scratch = Scratch::archiving("rotate: {every: 36500d}");
    scratch.archive(
        "{\"audit\":true, \"big\":18446744073709551617.0,\"hash\":\"x\"}\n{\"audit\":true,\"_seal\":{\"seq\":9}}\n",
    );
    let text = scratch.read("trail/default/00000000000000000001.ndjson");
    assert!(
        text.starts_with(
            "{\"audit\":true, \"big\":18446744073709551617.0,\"hash\":\"x\",\"_seal\":{\"seq\":1,\"id\":\""
        )
    );
    assert!(text.contains("\n{\"audit\":true,\"_seal_\":{\"seq\":9},\"_seal\":{\"seq\":2,"));
    assert!(
        scratch
            .run(&["verify", "trail"], "")
            .expect(0)
            .stdout
            .contains("consistency only")
    );
    let said = scratch.verify(&[]).expect(0).stdout;
    assert!(
        said.contains("newest anchor: 20")
            && !said.contains("not yet signed")
            && !said.contains("consistency")
    );
}

#[test]
fn channels_are_bounded_and_have_harmless_names() {
    let scratch = Scratch::archiving("channel: \"{{ c }}\", max_channels: 3");
    let lines = ["../x", "anchors", "", "fourth", "../x", "fifth"]
        .map(|c| format!("{}\n", json!({"audit": true, "c": c})));
    scratch.archive(lines.concat());
    scratch.archive(lines.concat());
    let channels = scratch.proof()["channels"].as_object().unwrap().clone();
    let counts: Vec<_> = channels
        .iter()
        .map(|(name, channel)| format!("{name} {}", channel["records"]))
        .collect();
    assert_eq!(
        counts,
        [
            "_._x~d6b96a97d147daaae49eb87a 4",
            "anchors~197129aec34bcd1814b9f325 2",
            "default 2",
            "overflow 4"
        ]
    );
}

#[test]
fn bad_options_name_the_fix() {
    let scratch = Scratch::archiving("");
    for (options, message) in [
        ("channel: anchors", "is not `anchors`"),
        ("format: ocsf", "remove `format`"),
        (
            "retention: {period: 30d, channels: {a: 31d}}",
            "may only be shorter",
        ),
        ("earlier_keys: [key]", "name the `.pub` file"),
        #[cfg(feature = "aws")]
        (
            "s3: {bucket: b, region: r, mode: compliance}",
            "`mode` and `retain` go together",
        ),
    ] {
        scratch.archive_with(options);
        scratch
            .run(&["validate", "p.yaml"], "")
            .expect(2)
            .says(message);
    }
    scratch.archive_with("");
    scratch.rename("key.pub", "key");
    scratch
        .run(&["validate", "p.yaml"], "")
        .expect(2)
        .says("auditflow keygen");
    assert!(!scratch.path("trail").exists());
}

#[test]
fn an_idle_sink_signs_and_closes_on_time() {
    let scratch = Scratch::archiving("anchor_interval: 50ms, rotate: {every: 300ms}");
    let process = scratch.start();
    let mut heartbeats = std::collections::BTreeSet::from([String::new()]);
    wait_until("heartbeats come with no events", || {
        heartbeats.insert(
            fs::read_to_string(scratch.path("trail/anchors/heartbeat")).unwrap_or_default(),
        );
        heartbeats.len() > 3
    });
    assert_eq!(scratch.anchors().len(), 1);
    scratch.append("app.log", events(0..2));
    wait_until("the segment is closed", || {
        scratch
            .path("trail/default/00000000000000000001.ndjson.zst")
            .exists()
    });
    process.wait_for_metric("archive_unsigned_events{component='trail'}", 0);
    assert_eq!(scratch.proof()["channels"]["default"]["unsigned"], 0);
}

#[test]
fn it_signs_at_shutdown_even_if_another_sink_is_stuck() {
    let scratch = Scratch::archiving("");
    let receiver = Receiver::new();
    receiver.answer(|_| 503);
    scratch.write(
        "p.yaml",
        format!(
            "{}  {}\nshutdown_timeout: 2s\n",
            scratch.read("p.yaml"),
            receiver.sink("")
        ),
    );
    scratch.append("app.log", events(0..3));
    scratch.start().terminate().expect(1);
    assert_eq!(
        scratch.proof()["channels"]["default"],
        json!({"records": 3, "purged": 0, "unsigned": 0, "unfinished_line": false})
    );
    assert_eq!(scratch.proof()["state"], "stopped");
}

#[test]
fn what_a_reload_removes_leaves_no_series_to_alert_on() {
    let scratch = Scratch::archiving("");
    let process = scratch.start();
    let has = |series: &str| process.metric(series).is_some();
    let series = [
        "archive_last_anchor_timestamp_seconds{component='trail'}",
        "lines_read_total{component='app'}",
    ];
    wait_until("they are there", || series.into_iter().all(has));
    scratch.pipeline(FILE_SOURCE, &[FILE_SINK], "");
    scratch.write(
        "p.yaml",
        scratch
            .read("p.yaml")
            .replace("app:", "other:")
            .replace("[app]", "[other]"),
    );
    wait_until("they are gone", || !series.into_iter().any(has));
}

#[test]
fn a_second_writer_waits() {
    let scratch = Scratch::archiving("");
    let second = Scratch::archiving("");
    let first = scratch.start();
    first.wait_for_metric("archive_unsigned_events{component='trail'}", 0);
    std::os::unix::fs::symlink(scratch.path("trail"), second.path("trail")).unwrap();
    second.start().wait_for_log("give each its own `dir`");
}

#[test]
fn a_key_can_be_changed_while_running_or_stopped() {
    let scratch = Scratch::archiving("");
    let rotate = |old: &str| {
        scratch.run(&["keygen", "next"], "").expect(0);
        scratch.rename("key.pub", old);
        scratch.rename("next.pub", "key.pub");
        scratch.rename("next", "key");
    };
    scratch.archive(events(0..2));
    rotate("first.pub");
    scratch.append("app.log", events(2..4));
    let process = scratch.start();
    process.wait_for_metric("events_delivered_total{component='trail'}", 2);
    rotate("second.pub");
    process.wait_for_log("reloaded");
    scratch.append("app.log", events(4..6));
    process.terminate().expect(0);
    assert_eq!(numbers(&scratch.records("default")), range(0..6));
    assert!(
        scratch
            .verify(&[])
            .expect(0)
            .stdout
            .contains("earlier keys")
    );
    assert!(
        !scratch
            .verify(&["--key", "first.pub", "--key", "second.pub"])
            .expect(0)
            .stdout
            .contains("earlier keys")
    );
    scratch
        .run(&["verify", "trail", "--key", "first.pub"], "")
        .expect(1);
    // The running process had both keys at hand, and the stopped one did not.
    scratch
        .run(&["verify", "trail", "--key", "second.pub"], "")
        .expect(0);
}

#[test]
fn retention_takes_old_segments_and_what_remains_verifies() {
    let options = |more: &str| {
        format!("channel: \"{{{{ c }}}}\", rotate: {{size: 1130B, every: 36500d}}, {more}")
    };
    let scratch = Scratch::archiving(&options(""));
    let lines = |c: &str| events(0..14).replace("true", &format!("true,\"c\":\"{c}\""));
    scratch.archive(lines("kept") + &lines("brief"));
    let purged = |more: &str| {
        scratch.archive_with(&options(more));
        scratch.once();
        ["kept", "brief"].map(|name| {
            scratch.proof()["channels"][name]["purged"]
                .as_u64()
                .unwrap()
        })
    };
    assert_eq!(purged("retention: {period: 1d}"), [0, 0]);
    assert_eq!(purged("retention: {period: 1ms, hold: true}"), [0, 0]);
    let oldest = scratch.segments("brief").remove(0);
    let bytes = fs::read(&scratch.segments("brief")[0]).unwrap();
    assert_eq!(
        purged("retention: {period: 1d, channels: {brief: 1ms}}"),
        [0, 10]
    );
    // A removal that was signed and not done is made up for.
    fs::write(oldest, bytes).unwrap();
    assert_eq!(purged("retention: {period: 1d}"), [0, 10]);
    assert_eq!(numbers(&scratch.records("brief")), range(10..14));

    // Even with every segment gone, the chain goes on from where it was.
    scratch.append(
        "app.log",
        events(14..15).replace("true", "true,\"c\":\"brief\""),
    );
    assert_eq!(purged("retention: {period: 1ms}")[0], 10);
    assert_eq!(
        (
            purged("retention: {period: 1ms}"),
            scratch.segments("brief").len()
        ),
        ([10, 15], 0)
    );
    scratch.archive(events(15..16).replace("true", "true,\"c\":\"brief\""));
    assert_eq!(scratch.records("brief")[0]["_seal"]["seq"], 16);
    scratch.verify(&[]).expect(0);
}

#[test]
fn after_200_kills_under_load_it_verifies_and_holds_each_event_once() {
    let scratch =
        Scratch::archiving("channel: \"c{{ c }}\", rotate: {size: 40KiB}, anchor_interval: 15ms");
    let mut rng = fastrand::Rng::with_seed(3);
    let mut written = 0;
    let size = || {
        files_under(&scratch.path("trail"))
            .iter()
            .filter_map(|file| Some(file.metadata().ok()?.len()))
            .sum::<u64>()
    };
    for _ in 0..200 {
        let more = written..written + rng.u64(1..400);
        written = more.end;
        scratch.append(
            "app.log",
            more.map(|n| format!("{}\n", json!({"audit": true, "c": n % 3, "n": n})))
                .collect::<String>(),
        );
        let before = size();
        let process = scratch.start_with(&["run", "p.yaml"]);
        wait_until("it writes", || size() != before);
        if rng.u8(..4) == 0 {
            process.signal(Signal::HUP);
        }
        // Only varies where the kill finds the process; nothing waits on it.
        std::thread::sleep(std::time::Duration::from_micros(rng.u64(..25_000)));
        drop(process);
        if rng.u8(..20) == 0 {
            scratch.verify(&[]).expect(0);
        }
    }
    scratch.once();
    let proof = scratch.proof();
    assert_eq!(proof["ignored"], json!([]));
    for c in 0..3 {
        assert!(
            numbers(&scratch.records(&format!("c{c}")))
                .into_iter()
                .eq((c..written).step_by(3))
        );
        assert_eq!(proof["channels"][format!("c{c}")]["unsigned"], 0);
    }
}

#[test]
fn a_torn_or_unacknowledged_write_is_completed_in_place() {
    let scratch = Scratch::archiving("rotate: {every: 36500d}");
    scratch.archive(events(0..2));
    // With the folder away, the next events reach the journal alone.
    scratch.rename("trail", "away");
    scratch.write("trail", "");
    scratch.write(
        "p.yaml",
        scratch.read("p.yaml").replace("dir: trail", "dir: trail/x") + "shutdown_timeout: 300ms\n",
    );
    scratch.append("app.log", events(2..5));
    scratch.run(&["run", "p.yaml", "--once"], "").expect(1);
    scratch.remove("trail");
    scratch.copy_folder(scratch.path("data"), "data-before");
    scratch.copy_folder(scratch.path("away"), "trail");
    scratch.archive_with("rotate: {every: 36500d}");
    scratch.once();
    let name = "trail/default/00000000000000000001.ndjson";
    let whole = scratch.read(name);
    for cut in [0, 1, 100, 250] {
        scratch.copy_folder(scratch.path("data-before"), "data");
        scratch.copy_folder(scratch.path("away"), "trail");
        fs::write(scratch.path(name), &whole[..whole.len() - cut]).unwrap();
        assert_eq!(
            scratch.proof()["channels"]["default"]["unfinished_line"],
            cut > 0
        );
        scratch.once();
        assert_eq!(
            (scratch.read(name), &scratch.proof()["ignored"]),
            (whole.clone(), &json!([]))
        );
    }
}

#[test]
#[cfg(feature = "aws")]
fn an_s3_outage_delays_only_the_copies() {
    let receiver = Receiver::new();
    receiver.answer(|_| 503);
    let s3 = format!(
        "s3: {{bucket: b, prefix: \"p q\", endpoint: \"{}\", mode: governance, retain: 1d}}",
        receiver.url
    );
    let scratch = Scratch::archiving(&s3);
    scratch.append("app.log", events(0..3));
    scratch
        .run(&["run", "p.yaml", "--once"], "")
        .expect(0)
        .says("will be copied to S3 by the next run");
    scratch.append("app.log", events(3..4));
    let process = scratch.start();
    process.wait_for_metric("events_delivered_total{component='trail'}", 1);
    process.wait_for_metric(
        "archive_copy_pending_anchors{component='trail'}",
        scratch.anchors().len() as u64,
    );
    assert_eq!(process.metric("sink_up{component='trail'}"), Some(1.0));
    receiver.answer(|_| 200);
    process.terminate().expect(0);
    scratch.once();
    let stored: Vec<_> = receiver
        .requests()
        .into_iter()
        .filter(|request| request.status == 200 && !request.path.contains("?retention"))
        .collect();
    let bodies: Vec<_> = scratch
        .anchors()
        .iter()
        .map(|path| fs::read_to_string(path).unwrap())
        .collect();
    assert_eq!(
        stored
            .iter()
            .map(|request| request.body.clone())
            .collect::<Vec<_>>(),
        bodies
    );
    let chain = scratch.proof()["chain"].as_str().unwrap().to_owned();
    assert_eq!(
        stored[0].path,
        format!("/b/p%20q/{chain}/anchors/000000000001-head.json")
    );
    assert_eq!(
        [
            &stored[0].headers["if-none-match"],
            &stored[0].headers["x-amz-object-lock-mode"]
        ],
        ["*", "GOVERNANCE"]
    );
}
