//! What is particular to each service, against stand-ins.

use crate::support::*;

const LOGIN: &str = r#"{"audit":true,"time":1767323045500,"action":"auth.login","outcome":"denied","subject":{"label":"<!channel> *bob*"},"ip":"192.0.2.7","msg":"a=b|c^d\ne\\"}"#;

#[test]
fn splunk_gets_the_events_own_time_and_a_wrong_index_parks_nothing() {
    let (scratch, receiver) = one_sink(
        "type: splunk_hec, url: URL, token: abcd, index: audit",
        LOGIN,
    );
    let mut refusals = 0..4;
    receiver.answer(move |_| {
        refusals
            .next()
            .map_or(Answer::json(200, json!({"code": 0})), |_| {
                Answer::json(400, json!({"code": 7, "invalid-event-number": 0}))
            })
    });
    scratch.once().says("check that `index` exists");
    let request = receiver.requests().remove(4);
    let sent = receiver.accepted().remove(0);
    assert_eq!(
        (&*request.path, &*request.headers["authorization"]),
        ("/services/collector/event", "Splunk abcd")
    );
    assert_eq!(
        (&sent["time"], &sent["index"], &sent["event"]),
        (&json!(1767323045.5), &json!("audit"), &parse(LOGIN)[0])
    );
}

#[test]
fn splunk_is_not_sent_again_what_it_took_before_a_bad_event() {
    let (scratch, receiver) = one_sink("type: splunk_hec, url: URL, token: abcd", &events(0..9));
    let numbers_in = |request: &Request| {
        request
            .events()
            .iter()
            .map(|sent| sent["event"]["n"].as_u64().unwrap())
            .collect::<Vec<_>>()
    };
    receiver.answer(
        move |request| match numbers_in(request).iter().position(|n| *n == 4) {
            Some(bad) => Answer::json(400, json!({"code": 6, "invalid-event-number": bad})),
            None => Answer::json(200, json!({"code": 0})),
        },
    );
    scratch.once();
    let indexed: Vec<_> = receiver
        .requests()
        .iter()
        .flat_map(|request| numbers_in(request).into_iter().take_while(|n| *n != 4))
        .collect();
    assert_eq!(
        (indexed, scratch.parked_numbers()),
        (vec![0, 1, 2, 3, 5, 6, 7, 8], vec![4])
    );
}

#[test]
fn splunk_acknowledgements_are_waited_for_and_what_is_never_confirmed_is_sent_again() {
    let (scratch, receiver) = one_sink(
        "type: splunk_hec, url: URL, token: abcd, acknowledge: true, acknowledge_timeout: 300ms",
        LOGIN,
    );
    let mut ids = 0..;
    receiver.answer(move |request| match &*request.path {
        "/services/collector/ack" => Answer::json(200, json!({"acks": {"0": false, "1": true}})),
        _ => Answer::json(200, json!({"code": 0, "ackId": ids.next()})),
    });
    scratch.once();
    let requests = receiver.requests();
    assert_eq!(
        requests
            .iter()
            .filter(|request| request.path.ends_with("event"))
            .count(),
        2
    );
    assert!(
        requests.last().unwrap().body == r#"{"acks":[1]}"#
            && requests[0].headers["x-splunk-request-channel"].len() == 36
    );
}

#[test]
fn elasticsearch_items_are_judged_alone() {
    let (scratch, receiver) = one_sink(
        "type: elasticsearch, url: URL, index: logs-audit, username: u, password: p",
        &events(0..5),
    );
    let mut throttled = [1, 4].into_iter().peekable();
    receiver.answer_bulks(move |request| {
        Answer::bulk(request, |event| match event["n"].as_u64() {
            Some(n) if throttled.next_if_eq(&n).is_some() => 429,
            Some(n) => [201, 201, 409, 400, 201][n as usize],
            // The refused event, in its other shapes.
            None => 400,
        })
    });
    scratch.once();
    let requests = receiver.posts();
    let first = requests[0].events();
    let last = requests[3].events();
    assert_eq!(
        (&*requests[0].path, &*requests[0].headers["authorization"]),
        ("/logs-audit/_bulk", "Basic dTpw")
    );
    assert_eq!(
        (
            requests.len(),
            numbers(&last),
            &last[0],
            scratch.parked_numbers()
        ),
        (4, vec![1, 4], &first[2], vec![3])
    );
    assert!(first[1]["@timestamp"].is_string());
}

