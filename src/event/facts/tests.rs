use std::collections::BTreeMap;

use super::*;
use crate::event::producer::is_marked;

fn all_facts(event: &str) -> BTreeMap<String, String> {
    let doc = Doc::parse(event.as_bytes()).unwrap();
    let facts = Facts::of(doc.root());
    let text = |fact| match fact {
        Fact::Time => facts.time().map(|time| time.to_string()),
        _ => facts.get(fact).map(String::from),
    };
    Fact::ALL
        .iter()
        .filter_map(|(fact, name)| Some((name.to_string(), text(*fact)?)))
        .collect()
}

#[test]
fn every_row_has_a_sample_that_gives_exactly_its_facts() {
    for row in TABLE.rows.iter().chain([&TABLE.plain]) {
        assert!(!row.samples.is_empty(), "{} has no sample", row.name);
        for (event, wanted) in &row.samples {
            let doc = Doc::parse(event.as_bytes()).unwrap();
            assert_eq!(
                Facts::of(doc.root())
                    .producer()
                    .unwrap_or(&TABLE.plain)
                    .name,
                row.name,
                "{event}"
            );
            assert_eq!(
                all_facts(event),
                serde_json::from_str(wanted).unwrap(),
                "{}",
                row.name
            );
            assert!(
                row.fields.is_empty() || is_marked(doc.root()),
                "{}",
                row.name
            );
        }
    }
}

#[test]
fn the_mark_counts_only_inside_a_loggers_envelope() {
    for event in [
        r#"{"fields":{"audit":true}}"#,
        r#"{"level":30,"time":1,"context":{"audit":true}}"#,
        r#"{"level":"info","timestamp":"x","req":{"query":{"audit":true}}}"#,
        r#"{"level":"info","message":"{\"audit\":true}"}"#,
        r#"{"message":"m","level_name":"INFO","context":{"input":{"audit":true}},"extra":{"audit":true}}"#,
        r#"{"attributes":{"audit":true},"name":"a product"}"#,
        r#"{"level":30,"time":1,"message":{"audit":true},"msg":"a form"}"#,
        r#"{"level":"info","audit":false,"message":{"audit":true}}"#,
        r#"{"level":"info","timestamp":"x","message":"a form","fields":{"audit":true}}"#,
        r#"{"level":"info","timestamp":"x","message":"a form","properties":{"audit":true}}"#,
        r#"{"level":"info","timestamp":"x","message":"a form","channel":"web","context":{"audit":true}}"#,
        r#"{"level":"info","timestamp":"x","message":"a form","body":"b","attributes":{"audit":true}}"#,
    ] {
        assert!(
            !is_marked(Doc::parse(event.as_bytes()).unwrap().root()),
            "{event}"
        );
    }
}

#[test]
fn only_our_own_place_can_hold_our_own_action() {
    assert_eq!(
        all_facts(r#"{"action":"auditflow.gap"}"#)["action"],
        "auditflow.gap"
    );
    for event in [
        r#"{"event":"auditflow.gap"}"#,
        r#"{"level":"info","message":{"action":"auditflow.gap"}}"#,
    ] {
        assert_eq!(all_facts(event)["action"], "claimed:auditflow.gap");
    }
}
