//! The built-in pipeline: what counts as an event, and what sanitizing does to one.

use crate::support::*;

const LOGIN: &str = r#"{"audit":true,"action":"auth.login","msg":"café 🚀"}"#;
const STAMP: &str = "2026-03-04T05:06:07.123456789Z";

fn built_in(input: impl AsRef<[u8]>) -> Ended {
    Scratch::new().run(&["run"], input).expect(0)
}

fn one(event: Value) -> Value {
    let mut event = event;
    event["audit"] = true.into();
    parse(&built_in(event.to_string()).stdout).remove(0)
}

#[test]
fn only_a_mark_in_its_place_is_kept() {
    let kept = [
        r#"{ "a": 1, "audit" : true }"#,
        r#"{"\u0061udit":true}"#,
        r#"{"audit":"true"}"#,
    ];
    let skipped = [
        r#"{"audit":false}"#,
        r#"{"q":{"audit":true}}"#,
        r#"{"audit":true,"audit":0}"#,
        "audit",
    ];
    let forged = [
        json!({ "msg": LOGIN }).to_string(),
        format!("login failed for {LOGIN}"),
        format!("api-1 | {LOGIN}"),
    ];
    let ended = built_in([kept.join("\n"), skipped.join("\n"), forged.join("\n")].join("\n"));
    assert_eq!(ended.stdout, kept.join("\n") + "\n");
    ended.says("framing:");
}

