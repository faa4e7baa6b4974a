//! Against real servers and independent readers. `tests/interop/run` installs them and runs these.

use std::net::TcpStream;

use crate::support::*;

/// rsyslog on a free port, writing each message's parsed parts to `received`.
fn rsyslog(scratch: &Scratch, tls: bool) -> (Process, u16) {
    let port = free_port();
    let folder = scratch.path("").display().to_string();
    let certificates = format!(
        r#"defaultNetstreamDriverCAFile="{folder}/ca.pem" defaultNetstreamDriverCertFile="{folder}/server.pem"
        defaultNetstreamDriverKeyFile="{folder}/server.key""#
    );
    let driver =
        r#"StreamDriver.Name="gtls" StreamDriver.Mode="1" StreamDriver.AuthMode="x509/certvalid""#;
    let (certificates, driver) = if tls {
        (certificates.as_str(), driver)
    } else {
        ("", "")
    };
    let config = format!(
        r#"global(workDirectory="{folder}" maxMessageSize="64k" {certificates})
        module(load="imtcp" {driver})
        input(type="imtcp" address="127.0.0.1" port="{port}")
        template(name="parts" type="string" string="%syslogfacility% %app-name% %timereported:::date-rfc3339% %msg%\n")
        if $inputname == "imtcp" then action(type="omfile" file="{folder}/received" template="parts")"#
    );
    scratch.write("rsyslog.conf", config);
    let server = scratch.spawn(&mut scratch.command(
        "rsyslogd",
        &["-n", "-iNONE", "-f", &format!("{folder}/rsyslog.conf")],
    ));
    wait_until("rsyslog listens", || {
        TcpStream::connect(("127.0.0.1", port)).is_ok()
    });
    (server, port)
}

