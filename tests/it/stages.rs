//! The stages that know audit logs, and the formats.

use crate::support::*;

/// What comes out of one stage.
fn through(stage: &str, input: &[Value]) -> Vec<Value> {
    let scratch = Scratch::new();
    let ends = "journal: {storage: memory}\nsources: {app: {type: stdin, keep: all}}\nsinks: {out: {type: stdout, inputs: [s]}}";
    scratch.write(
        "p.yaml",
        format!("{ends}\nstages: {{s: {{inputs: [app], {stage}}}}}"),
    );
    parse(
        &scratch
            .run(
                &["run", "p.yaml"],
                input
                    .iter()
                    .map(|event| format!("{event}\n"))
                    .collect::<String>(),
            )
            .expect(0)
            .stdout,
    )
}

/// One event of each known producer, and some that are awkward.
pub fn samples() -> Vec<Value> {
    vec![
        json!({"level": 30, "time": 1767323045000u64, "audit": true, "action": "auth.login", "outcome": "denied", "subject": {"type": "anonymous", "id": null, "label": null}, "workspaceId": null, "details": null}),
        json!({"level": 50, "time": 1767323045000u64, "audit": true, "msg": "failed to seed", "details": {"msg": "inner"}}),
        json!({"action": "app:create", "status": "skipped", "timestamp": "2026-01-02T03:04:05.123456789Z", "data": {"actor": "system", "app": "web"}}),
        json!({"ts": "2026-01-02T03:04:05Z", "user_email": "a@example.com", "api_token_name": "ci", "action": "app.delete", "status": "failed", "ip_address": "not an address"}),
        json!({"ts": "2026-01-02T03:04:05Z", "user_email": "a@example.com", "method": "GET", "path": "/", "status": 200, "client_ip": "2001:db8::1"}),
        json!({"action": "doc.update", "crud": "u", "actor": {"id": "1"}, "group": {"id": "g"}, "created": "2026-01-02T03:04:05Z"}),
        json!({"auditID": "a", "verb": "list", "user": {"username": "system:anonymous"}, "stageTimestamp": "2026-01-02T03:04:05Z"}),
    ]
}

fn leaves(value: &Value) -> Vec<&Value> {
    match value {
        Value::Object(members) => members.values().flat_map(leaves).collect(),
        _ => vec![value],
    }
}

#[test]
fn normalize_loses_nothing_guesses_nothing_and_is_done_after_once() {
    let normal = through("type: normalize", &samples());
    for (given, normal) in samples().iter().zip(&normal) {
        assert!(
            leaves(given)
                .iter()
                .all(|leaf| leaves(normal).contains(leaf)),
            "{normal}"
        );
    }
    let outcomes: Vec<_> = normal
        .iter()
        .map(|event| event["outcome"].as_str().unwrap_or("-"))
        .collect();
    assert_eq!(
        outcomes,
        ["denied", "-", "-", "failure", "success", "-", "-"]
    );
    assert_eq!(through("type: normalize", &normal), normal);
}

#[test]
fn normalize_takes_a_mapping() {
    let stage = "type: normalize, mapping: {time: at, action: what, outcome: how, subject.id: who.login}, outcomes: {blocked: denied}";
    let event = through(
        stage,
        &[json!({"at": 1767323045, "what": "a.b", "how": "blocked", "who": {"login": "al"}})],
    )
    .remove(0);
    assert_eq!(
        json!([
            event["time"],
            event["action"],
            event["outcome"],
            event["subject"]
        ]),
        json!(["2026-01-02T03:04:05Z", "a.b", "denied", {"id": "al"}])
    );
}