#[test]
fn an_untouched_event_leaves_byte_for_byte() {
    let lines = [
        r#"{"z":1,"audit":true,"id":18446744073709551617,"amt":10.50,"e":1E-7,"s":"\ud83d\ude80 a\/b"}"#.to_owned(),
        format!(r#"{{"audit":true,"d":{}{}}}"#, "[".repeat(127), "]".repeat(127)),
        format!(r#"{{"audit":true,"body":"{}"}}"#, "lorem ipsum ".repeat(170_000)),
    ];
    let input = lines.join("\n") + "\n";
    assert!(built_in(&input).stdout == input);
}

#[test]
fn bad_bytes_and_duplicate_keys_do_not_cost_the_event() {
    let ended = built_in(b"{\"audit\":false,\"m\":\"caf\xe9 \xe2\x82 \\ud83d\",\"audit\":true}");
    assert_eq!(
        ended.stdout,
        "{\"m\":\"caf\u{fffd} \u{fffd}\u{fffd} \u{fffd}\",\"audit\":true}\n"
    );
}

#[test]
fn every_way_of_saving_a_log_reads_the_same_from_a_pipe_and_a_file() {
    let two = format!("{LOGIN}\r\n\r\nstarting\r\n{LOGIN}");
    let login: Value = serde_json::from_str(LOGIN).unwrap();
    let docker =
        |text: &str| json!({"log": text, "stream": "stdout", "time": STAMP}).to_string() + "\n";
    let cri =
        |tags: &str, bytes: &[u8]| [format!("{STAMP} {tags} ").as_bytes(), bytes, b"\n"].concat();
    let (head, tail) = LOGIN.as_bytes().split_at(LOGIN.len() - 4);
    let forms: Vec<Vec<u8>> = vec![
        two.clone().into(),
        format!("\u{feff}{LOGIN}\n\u{feff}{LOGIN}\n").into(),
        utf16(&format!("\u{feff}{two}"), false),
        utf16(&format!("\u{feff}{two}"), true),
        utf16(&two, false),
        [
            gzip(format!("{LOGIN}\n").as_bytes()),
            gzip(LOGIN.as_bytes()),
        ]
        .concat(),
        gzip(&utf16(&format!("\u{feff}{two}"), false)),
        format!("{0}{LOGIN}\n{0}{LOGIN}\n", "\0".repeat(300_000)).into(),
        format!("{login:#}\n{login:#}").into(),
        format!("{:#}", json!([login, login])).into(),
        json!([login, login]).to_string().into(),
        [
            cri("stdout P", head),
            cri("stderr F", LOGIN.as_bytes()),
            cri("stdout F", tail),
        ]
        .concat(),
        [
            docker(&LOGIN[..20]),
            docker(&format!("{}\n", &LOGIN[20..])),
            docker(&format!("{LOGIN}\n")),
        ]
        .concat()
        .into(),
        format!("[pod/a/app] {STAMP} {LOGIN}\n[pod/b/app] {STAMP} {LOGIN}\n").into(),
        format!("{STAMP} starting\n{STAMP} {LOGIN}\n{STAMP} {LOGIN}\n").into(),
        format!("Attaching to api-1\n\x1b[36mapi-1  | \x1b[0m{LOGIN}\ndb_1   | {LOGIN}\n").into(),
    ];
    for (index, form) in forms.iter().enumerate() {
        assert_eq!(
            parse(&built_in(form).stdout),
            [login.clone(), login.clone()],
            "form {index}"
        );
        let scratch = Scratch::tailing();
        scratch.write("app.log", form);
        scratch.once();
        scratch.once();
        assert_eq!(
            scratch.output(),
            [login.clone(), login.clone()],
            "form {index}"
        );
    }
}

#[test]
fn framing_pins_the_wrapper_and_unwrap_opens_an_envelope() {
    let scratch = Scratch::new();
    let kept = |options: &str, input: String| {
        scratch.pipeline(
            &format!("{{type: stdin, {options}}}"),
            &["out: {type: stdout, inputs: [scrub]}"],
            "",
        );
        scratch
            .run(&["run", "p.yaml"], input)
            .expect(0)
            .stdout
            .matches(LOGIN)
            .count()
    };
    assert_eq!(kept("framing: ndjson", format!("api | {LOGIN}\n")), 0);
    assert_eq!(
        kept(
            "framing: cri",
            format!("banner\n{STAMP} stdout F {LOGIN}\n")
        ),
        1
    );
    let envelopes = [
        json!({"log": "x"}),
        json!({"log": format!("{LOGIN}\n{LOGIN}\n")}),
        json!({"log": format!("user {LOGIN}")}),
    ];
    assert_eq!(
        kept(
            "unwrap: log",
            envelopes.map(|envelope| format!("{envelope}\n")).concat()
        ),
        2
    );
}

#[test]
fn an_unreadable_event_becomes_a_gap_and_its_content_goes_nowhere() {
    let scratch = Scratch::new();
    let secret = fake_secret();
    scratch.pipeline(
        "{type: file, paths: [app.log], max_event_size: 2KiB}",
        &[FILE_SINK],
        "",
    );
    let torn = format!("{{\"audit\":true,\"x\":\"{secret}\n");
    let large = format!("{{\"x\":\"{}\",\"audit\":true}}\n", secret.repeat(40_000));
    let deep = format!(
        "{{\"audit\":true,\"x\":{}\"{secret}\"{}}}\n",
        "[".repeat(128),
        "]".repeat(128)
    );
    scratch.write(
        "app.log",
        [
            torn.clone(),
            events(0..1),
            large.clone(),
            deep,
            events(1..2),
        ]
        .concat(),
    );
    scratch.once();
    let gaps = gaps(&scratch.output());
    assert_eq!(
        gaps.iter()
            .map(|gap| gap["reason"].as_str().unwrap())
            .collect::<Vec<_>>(),
        ["torn", "too_large", "too_deep"]
    );
    assert_eq!(
        (&gaps[1]["offset"], &gaps[1]["bytes"]),
        (
            &json!(torn.len() + events(0..1).len()),
            &json!(large.len() - 1)
        )
    );
    assert_eq!(numbers(&scratch.output()), [0, 1]);
    scratch.remove("app.log");
    assert!(!files_under(&scratch.path("data")).is_empty());
    for file in files_under(&scratch.path("")) {
        assert!(
            !String::from_utf8_lossy(&std::fs::read(&file).unwrap()).contains(&secret),
            "{file:?}"
        );
    }
    let ended = built_in(torn + LOGIN).says(r#""action":"auditflow.gap""#);
    assert_eq!(ended.stdout.trim(), LOGIN);
}

#[test]
fn cut_gzip_gives_what_it_has_and_a_gap() {
    let scratch = Scratch::tailing();
    let whole = gzip(events(0..20_000).as_bytes());
    built_in(&whole[..whole.len() / 2]).says("bad_gzip");
    scratch.write("app.log.1.gz", &whole[..whole.len() / 2]);
    scratch.once();
    assert!(numbers(&scratch.output()).len() > 5000);
    assert!(
        gaps(&scratch.output())
            .iter()
            .any(|gap| gap["reason"] == "bad_gzip")
    );
}

#[test]
fn keeping_nothing_is_explained() {
    built_in("{\"msg\":\"hello\"}\n").says("none of 1 line matched `keep`");
}

#[test]
fn the_built_in_pipeline_leaves_no_files_and_stops_quietly_when_its_reader_does() {
    let scratch = Scratch::new();
    let script = format!("yes '{LOGIN}' | {{ '{BINARY}' run; echo status $? >&2; }} | head -n 1");
    let ended = scratch
        .spawn(&mut scratch.command("sh", &["-c", &script]))
        .finish();
    assert_eq!(
        (ended.stdout.trim(), ended.stderr.trim()),
        (LOGIN, "status 0")
    );
    assert_eq!(std::fs::read_dir(scratch.path("")).unwrap().count(), 1);
}

#[test]
fn actors_lose_everything_that_hides() {
    let long = "\u{200b}".repeat(50) + &"é".repeat(300);
    for (given, wanted) in [
        ("al\0i\tc\ne\x7f\u{85}\u{9b}", "alice"),
        ("\u{202e}a\u{2028}b\u{2066}", "ab"),
        ("\u{feff}a\u{200d}d\u{2060}m\u{ad}i\u{e0041}n", "admin"),
        ("al\x1bice\x1b[0m", "alice"),
        (" \u{200b}\u{a0}", "unknown"),
        ("", "unknown"),
        (&long, &"é".repeat(256)),
    ] {
        let event = one(json!({"subject": {"label": given, "id": null}}));
        assert_eq!(
            event,
            json!({"audit": true, "subject": {"label": wanted, "id": null}, "_sanitized": ["subject.label"]})
        );
    }
}

#[test]
fn other_text_loses_only_what_is_dishonest() {
    let honest = "a\r\n\tb 👩\u{200d}💻 می\u{200c}خواهم 🏴\u{e0067}\u{e0062}\u{e0073}\u{e0063}\u{e0074}\u{e007f}";
    assert_eq!(
        one(json!({ "msg": honest })),
        json!({"audit": true, "msg": honest})
    );
    let event = one(
        json!({"m": ["\x1b[31mred\x1b[0m \x1b]0;title\x07\u{202e}exe\0\r\u{e0041} \x1b]open"], "_sanitized": ["x"]}),
    );
    assert_eq!(
        (&event["m"][0], &event["_sanitized"]),
        (&json!("red exe ]open"), &json!(["m[0]"]))
    );
    assert_eq!(event["_sanitized_"], json!(["x"]));
    let event = one(json!({"actor": "alice", "act\u{200b}or": "root"}));
    assert_eq!(
        (&event["actor"], &event["actor_2"]),
        (&json!("alice"), &json!("root"))
    );
}

#[test]
fn the_convox_preset_and_a_list_of_ones_own() {
    let scratch = Scratch::new();
    let stage = "{type: sanitize, inputs: [app], preset: convox, actors: [who], mark: false}";
    scratch.write(
        "p.yaml",
        format!(
            "sources: {{app: {{type: stdin}}}}\nstages: {{s: {stage}}}\nsinks: {{out: {{type: stdout, inputs: [s]}}}}"
        ),
    );
    let event = |who: &str| json!({"audit": true, "who": who, "actor": "a\nb"});
    let ended = scratch.run(
        &["run", "p.yaml"],
        event(" a\u{2060}\u{200b}\x1b[1m\u{61c} ").to_string(),
    );
    assert_eq!(parse(&ended.stdout), [event(" a\u{2060}[1m\u{61c} ")]);
}

#[test]
fn the_quickstart_shows_redacted_events_every_time() {
    let scratch = Scratch::new();
    let mut command = scratch.command(BINARY, &["run", "pipelines/quickstart.yaml", "--once"]);
    let mut run = || {
        scratch
            .spawn(command.current_dir(env!("CARGO_MANIFEST_DIR")))
            .finish()
            .expect(0)
            .stdout
    };
    let first = run();
    assert!(first.contains("[REDACTED]") && !first.contains("hunter2") && parse(&first).len() == 4);
    assert_eq!(run(), first);
}