#[test]
fn a_success_that_is_not_the_services_is_no_delivery() {
    for options in [
        "type: splunk_hec, url: URL, token: abcd",
        "type: elasticsearch, url: URL, index: a",
        "type: otlp, url: URL",
        "type: loki, url: URL",
        "type: datadog, url: URL, api_key: abcd",
        "type: teams, url: URL",
        "type: sentinel, url: URL, rule: dcr-1, stream: S, headers: {authorization: abcd}",
        #[cfg(feature = "aws")]
        "type: s3, endpoint: URL, bucket: b, max_age: 1ms",
    ] {
        let (scratch, receiver) = one_sink(options, LOGIN);
        receiver.answer(|_| Answer {
            body: "<html>Log in</html>".into(),
            ..200.into()
        });
        let process = scratch.start();
        process.wait_for_log("the reply is not");
        assert_eq!(
            process.metric("events_delivered_total{component='s'}"),
            Some(0.0)
        );
    }
}

#[test]
fn an_otlp_partial_success_is_parked_and_not_sent_again() {
    let (scratch, receiver) = one_sink("type: otlp, url: URL", &events(0..2));
    receiver.answer(|_| {
        Answer::json(
            200,
            json!({"partialSuccess": {"rejectedLogRecords": "1", "errorMessage": "too old"}}),
        )
    });
    scratch.once();
    assert_eq!(
        (
            receiver.requests().len(),
            &*receiver.requests()[0].path,
            scratch.parked_numbers()
        ),
        (1, "/v1/logs", vec![0, 1])
    );
}

#[test]
#[cfg(feature = "aws")]
fn cloudwatch_calls_are_sorted_span_a_day_at_most_and_rejected_ranges_are_parked() {
    let now = jiff::Timestamp::now().as_second();
    let log = [10, 30, 20, 200_000]
        .iter()
        .zip(0..)
        .map(|(ago, n)| format!("{}\n", json!({"audit": true, "n": n, "time": now - ago})));
    let (scratch, receiver) = one_sink(
        "type: cloudwatch, endpoint: URL, region: eu-west-1, group: g, stream: s",
        &log.collect::<String>(),
    );
    let mut replies =
        [json!({"rejectedLogEventsInfo": {"tooOldLogEventEndIndex": 1, "tooNewLogEventStartIndex": 2}})].into_iter();
    receiver.answer(move |_| Answer::json(200, replies.next().unwrap_or(json!({}))));
    scratch.once();
    let sent = |call: &Value| {
        call["logEvents"]
            .as_array()
            .unwrap()
            .iter()
            .flat_map(|event| numbers(&parse(event["message"].as_str().unwrap())))
            .collect()
    };
    assert_eq!(
        receiver
            .accepted()
            .iter()
            .map(sent)
            .collect::<Vec<Vec<_>>>(),
        [vec![1, 2, 0], vec![3]]
    );
    assert_eq!(scratch.parked_numbers(), [0, 1]);
    assert!(
        receiver.requests()[0].headers["authorization"].contains("/eu-west-1/logs/aws4_request")
    );
}

#[test]
fn cef_and_leef_carry_the_facts_and_no_value_forges_a_field() {
    let version = env!("CARGO_PKG_VERSION");
    for (format, start, end) in [
        (
            "cef",
            format!("CEF:0|auditflow|auditflow|{version}|a\\|b|a\\|b|6|rt=1767323045500 "),
            r"outcome=denied suser=<!channel> *bob* src=192.0.2.7 msg=a\=b|c^d\ne\\",
        ),
        (
            "leef",
            format!("LEEF:2.0|auditflow|auditflow|{version}|a%7Cb|^|devTimeFormat="),
            r"^outcome=denied^msg=a=b%7Cc%5Ed e\",
        ),
    ] {
        let (scratch, _) = one_sink(
            &format!("type: stdout, format: {format}"),
            &LOGIN.replace("auth.login", "a|b"),
        );
        let line = scratch.once().stdout;
        assert!(
            line.starts_with(&start) && line.trim_end().ends_with(end),
            "{line}"
        );
    }
}

#[test]
fn chat_says_who_did_what_and_pings_nobody() {
    let (scratch, slack) = one_sink("type: slack, url: URL", LOGIN);
    scratch.once();
    assert_eq!(
        slack.accepted()[0]["text"],
        "&lt;!channel&gt; *bob* did auth.login: denied, at 2026-01-02T03:04:05Z"
    );
    let (scratch, discord) = one_sink(
        "type: discord, url: URL, message: \"**{{ subject.label }}** {{ msg }}\"",
        LOGIN,
    );
    scratch.once();
    let sent = discord.accepted().remove(0);
    let path = discord.requests().remove(0).path;
    assert_eq!(
        (&sent["content"], &sent["allowed_mentions"]),
        (
            &json!(r"**\<!channel\> \*bob\*** a=b\|c^d e\\"),
            &json!({"parse": []})
        )
    );
    assert_eq!(path, "/?wait=true");
}

