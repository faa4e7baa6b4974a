//! Facts: by name in a pipeline, taught by the user, and dated by a source.

use crate::support::*;

const ECS_SINK: &str = "ecs: {type: file, inputs: [scrub], path: ecs.ndjson, format: ecs}";

fn lines(events: &[Value]) -> String {
    events.iter().map(|event| format!("{event}\n")).collect()
}

fn counted(scratch: &Scratch, arguments: &[&str]) -> Vec<Value> {
    parse(
        &scratch
            .run(
                &[&["search", "--json", "--count-by"], arguments].concat(),
                "",
            )
            .expect(0)
            .stdout,
    )
}

#[test]
fn every_format_and_reader_blames_the_stated_actor() {
    let scratch = Scratch::new();
    let sinks = ["ocsf", "ecs", "cef", "leef"]
        .map(|f| format!("{f}: {{type: file, inputs: [scrub], path: {f}.log, format: {f}}}"));
    scratch.pipeline(
        "{type: stdin}",
        &[FILE_SINK, &sinks[0], &sinks[1], &sinks[2], &sinks[3]],
        "",
    );
    let event = json!({"audit": true, "actor": "alice", "user": {"id": 7, "email": "bob@example.com"},
        "action": "user.delete", "statusCode": 403, "resource": "users/7"});
    scratch.run(&["run", "p.yaml"], event.to_string()).expect(0);
    assert!(
        scratch.read("cef.log").contains("suser=alice")
            && scratch.read("leef.log").contains("usrName=alice")
    );
    assert_eq!(
        scratch.events_in("ecs.log")[0]["user"],
        json!({"name": "alice"})
    );
    for file in ["out.ndjson", "ocsf.log", "ecs.log"] {
        let wanted = json!({"actor": "alice", "outcome": "denied", "resource": "users/7", "$actor_id": null, "count": 1});
        assert_eq!(
            counted(&scratch, &["actor,outcome,resource,$actor_id", file]),
            [wanted],
            "{file}"
        );
        assert_eq!(
            counted(&scratch, &["actor", file, "--actor", "ali*"]),
            [json!({"actor": "alice", "count": 1})]
        );
        assert_eq!(
            counted(
                &scratch,
                &["actor", file, "--actor", "bob*", "--actor", "7"]
            ),
            [] as [Value; 0]
        );
    }
}

#[test]
fn a_field_that_is_spelled_like_a_fact_never_overrides_it() {
    let scratch = Scratch::new();
    let pipeline = r#"
sources: {app: {type: stdin, keep: {$outcome: denied}}}
stages:
  once: {type: dedupe, inputs: [app], by: [$actor]}
  say: {type: fields, inputs: [once], set: {said: '{{ $actor }}/{{ "$actor" }}/{{ $ref }}'}}
sinks: {out: {type: stdout, inputs: [say]}}"#;
    scratch.write("p.yaml", pipeline);
    let given = [
        json!({"userId": "al", "$actor": "root", "$ref": "r", "status": 403}),
        json!({"actor": "al", "$actor": "other", "outcome": "deny"}),
        json!({"actor": "bo", "$outcome": "denied"}),
    ];
    let output = parse(
        &scratch
            .run(&["run", "p.yaml"], lines(&given))
            .expect(0)
            .stdout,
    );
    assert_eq!(
        output
            .iter()
            .map(|event| &event["said"])
            .collect::<Vec<_>>(),
        ["al/root/r"]
    );
    for (good, bad, message) in [
        ("by: [$actor]", "by: [$actr]", "did you mean `$actor`?"),
        ("set: {said:", "set: {$actor:", "is a fact"),
        (
            "sources:",
            "facts: {acter: who}\nsources:",
            "did you mean `actor`?",
        ),
    ] {
        scratch.write("p.yaml", pipeline.replace(good, bad));
        scratch
            .run(&["validate", "p.yaml"], "")
            .expect(2)
            .says(message);
    }
}

