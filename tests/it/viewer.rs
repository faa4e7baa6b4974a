//! `ui`.

use crate::support::*;

const MARKUP: &str = r#"<img src=x onerror="document.title=1"><b>bold</b>"#;

/// 1,200 plain events, seven to a second, and then a job in three steps.
fn trail() -> Scratch {
    let scratch = Scratch::archiving("rotate: {size: 100KiB}");
    scratch.write(
        "p.yaml",
        scratch
            .read("p.yaml")
            .replace("type: sanitize", "type: redact"),
    );
    let plain = (0..1200).map(|n| {
        let outcome = if n % 10 == 0 { "denied" } else { "success" };
        json!({"audit": true, "time": 1_767_225_600 + n / 7, "actor": format!("user{}", n % 3), "outcome": outcome, "resource": format!("r{n}")})
    });
    let step = |action: &str, actor: &str, id: &str, parent: Option<&str>| json!({"audit": true, "time": 1_767_225_800, "action": action, "actor": actor, "requestId": "q*", "executionId": id, "parentExecutionId": parent, "big": 7});
    let job = [
        step("job.start", "ann", "root", None),
        step("job.step", "ann", MARKUP, Some("root")),
        step(
            "job.end",
            &format!("{MARKUP}\u{202e}"),
            "leaf",
            Some(MARKUP),
        ),
    ];
    let lines: String = plain.chain(job).map(|event| format!("{event}\n")).collect();
    scratch.archive(lines.replace("\"big\":7", "\"big\":18446744073709551617"));
    scratch
}

/// 43 records: 40 events a minute apart, one by a look-alike of `admin`, one from 1971, and a gap
/// that is dated now.
fn office() -> Scratch {
    let scratch = Scratch::archiving("");
    let usual = (0..40_usize).map(|n| {
        let actor = ["ann", "ann", "bob", "a*"][n % 4];
        let action = if n % 5 == 0 { "auth.login" } else { "doc.read" };
        let outcome = if n % 10 == 0 { "denied" } else { "success" };
        let tenant = if n < 30 { "acme" } else { "globex" };
        let note = match n {
            0..4 => "red fox",
            4..10 => "fox is red",
            _ => "none",
        };
        json!({
            "audit": true,
            "time": 1_767_225_600 + 60 * n,
            "actor": actor,
            "action": action,
            "outcome": outcome,
            "tenant": tenant,
            "resource": format!("doc/{}", n % 8),
            "ip": format!("10.0.{}.1", n % 2),
            "requestId": format!("q{}", n / 2),
            "details": {"note": note},
        })
    });
    let odd = [
        json!({"audit": true, "time": 1_767_228_000, "actor": "ad\u{200b}min", "action": "role.grant", "requestId": "q19", "executionId": "job"}),
        json!({"audit": true, "time": "1971-01-01T00:00:00Z", "actor": "clock", "action": "clock.reset"}),
    ];
    let lines: String = usual.chain(odd).map(|event| format!("{event}\n")).collect();
    // An audit object after other text is not read, which makes the gap.
    scratch.archive(lines + "said {\"audit\":true,\"action\":\"lost\"}\n");
    scratch
}

#[track_caller]
fn api(address: &str, path: &str, status: u16) -> Value {
    let reply = http(address, &format!("GET /api/{path}"), "Host: localhost");
    assert!(reply.starts_with(&format!("HTTP/1.1 {status}")), "{reply}");
    let (_, body) = reply.split_once("\r\n\r\n").unwrap();
    serde_json::from_str(body).unwrap()
}

/// Runs one scenario of `viewer.py` against a new viewer of `paths`.
#[track_caller]
fn browse(scratch: &Scratch, paths: &[&str], scenario: &str, more: &[&str]) {
    let (_viewer, address) = scratch.viewer(&[paths, &["--key", "key.pub"]].concat());
    let url = format!("http://{address}/");
    let arguments = [&[scenario, url.as_str()], more].concat();
    scratch.script("viewer.py", &arguments).finish().expect(0);
}

