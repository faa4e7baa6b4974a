use std::io::{Read, Write};
use std::net::TcpStream;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ring::hmac;

use crate::support::*;

fn listen(options: &str, sinks: &[&str], more: &str) -> (Scratch, Process, String) {
    let scratch = Scratch::new();
    scratch.certificates(&["server", "client"]);
    scratch.pipeline(
        &format!("{{type: http, listen: \"127.0.0.1:0\", {options}}}"),
        sinks,
        more,
    );
    let process = scratch.start();
    let address = process.address("taking events on ");
    (scratch, process, address)
}

fn post(address: &str, headers: &str, body: impl AsRef<[u8]>) -> u16 {
    let mut stream = TcpStream::connect(address).unwrap();
    let body = body.as_ref();
    let mut status = [0; 12];
    let head = format!(
        "POST /any HTTP/1.1\r\nHost: test\r\n{headers}Content-Length: {}\r\n\r\n",
        body.len()
    );
    stream.write_all(&[head.as_bytes(), body].concat()).unwrap();
    stream.read_exact(&mut status).unwrap();
    str::from_utf8(&status[9..]).unwrap().parse().unwrap()
}

pub fn signing_secret() -> String {
    format!("whsec_{}", STANDARD.encode(fake_secret()))
}

#[test]
fn every_usual_body_is_taken_and_is_safe_once_answered() {
    let token = fake_secret();
    let (scratch, process, address) = listen(
        &format!("token: {token}, max_body_size: 4KiB"),
        &[FILE_SINK],
        "",
    );
    let bearer = format!("Authorization: Bearer {token}\r\n");
    let packed = format!("{bearer}Content-Encoding: gzip\r\n");
    assert_eq!(
        [
            post(&address, "", "{\"n\":9}"),
            post(&address, "Authorization: Bearer no\r\n", "{\"n\":9}")
        ],
        [401; 2]
    );
    assert_eq!(
        [
            post(&address, &bearer, " ".repeat(5000)),
            post(&address, &packed, gzip(&[b' '; 100_000]))
        ],
        [413; 2]
    );
    assert_eq!(
        [
            post(&address, &bearer, "hello"),
            post(&address, &packed, "{}")
        ],
        [400; 2]
    );
    let list = json!({"kind": "EventList", "items": [{"n": 5}, {"n": 6}]});
    for body in [
        format!("{:#}", json!({"n": 0})),
        json!([{"n": 1}, {"n": 2}]).to_string(),
        events(3..5),
        list.to_string(),
        "[]".into(),
    ] {
        assert_eq!(post(&address, &bearer, body), 200);
    }
    assert_eq!(post(&address, &packed, gzip(events(7..8).as_bytes())), 200);
    assert_eq!(
        post(
            &address,
            &bearer,
            r#"{"log":"not a wrapper","stream":"stdout"}"#
        ),
        200
    );
    assert!(!process.stderr().contains(&token));
    drop(process);
    scratch.once();
    let output = scratch.output();
    assert_eq!(numbers(&output), range(0..8));
    assert!(output.iter().any(|event| event["log"] == "not a wrapper"));
    // Each request that was authenticated and refused is accounted for, and no other.
    let lost = |reason: &str| {
        let of_reason = gaps(&output)
            .into_iter()
            .filter(|gap| gap["reason"] == reason);
        of_reason
            .map(|gap| gap["events"].as_u64().unwrap_or(1))
            .sum::<u64>()
    };
    assert_eq!([lost("too_large"), lost("unread")], [2, 2]);
}

#[test]
fn a_bundle_over_max_body_size_is_read_as_it_comes() {
    let (scratch, _process, address) = listen(
        "max_body_size: 4KiB, max_event_size: 2KiB",
        &[FILE_SINK],
        "",
    );
    let list = |numbers: std::ops::Range<u64>| {
        let items = numbers.map(|n| {
            json!({"n": n, "note": "word ".repeat(if n == 7 { 1000 } else { 50 })}).to_string()
        });
        format!(
            r#"{{"kind":"EventList","metadata":{{}},"items":[{}]}}"#,
            items.collect::<Vec<_>>().join(",")
        )
    };
    assert_eq!(post(&address, "", list(0..2000)), 200);
    assert_eq!(
        post(
            &address,
            "Content-Encoding: gzip\r\n",
            gzip(list(2000..4000).as_bytes())
        ),
        200
    );
    scratch.wait_for_output(4000);
    let output = scratch.output();
    assert_eq!(
        numbers(&output),
        (0..4000).filter(|n| *n != 7).collect::<Vec<_>>()
    );
    assert_eq!(
        gaps(&output)
            .iter()
            .map(|gap| &gap["reason"])
            .collect::<Vec<_>>(),
        ["too_large"]
    );
}

