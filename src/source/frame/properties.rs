//! No line with a true audit mark is passed over in silence, wherever the mark is and whatever is
//! around the line.

use std::sync::Arc;

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

use super::{Framer, Framing, Output, Rules, message};
use crate::event::condition::Condition;
use crate::event::path::Path;

const STAMP: &str = "2026-03-04T05:06:07.123456789Z";
const MAX_EVENT_SIZE: usize = 2000;

/// An object with the mark, some levels down in objects, arrays, strings and loggers' envelopes.
fn marked_json() -> impl Strategy<Value = Value> {
    let keys = select(&["audit", "Audit", "AUDIT", "is_audit", "labels.audit"][..]);
    let values = select(vec![json!(true), json!("true")]);
    let padding = select(&[0, 0, 0, 3 * MAX_EVENT_SIZE][..]);
    let leaf = (keys, values, padding)
        .prop_map(|(key, value, pad)| json!({key: value, "a": "x".repeat(pad), "n": 1}));
    let places = prop::collection::vec((0..9u8, "[a-zA-Z0-9_ .é]{0,9}"), 0..4);
    (leaf, places).prop_map(|(leaf, places)| {
        places
            .into_iter()
            .fold(leaf, |inner, (place, key)| match place {
                0 => json!({"level": "INFO", "timestamp": STAMP, "fields": inner}),
                1 => json!({"level": "info", "message": inner}),
                2 => json!({key: [1, inner]}),
                3 => json!([inner]),
                4 => json!({key: inner.to_string()}),
                5 => json!({key: format!("saw {inner} today")}),
                6 => json!({"Records": [{"eventName": "A", "awsRegion": "r", key: inner}]}),
                _ => json!({key: inner, "z!": null}),
            })
    })
}

/// What an app writes.
fn marked_line() -> impl Strategy<Value = String> {
    let text = select(
        &[
            "level=info audit=true actor=al",
            "actor='al' audit=True",
            "INFO app: deleted \x1b[3maudit\x1b[0m\x1b[2m=\x1b[0mtrue",
            "{'audit': True, 'actor': 'al'}",
            "{ audit: true, actor: 'al' }",
            "{:audit=>true}",
            "msg=\"open audit=true",
        ][..],
    );
    let json = (marked_json(), 0..5u8).prop_map(|(value, form)| match form {
        0 => format!("{value:#}"),
        1 => Value::from(value.to_string()).to_string(),
        _ => value.to_string(),
    });
    let before = prop_oneof![3 => Just(String::new()), 1 => "[ -~\t]{0,20}[ \t:|]"];
    let after = prop_oneof![3 => Just(String::new()), 1 => "[ \t][ -~]{0,20}"];
    let among_text = (
        before,
        prop_oneof![1 => text.prop_map(String::from), 4 => json],
        after,
    );
    // A key with no value is a mark only in logfmt. In a sentence it is just a word.
    let bare_key = Just("audit actor=al".to_owned());
    prop_oneof![30 => among_text.prop_map(|(before, marked, after)| before + &marked + &after), 1 => bare_key]
}

fn wrap(line: &str, wrapper: u8, cut: usize) -> String {
    let docker = |text: &str| json!({"log": text, "stream": "stdout", "time": STAMP});
    let (head, tail) = line.split_at(line.floor_char_boundary(cut % (line.len() + 1)));
    match wrapper {
        0 => format!("{STAMP} stdout F {line}\n"),
        1 => format!("{STAMP} stdout P {head}\n{STAMP} stderr F other\n{STAMP} stdout F {tail}\n"),
        2 => format!("{}\n{}\n", docker(head), docker(&format!("{tail}\n"))),
        3 => format!("[pod/a/b] {STAMP} {line}\n"),
        4 => format!("api-1  | {line}\n"),
        5 => format!("{}\n", json!({"message": line, "host": "h"})),
        _ => format!("{line}\r\n"),
    }
}

fn rules(options: u8) -> Rules {
    let framing = if options == 0 {
        Framing::Logfmt
    } else {
        Framing::Auto
    };
    let mut rules = Rules::new(Condition::Marked, framing, MAX_EVENT_SIZE);
    rules.is_default_keep = true;
    rules.prefix = (options == 1).then(|| r"\S+ ".to_owned().try_into().unwrap());
    rules.unwrap = (options == 2).then(|| Path::parse("message").unwrap());
    rules
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 6000, rng_seed: RngSeed::Fixed(13), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_marked_line_is_kept_warned_of_or_a_gap(
        line in marked_line(),
        wrapper in 0..9u8,
        cut in any::<usize>(),
        options in 0..6u8,
        after_other_lines in any::<bool>(),
        chunk in select(&[7, 100, 1000, usize::MAX][..]),
    ) {
        // With `unwrap`, Docker's lines are envelopes of their own, so a mark that is cut in two is
        // never joined.
        prop_assume!(options != 2 || wrapper != 2);
        let other = if after_other_lines { wrap("{\"msg\":\"started\"}", wrapper, 0) } else { String::new() };
        let input = other + &line.lines().map(|line| wrap(line, wrapper, cut)).collect::<String>();
        let rules = Arc::new(rules(options));

        let mut streamed = Output::default();
        let mut framer = Framer::new(rules.clone(), 0, None);
        input.as_bytes().chunks(chunk).for_each(|chunk| framer.feed(chunk, &mut streamed));
        framer.finish(&mut streamed);
        let mut whole = Output::default();
        message::frame(&rules, input.as_bytes(), &mut whole);

        for found in [streamed, whole] {
            prop_assert!(!found.items.is_empty() || !found.near_misses.is_empty(), "{input:.600}");
        }
    }
}
