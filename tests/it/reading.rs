//! `search`, `export`, `tree` and `coverage`.

use crate::support::*;

fn lines(events: impl IntoIterator<Item = Value>) -> String {
    events
        .into_iter()
        .map(|event| format!("{event}\n"))
        .collect()
}

#[track_caller]
fn ask(scratch: &Scratch, arguments: &str) -> Vec<Value> {
    parse(
        &scratch
            .run(
                &arguments.split(' ').chain(["--json"]).collect::<Vec<_>>(),
                "",
            )
            .expect(0)
            .stdout,
    )
}

/// One event from each known producer, and one from none.
fn producers() -> Scratch {
    let scratch = Scratch::new();
    let events = [
        json!({"n": 0, "time": 1_767_225_600_000u64, "action": "auth.login", "outcome": "denied", "requestId": "r1", "subject": {"id": "u1", "label": "ann"}, "workspaceId": "w"}),
        json!({"n": 1, "timestamp": "2026-01-01T10:00:00Z", "action": "app:create", "status": "error", "data": {"actor": "bob", "rack": "w"}}),
        json!({"n": 2, "ts": "2026-01-02T00:00:00Z", "method": "GET", "status": 403, "user_email": "ann", "request_id": "r1", "client_ip": "10.1.2.3"}),
        json!({"n": 3, "created": "2026-01-02 05:00:00", "action": "auth.logout", "is_failure": false, "actor": {"id": "u1"}, "description": "Grüße \"Q\""}),
        json!({"n": 4, "stageTimestamp": "2026-01-03T00:00:00Z", "verb": "get", "user": {"username": "system:node"}, "responseStatus": {"code": 200}}),
        json!({"n": 5, "action": "undated"}),
    ];
    scratch.write("a.ndjson", lines(events).replace("bob", "b\\u006fb"));
    scratch
}

#[test]
fn each_filter_understands_every_producer() {
    let scratch = producers();
    for (filters, wanted) in [
        ("--actor ann", &[0, 2][..]),
        ("--actor u1 --actor bob", &[0, 1, 3]),
        ("--actor an", &[]),
        ("--actor system:*", &[4]),
        ("--action auth.*", &[0, 3]),
        ("--action auth.* --outcome success", &[3]),
        ("--outcome denied,failed", &[0, 1, 2]),
        ("--outcome 403,201", &[2]),
        ("--since 1767312000000 --until 1767398400", &[2, 3]),
        ("--tenant w", &[0, 1]),
        ("--request-id r1", &[0, 2]),
        ("--since 2026-01-02 --until 2026-01-03", &[2, 3]),
        ("--since 36500d --limit 2", &[0, 1]),
        ("--since 1s", &[]),
        ("--text GRÜßE --text \"q\"", &[3]),
        ("--text BOB", &[1]),
        ("--text username", &[]),
        ("--where {\"client_ip\":{\"cidr\":\"10.0.0.0/8\"}}", &[2]),
    ] {
        assert_eq!(
            numbers(&ask(&scratch, &format!("search a.ndjson {filters}"))),
            wanted,
            "{filters}"
        );
    }
    for (arguments, message) in [
        (&["a.ndjson", "--since", "7"][..], "is not a time"),
        (&["a.ndjson", "--since", "20260102000000"], "is not a time"),
        (&["a.ndjson", "--until", "202601020000"], "is not a time"),
        (
            &["a.ndjson", "--where", "{action:auth.login}"],
            "put a space after the colon",
        ),
        (
            &["a.ndjson", "--where", "{a: {glb: x}}"],
            "did you mean `glob`",
        ),
        (
            &["a.ndjson", "--since", "1d", "--until", "2d"],
            "must be before",
        ),
        (&["gone.ndjson"], "gone.ndjson"),
    ] {
        scratch
            .run(&[&["search"], arguments].concat(), "")
            .expect(2)
            .says(message);
    }
}

