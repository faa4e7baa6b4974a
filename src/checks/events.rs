//! Checks on what reads and changes events.

use std::cell::RefCell;
use std::sync::Arc;

use jiff::Timestamp;
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use crate::event::condition::Condition;
use crate::event::path::{self, Path};
use crate::event::template::Template;
use crate::event::{Doc, Event, Id};
use crate::source::{Framed, Framer, Framing, Output, Rules};
use crate::stage::{Kind, Stage, StateStore};

/// `IgnoredAny` checks the grammar alone. A `Value` would also refuse numbers beyond a float, and
/// depths that we allow.
pub(super) fn assert_is_json(text: &str) {
    assert!(serde_json::from_str::<IgnoredAny>(text).is_ok(), "{text}");
    assert!(!text.contains(['\n', '\r']), "{text}");
}

/// Neither the size of the chunks, which the first byte gives, nor the byte search changes what is
/// kept.
pub fn framing(input: &[u8]) {
    let Some((size, input)) = input.split_first() else {
        return;
    };
    let frame = |keep: Condition, size: usize| {
        let mut framer = Framer::new(Arc::new(Rules::new(keep, Framing::Auto, 1024)), 0, None);
        let mut out = Output::default();
        input
            .chunks(size)
            .for_each(|chunk| framer.feed(chunk, &mut out));
        framer.finish(&mut out);
        let event = |(number, item)| {
            if let Framed::Event(doc, _) = item {
                Some((number, doc.text().to_owned()))
            } else {
                None
            }
        };
        out.items.into_iter().filter_map(event).collect::<Vec<_>>()
    };
    let whole = frame(Condition::Marked, usize::MAX);
    whole.iter().for_each(|(_, text)| assert_is_json(text));
    assert_eq!(whole, frame(Condition::Marked, 1 + usize::from(size % 32)));
    let not = |inner| Condition::Not(Box::new(inner));
    assert_eq!(
        whole,
        frame(not(not(Condition::Marked)), usize::MAX),
        "with no byte search"
    );
}

pub fn json(input: &[u8]) {
    match (serde_json::from_slice::<Value>(input), Doc::parse(input)) {
        (Ok(theirs), ours) => assert_eq!(
            theirs,
            serde_json::from_str::<Value>(ours.unwrap().text()).unwrap()
        ),
        (Err(_), Ok(ours)) => {
            assert_is_json(ours.text());
            assert_eq!(
                Doc::parse(ours.text().as_bytes()).unwrap().text(),
                ours.text()
            );
        }
        (Err(_), Err(_)) => {}
    }
}

/// The first line is a path, a template or a condition, and the rest an event.
pub fn paths(input: &[u8]) {
    let input = String::from_utf8_lossy(input);
    let (text, event) = input.split_once('\n').unwrap_or((&input, "{}"));
    let Ok(doc) = Doc::parse(event.as_bytes()) else {
        return;
    };
    if let Ok(path) = Path::parse(text) {
        assert_eq!(Path::parse(&path.to_string()).as_ref(), Ok(&path));
        for position in path::select([&path], doc.root()) {
            path::describe(&doc, &[position]);
        }
    }
    if let Ok(template) = Template::try_from(text.to_owned()) {
        assert_eq!(
            template.render(doc.root(), |_, _| {}).len() == text.len(),
            template.fixed().is_some()
        );
    }
    if let Ok(condition) = serde_json::from_str::<Condition>(text)
        && condition.matches(doc.root())
    {
        assert!(Rules::new(condition, Framing::Auto, 1024).may_hold_event(event.as_bytes()));
    }
}

thread_local! {
    /// The last has a pattern that matches nothing, which turns off the prefilter.
    static STAGES: RefCell<[Box<dyn Stage>; 3]> = RefCell::new(
        [json!({"sanitize": {}}), json!({"redact": {}}), json!({"redact": {"patterns": ["[a&&b]"]}})]
            .map(|stage| serde_json::from_value::<Kind>(stage).unwrap().build("check", &[true], &mut StateStore::default())),
    );
}

fn through(stage: usize, text: &str) -> String {
    let event = Event::new(Doc::trusted(text.into()), Id(0), Timestamp::UNIX_EPOCH);
    let mut out = String::new();
    STAGES.with_borrow_mut(|stages| {
        stages[stage].process(event, &mut |_, event| out = event.doc.text().to_owned())
    });
    assert_is_json(&out);
    assert!(
        !out.contains(r#""reason":"internal""#) || text.contains("internal"),
        "an edit broke {text}"
    );
    out
}

/// The input is an event, or else a message in one.
pub fn redaction(input: &[u8]) {
    let event = Doc::parse(input)
        .ok()
        .filter(|doc| doc.text().starts_with('{'));
    let event = event.map_or_else(
        || json!({"msg": String::from_utf8_lossy(input)}).to_string(),
        |doc| doc.text().into(),
    );
    let clean = through(0, &event);
    assert_eq!(through(0, &clean), clean, "sanitizing twice");
    let redacted = through(1, &event);
    assert_eq!(through(1, &redacted), redacted, "redacting twice");
    // Without the prefilter more is searched, so the budget for an event may run out sooner.
    let given_up = crate::metrics::REDACTIONS.with_label_values(&["check", "uninspectable"]);
    let before = given_up.get();
    let unfiltered = through(2, &event);
    if given_up.get() == before {
        assert_eq!(unfiltered, redacted, "without the prefilter");
    }

    // Whatever stands before and after it, a secret under its own name goes.
    let secret = ["zq7", "Kx9mPw", "42vTn8Lr"].concat();
    let planted = format!(r#"{{"a":{event},"client_secret":"{secret}","z":{event}}}"#);
    assert!(!through(1, &through(0, &planted)).contains(&secret) || event.contains("zq7"));
}