#[test]
fn a_contract_marks_or_diverts_and_never_drops() {
    let stage = "type: contract, schema: {properties: {n: {type: integer}}}";
    let out = through(
        stage,
        &[
            json!({"action": "a.b"}),
            json!({"action": "ab", "outcome": "meh", "n": "hunter2"}),
        ],
    );
    let reasons = [
        "`action` is not <resource>.<verb>",
        "`outcome` is not one of success, failure, denied",
        "`/n` fails the schema's `type`",
    ];
    assert_eq!(
        (&out[0], &out[1]["_invalid"]),
        (&json!({"action": "a.b"}), &json!(reasons))
    );
    let scratch = Scratch::tailing();
    let more = "  check: {type: contract, inputs: [scrub]}\nsinks:\n  bad: {type: stdout, inputs: [check.invalid]}\n";
    scratch.write(
        "p.yaml",
        scratch
            .read("p.yaml")
            .replace("[scrub]", "[check]")
            .replace("sinks:\n", more),
    );
    scratch.write(
        "app.log",
        events(0..1) + "{\"audit\":true,\"n\":1,\"action\":\"a.b\"}\n",
    );
    assert_eq!(numbers(&parse(&scratch.once().stdout)), [0]);
    scratch.assert_output([1]);
}

#[test]
fn fields_are_renamed_allowed_removed_set_and_defaulted() {
    let stage = r#"type: fields, rename: {old: a.new, x: y}, allow: [details.keep, details.deep.keep], remove: ["**.gone"],
        set: {a.n: 1, text.b: "<{{ gone }}>"}, default: {node: unknown, y: never, z: unknown}"#;
    let given = json!({"old": [1], "x": 1, "y": 2, "gone": "\"", "text": "t", "z": null, "details": {"keep": 1, "other": 2, "deep": {"keep": 3, "other": 4}}});
    let wanted = json!({"a": {"new": [1], "n": 1}, "x": 1, "y": 2, "text": "t", "text.b": "<\">", "z": "unknown", "node": "unknown", "details": {"keep": 1, "deep": {"keep": 3}}});
    assert_eq!(through(stage, &[given]), [wanted]);
}

#[test]
fn capture_cuts_on_a_character_and_warns_if_it_comes_before_redact() {
    let out = through(
        "type: capture, max_size: 5B",
        &[json!({"body": "ééé", "response": {"body": {"a": 1}}, "request_body": "short"})],
    );
    assert_eq!(
        out,
        [
            json!({"body": "éé", "response": {"body": "{\"a\":"}, "request_body": "short", "_truncated": ["body", "response.body"]})
        ]
    );
    let scratch = Scratch::tailing();
    scratch.write(
        "p.yaml",
        scratch.read("p.yaml").replace("sanitize", "capture"),
    );
    scratch
        .run(&["validate", "p.yaml"], "")
        .expect(0)
        .says("comes before `redact`");
}

fn at(seconds: impl IntoIterator<Item = u64>) -> Vec<Value> {
    seconds
        .into_iter()
        .zip(0..)
        .map(|(second, n)| json!({"n": n, "time": 1_767_323_045 + second, "who": "a", "ip": second / 2}))
        .collect()
}

#[test]
fn dedupe_goes_by_fields_within_a_window() {
    let input = [at([0, 5, 11, 12]), vec![json!({"n": 8}), json!({"n": 9})]].concat();
    assert_eq!(
        numbers(&through("type: dedupe, by: [who], window: 10s", &input)),
        [0, 2, 8, 9]
    );
    assert_eq!(through("type: dedupe", &input), input);
}

