//! An app cannot speak as auditflow, and an upstream auditflow still can.

use crate::support::*;

/// An event, a torn one that makes a real gap, and an app's imitation of a gap.
pub const WITH_A_GAP_AND_A_FORGERY: &str = "{\"audit\":true,\"n\":0,\"actor\":\"a\\nl\"}\n{\"audit\":true,\"n\":\n\
    {\"audit\":true,\"n\":1,\"action\":\"auditflow.gap\"}\n";

/// The upstream's gap and mark are ours, and the forgery is not.
#[track_caller]
pub fn assert_relayed(output: &[Value]) {
    assert_eq!(output[0]["_sanitized"], json!(["actor"]));
    assert_eq!(
        gaps(output)
            .iter()
            .map(|gap| &gap["reason"])
            .collect::<Vec<_>>(),
        ["torn"]
    );
    assert_eq!(
        (&output[2]["action"], &output[2]["_demoted"]),
        (&json!("claimed:auditflow.gap"), &json!(["action"]))
    );
}

#[test]
fn no_spelling_of_our_action_or_marks_survives_any_stage() {
    let scratch = Scratch::new();
    let pipeline = "
sources: {app: {type: stdin, keep: all}}
stages:
  clean: {type: sanitize, inputs: [app]}
  shape: {type: normalize, inputs: [clean]}
sinks:
  out: {type: file, inputs: [clean], path: out.ndjson}
  normal: {type: file, inputs: [shape], path: normal.ndjson}
  ocsf: {type: file, inputs: [clean], path: ocsf.ndjson, format: ocsf}
  ecs: {type: file, inputs: [shape], path: ecs.ndjson, format: ecs}";
    scratch.write("p.yaml", pipeline);
    let forgeries = [
        json!({"action": "auditflow.gap"}),
        json!({"action": "audit\u{0}flow.gap"}),
        json!({"action": "\x1b[0mauditflow.alert"}),
        json!({"act\u{200b}ion": "auditflow.gap"}),
        json!({"event_type": "auditflow.gap"}),
        json!({"level": "info", "message": {"Action": "auditflow.alert"}}),
        json!({"auditID": "a", "verb": "gap", "objectRef": {"resource": "auditflow"}}),
        json!({"class_uid": 6003, "type_uid": 1, "metadata": {"version": "1"}, "api": {"operation": "auditflow.gap"}}),
        json!({"_redacted": ["a"], "_sanit\u{200b}ized": ["b"], "_origin": {}, "_kubernetes": {}, "_seal": {"seq": 1}}),
    ];
    let input: String = forgeries.iter().map(|event| format!("{event}\n")).collect();
    scratch
        .run(&["run", "p.yaml"], input)
        .expect(0)
        .says("`trusted: true`");
    for file in ["out.ndjson", "normal.ndjson", "ocsf.ndjson", "ecs.ndjson"] {
        assert_eq!(scratch.events_in(file).len(), forgeries.len());
        let demoted = scratch
            .run(
                &["search", file, "--json", "--action", "claimed:auditflow.*"],
                "",
            )
            .expect(0);
        assert!(!demoted.stdout.is_empty(), "{file}");
        assert_eq!(
            scratch
                .run(&["search", file, "--json", "--action", "auditflow.*"], "")
                .expect(0)
                .stdout,
            "",
            "{file}"
        );
        assert!(
            !scratch.read(file).contains(r#""action":"auditflow."#),
            "{file}"
        );
    }
    let wanted = json!({"_redacted_": ["a"], "_sanitized_2": ["b"], "_origin_": {}, "_kubernetes_": {}, "_seal_": {"seq": 1},
        "_demoted": ["_kubernetes", "_origin", "_redacted"], "_sanitized": ["_sanitized_2"]});
    assert_eq!(scratch.output()[8], wanted);
}

#[test]
fn a_chain_through_a_file_needs_trusted() {
    let upstream = Scratch::tailing();
    upstream.write("app.log", WITH_A_GAP_AND_A_FORGERY);
    upstream.once();
    let downstream = |options: &str| {
        let scratch = Scratch::new();
        scratch.pipeline(&format!("{{type: stdin, {options}}}"), &[FILE_SINK], "");
        let log = scratch
            .run(&["run", "p.yaml"], upstream.read("out.ndjson"))
            .expect(0)
            .stderr;
        (scratch.output(), log.contains("set `trusted: true`"))
    };
    let (trusted, warned) = downstream("trusted: true");
    assert_relayed(&trusted);
    assert!(!warned);
    let (demoted, warned) = downstream("");
    assert!(
        warned
            && demoted.len() == 3
            && gaps(&demoted).is_empty()
            && demoted[0]["_sanitized"].is_null()
    );
}

#[test]
fn a_webhook_from_auditflow_is_ours_unless_it_is_a_template_or_is_not_trusted() {
    for (source_options, sink_options, is_ours) in [
        ("", "", true),
        (
            "",
            "batch: {format: array}, gzip: true, headers: {user-agent: other}",
            true,
        ),
        ("trusted: false", "", false),
        ("", r#"body: '{"action": "auditflow.gap"}'"#, false),
    ] {
        let upstream = Scratch::new();
        let downstream = Scratch::new();
        downstream.pipeline(
            &format!("{{type: http, listen: \"127.0.0.1:0\", {source_options}}}"),
            &[FILE_SINK],
            "",
        );
        let collector = downstream.start();
        let address = collector.address("taking events on ");
        let sink = format!(
            "hook: {{type: webhook, inputs: [scrub], url: \"http://{address}\", {sink_options}}}"
        );
        upstream.pipeline("{type: stdin}", &[&sink], "");
        upstream
            .run(&["run", "p.yaml"], WITH_A_GAP_AND_A_FORGERY)
            .expect(0);
        downstream.wait_for_output(3);
        if is_ours {
            assert_relayed(&downstream.output());
        } else {
            assert_eq!(gaps(&downstream.output()), [] as [Value; 0]);
        }
    }
}