#[test]
fn other_encodings_are_read_and_other_signals_are_no_loss() {
    let (scratch, process, address) = listen("", &[FILE_SINK], "");
    assert_eq!(
        post(
            &address,
            "Content-Encoding: zstd\r\n",
            zstd::encode_all(events(0..1).as_bytes(), 0).unwrap()
        ),
        200
    );
    assert_eq!(
        post(
            &address,
            "Content-Encoding: deflate\r\n",
            zlib(events(1..2).as_bytes())
        ),
        200
    );
    let request = |path: &str| {
        http(
            &address,
            &format!("POST {path}"),
            "Host: test\r\nContent-Type: application/x-protobuf",
        )
    };
    assert!(
        request("/v1/logs").starts_with("HTTP/1.1 200")
            && request("/v1/traces").starts_with("HTTP/1.1 404")
    );
    assert_eq!(post(&address, "Content-Encoding: br\r\n", "x"), 415);
    assert_eq!(
        post(
            &address,
            "Content-Type: application/x-protobuf\r\n",
            b"\x08\x01"
        ),
        400
    );
    process.terminate().expect(0);
    let output = scratch.output();
    let lost: u64 = gaps(&output)
        .iter()
        .map(|gap| gap["events"].as_u64().unwrap())
        .sum();
    assert_eq!((numbers(&output), lost), (vec![0, 1], 2));
}

#[test]
fn either_of_convoxs_two_keys_signs_and_only_a_signed_refusal_is_a_gap() {
    let keys = [(); 2].map(|()| format!("{:032x}{:032x}", fastrand::u128(..), fastrand::u128(..)));
    let options = format!(
        "secret: \"{}\", signature: convox, max_body_size: 1KiB",
        keys.join(",")
    );
    let (scratch, process, address) = listen(&options, &[FILE_SINK], "");
    let now = jiff::Timestamp::now().as_second();
    let signed = |key: &str, body: &str| {
        let tag = hmac::sign(
            &hmac::Key::new(hmac::HMAC_SHA256, key.as_bytes()),
            format!("{now}.{body}").as_bytes(),
        );
        let tag: String = tag
            .as_ref()
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect();
        post(
            &address,
            &format!("Convox-Signature: t={now},v1={tag}\r\n"),
            body,
        )
    };
    assert_eq!(
        [
            signed(&keys[0], &events(0..1)),
            signed(&keys[1], &events(1..2))
        ],
        [200; 2]
    );
    assert_eq!(
        [
            signed("other", &events(0..9000)),
            signed(&keys[1], &events(0..8000))
        ],
        [413; 2]
    );
    process.terminate().expect(0);
    let lost: Vec<_> = gaps(&scratch.output())
        .iter()
        .map(|gap| gap["bytes"].clone())
        .collect();
    assert_eq!(lost, [events(0..8000).len()]);
    assert_eq!(numbers(&scratch.output()), [0, 1]);
}

#[test]
fn our_own_signed_webhook_arrives_but_not_altered_or_stale() {
    let convox = format!("{:032x}{:032x}", fastrand::u128(..), fastrand::u128(..));
    for (scheme, old, new) in [
        ("standard", signing_secret(), signing_secret()),
        ("convox", fake_secret(), convox),
    ] {
        let (collector, _process, address) =
            listen(&format!("secret: \"{new}\""), &[FILE_SINK], "");
        let (strict, strict_process, strict_address) = listen(
            &format!("secret: \"{new}\", replay_window: 1s"),
            &[FILE_SINK],
            "",
        );
        let sender = Scratch::new();
        let copy = Receiver::new();
        let signed = format!("secret: [\"{old}\", \"{new}\"], signature: {scheme}");
        let direct = format!(
            "direct: {{type: webhook, inputs: [scrub], url: \"http://{address}\", gzip: true, {signed}}}"
        );
        sender.pipeline("{type: stdin}", &[&copy.sink(&signed), &direct], "");
        sender.run(&["run", "p.yaml"], events(0..1)).expect(0);
        collector.wait_for_output(1);
        let request = copy.requests().remove(0);
        let signing = request
            .headers
            .iter()
            .filter(|(name, _)| name.starts_with("webhook-") || name.starts_with("convox-"));
        let headers: String = signing
            .map(|(name, value)| format!("{name}: {value}\r\n"))
            .collect();
        assert_eq!(
            post(&address, &headers, request.body.replace('0', "1")),
            401
        );
        assert_eq!(post(&address, &headers, &request.body), 200);
        wait_until("it is stale", || {
            post(&strict_address, &headers, &request.body) == 401
        });
        strict_process.wait_for_log("replay window");
        assert!(!numbers(&collector.output()).is_empty());
        assert!(
            numbers(&strict.output())
                .iter()
                .chain(&numbers(&collector.output()))
                .all(|n| *n == 0)
        );
    }
}