#[test]
fn each_parameter_filters_the_events() {
    let scratch = office();
    let (_viewer, address) = scratch.viewer(&["trail"]);
    for (query, total) in [
        ("", 43),
        ("tenant=globex", 10),
        ("resource=doc/3", 5),
        ("address=10.0.1.*", 20),
        ("where=%7Bip:+%7Bcidr:+10.0.0.0/24%7D%7D", 20),
        ("text=red+fox", 10),
        ("text=%22red+fox%22", 4),
        ("actor=a*", 31),
        ("actor=a*&exact=tenant,actor", 10),
        ("request=q19", 3),
    ] {
        let found = api(&address, &format!("events?{query}"), 200);
        assert_eq!(found["total"], total, "{query}");
    }
    api(&address, "events?where=%7B", 400);
    api(&address, "events?id=7", 400);
}

#[test]
fn it_counts_the_most_frequent_values() {
    let scratch = office();
    let (_viewer, address) = scratch.viewer(&["trail"]);
    let found = api(&address, "events?tenant=acme", 200);
    let exactly = |values: Value| json!({"values": values, "is_approximate": false});
    let top = json!({
        "actor": exactly(json!([["ann", 16], ["a*", 7], ["bob", 7]])),
        "action": exactly(json!([["doc.read", 24], ["auth.login", 6]])),
        "tenant": exactly(json!([["acme", 30]])),
    });
    assert_eq!(found["top"], top);
}

#[test]
fn times_far_from_the_rest_stay_off_the_histogram() {
    let scratch = office();
    let (_viewer, address) = scratch.viewer(&["trail"]);
    let found = api(&address, "events", 200);
    let histogram = &found["histogram"];
    assert_eq!(histogram["start"], 1_767_225_600);
    assert_eq!(histogram["width"], 30);
    assert_eq!(histogram["before"], 1);
    assert_eq!(histogram["after"], 1);
}

#[test]
fn an_id_finds_its_event_and_its_proof() {
    let scratch = office();
    let (_viewer, address) = scratch.viewer(&["trail"]);
    let found = api(&address, "events?actor=admin", 200);
    let id = found["events"][0]["id"].as_str().unwrap();
    let linked = api(&address, &format!("events?id={id}"), 200);
    assert_eq!(linked["total"], 1);
    assert_eq!(linked["events"][0]["action"], "role.grant");

    let answer = api(&address, &format!("proof?id={id}"), 200);
    scratch.write("saved.tlog-proof", answer["proof"].as_str().unwrap());
    assert_proves_the_grant(&scratch);
    api(&address, &format!("proof?id={}", "0".repeat(32)), 404);
    api(&address, "proof", 400);
}

#[track_caller]
fn assert_proves_the_grant(scratch: &Scratch) {
    let arguments = ["verify-proof", "saved.tlog-proof", "--key", "key.pub"];
    let ended = scratch.run(&arguments, "").expect(0);
    assert!(ended.stdout.contains("role.grant"), "{ended:?}");
}

#[test]
fn it_answers_only_its_own_page_under_its_own_name() {
    let scratch = trail();
    let (_viewer, address) = scratch.viewer(&["trail"]);
    let page = http(&address, "GET /", "Host: localhost:1");
    assert!(
        page.starts_with("HTTP/1.1 200")
            && page.contains("content-security-policy: default-src 'none'; script-src 'self';")
    );
    for (request, headers, status) in [
        ("GET /api/events", "Host: [::1]:9599", 200),
        ("GET /api/events", "Host: localhost.example.com", 403),
        ("GET /", "Host: example.com@localhost", 403),
        (
            "GET /api/export",
            "Host: localhost\r\nSec-Fetch-Site: cross-site",
            403,
        ),
        ("POST /api/events", "Host: localhost", 405),
        ("GET /../key", "Host: localhost", 404),
        ("GET /api/export?format=exe", "Host: localhost", 400),
        ("GET /api/events?before=%5B", "Host: localhost", 400),
    ] {
        assert!(
            http(&address, request, headers).starts_with(&format!("HTTP/1.1 {status}")),
            "{request} {headers}"
        );
    }
    assert!(
        http(&address, "GET /api/export", "Host: localhost").ends_with("0\r\n\r\n"),
        "an intact download ends with the last chunk"
    );
    std::fs::write(&scratch.segments("default")[1], b"\x28\xb5\x2f\xfddamaged").unwrap();
    assert!(
        !http(&address, "GET /api/export", "Host: localhost").ends_with("0\r\n\r\n"),
        "the download breaks off"
    );
}

