//! `docs/loggers.md`: its sample lines, its programs on the real loggers, and what it says of near
//! misses.

use std::io::Write;

use crate::support::*;

const PAGE: &str = include_str!("../../docs/loggers.md");
const EVENT: &str = r#"{"audit":true,"actor":"alice"}"#;

/// A block of the page, with the source that the page has last shown in its section.
struct Example {
    language: &'static str,
    text: &'static str,
    source: &'static str,
}

fn examples() -> Vec<Example> {
    let mut examples = Vec::new();
    for section in PAGE.split("\n### ") {
        let mut source = "{type: stdin}";
        for (language, text) in section
            .split("```")
            .skip(1)
            .step_by(2)
            .map(|block| block.split_once('\n').unwrap())
        {
            if language == "yaml" {
                source = text.split_once("app: ").unwrap().1.trim();
            }
            examples.push(Example {
                language,
                text,
                source,
            });
        }
    }
    examples
}

/// How many events `search` finds with the actor, action and outcome that every example logs.
pub fn refused_deletes(scratch: &Scratch, more: &[&str]) -> usize {
    let search = [
        "search",
        "out.ndjson",
        "--json",
        "--actor",
        "alice",
        "--action",
        "user.delete",
        "--outcome",
        "denied",
    ];
    scratch
        .run(&[&search, more].concat(), "")
        .expect(0)
        .stdout
        .lines()
        .count()
}

#[test]
fn every_sample_line_is_kept_and_understood() {
    let samples: Vec<_> = examples()
        .into_iter()
        .filter(|example| example.language == "log")
        .collect();
    assert_eq!(samples.len(), 14);
    for Example { text, source, .. } in samples {
        let scratch = Scratch::new();
        let source = if source.contains("http") {
            "{type: stdin}"
        } else {
            source
        };
        let dated = "ecs: {type: file, inputs: [scrub], path: ecs.ndjson, format: ecs}";
        scratch.pipeline(source, &[FILE_SINK, dated], "");
        let ended = scratch
            .run(&["run", "p.yaml"], format!("starting\n{text}"))
            .expect(0);
        assert!(!ended.stderr.contains("WARN"), "{text}{}", ended.stderr);
        assert_eq!(
            refused_deletes(&scratch, &[]),
            text.lines().count(),
            "{text}"
        );
        assert!(
            !text.starts_with('{') || scratch.read("out.ndjson") == text,
            "{text}"
        );
        let dated_events = scratch.events_in("ecs.ndjson");
        assert_eq!(dated_events.len(), text.lines().count(), "{text}");
        for event in dated_events {
            assert_eq!(event["@timestamp"], "2026-03-02T09:04:05.000Z", "{text}");
        }
    }
}

#[test]
fn the_real_tracing_is_kept_and_its_target_is_no_resource() {
    let scratch = Scratch::tailing();
    let log = scratch.open("app.log");
    for is_flat in [false, true] {
        let logger = tracing_subscriber::fmt()
            .json()
            .flatten_event(is_flat)
            .with_writer(log.try_clone().unwrap());
        tracing::subscriber::with_default(logger.finish(), || {
            tracing::info!(
                audit = true,
                actor = "alice",
                action = "user.delete",
                outcome = "denied",
                "delete refused"
            );
            tracing::info!("not an event");
        });
    }
    scratch.once();
    assert_eq!(
        (
            scratch.output().len(),
            refused_deletes(&scratch, &["--where", "{$resource: {exists: false}}"])
        ),
        (2, 2)
    );
}

#[test]
#[ignore = "needs pino, winston, structlog, loguru, the OpenTelemetry SDK, Monolog and Go"]
fn every_program_logs_an_event_through_the_real_logger() {
    let mut ran = 0;
    for Example {
        language,
        text,
        source,
    } in examples()
    {
        let (file, head, command): (_, _, &[&str]) = match language {
            "js" => ("app.js", "", &["node", "app.js"]),
            "python" => ("app.py", "", &["python3", "app.py"]),
            "php" => (
                "app.php",
                "<?php require 'Monolog/autoload.php';\n",
                &["php", "app.php"],
            ),
            "go" => ("app.go", "", &["go", "run", "app.go"]),
            _ => continue,
        };
        let scratch = Scratch::new();
        scratch.write(file, format!("{head}{text}"));
        scratch.pipeline(&source.replace("4318", "0"), &[FILE_SINK], "");
        if source.contains("http") {
            let collector = scratch.start();
            let endpoint = format!("http://{}", collector.address("taking events on "));
            let mut app = scratch.command(command[0], &command[1..]);
            let ended = scratch
                .spawn(app.env("OTEL_EXPORTER_OTLP_ENDPOINT", endpoint))
                .finish()
                .expect(0);
            assert!(
                !ended.stderr.contains("Failed to export"),
                "{}",
                ended.stderr
            );
            collector.terminate().expect(0);
        } else {
            scratch
                .run(&[&["run", "p.yaml", "--"], command].concat(), "")
                .expect(0);
        }
        assert_eq!(
            (
                scratch.output().len(),
                refused_deletes(&scratch, &["--since", "1h"])
            ),
            (1, 1),
            "{text}"
        );
        ran += 1;
    }
    assert_eq!(ran, 8);
}