#[test]
fn both_readings_of_a_convox_key_are_accepted() {
    let bytes = [
        fastrand::u128(..).to_be_bytes(),
        fastrand::u128(..).to_be_bytes(),
    ]
    .concat();
    let hex = |bytes: &[u8]| {
        bytes
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect::<String>()
    };
    let (_scratch, _process, address) = listen(
        &format!("secret: \"{}\", signature: convox", hex(&bytes)),
        &[FILE_SINK],
        "",
    );
    let now = jiff::Timestamp::now().as_second();
    let body = r#"{"action":"app:create"}"#;
    for (key, status) in [
        (bytes.clone(), 200),
        (hex(&bytes).into(), 200),
        (b"other".into(), 401),
    ] {
        let tag = hmac::sign(
            &hmac::Key::new(hmac::HMAC_SHA256, &key),
            format!("{now}.{body}").as_bytes(),
        );
        assert_eq!(
            post(
                &address,
                &format!(
                    "Convox-Signature: t={now},v1=00,v1={}\r\n",
                    hex(tag.as_ref())
                ),
                body
            ),
            status
        );
    }
}

#[test]
fn it_serves_tls_and_can_demand_a_client_certificate() {
    let (scratch, _process, address) = listen(
        "tls: {cert: server.pem, key: server.key, ca: ca.pem}",
        &[FILE_SINK],
        "",
    );
    for (identity, status) in [("", 1), ("cert: client.pem, key: client.key", 0)] {
        let sink = format!(
            "{{type: webhook, inputs: [a], url: \"https://{address}\", tls: {{ca: ca.pem, {identity}}}}}"
        );
        scratch.write("send.yaml", format!("{{shutdown_timeout: 1s, journal: {{storage: memory}}, sources: {{a: {{type: stdin}}}}, sinks: {{s: {sink}}}}}"));
        scratch
            .run(&["run", "send.yaml"], events(status..status + 1))
            .expect(status as i32);
    }
    scratch.wait_for_output(1);
    scratch.assert_output([0]);
}

#[test]
fn a_full_journal_answers_503_and_idle_clients_lock_nobody_out() {
    let receiver = Receiver::new();
    receiver.answer(|_| 503);
    let (_scratch, _process, address) = listen(
        "",
        &[&receiver.sink("batch: {}")],
        "journal: {max_size: 64KiB}",
    );
    let _idle: Vec<_> = (0..300)
        .map(|_| TcpStream::connect(&address).unwrap())
        .collect();
    let taken = (0..100)
        .take_while(|turn| post(&address, "", events(turn * 100..turn * 100 + 100)) == 200)
        .count() as u64;
    assert!((1..100).contains(&taken));
    assert_eq!(post(&address, "", events(99_998..99_999)), 503);
    receiver.answer(|_| 200);
    wait_until("it takes events again", || {
        post(&address, "", events(99_999..100_000)) == 200
    });
    receiver.wait_for_event(99_999);
    let accepted = numbers(&receiver.accepted());
    assert!(accepted.starts_with(&range(0..taken * 100)) && !accepted.contains(&99_998));
}

#[test]
fn it_will_not_listen_beyond_loopback_unguarded_nor_start_without_its_port() {
    let (scratch, _process, address) = listen("", &[FILE_SINK], "");
    scratch.write(
        "open.yaml",
        scratch
            .read("p.yaml")
            .replace("http, listen: \"127.0.0.1", "http, listen: \"0.0.0.0"),
    );
    scratch
        .run(&["validate", "open.yaml"], "")
        .expect(2)
        .says("allow_unauthenticated");
    let second = Scratch::new();
    second.pipeline(
        &format!("{{type: http, listen: \"{address}\"}}"),
        &[FILE_SINK],
        "",
    );
    second
        .run(&["run", "p.yaml"], "")
        .expect(1)
        .says("cannot listen on");
}