#[test]
fn counts_by_facts_days_and_fields() {
    let scratch = producers();
    assert_eq!(
        ask(&scratch, "search a.ndjson --count-by actor")[0],
        json!({"actor": "ann", "count": 2})
    );
    assert_eq!(
        ask(
            &scratch,
            "search a.ndjson --since 2026-01-02 --count-by day,user.username"
        ),
        [
            json!({"day": "2026-01-02", "user.username": null, "count": 2}),
            json!({"day": "2026-01-03", "user.username": "system:node", "count": 1})
        ]
    );
    let table = scratch
        .run(&["search", "a.ndjson", "--count-by", "outcome"], "")
        .expect(0)
        .stdout;
    assert_eq!(
        table,
        "OUTCOME  COUNT\ndenied   2\nsuccess  2\n-        1\nfailure  1\n"
    );
}

#[test]
fn a_wildcard_counts_each_value_once_for_an_event() {
    let scratch = Scratch::new();
    scratch.write(
        "a.ndjson",
        lines([
            json!({"g": ["a", "b", "b"]}),
            json!({"g": ["c", "b"]}),
            json!({"g": []}),
        ]),
    );
    let table = scratch
        .run(&["search", "a.ndjson", "--count-by", "g[*]"], "")
        .expect(0)
        .stdout;
    assert_eq!(table, "G[*]  COUNT\nb     2\n-     1\na     1\nc     1\n");
}

#[test]
fn a_folder_gives_each_event_in_it_once_and_nothing_else() {
    let scratch = Scratch::archiving("");
    scratch.archive(events(0..2));
    scratch.copy_folder(scratch.path("trail/anchors"), "backup/anchors");
    scratch.write("backup/more.ndjson", events(2..3));
    for (target, link) in [
        ("trail", "backup/linked"),
        ("trail", "backup/twice"),
        ("backup", "backup/loop"),
    ] {
        std::os::unix::fs::symlink(scratch.path(target), scratch.path(link)).unwrap();
    }
    let found = |paths: &str| {
        let mut found = ask(&scratch, &format!("search {paths}"));
        found.sort_by_key(|event| event["n"].as_u64());
        (found.len(), numbers(&found))
    };
    assert_eq!(found("backup"), (3, range(0..3)));
    assert_eq!(found("trail/anchors trail/default"), (2, range(0..2)));
    scratch
        .run(&["verify", "trail/default"], "")
        .expect(1)
        .says("this is one channel");
    for (format, start) in [
        ("xz", &b"\xfd7zXZ\0"[..]),
        ("bzip2", b"BZh91AY"),
        ("zip", b"PK\x03\x04"),
        ("Parquet", b"PAR1"),
    ] {
        scratch.write("backup/old.log.1", start);
        scratch
            .run(&["coverage", "backup", "--action", "a"], "")
            .expect(1)
            .says(&format!("old.log.1: this is {format}"));
    }
}

#[test]
fn many_replicas_files_merge_by_time_however_they_are_saved() {
    let scratch = Scratch::new();
    for replica in 0..50 {
        let text = lines(
            (replica..500)
                .step_by(50)
                .map(|n| json!({"n": n, "time": 1_767_225_600 + n})),
        );
        let (name, bytes) = match replica % 5 {
            0 => ("ndjson.gz", gzip(text.as_bytes())),
            1 => ("ndjson.zst", zstd::encode_all(text.as_bytes(), 1).unwrap()),
            2 => (
                "log",
                utf16(&format!("\u{feff}{}", text.replace('\n', "\r\n")), false),
            ),
            3 => ("json", serde_json::to_vec_pretty(&parse(&text)).unwrap()),
            _ => ("log.1", format!("starting\n{text}{{\"torn\":").into()),
        };
        scratch.write(&format!("logs/{replica}/audit.{name}"), bytes);
    }
    let ended = scratch
        .run(&["search", "logs", "logs/7/audit.log", "--json"], "")
        .expect(0)
        .says("passed over 10 lines");
    assert_eq!(numbers(&parse(&ended.stdout)), range(0..500));
    assert_eq!(
        scratch
            .run(&["search", "-", "--json"], events(0..2))
            .expect(0)
            .stdout,
        events(0..2)
    );
    scratch.write("cut.gz", &gzip(events(0..500).as_bytes())[..300]);
    scratch
        .run(&["search", "cut.gz"], "")
        .expect(1)
        .says("cut.gz");
}

