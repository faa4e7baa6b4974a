//! Sentinel, Datadog, Loki, Teams and the documented recipes, against stand-ins.

use crate::support::*;

const EVENT: &str = r#"{"audit":true,"time":"2026-01-02T03:04:05Z","actor":"al","action":"key.delete","resource":"k","big":12345678901234567890123}"#;

fn padded(n: u64, size: usize) -> Value {
    json!({"n": n, "note": "word ".repeat(size / 5)})
}

#[test]
fn sentinel_gets_rows_under_its_limits_and_an_event_that_it_would_cut_is_parked() {
    let tokens = Receiver::new();
    tokens.answer(|_| Answer::json(200, json!({"access_token": "t0ken", "expires_in": 3599})));
    let auth = format!(
        "{{oauth2: {{token_url: '{}', client_id: app, client_secret: abcd}}}}",
        tokens.url
    );
    let many: Vec<_> = (0..5000)
        .map(|n| padded(n, if n == 7 { 70_000 } else { 100 }))
        .collect();
    let log = format!("{EVENT}\n{}", marked(&many));
    let (scratch, azure) = one_sink(
        &format!("type: sentinel, url: URL, rule: dcr-1, stream: Custom-A_CL, auth: {auth}"),
        &log,
    );
    scratch.once();
    let requests = azure.requests();
    assert_eq!(
        requests[0].path,
        "/dataCollectionRules/dcr-1/streams/Custom-A_CL?api-version=2023-01-01"
    );
    assert!(requests[0].body.contains(&format!(r#""Event":{EVENT}"#)));
    assert!(
        requests
            .iter()
            .all(|request| request.body.len() <= 1_000_000)
    );
    assert!(
        tokens.requests()[0]
            .body
            .contains("scope=https%3A%2F%2Fmonitor.azure.com%2F.default")
    );
    let rows = azure.accepted();
    assert_eq!(
        [&rows[0]["TimeGenerated"], &rows[0]["Actor"]],
        ["2026-01-02T03:04:05.000000Z", "al"]
    );
    assert_eq!((rows.len(), scratch.parked_numbers()), (5000, vec![7]));
}

#[test]
fn datadog_gets_no_time_that_it_would_drop_and_nothing_that_it_would_cut_unmarked() {
    let now = jiff::Timestamp::now().as_second();
    let log = marked(&[
        json!({"n": 0, "time": now - 60, "service": "posing", "actor": "al"}),
        json!({"n": 1, "time": now - 86_400}),
        json!({"n": 2, "time": now + 86_400}),
        padded(3, 30_000),
        padded(4, 1_100_000),
    ]);
    let (scratch, datadog) = one_sink(
        "type: datadog, url: URL, api_key: abcd, tags: ['env:prod', 'a:b']",
        &(log + &events(5..2000)),
    );
    scratch.once();
    let logs = datadog.accepted();
    let marks = |name: &str| -> Vec<bool> {
        logs[..4]
            .iter()
            .map(|log| log["auditflow"][name] == true)
            .collect()
    };
    assert_eq!(marks("timestamp_replaced"), [false, true, true, false]);
    assert_eq!(marks("may_be_cut"), [false, false, false, true]);
    assert_eq!(logs[0]["timestamp"], (now - 60) * 1000);
    assert!(
        logs[1..]
            .iter()
            .all(|log| log["timestamp"].as_i64().unwrap() >= now * 1000)
    );
    assert_eq!(
        [
            &logs[0]["service"],
            &logs[0]["ddtags"],
            &logs[0]["usr"]["name"]
        ],
        ["auditflow", "env:prod,a:b", "al"]
    );
    assert_eq!((logs.len(), scratch.parked_numbers()), (1999, vec![4]));
    for request in datadog.requests() {
        assert_eq!(
            (&*request.path, &*request.headers["dd-api-key"]),
            ("/api/v2/logs", "abcd")
        );
        assert!(request.events().len() <= 1000);
    }
}

#[test]
fn loki_gets_one_stream_and_half_an_hour_at_a_time_and_260_is_no_delivery() {
    let later = json!({"n": 1, "actor": "al", "time": "2026-01-02T04:00:00Z"});
    let unlabelled = json!({"n": 2, "time": "2026-01-02T04:00:01Z"});
    let log = format!(
        "{EVENT}\n{EVENT}\n{}",
        marked(&[later, unlabelled, padded(3, 300_000)])
    );
    let (scratch, loki) = one_sink(
        "type: loki, url: URL, tenant: shop, labels: {job: audit, who: '{{ actor }}'}",
        &log,
    );
    let mut statuses = [260].into_iter();
    loki.answer(move |_| statuses.next().unwrap_or(200));
    scratch.once().says("blocked ingestion");
    let requests = loki.requests();
    assert_eq!(
        (&*requests[0].path, &*requests[0].headers["x-scope-orgid"]),
        ("/loki/api/v1/push", "shop")
    );
    assert_eq!(requests[0].body, requests[1].body);
    let pushes = loki.accepted();
    let labels = |push: &Value| {
        json!(
            push["streams"]
                .as_array()
                .unwrap()
                .iter()
                .map(|stream| &stream["stream"])
                .collect::<Vec<_>>()
        )
    };
    let al = json!([{"job": "audit", "who": "al"}]);
    assert_eq!(
        pushes.iter().map(labels).collect::<Vec<_>>(),
        [al.clone(), al, json!([{"job": "audit"}])]
    );
    // The second of two identical events is kept apart by its time.
    let values = &pushes[0]["streams"][0]["values"];
    assert_eq!(values[0], json!(["1767323045000000000", EVENT]));
    assert!(
        values[1][0] != values[0][0] && values[1][0].as_str().unwrap().starts_with("1767323045000")
    );
    assert_eq!(scratch.parked_numbers(), [3]);
}

#[test]
fn teams_gets_plain_text_within_its_size_and_an_error_under_200_is_retried() {
    let hostile = json!({"actor": "[x](http://e) {{DATE(1)}}", "action": "😀".repeat(300)});
    let (scratch, teams) = one_sink("type: teams, url: URL", &marked(&vec![hostile; 50]));
    let mut bodies =
        ["Microsoft Teams endpoint returned HTTP error 429 with ContextId"].into_iter();
    teams.answer(move |_| Answer {
        body: bodies.next().unwrap_or("1").into(),
        ..200.into()
    });
    scratch.once().says("HTTP 429");
    let requests = teams.requests();
    assert!(requests.len() == 2 && requests[1].body.len() < 28_000);
    let run = &requests[1].events()[0]["attachments"][0]["content"]["body"][1]["inlines"][0];
    assert_eq!(run["type"], "TextRun");
    assert!(
        run["text"]
            .as_str()
            .unwrap()
            .starts_with("[x](http://e) { {DATE(1)}} did")
    );
}

#[test]
fn a_body_holds_the_event_its_id_and_its_time_and_a_batch_its_envelope() {
    let body = r#"'{"e": {{ $event }}, "text": "{{ $event }}", "id": "{{ $event_id }}", "at": "{{ $event_time }}"}'"#;
    let batch = r#"{envelope: '{"v": 1, "events": {{ $events }}}', max_size: 1KiB}"#;
    let (scratch, receiver) = one_sink(
        &format!("type: webhook, url: URL, body: {body}, batch: {batch}"),
        &format!("{EVENT}\n").repeat(5),
    );
    scratch.once();
    let requests = receiver.requests();
    let sizes: Vec<_> = receiver
        .accepted()
        .iter()
        .map(|sent| sent["events"].as_array().unwrap().len())
        .collect();
    assert_eq!(sizes, [2, 2, 1]);
    let last = &receiver.accepted()[2]["events"][0];
    assert_eq!(
        [&last["text"], &last["at"], &last["id"]],
        [
            EVENT,
            "2026-01-02T03:04:05.000Z",
            &requests[2].headers["webhook-id"]
        ]
    );
    assert!(requests[2].body.contains(&format!(r#""e": {EVENT},"#)));
}

/// Runs the recipe for the sink `name` in `docs/recipes.md` with `server` in place of its host.
pub fn follow_recipe(name: &str, server: &str, log: &str) -> Scratch {
    let examples = include_str!("../../docs/recipes.md")
        .split("```yaml\nsinks:\n  ")
        .skip(1);
    let mut sinks = examples.map(|rest| rest.split("```").next().unwrap());
    let sink = sinks.find(|sink| sink.starts_with(name)).unwrap();
    let host = regex::Regex::new(r#"https://[^/"]+"#).unwrap();
    let sink = host.replace(sink, server);
    let sink = regex::Regex::new(r"\$\{(\w+)\}")
        .unwrap()
        .replace_all(&sink, "value-of-$1");
    let scratch = Scratch::new();
    scratch.pipeline(FILE_SOURCE, &[&sink], "");
    scratch.write("app.log", log);
    scratch.once();
    scratch
}

#[test]
fn each_recipe_sends_what_its_service_documents() {
    let sent_by = |name: &str, reply: Value| {
        let receiver = Receiver::new();
        receiver.answer(move |_| Answer::json(200, reply.clone()));
        follow_recipe(name, &receiver.url, &format!("{EVENT}\n{EVENT}\n"));
        receiver.requests().remove(0)
    };
    let two_lines = format!("{EVENT}\n{EVENT}\n");

    let secops = sent_by("secops", json!({}));
    assert!(secops.path.ends_with(":importPushLogs"));
    assert_eq!(secops.body, two_lines);
    assert_eq!(secops.headers["x-goog-api-key"], "value-of-SECOPS_API_KEY");
    assert_eq!(
        secops.headers["x-webhook-access-key"],
        "value-of-SECOPS_FEED_SECRET"
    );

    let crowdstrike = sent_by("crowdstrike", json!({"text": "Success", "code": 0}));
    assert_eq!(crowdstrike.path, "/services/collector");
    assert_eq!(
        crowdstrike.headers["authorization"],
        "Bearer value-of-CROWDSTRIKE_KEY"
    );
    assert_eq!(crowdstrike.events()[1]["event"], parse(EVENT)[0]);

    let sumo = sent_by("sumo", json!({}));
    assert_eq!(
        (&sumo.body, &*sumo.headers["content-encoding"]),
        (&two_lines, "gzip")
    );

    let pagerduty = sent_by("pagerduty", json!({}));
    let alert = pagerduty.events().remove(0);
    assert_eq!(
        (&*pagerduty.path, &alert["event_action"]),
        ("/v2/enqueue", &json!("trigger"))
    );
    assert_eq!(alert["dedup_key"], pagerduty.headers["webhook-id"]);
    assert_eq!(alert["payload"]["summary"], "Audit event by al");
    assert_eq!(alert["payload"]["custom_details"], parse(EVENT)[0]);
}

#[test]
#[ignore = "needs ClickHouse"]
fn the_clickhouse_recipe_fills_the_documented_table() {
    let host = Scratch::new();
    let port = free_port();
    let folder = host.path("").display().to_string();
    host.write(
        "config.xml",
        format!(
            "<yandex><logger><console>1</console></logger><listen_host>127.0.0.1</listen_host><http_port>{port}</http_port>\
             <path>{folder}/</path><mark_cache_size>1000000</mark_cache_size><users_config>config.xml</users_config>\
             <profiles><default/></profiles><quotas><default/></quotas><users><auditflow><password>value-of-CLICKHOUSE_PASSWORD</password>\
             <networks><ip>127.0.0.1</ip></networks><profile>default</profile><quota>default</quota></auditflow></users></yandex>"
        ),
    );
    let _server = host.spawn(&mut host.command(
        "clickhouse-server",
        &["--config-file", &format!("{folder}/config.xml")],
    ));
    let url = format!("http://127.0.0.1:{port}");
    let sql = |query: &str| {
        let login = "auditflow:value-of-CLICKHOUSE_PASSWORD";
        host.spawn(&mut host.command(
            "curl",
            &[
                "-sS",
                "--fail-with-body",
                "-u",
                login,
                "--data-binary",
                query,
                &url,
            ],
        ))
        .finish()
    };
    wait_until("ClickHouse is up", || sql("SELECT 1").status == 0);
    let table = include_str!("../../docs/recipes.md")
        .split("```sql\n")
        .nth(1)
        .unwrap();
    sql(table.split("```").next().unwrap()).expect(0);
    follow_recipe("clickhouse", &url, &format!("{EVENT}\n{}", events(0..3)));
    let rows = sql(
        "SELECT toUnixTimestamp(time), action, event FROM audit WHERE actor = 'al' FORMAT TSVRaw",
    );
    assert_eq!(
        rows.expect(0).stdout,
        format!("1767323045\tkey.delete\t{EVENT}\n")
    );
    assert_eq!(sql("SELECT uniqExact(id) FROM audit").stdout, "4\n");
}