#[test]
fn each_warning_names_an_option_that_keeps_its_line_and_repeats_none_of_it() {
    let secret = fake_secret();
    let event = format!(r#"{{"audit":true,"n":1,"x":"{secret}"}}"#);
    let quoted = json!(event);
    for (reason, line) in [
        ("other_path", format!(r#"{{"level":30,"payload":{event}}}"#)),
        (
            "other_path",
            format!(r#"{{"sessions":{{"{secret}":{event}}}}}"#),
        ),
        ("other_path", format!(r#"{{"batch":[{event}]}}"#)),
        ("other_path", format!(r#"{{"log":{quoted}}}"#)),
        (
            "other_path",
            format!(r#"{{"msg":"x={secret} audit=true"}}"#),
        ),
        ("other_path", r#"{"AUDIT":"True"}"#.into()),
        ("other_path", r#"{"isAudit":1}"#.into()),
        (
            "other_path",
            r#"{"tags":[{"key":"audit","value":true}]}"#.into(),
        ),
        ("key_value", format!("x={secret} audit=true")),
        (
            "key_value",
            format!("2026-03-02 INFO {secret}: went audit=true n=1"),
        ),
        ("after_text", format!("0|{secret}  | {event}")),
        (
            "after_text",
            format!("2026-03-02T09:04:05Z\tINFO\t{secret} went\t{event}"),
        ),
        ("after_text", format!("INFO:{secret}:{event}")),
        (
            "after_text",
            format!("[2026-03-02] app.INFO: {secret} {event} []"),
        ),
        (
            "after_text",
            format!("\x1b[32m2026-03-02 09:04:05\x1b[0m | \x1b[1m{event}\x1b[0m"),
        ),
        ("after_text", format!("web-1  | {event}")),
        (
            "producer",
            format!(r#"{{"type":"request","request":{{"operation":"read","path":"{secret}"}}}}"#),
        ),
    ] {
        let scratch = Scratch::new();
        scratch.pipeline("{type: stdin}", &[FILE_SINK], "");
        let mut process = scratch.start();
        process.feed(format!("{EVENT}\n{line}\n{line}\n{line}\n"));
        process.wait_for_metric(
            &format!("near_misses_total{{component='app',reason='{reason}'}}"),
            3,
        );
        let log = process.finish().expect(0).stderr;
        assert_eq!(log.matches("skipped").count(), 1, "{log}");
        assert!(
            !log.contains(&secret) && !scratch.read("out.ndjson").contains(&secret),
            "{log}"
        );
        assert_eq!(
            gaps(&scratch.output()).len(),
            usize::from(reason == "after_text"),
            "{line}"
        );

        let option = log
            .split("set `")
            .nth(1)
            .unwrap()
            .split('`')
            .next()
            .unwrap();
        let advised = Scratch::new();
        advised.pipeline(&format!("{{type: stdin, {option}}}"), &[FILE_SINK], "");
        let ended = advised
            .run(&["run", "p.yaml"], format!("{EVENT}\n{line}\n"))
            .expect(0);
        assert!(
            advised.output().len() == 2 && !ended.stderr.contains("WARN"),
            "{option}\n{}",
            ended.stderr
        );
    }
}

#[test]
fn shapes_that_an_outsider_makes_up_drown_no_other_warning() {
    let key = |n: u8| format!("{}{}", char::from(b'a' + n / 26), char::from(b'a' + n % 26));
    let made_up: String = (0..200)
        .map(|n| format!("{}\n", json!({"req": {key(n): {"audit": "true"}}})))
        .collect();
    let log = Scratch::new()
        .run(
            &["run"],
            format!("{made_up}{{\"payload\":{EVENT}}}\n{EVENT}\n"),
        )
        .expect(0)
        .stderr;
    assert!(
        log.contains("`actor: payload.actor`") && log.contains("only one a minute"),
        "{log}"
    );
    assert_eq!(log.matches("skipped a line").count(), 18, "{log}");
}

#[test]
fn a_written_keep_means_what_it_says_and_a_known_mark_can_be_ignored() {
    let tracing = r#"{"timestamp":"2026-03-02T09:04:05Z","level":"INFO","fields":{"audit":true}}"#;
    let query = r#"{"req":{"url":"/?audit=true","query":{"audit":"true"}}}"#;
    let input = format!("{EVENT}\n{tracing}\n{query}\n");
    for (options, kept, warnings) in [
        ("", 2, 1),
        ("ignore_marks: [req.query]", 2, 0),
        ("keep: {audit: true}", 1, 2),
        (
            "keep: {$audit: true, $actor: bob}, ignore_marks: [req]",
            0,
            0,
        ),
        ("keep: {actor: alice}", 1, 0),
    ] {
        let scratch = Scratch::new();
        scratch.pipeline(&format!("{{type: stdin, {options}}}"), &[FILE_SINK], "");
        let log = scratch.run(&["run", "p.yaml"], &input).expect(0).stderr;
        assert_eq!(
            (scratch.output().len(), log.matches("skipped").count()),
            (kept, warnings),
            "{options}\n{log}"
        );
    }
}

#[test]
fn unread_lines_are_gathered_shown_in_status_and_not_forgotten_in_a_kill() {
    let scratch = Scratch::tailing();
    let prefixed = |count| format!("0|api | {EVENT}\n").repeat(count);
    scratch.write("app.log", prefixed(3000));
    let process = scratch.start();
    scratch.wait_for_output(1);
    scratch
        .run(&["status", "p.yaml"], "")
        .expect(0)
        .stdout
        .find("near misses: 3,000")
        .unwrap();
    assert_eq!(
        process.metric("last_gap_timestamp_seconds{component='app',reason='unread'}"),
        None
    );

    // These must wait a minute for their gap. The event after them shows that they have been read.
    scratch.append("app.log", prefixed(5) + &events(0..1));
    scratch.wait_for_output(2);
    drop(process);
    assert_eq!(gaps(&scratch.output()).len(), 1);
    scratch.once();
    scratch.once();
    let counts = |gap: &Value| {
        (
            gap["reason"].clone(),
            gap["events"].clone(),
            gap["after_text"].clone(),
        )
    };
    let found: Vec<_> = gaps(&scratch.output()).iter().map(counts).collect();
    assert_eq!(
        found,
        [3000, 5].map(|count| (json!("unread"), json!(count), json!(count)))
    );
}

#[test]
fn text_that_an_outsider_can_type_pages_nobody_and_voids_nothing() {
    let scratch = Scratch::new();
    let chat = Receiver::new();
    let slack = format!(
        "chat: {{type: slack, inputs: [scrub], url: \"{}\", message: \"{{{{ $action }}}}\"}}",
        chat.url
    );
    scratch.pipeline("{type: stdin}", &[FILE_SINK, &slack], "");
    let at = |minute: u8, action: &str| json!({"audit": true, "time": format!("2026-01-01T00:0{minute}:00Z"), "action": action});
    let input = format!(
        "{}\nlogin failed for {EVENT}\n{}\n",
        at(1, "role.grant"),
        at(9, "other")
    );
    scratch.run(&["run", "p.yaml"], input).expect(0);
    let told: String = chat
        .requests()
        .iter()
        .map(|request| request.body.clone())
        .collect();
    assert!(
        told.contains("role.grant") && !told.contains("auditflow.gap"),
        "{told}"
    );
    assert_eq!(gaps(&scratch.output()).len(), 1);
    let coverage = scratch
        .run(
            &["coverage", "out.ndjson", "--action", "role.grant", "--json"],
            "",
        )
        .says("1 gap");
    assert_eq!(
        parse(&coverage.stdout),
        [json!({"from": "2026-01-01T00:01:00Z", "to": "2026-01-01T00:09:00Z"})]
    );
}

#[test]
fn text_options_work_in_container_logs_and_around_an_app() {
    let scratch = Scratch::new();
    scratch.pipeline(
        r"{type: stdin, framing: logfmt, prefix: '\d\|\w+ \| '}",
        &[FILE_SINK],
        "",
    );
    let secret = fake_secret();
    let lines = [
        format!("0|api | audit=true n=0 password={secret}"),
        "0|api | {".into(),
        "0|api |   \"audit\": true, \"n\": 1".into(),
        "0|api | }".into(),
        r#"level=info msg="typed audit=true n=9""#.into(),
        format!("audit=true n=9 password=\"{secret}"),
        events(2..3).trim().into(),
    ];
    scratch.write(
        "cri.log",
        lines
            .iter()
            .map(|line| format!("2026-03-02T09:04:05Z stdout F {line}\n"))
            .collect::<String>(),
    );
    writeln!(scratch.open("plain.log"), "{}", lines.join("\n")).unwrap();
    scratch
        .run(&["run", "p.yaml"], scratch.read("cri.log"))
        .expect(0);
    let passed = scratch
        .run(&["run", "p.yaml", "--", "cat", "plain.log"], "")
        .expect(0)
        .stdout;
    assert_eq!(passed, format!("{}\n", lines[4]));
    assert_eq!(numbers(&scratch.output()), [0, 1, 2, 0, 1, 2]);
    assert_eq!(
        gaps(&scratch.output())
            .iter()
            .map(|gap| &gap["reason"])
            .collect::<Vec<_>>(),
        ["malformed"; 2]
    );
    assert!(!scratch.read("out.ndjson").contains(&secret));
}