#[test]
fn threshold_counts_by_event_time() {
    let alerts = |more: &str, input: Vec<Value>| {
        through(
            &format!("type: threshold, by: [who], count: 9, window: 1m, {more}"),
            &input,
        )
    };
    let alert = alerts("", at(0..9)).remove(0);
    assert_eq!(
        (&alert["action"], &alert["time"]),
        (
            &json!("auditflow.alert"),
            &json!("2026-01-02T03:04:13.000Z")
        )
    );
    let ids = alert["details"]["ids"].clone();
    assert_eq!(
        (ids.as_array().unwrap().len(), &alert["details"]),
        (
            9,
            &json!({"rule": "s", "by": {"who": "a"}, "count": 9, "window": "1m", "ids": ids})
        )
    );
    for (more, input, wanted) in [
        ("", at((0..9).map(|n| n * 675)), 0),
        ("", at(0..60), 1),
        ("", at((0..9).chain(200..209)), 2),
        ("cooldown: 1h", at((0..9).chain(200..209)), 1),
        ("", at((0..9).rev()), 1),
        ("", at([0, 1, 2, 3, 2_000_000_000, 4, 5, 6, 7, 8]), 1),
        ("distinct: ip", at(0..16), 0),
        ("distinct: ip", at(0..17), 1),
    ] {
        assert_eq!(
            alerts(more, input.clone()).len(),
            wanted,
            "{more} {input:?}"
        );
    }
}

#[test]
fn windows_survive_a_reload_and_evictions_are_counted() {
    let scratch = Scratch::tailing();
    let yaml = scratch.read("p.yaml").replace(
        "type: sanitize",
        "type: threshold, by: [n], count: 3, window: 1h, max_keys: 4",
    );
    scratch.write("p.yaml", &yaml);
    scratch.write("app.log", events(0..1));
    let process = scratch.start();
    process.wait_for_metric("events_kept_total{component='app'}", 1);
    scratch.write("p.yaml", yaml.replace("count: 3", "count: 2"));
    process.wait_for_log("reloaded");
    scratch.append("app.log", events(0..9));
    scratch.wait_for_output(1);
    process.wait_for_metric("evictions_total{component='clean'}", 6);
}

#[test]
fn outside_hours_follows_daylight_saving_and_night_shifts() {
    let outside = |hours: &str, times: &[&str]| {
        let input: Vec<_> = times
            .iter()
            .zip(0..)
            .map(|(time, n)| json!({"n": n, "time": time}))
            .collect();
        numbers(&through(
            &format!(
                "type: filter, keep: {{time: {{outside_hours: {{{hours}, timezone: Europe/Berlin}}}}}}"
            ),
            &input,
        ))
    };
    let around_the_change = [
        "2026-03-27T07:30:00Z",
        "2026-03-29T10:00:00Z",
        "2026-03-30T07:30:00Z",
        "2026-03-30T15:00:00Z",
    ];
    assert_eq!(outside("hours: 9:00-17:00", &around_the_change), [0, 1, 3]);
    assert_eq!(
        outside(
            "days: [fri], hours: 22:00-06:00",
            &["2026-03-27T02:00:00Z", "2026-03-28T02:00:00Z"]
        ),
        [0]
    );
}

pub fn formatted(format: &str, input: &[Value]) -> String {
    let scratch = Scratch::new();
    scratch.pipeline(
        "{type: stdin, keep: all}",
        &[&format!(
            "out: {{type: stdout, inputs: [scrub], format: {format}}}"
        )],
        "",
    );
    scratch
        .run(&["run", "p.yaml"], json!(input).to_string())
        .expect(0)
        .stdout
}

#[test]
fn ocsf_and_ecs_map_the_facts_and_keep_the_event() {
    let ocsf = parse(&formatted("ocsf", &samples()));
    assert_eq!(
        ocsf.iter()
            .map(|event| event["type_uid"].as_u64().unwrap())
            .collect::<Vec<_>>(),
        [300201, 600300, 600301, 600304, 600302, 600303, 600302]
    );
    assert_eq!(
        ocsf.iter()
            .map(|event| event["unmapped"].clone())
            .collect::<Vec<_>>(),
        samples()
    );
    let ecs = parse(&formatted("ecs", &samples()));
    assert_eq!(
        json!([
            ecs[0]["@timestamp"],
            ecs[0]["event"]["outcome"],
            ecs[0]["event"]["type"]
        ]),
        json!(["2026-01-02T03:04:05.000Z", "failure", ["start"]])
    );
    assert_eq!(
        (ecs[3].get("source"), &ecs[4]["source"]["ip"]),
        (None, &json!("2001:db8::1"))
    );
}
