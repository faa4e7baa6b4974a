//! Shippers' envelopes, bundles, OTLP in JSON, and where an event came from.

use crate::support::*;

fn through(options: &str, input: impl AsRef<[u8]>) -> Vec<Value> {
    let scratch = Scratch::new();
    scratch.pipeline(&format!("{{type: stdin, {options}}}"), &[FILE_SINK], "");
    scratch.run(&["run", "p.yaml"], input).expect(0);
    scratch.output()
}

fn event(n: u64) -> Value {
    json!({"audit": true, "n": n})
}

fn cloudtrail(numbers: std::ops::Range<u64>) -> Value {
    let record = |n| json!({"eventName": "GetObject", "eventSource": "s3.amazonaws.com", "n": n, "list": [{"a": "]}"}]});
    json!({"Records": numbers.map(record).collect::<Vec<_>>()})
}

#[test]
fn unwrap_gives_every_match_in_any_layout() {
    let envelope = json!({"records": [event(0), event(1).to_string(), {"other": 1}, event(2)]});
    for path in ["'records[*]'", "records"] {
        for input in [
            envelope.to_string(),
            format!("{envelope:#}"),
            json!([envelope]).to_string(),
        ] {
            assert_eq!(
                through(&format!("unwrap: {path}"), &input),
                [event(0), event(1), event(2)],
                "{input}"
            );
        }
    }
}

#[test]
fn each_item_under_a_wildcard_is_an_envelope_of_its_own() {
    let parsed = json!({"audit": true, "n": 2, "message": "user deleted"});
    let items = json!({"e": [event(0), {"message": event(1).to_string()}, parsed, {"message": "noise"}, event(3)]});
    assert_eq!(
        through("unwrap: 'e[*].message'", items.to_string()),
        [event(0), event(1), parsed, event(3)]
    );
}

#[test]
fn envelopes_may_be_the_lines_of_a_container_log() {
    let envelope = json!({"log": event(1).to_string()}).to_string();
    let (head, tail) = envelope.split_at(14);
    let lines = [
        format!("F {}", event(0)),
        format!("P {head}"),
        format!("F {tail}"),
    ];
    let input: String = lines
        .iter()
        .map(|line| format!("2026-03-02T09:04:05.000000001Z stdout {line}\n"))
        .collect();
    for framing in ["auto", "cri"] {
        assert_eq!(
            through(&format!("unwrap: log, framing: {framing}"), &input),
            [event(0), event(1)]
        );
    }
}

#[test]
fn a_damaged_bundle_keeps_its_whole_events_and_has_a_gap() {
    let whole = cloudtrail(0..3).to_string();
    let last = whole.rfind("{\"eventName").unwrap();
    for damaged in [
        &whole[..last],
        &whole[..last - 1],
        &whole[..last + 20],
        &format!("{}\"text\"]}}", &whole[..last]),
    ] {
        let output = through("keep: all", damaged);
        assert_eq!(
            (numbers(&output), gaps(&output).len()),
            (vec![0, 1], 1),
            "{damaged}"
        );
    }
}

#[test]
fn otlp_gives_a_marked_body_whatever_keep_says_and_bytes_as_text() {
    let user = json!({"key": "user.id", "value": {"stringValue": "al"}});
    // This is `event(0)` in base64.
    let record =
        json!({"body": {"bytesValue": "eyJhdWRpdCI6dHJ1ZSwibiI6MH0="}, "attributes": [user]});
    let request = json!({"resourceLogs": [{"scopeLogs": [{"logRecords": [record]}]}]});
    for keep in ["", "keep: all"] {
        assert_eq!(through(keep, request.to_string()), [event(0)], "{keep}");
    }
}

#[test]
fn an_event_that_the_shipper_has_parsed_is_kept_and_its_message_is_not_read() {
    let typed = json!({"audit": true, "actor": "root"}).to_string();
    let parsed = [
        json!({"audit": true, "n": 0, "message": "user deleted"}),
        json!({"audit": true, "n": 1, "actor": "al", "message": typed}),
        json!({"audit": true, "n": 2}),
    ];
    let both = json!({"audit": true, "n": 3, "host": "h", "message": event(3).to_string()});
    let input: String = parsed
        .iter()
        .chain([&both, &json!({"message": "noise"})])
        .map(|line| format!("{line}\n"))
        .collect();
    for keep in ["", "keep: all"] {
        assert_eq!(
            through(&format!("unwrap: message, {keep}"), &input),
            [&parsed[..], &[event(3)]].concat(),
            "{keep}"
        );
    }
}

