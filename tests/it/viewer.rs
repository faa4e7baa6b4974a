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