#[test]
fn segments_outside_the_range_are_not_read() {
    let scratch = Scratch::archiving("rotate: {size: 1B}");
    scratch.archive(
        lines([1, 3, 2].map(|n| json!({"audit": true, "n": n, "time": format!("2026-01-0{n}")})))
            + &events(4..5),
    );
    std::fs::write(&scratch.segments("default")[1], b"\x28\xb5\x2f\xfddamaged").unwrap();
    assert_eq!(
        numbers(&ask(&scratch, "search trail --until 2026-01-03")),
        [1, 2]
    );
    assert_eq!(
        numbers(&ask(&scratch, "search trail/default --since 1h")),
        [4]
    );
    scratch
        .run(&["search", "trail", "--since", "2026-01-03"], "")
        .expect(1)
        .says("02.ndjson.zst");
}

#[test]
fn an_events_text_stays_text() {
    let scratch = Scratch::new();
    let event = json!({"actor": "=1+1", "action": " \u{200b}@x", "resource": "a\",\"b\n\u{1b}[2J\u{202e}", "tenant": "\t-1", "executionId": "\u{9b}"});
    scratch.write("a.ndjson", lines([event.clone()]));
    for arguments in [
        &["search", "a.ndjson"][..],
        &["search", "a.ndjson", "--count-by", "resource"],
        &["tree", "a.ndjson", "--execution-id", "\u{9b}"],
    ] {
        let shown = scratch.run(arguments, "").expect(0).stdout;
        assert!(
            shown.contains("\\u000a\\u001b[2J\\u202e")
                && shown.lines().count() == 2
                && shown.is_ascii(),
            "{shown}"
        );
    }
    scratch
        .run(&["export", "a.ndjson", "-o", "a.csv"], "")
        .expect(0)
        .says("1 event");
    let cells =
        ",\"'=1+1\",\"' \u{200b}@x\",,\"a\"\",\"\"b\n\u{fffd}[2J\u{202e}\",\"'\t-1\",,,,,,,";
    let header = "time,actor,action,outcome,resource,tenant,address,request_id,channel,seq,id,received,event";
    assert_eq!(
        scratch.read("a.csv"),
        format!(
            "{header}\r\n{cells}\"{}\"\r\n",
            event.to_string().replace('"', "\"\"")
        )
    );
}

#[test]
fn an_export_never_replaces_evidence() {
    let scratch = Scratch::archiving("");
    scratch.archive(events(0..3));
    assert_eq!(numbers(&scratch.records("default")), range(0..3));
    for output in ["app.log", "trail/default/x.ndjson"] {
        scratch
            .run(&["export", "app.log", "-o", output], "")
            .expect(2)
            .says("write elsewhere");
    }
    assert_eq!(
        parse(&scratch.run(&["export", "trail"], "").expect(0).stdout),
        scratch.records("default")
    );
}

fn tree(scratch: &Scratch, id: &str, more: &str) -> Vec<String> {
    let describe = |node: &Value| {
        let notes: String = ["missing", "cycle"]
            .iter()
            .filter(|note| node[**note] == true)
            .map(|note| format!(" {note}"))
            .collect();
        format!(
            "{} {} {}{notes}",
            node["depth"],
            node["executionId"].as_str().unwrap(),
            node["events"].as_array().unwrap().len()
        )
    };
    ask(scratch, &format!("tree a.ndjson --execution-id {id}{more}"))
        .iter()
        .map(describe)
        .collect()
}

#[test]
fn a_tree_copes_with_missing_parents_cycles_and_depth() {
    let scratch = Scratch::new();
    let link = |id: &str, parent: &str| json!({"executionId": id, "parentExecutionId": parent});
    let events = [
        link("leaf", "b"),
        link("a", "gone"),
        json!({"details": {"execution_id": "b", "parent_execution_id": "a"}}),
        json!({"executionId": "a"}),
        link("c", "gone"),
        link("c", "x"),
        link("x", "y"),
        link("y", "x"),
        link("z", "y"),
        link("self", "self"),
        json!({"span": 1, "up": 2}),
    ];
    let deep = (0..50_000).map(|n| link(&format!("d{}", n + 1), &format!("d{n}")));
    scratch.write("a.ndjson", lines(events.into_iter().chain(deep)));
    for id in ["leaf", "c", "gone"] {
        assert_eq!(
            tree(&scratch, id, ""),
            ["0 gone 0 missing", "1 a 2", "2 b 1", "3 leaf 1", "1 c 2"]
        );
    }
    assert_eq!(tree(&scratch, "z", ""), ["0 y 1 cycle", "1 x 1", "1 z 1"]);
    assert_eq!(tree(&scratch, "self", ""), ["0 self 1 cycle"]);
    assert_eq!(
        tree(&scratch, "1", " --id-field span --parent-field up"),
        ["0 2 0 missing", "1 1 1"]
    );
    let shown = scratch
        .run(&["tree", "a.ndjson", "--execution-id", "d25000"], "")
        .expect(0)
        .stdout;
    assert!(shown.contains("d50000  (depth 50000)") && shown.len() < 10_000_000);
    scratch
        .run(&["tree", "a.ndjson", "--execution-id", "nobody"], "")
        .expect(1)
        .says("no event has");
    scratch
        .run(
            &["tree", "a.ndjson", "--execution-id", "a", "--since", "1d"],
            "",
        )
        .expect(1)
        .says("`--since`");
}