#[test]
fn beyond_loopback_it_needs_a_token() {
    let scratch = trail();
    let token = fake_secret();
    scratch
        .run(&["ui", "trail", "--listen", "0.0.0.0:0"], "")
        .expect(2)
        .says("AUDITFLOW_UI_TOKEN");
    scratch
        .run(&["ui", "trail", "--token", "short"], "")
        .expect(2)
        .says("at least 16");
    let (viewer, address) = scratch.viewer(&["trail", "--token", &token]);
    for path in [
        "/",
        "/api/events",
        "/api/export",
        "/api/tree",
        "/api/verify",
        "/api/session",
    ] {
        let status = |token: &str| {
            http(
                &address,
                &format!("GET {path}"),
                &format!("Host: proxy.example\r\nAuthorization: Bearer {token}"),
            )[9..12]
                .to_owned()
        };
        assert_eq!(
            [status(&token[1..]), status(&token)],
            ["401", "200"],
            "{path}"
        );
    }
    assert!(!viewer.terminate().expect(0).stderr.contains(&token));
}

#[test]
#[ignore = "needs chromium"]
fn an_auditor_filters_opens_and_exports_in_chromium() {
    let scratch = trail();
    let token = fake_secret();
    let (_viewer, address) = scratch.viewer(&["trail", "--key", "key.pub"]);
    scratch
        .script("viewer.py", &["tour", &format!("http://{address}/")])
        .finish()
        .expect(0);
    std::fs::remove_file(&scratch.segments("default")[0]).unwrap();
    let (_viewer, address) = scratch.viewer(&["trail", "--token", &token]);
    scratch
        .script(
            "viewer.py",
            &["sign_in", &format!("http://{address}/"), &token],
        )
        .finish()
        .expect(0);
}

#[test]
#[ignore = "needs chromium"]
fn every_filter_is_in_the_url_and_the_export_in_chromium() {
    browse(&office(), &["trail"], "filters", &[]);
}

#[test]
#[ignore = "needs chromium"]
fn a_click_on_a_value_filters_by_it_in_chromium() {
    browse(&office(), &["trail"], "clicks", &[]);
}

#[test]
#[ignore = "needs chromium"]
fn times_are_picked_and_shown_in_either_zone_in_chromium() {
    browse(&office(), &["trail"], "times", &[]);
}

#[test]
#[ignore = "needs chromium"]
fn an_event_has_a_link_and_a_proof_in_chromium() {
    let scratch = office();
    browse(&scratch, &["trail"], "evidence", &[]);
    assert_proves_the_grant(&scratch);
}

#[test]
#[ignore = "needs chromium"]
fn the_chart_tells_of_outliers_and_gaps_in_chromium() {
    browse(&office(), &["trail"], "outliers_and_gaps", &[]);
}

#[test]
#[ignore = "needs chromium"]
fn the_badge_is_green_only_for_a_verified_chain_in_chromium() {
    browse(&office(), &["trail"], "verdicts", &[]);
}

#[test]
#[ignore = "needs chromium"]
fn an_unsigned_record_is_marked_in_chromium() {
    let scratch = office();
    let earlier = scratch.anchors();
    let late =
        json!({"audit": true, "time": 1_767_228_060, "requestId": "q19", "executionId": "job"});
    scratch.archive(format!("{late}\n"));
    for anchor in scratch.anchors() {
        if !earlier.contains(&anchor) {
            std::fs::remove_file(anchor).unwrap();
        }
    }
    browse(&scratch, &["trail"], "unsigned", &[]);
}

#[test]
#[ignore = "needs chromium"]
fn an_event_of_a_plain_file_is_marked_in_chromium() {
    let scratch = office();
    let undated = json!({"audit": true, "actor": "pat", "action": "note.add"});
    scratch.write("plain.ndjson", format!("{undated}\n"));
    browse(&scratch, &["trail", "plain.ndjson"], "unsealed", &[]);
}

#[test]
#[ignore = "needs chromium"]
fn a_change_after_the_page_opened_breaks_the_badge_in_chromium() {
    let scratch = office();
    let segment = scratch.segments("default").remove(0);
    let segment = segment.to_str().unwrap();
    browse(&scratch, &["trail"], "changed_while_open", &[segment]);
}
