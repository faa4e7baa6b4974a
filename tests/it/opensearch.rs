//! The `elasticsearch` sink against a real OpenSearch. One server serves all, since it is slow to start.

use crate::support::*;

/// Events that no one dynamic mapping takes.
fn clashing_events() -> String {
    let fields = |n: usize| {
        Value::Object(
            (0..100)
                .map(|i| (format!("k{n}_{i}"), json!("x")))
                .collect(),
        )
    };
    let deep = (0..40).fold(json!(1), |inner, _| json!({"d": inner}));
    let mut events = vec![
        json!({"actor": "al", "status": 200, "action": "a.read", "resource": "r", "when": "2026-01-02"}),
        json!({"actor": {"id": "u1"}, "status": "denied", "when": "never"}),
        json!({"verb": "create", "responseObject": {"managedFields": [{"f:data": {".": {}, "f:a": {}}}]}}),
        json!({"actor": "bo", "": 1, "a..b": 2, " ": 3, "_id": "x", "_source": 1}),
        json!({"actor": "cy", "list": [1, "two", {"three": 3}, [4]], "huge": "word ".repeat(20_000)}),
        json!({"actor": "di", "auditflow": {"actor": "root"}}),
        json!({"actor": "ed", "auditflow.actor": "root", "deep": deep}),
        json!({"actor": "fi", "@timestamp": 1767323045.5}),
        json!({"actor": "gu", "@timestamp": {"not": "a time"}}),
        json!({"actor": "hu", "@timestamp": "2026-01-02 03:04:05"}),
        json!({"actor": "x".repeat(50_000), "action": "é".repeat(20_000), "time": "9999-12-30T00:00:00Z"}),
    ];
    events.extend((0..12).map(|n| json!({"actor": "many", "details": fields(n)})));
    marked(&events) + "{\"audit\":true,\"status\":123456789012345678901234567890,\"e\":1e999}\n"
}

fn sources(server: &OpenSearch, index: &str, query: Value) -> Vec<Value> {
    server.call("POST", &format!("{index}/_refresh"), &Value::Null);
    let reply = server.call(
        "POST",
        &format!("{index}/_search"),
        &json!({"query": query}),
    );
    reply["hits"]["hits"]
        .as_array()
        .unwrap()
        .iter()
        .map(|hit| hit["_source"].clone())
        .collect()
}

fn by_actor(name: &str) -> Value {
    json!({"term": {"auditflow.actor": name}})
}

fn documents_keep_their_shape_or_hold_the_whole_event(server: &OpenSearch) {
    let log = clashing_events();
    server.assert_takes_all("clash", &log);
    let lines: Vec<&str> = log.lines().collect();
    let mut plain = sources(server, "clash-json", by_actor("al")).remove(0);
    plain.as_object_mut().unwrap().remove("@timestamp").unwrap();
    assert_eq!(plain, parse(lines[0])[0]);
    assert_eq!(
        sources(server, "clash-json", by_actor("u1"))[0]["auditflow"]["original"],
        lines[1]
    );
    assert_eq!(server.count("clash-json", by_actor("root")), 0);
    let that_second = json!({"range": {"@timestamp": {"gte": "2026-01-02T03:04:05Z", "lt": "2026-01-02T03:04:06Z"}}});
    assert_eq!(server.count("clash-json", that_second), 2);
}

fn an_index_of_someone_elses_takes_every_event_too(server: &OpenSearch) {
    let log = clashing_events();
    let total = log.lines().count() as u64;
    let timestamp = json!({"@timestamp": {"type": "date"}});
    for (index, definition) in [
        ("dynamic", json!({})),
        ("bare", json!({"mappings": {"dynamic": "strict"}})),
        (
            "strict",
            json!({"mappings": {"dynamic": "strict", "properties": timestamp}}),
        ),
        (
            "full",
            json!({"settings": {"index.mapping.total_fields.limit": 1}, "mappings": {"properties": timestamp}}),
        ),
    ] {
        assert_eq!(server.call("PUT", index, &definition)["acknowledged"], true);
        server.index(&format!("index: {index}"), &log);
        assert_eq!(
            server.count(index, json!({"match_all": {}})),
            total,
            "{index}"
        );
        assert_eq!(server.count(index, by_actor("u1")), 1, "{index}");
        assert_eq!(server.count(index, by_actor("root")), 0, "{index}");
    }
    let kept = sources(server, "dynamic", json!({"term": {"actor": "al"}}));
    assert!(kept[0].get("auditflow").is_none() && kept[0]["status"] == 200);
}

fn an_index_that_is_deleted_comes_back_with_our_mapping(server: &OpenSearch) {
    let event = marked(&[json!({"actor": "Al Smith"})]);
    let (scratch, _) = one_sink(
        &format!("type: elasticsearch, url: '{}', index: again", server.url),
        &event,
    );
    let process = scratch.start();
    let mut sent = 1;
    // An event that comes right after the last one still finds the index remembered.
    wait_until("the new index has our mapping", || {
        process.wait_for_metric("events_delivered_total{component='s'}", sent);
        server.call("DELETE", "again", &Value::Null);
        scratch.append("app.log", &event);
        sent += 1;
        process.wait_for_metric("events_delivered_total{component='s'}", sent);
        server.count("again", by_actor("Al Smith")) == 1
    });
}

fn names_take_dates_and_fields(server: &OpenSearch) {
    let log = marked(&[
        json!({"time": "2026-01-02T03:04:05Z", "tenant": "Shop"}),
        json!({"time": "2026-01-03T03:04:05Z", "tenant": "../a,*"}),
        json!({"time": "2026-01-03T03:04:05Z"}),
    ]);
    server.index("index: 'by-{{ tenant }}-%Y.%m.%d'", &log);
    let found = server.call("GET", "by-*", &Value::Null);
    let names: Vec<&String> = found.as_object().unwrap().keys().collect();
    assert_eq!(
        names,
        [
            "by-___a__-2026.01.03",
            "by-shop-2026.01.02",
            "by-unknown-2026.01.03"
        ]
    );
}

fn the_printed_template_serves_a_data_stream(server: &OpenSearch) {
    let arguments = [
        "index-template",
        "stream-*",
        "--format",
        "ocsf",
        "--opensearch",
        "--data-stream",
    ];
    let template =
        serde_json::from_str(&Scratch::new().run(&arguments, "").expect(0).stdout).unwrap();
    assert_eq!(
        server.call("PUT", "_index_template/audit", &template)["acknowledged"],
        true
    );
    server.index("index: stream-a, format: ocsf", &clashing_events());
    assert_eq!(server.count("stream-a", by_actor("al")), 1);
    assert_eq!(
        server.call("GET", "_data_stream/stream-a", &Value::Null)["data_streams"][0]["name"],
        "stream-a"
    );
}

#[test]
#[ignore = "needs OpenSearch"]
fn every_event_is_indexed_and_found() {
    let server = OpenSearch::start();
    documents_keep_their_shape_or_hold_the_whole_event(&server);
    an_index_of_someone_elses_takes_every_event_too(&server);
    an_index_that_is_deleted_comes_back_with_our_mapping(&server);
    names_take_dates_and_fields(&server);
    the_printed_template_serves_a_data_stream(&server);
    server.assert_takes_all("samples", &marked(&crate::stages::samples()));
    if let Some(file) = std::env::var_os("OWN_EVENTS") {
        server.assert_takes_all("own", &std::fs::read_to_string(file).unwrap());
    }
}