/// Each row is a time, an action (`!` for the one asked about) and perhaps a version; or a gap's
/// two times.
fn coverage(rows: &str, more: &str) -> Vec<String> {
    let at = |time: &str| format!("2026-01-02T{time}:00Z");
    let event = |row: &str| match row.split(' ').collect::<Vec<_>>()[..] {
        ["torn"] => "{\"action\":\"x\n".to_owned(),
        ["headless"] => ":00Z\",\"action\":\"!\"}\n".to_owned(),
        ["text"] => "INFO sent {\"a\":{}}\n".to_owned(),
        ["gap", from, to] => lines([
            json!({"time": at(to), "action": "auditflow.gap", "details": {"reason": "truncated", "from": at(from), "to": at(to)}}),
        ]),
        [time, action] => lines([json!({"time": at(time), "action": action})]),
        [time, action, version] => {
            let (component, version) = version.split_once('/').unwrap_or(("web", version));
            lines([
                json!({"time": at(time), "action": action, "component": component, "version": version}),
            ])
        }
        _ => panic!("{row}"),
    };
    let scratch = Scratch::new();
    scratch.write("a.ndjson", rows.split(", ").map(event).collect::<String>());
    let describe = |line: &Value| {
        let time =
            |key: &str| line.get("void").unwrap_or(line)[key].as_str().unwrap()[11..16].to_owned();
        format!(
            "{}-{} {}",
            time("from"),
            time("to"),
            line["reason"].as_str().unwrap_or_default()
        )
        .trim()
        .to_owned()
    };
    ask(&scratch, &format!("coverage a.ndjson --action !{more}"))
        .iter()
        .map(describe)
        .collect()
}

