//! What must hold for any event and any template that a sink is given; see `crate::checks`.

use serde::de::IgnoredAny;
use serde_json::json;

use super::elasticsearch::{Document, IndexName};
use super::format::Format;
use super::webhook::Body;
use crate::event::Doc;
use crate::event::facts::Facts;
use crate::journal::Entry;
use crate::net::tls::Tls;

fn assert_one_line_of_json(text: &[u8]) {
    assert!(!text.contains(&b'\n'));
    serde_json::from_slice::<IgnoredAny>(text).expect("valid JSON");
}

pub fn sinks(input: &[u8]) {
    let text = String::from_utf8_lossy(input).into_owned();
    let event = Doc::parse(input)
        .ok()
        .filter(|doc| doc.text().starts_with('{') && !input.contains(&b'\n'));
    let event = event.map_or_else(
        || {
            json!({"action": text, "actor": text, "@timestamp": text, "_sanitized": [text]})
                .to_string()
        },
        |doc| doc.text().into(),
    );
    let entry = Entry::made_up(event);
    let doc = entry.doc();
    for format in [Format::Json, Format::Ocsf, Format::Ecs] {
        let entry = format.apply(&entry);
        let document = Document::new(&entry, format, &Facts::of(doc.root()));
        let mut refused = None;
        while let Some((shape, text)) = document.next_shape(refused, true) {
            assert_one_line_of_json(text.as_bytes());
            refused = Some(shape);
        }
    }
    if let Ok(body) = Body::try_from(text.clone()) {
        assert_one_line_of_json(body.fill(&entry).as_bytes());
    }
    if let Ok(name) = IndexName::try_from(text.clone()) {
        assert!(
            !name
                .render(doc.root(), entry.time())
                .contains(['/', ',', '*', ' ', '"'])
        );
    }
    let _ = serde_json::from_value::<Tls>(json!({"pin": [text]}));
}