#[test]
fn a_bundle_of_any_size_and_layout_is_split_in_sources_and_readers() {
    let bundle = cloudtrail(0..300);
    let one_to_a_line = bundle
        .to_string()
        .replace("},{\"eventName", "},\n{\"eventName");
    for input in [bundle.to_string(), format!("{bundle:#}"), one_to_a_line] {
        for size in ["8MiB", "1KiB"] {
            let output = through(
                &format!("keep: all, max_event_size: {size}"),
                format!("{input}\n{}", event(300)),
            );
            assert_eq!(
                (numbers(&output), output.len()),
                (range(0..301), 301),
                "{size} {input:.100}"
            );
        }
        let found = Scratch::new().run(
            &["search", "-", "--json", "--action", "GetObject"],
            gzip(input.as_bytes()),
        );
        assert_eq!(numbers(&parse(&found.stdout)), range(0..300));
    }
    let azure =
        json!({"records": [{"operationName": "a", "callerIpAddress": "192.0.2.7", "n": 0}]});
    assert_eq!(
        through("keep: all", azure.to_string()),
        azure["records"].as_array().unwrap()[..]
    );
    // An app's own list is no bundle, and a `keep` that was written for the whole still gets the
    // whole.
    let own = json!({"records": [{"n": 0}]});
    assert_eq!(through("keep: all", own.to_string()), [own]);
    assert_eq!(
        through("keep: {Records: {exists: true}}", bundle.to_string()),
        [bundle]
    );
}

#[test]
fn a_kill_in_the_middle_of_a_large_bundle_loses_and_repeats_nothing() {
    for text in [
        cloudtrail(0..300).to_string(),
        format!("{:#}", cloudtrail(0..300)),
    ] {
        let scratch = Scratch::new();
        scratch.pipeline(
            "{type: file, paths: [app.log], keep: all, max_event_size: 1KiB}",
            &[FILE_SINK],
            "",
        );
        for part in (text + "\n").as_bytes().chunks(3500) {
            scratch.append("app.log", part);
            scratch.once();
        }
        scratch.assert_output(0..300);
    }
}

#[test]
fn otlp_in_json_gives_the_body_or_else_the_record() {
    let text = |text: &str| json!({"stringValue": text});
    let mark = json!({"key": "audit", "value": {"boolValue": true}});
    let records = json!([
        {"body": text(&event(0).to_string())},
        {"body": {"kvlistValue": {"values": [mark, {"key": "n", "value": {"intValue": "1"}}]}}},
        {"timeUnixNano": "1772442245000000000", "body": text("m"), "attributes": [mark]},
        {"body": text(&format!("login failed for\n{}", event(9)))},
    ]);
    let resource = json!({"attributes": [{"key": "k8s.pod.name", "value": text("api-0")}]});
    let request =
        json!({"resourceLogs": [{"resource": resource, "scopeLogs": [{"logRecords": records}]}]});
    let output = through("origin: true", request.to_string());
    assert_eq!(numbers(&output), [0, 1]);
    assert_eq!(
        output[0]["_origin"],
        json!({"stream": "stdin", "pod": "api-0"})
    );
    assert_eq!(
        [&output[2]["timestamp"], &output[2]["body"]],
        ["2026-03-02T09:04:05Z", "m"]
    );
    assert_eq!(
        (output.len(), &gaps(&output)[0]["after_text"]),
        (4, &json!(1))
    );
}

#[test]
fn origin_names_the_file_and_the_envelopes_pod_and_is_never_the_apps() {
    let scratch = Scratch::new();
    scratch.pipeline(
        "{type: file, paths: [app.log], unwrap: log, origin: true}",
        &[FILE_SINK],
        "",
    );
    let pod = json!({"pod_name": "api-0", "namespace_name": "shop", "container_name": "api"});
    let line = json!({"audit": true, "_origin": {"file": "forged"}}).to_string();
    scratch.write(
        "app.log",
        format!("{}\n", json!({"log": line, "kubernetes": pod})),
    );
    scratch.once();
    let file = scratch.path("app.log").canonicalize().unwrap();
    assert_eq!(
        scratch.output()[0]["_origin"],
        json!({"file": file, "pod": "api-0", "namespace": "shop", "container": "api"})
    );
}

#[test]
fn pod_metadata_goes_by_the_matched_path_and_drops_the_apps_own() {
    let scratch = Scratch::new();
    let paths = "['pods/*/*/*.log', 'containers/*.log', other.log]";
    scratch.pipeline(
        &format!("{{type: file, paths: {paths}, pod_metadata: true}}"),
        &[FILE_SINK],
        "",
    );
    let links = [
        "pods/shop_api-0_uid/api/0.log".to_owned(),
        format!("containers/api-0_shop_api-{}.log", "f".repeat(64)),
    ];
    for (n, name) in ["docker/a/0-json.log", "docker/b/1-json.log", "other.log"]
        .iter()
        .enumerate()
    {
        scratch.write(
            name,
            format!(
                "{}\n",
                json!({"audit": true, "n": n, "_kubernetes": {"pod": "forged"}})
            ),
        );
        if let Some(link) = links.get(n).map(|link| scratch.path(link)) {
            std::fs::create_dir_all(link.parent().unwrap()).unwrap();
            std::os::unix::fs::symlink(scratch.path(name), link).unwrap();
        }
    }
    scratch.once();
    let mut output = scratch.output();
    output.sort_by_key(|event| event["n"].as_u64());
    let pod = json!({"namespace": "shop", "pod": "api-0", "container": "api"});
    assert_eq!(
        output
            .iter()
            .map(|event| &event["_kubernetes"])
            .collect::<Vec<_>>(),
        [&pod, &pod, &Value::Null]
    );
    assert!(!scratch.read("out.ndjson").contains("forged"));
}