#[test]
fn silence_proves_something_only_from_a_publisher_known_to_report() {
    let versioned = "11:14 x a, 11:30 x a, 12:01 x b, 12:12 x b, 12:35 ! b, 12:49 x b, 12:52 ! c";
    assert_eq!(coverage(versioned, ""), ["12:01-12:35", "12:35-12:52"]);
    assert_eq!(
        coverage(
            versioned,
            " --since 2026-01-02T12:30:00Z --until 2026-01-02T12:34:00Z"
        ),
        ["12:30-12:34"]
    );
    for (rows, wanted) in [
        (
            "11:14 x, 11:30 x, 12:01 x, 12:12 x, 12:35 !, 12:49 x, 12:52 !",
            &["12:35-12:52"][..],
        ),
        (
            "12:35 !, 12:49 x, 12:10 !, 12:10 !",
            &["12:10-12:35", "12:35-12:49"],
        ),
        ("12:00 x a, 12:10 x a", &[]),
        (
            "12:00 ! a, 12:10 x a, 12:20 x b, 12:30 x b",
            &["12:00-12:10", "12:10-12:30 not_reported"],
        ),
        (
            "12:00 ! a, 12:05 x db/1, 12:10 x db/2, 12:15 x db/1, 12:20 x a",
            &["12:00-12:20"],
        ),
        (
            "12:00 ! a, 12:10 x b, 12:20 x a, 12:30 ! b",
            &["12:00-12:10", "12:10-12:20 side_by_side", "12:20-12:30"],
        ),
        (
            "12:00 ! a, 12:10 x a, 12:20 ! b, 12:30 x a",
            &["12:00-12:10", "12:10-12:30 side_by_side"],
        ),
        (
            "12:00 ! a, 12:10 x b, 12:11 x b, 14:00 x a",
            &["12:00-14:00 not_reported", "12:10-12:11 side_by_side"],
        ),
        (
            "12:00 !, gap 12:10 12:20, 12:30 x",
            &["12:00-12:10", "12:10-12:20 gap", "12:20-12:30"],
        ),
        (
            "12:00 !, 12:05 x, gap 12:10 12:10, 12:15 x, 12:30 x",
            &["12:00-12:05", "12:05-12:15 gap", "12:15-12:30"],
        ),
        (
            "12:00 !, 12:05 x, gap 23:00 23:00, 12:15 x, 12:30 x",
            &["12:00-12:05", "12:05-12:15 gap", "12:15-12:30"],
        ),
        (
            "12:00 ! a, 12:10 x a, 12:20 x web/, 12:30 ! b",
            &["12:00-12:10", "12:10-12:30 not_reported"],
        ),
        (
            "12:00 ! a, 12:10 x web/, 12:20 x a, 12:30 ! b",
            &["12:00-12:30"],
        ),
        (
            "12:00 !, text, 12:05 x, headless, 12:15 x",
            &["12:00-12:05", "12:05-12:15 unreadable"],
        ),
        (
            "12:00 !, 12:05 x, torn, 12:15 x",
            &["12:00-12:05", "12:05-12:15 unreadable"],
        ),
    ] {
        assert_eq!(coverage(rows, ""), wanted, "{rows}");
    }
}

#[test]
fn what_retention_removed_voids_all_that_a_gap_in_it_could_have() {
    let options =
        "channel: \"{{ c }}\", rotate: {size: 1B}, retention: {period: 1d, channels: {brief: 1ms}}";
    let scratch = Scratch::archiving(options);
    let event = |(c, day, action)| json!({"audit": true, "c": c, "time": format!("2026-01-0{day}"), "action": action});
    scratch.archive(lines(
        [
            ("kept", 1, "a"),
            ("brief", 2, "x"),
            ("kept", 4, "x"),
            ("kept", 5, "x"),
        ]
        .map(event),
    ));
    scratch.once();
    let shown = scratch
        .run(&["coverage", "trail", "--action", "a"], "")
        .expect(0)
        .stdout;
    assert!(
        shown.contains("2026-01-01T00:00:00Z  2026-01-04T00:00:00Z  void: retention"),
        "{shown}"
    );
    assert!(
        shown.contains("2026-01-04T00:00:00Z  2026-01-05T00:00:00Z  did not happen"),
        "{shown}"
    );
}

#[test]
fn a_loss_is_placed_even_when_its_neighbours_are_elsewhere() {
    let event = |hour: u8, action: &str| {
        lines([
            json!({"audit": true, "c": "a", "time": format!("2026-01-02T{hour}:00:00Z"), "action": action}),
        ])
    };
    let early = event(10, "!") + &event(11, "x");
    let late = event(12, "x") + &event(13, "x");
    let claims_half_past_eleven = |scratch: &Scratch, paths: &str| {
        let time = "2026-01-02T11:30:00Z";
        let found = ask(scratch, &format!("coverage {paths} --action !"));
        assert!(!found.is_empty(), "coverage of {paths} has no rows");
        let mut proved = found.iter().filter(|window| window.get("void").is_none());
        proved.any(|window| {
            window["from"].as_str().unwrap() < time && window["to"].as_str().unwrap() > time
        })
    };
    for (between, is_proved) in [
        ("", true),
        ("{\"audit\":true,\"act\n", false),
        ("{\"audit\":true,\"c\":\"a\",\"action\":\"!\"}\n", false),
    ] {
        let scratch = Scratch::archiving("channel: \"{{ c }}\"");
        scratch.write("early.log", &early);
        scratch.write("late.log", format!("{between}{late}"));
        scratch.archive(format!("{early}{between}{late}"));
        for paths in ["early.log late.log", "app.log", "trail", "trail/a"] {
            assert_eq!(
                claims_half_past_eleven(&scratch, paths),
                is_proved,
                "{between} in {paths}"
            );
        }
    }
}
