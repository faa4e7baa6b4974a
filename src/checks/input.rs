//! Checks on what reads a source's input before it is JSON.

use std::sync::Arc;

use super::events::assert_is_json;
use crate::event::condition::Condition;
use crate::event::facts::{Fact, Facts};
use crate::event::path::Path;
use crate::event::time::{self, Stated};
use crate::event::{Doc, voice};
use crate::source::{Framed, Framing, Output, Rules, frame_message};

/// The first byte chooses the options, and the rest is a message: compressed, OTLP, logfmt or
/// anything else.
pub fn messages(input: &[u8]) {
    let Some((options, payload)) = input.split_first() else {
        return;
    };
    let is_set = |bit: u8| options >> bit & 1 == 1;
    let keep = if is_set(0) {
        Condition::All(vec![])
    } else {
        Condition::Marked
    };
    let mut rules = Rules::new(
        keep,
        if is_set(1) {
            Framing::Logfmt
        } else {
            Framing::Auto
        },
        1024,
    );
    rules.is_default_keep = !is_set(0);
    rules.prefix = is_set(2).then(|| r"\S+ ".to_owned().try_into().unwrap());
    rules.unwrap = is_set(3).then(|| Path::parse("log[*]").unwrap());
    let mut found = Output::default();
    frame_message(&Arc::new(rules), payload, &mut found);
    for (_, item) in &found.items {
        if let Framed::Event(doc, _) = item {
            assert_is_json(doc.text());
            let is_withheld = doc
                .root()
                .get("details")
                .is_some_and(|details| details.says("reason", "internal"));
            assert!(!is_withheld || memchr::memmem::find(payload, b"internal").is_some());
        }
    }
    // A key with a digit in it may be data, so no advice repeats this one.
    assert!(
        found
            .near_misses
            .iter()
            .all(|sighting| !sighting.miss.advice.contains("zq7"))
    );
}

/// The input is a time, or an event whose facts are read.
pub fn facts(input: &[u8]) {
    if let Some(Stated::Exact(stated)) = time::parse(&String::from_utf8_lossy(input)) {
        assert_eq!(
            time::parse(&stated.to_string()),
            Some(Stated::Exact(stated))
        );
    }
    let Some(doc) = Doc::parse(input)
        .ok()
        .filter(|doc| doc.text().starts_with('{'))
    else {
        return;
    };
    let doc = voice::demote(&doc).unwrap_or(doc);
    assert_is_json(doc.text());
    let facts = Facts::of(doc.root());
    for (fact, _) in Fact::ALL {
        assert_ne!(facts.get(fact).as_deref(), Some(""));
    }
    assert_eq!(facts.own_action(), None);
    assert!(
        facts
            .get(Fact::Action)
            .is_none_or(|action| !action.starts_with("auditflow."))
    );
}
