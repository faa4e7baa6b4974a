use crate::support::*;

#[test]
fn routes_and_filters_fan_out_and_in_and_gaps_pass_them_all() {
    let scratch = Scratch::new();
    scratch.write(
        "p.yaml",
        r#"
admin: {listen: "127.0.0.1:0"}
sources:
  a: {type: file, paths: [a.log]}
  b: {type: file, paths: [b.log], keep: all}
stages:
  split:
    type: route
    inputs: [quiet]
    routes:
      refused: {outcome: [denied, failure]}
      auth: {action: {glob: "auth.*"}}
  scrub: {type: redact, inputs: [a, b]}
  quiet: {type: filter, inputs: [scrub], drop: {ip: {cidr: 10.0.0.0/8}}}
sinks:
  either: {type: file, inputs: [split.refused, split.auth], path: either}
  rest: {type: file, inputs: [split.other], path: rest}
"#,
    );
    let lines = [
        json!({"audit": true, "n": 0, "action": "auth.login", "outcome": "denied"}),
        json!({"audit": true, "n": 1, "action": "auth.login", "ip": "10.1.2.3"}),
        json!({"audit": true, "n": 2, "action": "kb.delete"}),
    ];
    scratch.write(
        "a.log",
        lines.map(|line| format!("{line}\n")).concat() + "{\"audit\":true,\"torn\n",
    );
    let process = scratch.start();
    process.wait_for_metric("events_kept_total{component='a'}", 3);
    scratch.write("b.log", "{\"n\":3,\"outcome\":\"failure\"}\n");
    process.wait_for_metric("events_delivered_total{component='either'}", 3);
    assert_eq!(
        process.metric("events_filtered_total{component='quiet'}"),
        Some(1.0)
    );
    assert_eq!(
        process.metric("gaps_total{component='a',reason='torn'}"),
        Some(1.0)
    );
    assert_eq!(process.metric("lines_read_total{component='a'}"), Some(4.0));
    process.terminate().expect(0);
    let [either, rest] = ["either", "rest"].map(|name| scratch.events_in(name));
    assert_eq!((numbers(&either), numbers(&rest)), (vec![0, 3], vec![2]));
    assert_eq!((gaps(&either).len(), gaps(&rest).len()), (1, 1));
}

#[test]
fn two_versions_of_an_event_for_one_sink_have_different_ids() {
    let scratch = Scratch::new();
    let receiver = Receiver::new();
    scratch.pipeline(
        "{type: stdin}",
        &[&receiver.sink("").replace("[scrub]", "[scrub, app]")],
        "",
    );
    scratch
        .run(&["run", "p.yaml"], "{\"audit\":true,\"password\":\"x\"}\n")
        .expect(0);
    let requests = receiver.requests();
    assert!(
        requests.len() == 2
            && requests[0].headers["webhook-id"] != requests[1].headers["webhook-id"]
    );
}

#[test]
fn no_secret_reaches_state_logs_metrics_or_dead_letters() {
    let scratch = Scratch::new();
    let receiver = Receiver::new();
    let [logged, header, password, path] = [(); 4].map(|()| fake_secret());
    receiver.answer(|request| Answer {
        status: 413,
        body: format!("{request:?}"),
        ..Answer::default()
    });
    let url = format!(
        "{}/{path}",
        receiver.url.replace("://", &format!("://user:{password}@"))
    );
    let hook = format!(
        "hook: {{type: webhook, inputs: [scrub], url: \"{url}\", headers: {{x-key: {header}}}}}"
    );
    let dead = format!(
        "dead: {{type: webhook, inputs: [scrub], url: \"http://u:{password}@127.0.0.1:{}/{path}\"}}",
        free_port()
    );
    scratch.pipeline(
        FILE_SOURCE,
        &[&hook, &dead, FILE_SINK],
        "shutdown_timeout: 1s",
    );
    scratch.write(
        "app.log",
        format!("{{\"audit\":true,\"token\":\"{logged}\"}}\n{{\"audit\":true,\"token\":\"{logged}"),
    );
    let process = scratch.start_with(&["run", "p.yaml", "--log-format", "json"]);
    process.wait_for_metric(
        "events_parked_total{component='hook',reason='too_large'}",
        1,
    );
    process.wait_for_metric("sink_up{component='dead'}", 0);
    assert_eq!(
        process.metric("redactions_total{component='scrub',rule='key'}"),
        Some(1.0)
    );
    assert!(
        ["/healthz", "/readyz"]
            .iter()
            .all(|probe| process.get(probe).starts_with("HTTP/1.1 200"))
    );
    scratch.write("scrape", process.metrics());
    let log = parse(&process.terminate().expect(1).stderr);
    assert!(!log.is_empty());
    assert!(log.iter().all(|line| line["message"].is_string()));
    assert!(
        scratch.parked()[0]["reason"]
            .as_str()
            .unwrap()
            .contains("[secret]")
    );
    ["app.log", "p.yaml"]
        .into_iter()
        .for_each(|name| scratch.remove(name));
    assert!(!files_under(&scratch.path("data")).is_empty());
    assert!(scratch.read("scrape").contains("auditflow_sink_up"));
    assert_eq!(scratch.output()[0]["token"], "[REDACTED]");
    for file in files_under(&scratch.path("")) {
        let text = String::from_utf8_lossy(&std::fs::read(&file).unwrap()).into_owned();
        assert!(
            [&logged, &header, &password, &path]
                .iter()
                .all(|secret| !text.contains(*secret)),
            "{file:?}"
        );
    }
}