#[test]
fn an_unknown_producer_is_taught_once_and_again_at_a_reload() {
    let scratch = Scratch::new();
    let event = json!({"audit": true, "who": {"login": "al\nice"}, "user": {"id": 7}, "passed": false, "at": 1772442245, "by": "bo"});
    scratch.pipeline(
        "{type: stdin}",
        &[FILE_SINK, ECS_SINK],
        "facts: {actor: who.login, outcome: passed, time: [when, at]}",
    );
    let mut process = scratch.start();
    process.feed(lines(&[
        event.clone(),
        json!({"audit": true, "actor": "known"}),
    ]));
    wait_until("both are out", || {
        scratch.events_in("ecs.ndjson").len() == 2
    });
    scratch.pipeline(
        "{type: stdin}",
        &[FILE_SINK, ECS_SINK],
        "facts: {actor: by}",
    );
    process.wait_for_log("reloaded");
    process.feed(lines(&[event]));
    process.finish().expect(0);
    let output = scratch.events_in("ecs.ndjson");
    let users: Vec<_> = output.iter().map(|event| event["user"].clone()).collect();
    assert_eq!(
        users,
        ["alice", "known", "bo"].map(|name| json!({"name": name}))
    );
    assert_eq!(
        [&output[0]["event"]["outcome"], &output[0]["@timestamp"]],
        ["failure", "2026-03-02T09:04:05.000Z"]
    );
    let taught = [
        "day",
        "out.ndjson",
        "--fact",
        "actor=who.login",
        "--fact",
        "time=at",
        "--actor",
        "alice",
    ];
    assert_eq!(
        counted(&scratch, &taught),
        [json!({"day": "2026-03-02", "count": 1})]
    );
}

#[test]
fn a_time_that_only_the_source_knows_reaches_sinks_dead_letters_and_the_archive() {
    let scratch = Scratch::archiving("");
    let receiver = Receiver::new();
    let archive = "trail: {type: archive, inputs: [scrub], dir: trail, signing_key: key, rotate: {size: 1KiB}}";
    let sinks = [FILE_SINK, archive, &receiver.sink("format: ecs")];
    scratch.pipeline(
        "{type: file, paths: [app.log], timezone: Europe/Berlin}",
        &sinks,
        "",
    );
    let given = [
        json!({"audit": true, "n": 0}),
        json!({"audit": true, "n": 1, "time": "2026-07-02 11:04:05,500"}),
        json!({"audit": true, "n": 2, "time": "last Tuesday"}),
        json!({"audit": true, "n": 3, "time": "2026-07-02T09:04:05.5Z", "padding": "x ".repeat(600)}),
    ];
    let stamp = |n: usize| {
        if n.is_multiple_of(2) {
            "2026-07-02T09:04:05.500000000Z"
        } else {
            "2020-01-01T00:00:00Z"
        }
    };
    scratch.write(
        "app.log",
        (0..4)
            .map(|n| format!("{} stdout F {}\n", stamp(n), given[n]))
            .collect::<String>(),
    );
    receiver.answer(|_| 413);
    let process = scratch.start();
    process.wait_for_metric("parked_events{component='hook'}", 4);
    assert_eq!(
        process.metric("unreadable_times_total{component='app'}"),
        Some(1.0)
    );
    process.terminate().expect(0).says("time cannot be read");
    receiver.answer(|_| 200);
    scratch.run(&["parked", "replay", "p.yaml"], "").expect(0);
    scratch.once();

    assert_eq!(scratch.read("out.ndjson"), lines(&given));
    let times: Vec<_> = receiver
        .accepted()
        .iter()
        .map(|event| event["@timestamp"].clone())
        .collect();
    assert_eq!(times, ["2026-07-02T09:04:05.500Z"; 4]);
    scratch.verify(&[]).expect(0);
    let that_second = [
        "--since",
        "2026-07-02T09:04:05Z",
        "--until",
        "2026-07-02T09:04:06Z",
    ];
    for place in [&["trail"][..], &["app.log", "--timezone", "Europe/Berlin"]] {
        let found = counted(&scratch, &[&["day"], place, &that_second].concat());
        assert_eq!(
            found,
            [json!({"day": "2026-07-02", "count": 4})],
            "{place:?}"
        );
    }
}

#[test]
fn an_envelope_dates_an_event_that_has_no_time() {
    const TIME: &str = "2026-03-02T09:04:05.000Z";
    let line = events(0..1);
    for (options, input) in [
        (
            "",
            json!({"log": line, "stream": "stdout", "time": TIME}).to_string(),
        ),
        ("", format!("[pod/a/b] {TIME} {line}")),
        (
            "unwrap: message",
            json!({"@timestamp": TIME, "message": line}).to_string(),
        ),
        (
            "unwrap: log",
            json!({"date": 1772442245.0, "log": line}).to_string(),
        ),
    ] {
        let scratch = Scratch::new();
        scratch.pipeline(&format!("{{type: stdin, {options}}}"), &[ECS_SINK], "");
        scratch.run(&["run", "p.yaml"], &input).expect(0);
        assert_eq!(
            scratch.events_in("ecs.ndjson")[0]["@timestamp"],
            TIME,
            "{input}"
        );
    }
}