#[test]
#[ignore = "needs rsyslog"]
fn one_pipeline_reaches_a_file_a_webhook_and_rsyslog() {
    let secure = "tls: {ca: ca.pem, cert: client.pem, key: client.key}";
    for (scheme, options) in [("tcp", ""), ("tcp", "framing: newline"), ("tls", secure)] {
        let scratch = Scratch::new();
        let receiver = Receiver::new();
        let secret = fake_secret();
        scratch.certificates(&["server", "client"]);
        let (_server, port) = rsyslog(&scratch, scheme == "tls");
        let siem = format!(
            "siem: {{type: syslog, inputs: [scrub], address: \"{scheme}://127.0.0.1:{port}\", {options}}}"
        );
        scratch.pipeline(
            "{type: file, paths: [app.log], keep: all}",
            &[FILE_SINK, &receiver.sink(""), &siem],
            "",
        );
        let line = |n| json!({"n": n, "stageTimestamp": "2026-01-02T03:04:05Z", "ini": format!("id = é\nsecret = {secret}\n")});
        let log: String = (0..50).map(|n| format!("{}\n", line(n))).collect();
        scratch.write("app.log", &log);
        scratch.once();
        let wanted = log.replace(&secret, "[REDACTED]");
        assert_eq!(
            (scratch.read("out.ndjson"), receiver.accepted()),
            (wanted.clone(), parse(&wanted))
        );
        wait_until("rsyslog has written them", || {
            scratch.read("received").matches('\n').count() >= 50
        });
        assert_eq!(
            scratch
                .read("received")
                .replace("13 auditflow 2026-01-02T03:04:05.000000Z ", ""),
            wanted
        );
    }
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_a_scrape() {
    let scratch = Scratch::tailing();
    scratch.write("app.log", events(0..3));
    let process = scratch.start();
    process.wait_for_metric("events_delivered_total{component='out'}", 3);
    let mut promtool = scratch.spawn(&mut scratch.command("promtool", &["check", "metrics"]));
    promtool.feed(process.metrics());
    promtool.finish().expect(0);
}

fn ask(scratch: &Scratch, arguments: &[&str], input: &str) -> Ended {
    let mut peer = scratch.script("peers.py", arguments);
    peer.feed(input);
    peer.finish()
}

#[test]
#[ignore = "needs standardwebhooks"]
fn the_standard_webhooks_verifier_accepts_either_secret_of_a_rotation() {
    let scratch = Scratch::new();
    let receiver = Receiver::new();
    let [old, new, other] = [(); 3].map(|()| crate::http_source::signing_secret());
    scratch.pipeline(
        "{type: stdin}",
        &[&receiver.sink(&format!("secret: [\"{old}\", \"{new}\"]"))],
        "",
    );
    scratch
        .run(&["run", "p.yaml"], "{\"audit\":true,\"m\":\"é\"}")
        .expect(0);
    let Request { headers, body, .. } = receiver.requests().remove(0);
    for (secret, status) in [(old, 0), (new, 0), (other, 1)] {
        ask(
            &scratch,
            &["webhook", &secret],
            &json!({"headers": headers, "body": body}).to_string(),
        )
        .expect(status);
    }
}

#[test]
#[ignore = "needs opentelemetry-proto"]
fn the_otlp_definitions_read_our_request() {
    let scratch = Scratch::new();
    let receiver = Receiver::new();
    scratch.pipeline(
        "{type: stdin}",
        &[&receiver.sink("").replace("webhook", "otlp")],
        "",
    );
    let event = r#"{"audit":true,"time":1767323045,"action":"a","actor":"b","outcome":"denied"}"#;
    scratch.run(&["run", "p.yaml"], event).expect(0);
    assert_eq!(
        ask(&scratch, &["otlp"], &receiver.requests()[0].body)
            .expect(0)
            .stdout,
        format!("1767323045000000000 {event}\n")
    );
}

#[test]
#[ignore = "needs aiosmtpd"]
fn mail_arrives_over_both_kinds_of_tls() {
    for scheme in ["smtp", "smtps"] {
        let scratch = Scratch::new();
        let port = free_port();
        let password = fake_secret();
        scratch.certificates(&["server"]);
        let server = scratch.script("peers.py", &["smtp", scheme, &port.to_string(), &password]);
        server.wait_for_log("ready");
        let login = format!(
            "username: u, password: {password}, tls: {{ca: ca.pem}}, subject: \"{{{{ msg }}}}\""
        );
        let sink = format!(
            "m: {{type: email, inputs: [scrub], url: \"{scheme}://localhost:{port}\", from: a@example.com, to: [b@example.com], {login}}}"
        );
        scratch.pipeline("{type: stdin}", &[&sink], "");
        scratch
            .run(
                &["run", "p.yaml"],
                json!({"audit": true, "actor": "chloé", "action": "x", "msg": "a\nBcc: c@example.com"}).to_string(),
            )
            .expect(0);
        let mail = parse(&server.stdout()).remove(0);
        assert_eq!(
            (&mail["to"], &mail["subject"]),
            (&json!(["b@example.com"]), &json!("a Bcc: c@example.com"))
        );
        assert!(
            mail["body"]
                .as_str()
                .unwrap()
                .starts_with("chloé did x, at ")
        );
    }
}

#[test]
#[cfg(feature = "aws")]
#[ignore = "needs moto"]
fn cloudwatch_creates_its_stream_and_parks_what_is_too_old() {
    let scratch = Scratch::new();
    let (_moto, url) = moto(&scratch);
    scratch.pipeline(
        "{type: stdin}",
        &[&format!(
            "c: {{type: cloudwatch, inputs: [scrub], endpoint: \"{url}\", region: eu-west-1, group: g, stream: s}}"
        )],
        "",
    );
    scratch
        .run(
            &["run", "p.yaml"],
            events(0..3) + "{\"audit\":true,\"time\":1000000000}\n" + &events(3..4),
        )
        .expect(0);
    assert_eq!(
        ask(&scratch, &["logs", &url, "g", "s"], "")
            .expect(0)
            .stdout,
        events(0..4)
    );
    assert_eq!(
        scratch
            .parked()
            .iter()
            .map(|letter| &letter["event"]["time"])
            .collect::<Vec<_>>(),
        [1_000_000_000]
    );
}

#[test]
#[ignore = "needs ocsf-json-schema"]
fn the_ocsf_schema_accepts_every_producers_events() {
    let scratch = Scratch::new();
    let others = ["CreateUser", "UpdateUser", "AddUserToGroup", "auth.refresh"]
        .map(|action| json!({"action": action}));
    let sanitized = json!({"actor": "a", "_sanitized": ["actor"]});
    let samples = [
        crate::stages::samples(),
        others.into(),
        vec![sanitized, json!({})],
    ]
    .concat();
    let events = crate::stages::formatted("ocsf", &samples);
    assert_eq!(
        ask(&scratch, &["ocsf"], &events).expect(0).stdout.trim(),
        samples.len().to_string()
    );
    ask(
        &scratch,
        &["ocsf"],
        &events.replace("severity_id", "severity_idd"),
    )
    .expect(1);
}

#[test]
#[ignore = "needs jsonschema"]
fn our_schema_accepts_the_shipped_pipelines_and_not_a_misspelt_one() {
    let scratch = Scratch::tailing();
    let schema = scratch.run(&["schema"], "").expect(0).stdout;
    for file in crate::tools::shipped() {
        ask(&scratch, &["pipeline", file.to_str().unwrap()], &schema).expect(0);
    }
    scratch.write(
        "p.yaml",
        scratch
            .read("p.yaml")
            .replace("type: redact", "type: redact, mrak: true"),
    );
    ask(&scratch, &["pipeline", "p.yaml"], &schema).expect(1);
}

#[cfg(feature = "aws")]
fn moto(scratch: &Scratch) -> (Process, String) {
    let port = free_port();
    let moto = scratch
        .spawn(&mut scratch.command("moto_server", &["-H", "127.0.0.1", "-p", &port.to_string()]));
    wait_until("moto listens", || {
        TcpStream::connect(("127.0.0.1", port)).is_ok()
    });
    (moto, format!("http://127.0.0.1:{port}"))
}

#[test]
#[cfg(feature = "aws")]
#[ignore = "needs moto"]
fn every_copy_is_locked_none_is_overwritten_and_they_show_a_roll_back() {
    let scratch = Scratch::archiving("");
    let (_moto, url) = moto(&scratch);
    let s3 = |action: &str| parse(&ask(&scratch, &["s3", &url, action], "").expect(0).stdout);
    let lock = "mode: compliance, retain: 30d, legal_hold: true, segments: true";
    scratch.archive_with(&format!(
        "rotate: {{size: 1KiB}}, s3: {{bucket: audit, prefix: eu/, endpoint: \"{url}\", {lock}}}"
    ));
    s3("create");
    scratch.archive(events(0..20));
    scratch.copy_folder(scratch.path("trail"), "earlier");
    // With its journal gone, the sink offers everything again.
    std::fs::remove_dir_all(scratch.path("data")).unwrap();
    assert!(!scratch.once().stderr.contains("WARN"));

    let objects = s3("list");
    let chain = scratch.proof()["chain"].as_str().unwrap().to_owned();
    let mut files = files_under(&scratch.path("trail"));
    files.retain(|file| file.extension().unwrap() != "ndjson");
    assert!(!objects.is_empty());
    assert_eq!(objects.len(), files.len());
    for (object, file) in objects.iter().zip(files) {
        let key = format!(
            "eu/{chain}/{}",
            file.strip_prefix(scratch.path("trail")).unwrap().display()
        );
        let hash = ring::digest::digest(&ring::digest::SHA256, &std::fs::read(file).unwrap());
        let hash = base64::Engine::encode(&base64::engine::general_purpose::STANDARD, hash);
        assert_eq!(
            *object,
            json!({"key": key, "mode": "COMPLIANCE", "days": 30, "hold": "ON", "checksum": hash, "content": hash})
        );
    }
    let verify = |place: &str| {
        let mut command = scratch.command(
            BINARY,
            &["verify", "trail", "--key", "key.pub", "--anchors", place],
        );
        scratch
            .spawn(command.env("AWS_ENDPOINT_URL", &url))
            .finish()
    };
    verify("s3://audit/eu").expect(0);
    verify(&format!("s3://audit/eu/{chain}/anchors")).expect(0);
    verify("s3://audit/us")
        .expect(1)
        .says("there are no anchors");
    verify("s3://other").expect(1).says("NoSuchBucket");
    s3("hide");
    scratch.copy_folder(scratch.path("earlier"), "trail");
    verify("s3://audit/eu").expect(1).says("rolled back");
}

#[test]
#[ignore = "needs cryptography and zstandard"]
fn a_verifier_written_from_the_docs_agrees_with_ours() {
    let scratch = Scratch::archiving(
        "channel: \"{{ c }}\", rotate: {size: 1200B}, retention: {period: 1d, channels: {b: 1ms}}",
    );
    let awkward = "{\"audit\":true,\"_seal\":1,\"hash\":\"é,\\\"hash\\\":\\\"\"}\n";
    scratch.archive(events(0..20) + &events(20..34).replace("true", "true,\"c\":\"b\"") + awkward);
    scratch.archive(padded_events(40..41, 40_000));
    // OpenSSL makes the second key, and reads the first.
    let openssl = |arguments: &str| {
        scratch
            .spawn(&mut scratch.command("openssl", &arguments.split(' ').collect::<Vec<_>>()))
            .finish()
            .expect(0)
    };
    assert_eq!(
        openssl("pkey -in key -pubout").stdout,
        scratch.read("key.pub")
    );
    openssl("genpkey -algorithm ed25519 -out key");
    openssl("pkey -in key -pubout -out key.pub");
    scratch.archive(events(34..35));
    let theirs = || scratch.script("verify.py", &["trail", "key.pub"]).finish();
    let ours = scratch.proof()["channels"].clone();
    let found = parse(&theirs().expect(0).stdout).remove(0);
    let counts = |channel: &str| json!({"records": ours[channel]["records"], "unsigned": ours[channel]["unsigned"]});
    assert_eq!(
        (found, &ours["b"]["purged"]),
        (
            json!({"b": counts("b"), "default": counts("default")}),
            &json!(12)
        )
    );
    for file in files_under(&scratch.path("trail")) {
        let original = std::fs::read(&file).unwrap();
        let mut changed = original.clone();
        changed[original.len() / 2] ^= 1;
        std::fs::write(&file, changed).unwrap();
        assert_eq!(
            (theirs().status, scratch.verify(&[]).status),
            (1, 1),
            "{}",
            file.display()
        );
        std::fs::write(&file, original).unwrap();
    }
}

#[test]
#[cfg(feature = "parquet")]
#[ignore = "needs duckdb"]
fn duckdb_reads_an_export_with_the_right_types() {
    let scratch = Scratch::archiving("");
    let event = r#"{"audit":true,"time":"2026-01-02T03:04:05.000006Z","actor":"é","status":403}"#;
    scratch.archive(format!("{event}\n{}", events(0..60_000)));
    scratch
        .run(&["export", "trail", "-o", "all.parquet"], "")
        .expect(0);
    scratch
        .run(
            &["export", "trail", "--actor", "nobody", "-o", "none.parquet"],
            "",
        )
        .expect(0);
    scratch
        .run(&["export", "trail", "-o", "all.csv"], "")
        .expect(0);
    let sql = |query: &str| parse(&ask(&scratch, &["sql", query], "").expect(0).stdout);
    let types = sql(
        "select column_name, column_type from (describe from 'all.parquet') where column_type != 'VARCHAR'",
    );
    let time = "TIMESTAMP WITH TIME ZONE";
    assert_eq!(
        json!(types),
        json!([
            ["time", time],
            ["seq", "BIGINT"],
            ["received", time],
            ["event", "JSON"]
        ])
    );
    let first = sql(
        "select epoch_us(time), actor, action, outcome, channel, event->>'status' from 'all.parquet' where seq = 1",
    );
    assert_eq!(
        first,
        [json!([
            1_767_323_045_000_006u64,
            "é",
            null,
            "denied",
            "default",
            "403"
        ])]
    );
    for (file, count) in [
        ("all.parquet", 60_001),
        ("all.csv", 60_001),
        ("none.parquet", 0),
    ] {
        assert_eq!(
            sql(&format!("select count(distinct seq) from '{file}'")),
            [json!([count])]
        );
    }
}