#[test]
fn a_burst_becomes_a_digest() {
    let (scratch, receiver) = one_sink(
        "type: discord, url: URL",
        &format!("{LOGIN}\n").repeat(1000),
    );
    scratch.once();
    let messages: Vec<_> = receiver
        .accepted()
        .iter()
        .map(|sent| sent["content"].as_str().unwrap().to_owned())
        .collect();
    assert!(
        messages.len() == 1
            && messages[0].starts_with("1000 audit events:")
            && messages[0].ends_with(" more")
    );
    assert!(messages[0].chars().count() <= 2000);
}

#[test]
fn a_webhook_body_template_is_escaped() {
    let (scratch, receiver) = one_sink(
        r#"type: webhook, url: URL, body: '{"a": {"text": "{{ msg }}!"}}'"#,
        LOGIN,
    );
    scratch.once();
    assert_eq!(
        receiver.accepted(),
        [json!({"a": {"text": "a=b|c^d\ne\\!"}})]
    );
    let (scratch, _) = one_sink(r#"type: webhook, url: URL, body: '{"n": {{ n }}}'"#, "");
    scratch
        .run(&["validate", "p.yaml"], "")
        .expect(2)
        .says("inside strings");
}

#[test]
fn the_usual_proxy_variables_are_heeded() {
    let (scratch, proxy) = one_sink(
        &format!(
            "type: webhook, url: \"http://127.0.0.1:{}/in\"",
            free_port()
        ),
        LOGIN,
    );
    scratch
        .spawn(
            scratch
                .command(BINARY, &["run", "p.yaml", "--once"])
                .env("HTTP_PROXY", &proxy.url),
        )
        .finish()
        .expect(0);
    assert!(proxy.requests()[0].path.starts_with("http://127.0.0.1:"));
}

#[test]
fn splunk_is_polled_with_the_batchs_cookie_and_a_refused_poll_is_logged() {
    let (scratch, receiver) = one_sink(
        "type: splunk_hec, url: URL, token: abcd, acknowledge: true",
        LOGIN,
    );
    let mut refusals = 0..1;
    receiver.answer(move |request| match &*request.path {
        "/services/collector/ack" if refusals.next().is_some() => {
            Answer::json(400, json!({"code": 14}))
        }
        "/services/collector/ack" => Answer::json(200, json!({"acks": {"0": true}})),
        _ => Answer {
            headers: "Set-Cookie: route=2; Path=/\r\nSet-Cookie: lb=x\r\n".into(),
            ..Answer::json(200, json!({"code": 0, "ackId": 0}))
        },
    });
    scratch
        .once()
        .says("cannot poll Splunk for an acknowledgement: HTTP 400, code 14");
    let cookies: Vec<_> = receiver
        .requests()
        .iter()
        .map(|request| request.headers.get("cookie").cloned())
        .collect();
    let sticky = Some("route=2; lb=x".to_owned());
    assert_eq!(cookies, [None, sticky.clone(), sticky]);
}

#[test]
fn splunk_urls_that_are_complete_stay_and_events_name_their_host() {
    for (given, used) in [
        ("/", "/services/collector/event"),
        ("/proxy", "/proxy/services/collector/event"),
        ("/services/collector", "/services/collector"),
        (
            "/services/collector/event/1.0",
            "/services/collector/event/1.0",
        ),
        ("/api/v1/ingest/hec", "/api/v1/ingest/hec"),
    ] {
        let log = marked(&[
            json!({"node": "web-1"}),
            json!({"time": "1969-12-31T23:59:59.5Z"}),
        ]);
        let (scratch, receiver) = one_sink(
            "type: splunk_hec, url: URL, token: abcd, host: '{{ node }}'",
            &log,
        );
        scratch.write(
            "p.yaml",
            scratch
                .read("p.yaml")
                .replace(&receiver.url, &(receiver.url.clone() + given)),
        );
        receiver.answer(|_| Answer::json(200, json!({"code": 0})));
        scratch.once();
        let sent = receiver.accepted();
        let machine = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap();
        assert_eq!(receiver.requests()[0].path, used);
        assert_eq!(
            [&sent[0]["host"], &sent[1]["host"]],
            ["web-1", machine.trim()]
        );
    }
}

#[test]
fn an_otlp_reply_that_cannot_be_read_is_no_delivery_and_a_long_one_is_read() {
    let (scratch, receiver) = one_sink("type: otlp, url: URL", &events(0..2));
    let long =
        json!({"partialSuccess": {"errorMessage": "x".repeat(100_000), "rejectedLogRecords": 2}});
    let mut bodies = [
        r#"{"partialSuccess":{"rej"#.to_owned(),
        "\n\u{2}\u{8}\u{1}".into(),
        long.to_string(),
    ]
    .into_iter();
    receiver.answer(move |_| Answer {
        body: bodies.next().unwrap(),
        ..200.into()
    });
    scratch.once();
    assert_eq!(
        (receiver.requests().len(), scratch.parked_numbers()),
        (3, vec![0, 1])
    );
}

#[test]
fn a_parked_document_has_the_inner_cause_of_its_first_refusal() {
    let (scratch, receiver) = one_sink("type: elasticsearch, url: URL, index: a", LOGIN);
    let mut causes = ["too many fields"].into_iter();
    receiver.answer_bulks(move |_| {
        let cause = json!({"reason": causes.next().unwrap_or("something else")});
        let error = json!({"type": "mapper_parsing_exception", "reason": "failed to parse", "caused_by": cause});
        Answer::json(200, json!({"items": [{"create": {"status": 400, "error": error}}]}))
    });
    scratch.once();
    assert_eq!(
        scratch.parked()[0]["reason"],
        "item status 400, mapper_parsing_exception: too many fields; so failed to parse"
    );
}

#[test]
fn discord_is_not_asked_again_after_a_404() {
    let (scratch, receiver) = one_sink("type: discord, url: URL", LOGIN);
    receiver.answer(|_| 404);
    let process = scratch.start_with(&["run", "p.yaml", "--log-level", "debug"]);
    process.wait_for_log("retrying in 3600s");
    assert_eq!(receiver.requests().len(), 1);
}

#[test]
fn every_format_shows_that_an_actor_was_sanitized() {
    let log = marked(&[
        json!({"actor": "admin", "msg": "a\u{202e}b"}),
        json!({"actor": "ad\u{200b}min"}),
        json!({"user": {"name": "ad\u{200b}min"}}),
    ]);
    for (format, sign) in [
        ("cef", "cs4Label=actorSanitized cs4=true"),
        ("leef", "^actorSanitized=true"),
        ("ocsf", r#""labels":["actor_sanitized"]"#),
        ("ecs", r#""actor_sanitized":"true""#),
    ] {
        for last_stage in ["type: redact", "type: normalize"] {
            let (scratch, _) = one_sink(&format!("type: stdout, format: {format}"), &log);
            scratch.write(
                "p.yaml",
                scratch.read("p.yaml").replace("type: redact", last_stage),
            );
            let shown: Vec<bool> = scratch
                .once()
                .stdout
                .lines()
                .map(|line| line.contains(sign))
                .collect();
            assert_eq!(shown, [false, true, true], "{format}, {last_stage}");
        }
    }
}

#[test]
fn options_that_cannot_work_are_refused_with_the_fix() {
    let oauth2 = "auth: {oauth2: {token_url: URL, client_id: a, client_secret: abcd}}";
    for (options, advice) in [
        (
            "type: splunk_hec, url: URL".to_owned(),
            "`token` is missing",
        ),
        (
            "type: splunk_hec, url: 'http://a/services/collector/raw', token: abcd".into(),
            "raw endpoint",
        ),
        (
            "type: elasticsearch, url: URL, index: '{{ tenant }}-audit'".into(),
            "start the name with text",
        ),
        (
            "type: elasticsearch, url: URL, index: 'audit-%B'".into(),
            "`%Y`",
        ),
        (
            format!("type: elasticsearch, url: URL, index: a, api_key: abcd, {oauth2}"),
            "one of the two logins",
        ),
        (
            "type: webhook, url: URL, auth: {}".into(),
            "one of `oauth2` and `aws`",
        ),
        (
            "type: webhook, url: URL, batch: {envelope: '{\"a\": \"{{ $events }}\"}'}".into(),
            "must be JSON",
        ),
        (
            "type: webhook, url: 'https://a', tls: {pin: abcd}".into(),
            "SHA-256",
        ),
        (
            "type: webhook, url: URL, tls: {server_name: a}".into(),
            "has no certificate",
        ),
        (
            "type: sentinel, url: URL, rule: dcr-1, stream: S".into(),
            "needs a login",
        ),
        (
            format!("type: sentinel, url: URL, rule: my-rule, stream: S, {oauth2}"),
            "immutable id",
        ),
        (
            "type: datadog, api_key: abcd, site: 'https://app.datadoghq.eu'".into(),
            "write the site like",
        ),
        (
            "type: loki, url: URL, labels: {a.b: c}".into(),
            "each named with",
        ),
        #[cfg(feature = "aws")]
        (
            "type: cloudwatch, region: a, group: g, stream: '{{ tenant }}'".into(),
            "cannot hold fields",
        ),
        #[cfg(feature = "aws")]
        (
            "type: s3, endpoint: URL, bucket: b, headers: {If-None-Match: x}".into(),
            "sets the header",
        ),
    ] {
        let (scratch, _) = one_sink(&options, "");
        scratch
            .run(&["validate", "p.yaml"], "")
            .expect(2)
            .says(advice);
    }
}
