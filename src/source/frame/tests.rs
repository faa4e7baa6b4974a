use std::collections::HashSet;

use super::*;
use crate::event::Doc;
use crate::event::condition::Condition;

const EVENT: &str = r#"{"audit":true,"n":"é"}"#;
const STAMP: &str = "2026-03-04T05:06:07.123456789Z";

fn rules(keep: Condition) -> Arc<Rules> {
    Arc::new(Rules::new(keep, Framing::Auto, 2000))
}

fn shown(out: &Output) -> Vec<String> {
    let show = |(_, item): &(u128, Item)| match item {
        Item::Event(doc, _) => doc.text().to_owned(),
        Item::Loss { reason, .. } => (*reason).to_owned(),
    };
    out.items.iter().map(show).collect()
}

fn frame<'a>(chunks: impl IntoIterator<Item = &'a [u8]>) -> Output {
    let mut framer = Framer::new(rules(Condition::Marked), 0, None);
    let mut out = Output {
        passthrough: Some(vec![]),
        ..Output::default()
    };
    chunks
        .into_iter()
        .for_each(|chunk| framer.feed(chunk, &mut out));
    framer.finish(&mut out);
    out
}

/// Input, the items that it gives, and what passes through. `@` stands for an event.
fn samples() -> Vec<(String, Vec<String>, String)> {
    let long = "x".repeat(5000);
    let nuls = "\0".repeat(5000);
    let many = vec!["@"; 300];
    let table = [
        (
            "a\n@\r\n\n{\"audit\":false}\n@".into(),
            "@ @".into(),
            "a\n\n{\"audit\":false}\n".into(),
        ),
        (
            "@@ @\n[@,null,\"{\",@]\n".into(),
            "@ @ @ @ @".into(),
            String::new(),
        ),
        (
            format!("[{}]\n", many.join(",")),
            many.join(" "),
            String::new(),
        ),
        (
            "{\n  \"audit\": true,\n  \"n\": \"é\"\n}\n{\n  \"a\": [\n    @\n  ]\n}\n".into(),
            "@".into(),
            "{\n  \"a\": [\n    @\n  ]\n}\n".into(),
        ),
        (
            "{\"audit\":true,\"a\":\n@\n{\"audit\":true,\"a\":\"x\nok\n".into(),
            "torn @ torn".into(),
            "ok\n".into(),
        ),
        (
            "{\n  \"audit\": true,\n  \"a\": \"x\n  \"b\": 1,\n  @\n}\n@\n".into(),
            "torn @".into(),
            String::new(),
        ),
        (
            "{\n@\n{ a: 1 }\n".into(),
            "@".into(),
            "{\n{ a: 1 }\n".into(),
        ),
        (
            "user @\nuser \0@\n@ failed\n".into(),
            "malformed".into(),
            "user @\nuser \0@\n".into(),
        ),
        (
            format!("{{\"a\":\"{long}\",\"audit\":true}}\n@\n"),
            "too_large @".into(),
            String::new(),
        ),
        (
            format!("{{\"a\":\"{long}\"}}\n{long}\n@\n"),
            "@".into(),
            format!("{{\"a\":\"{long}\"}}\n{long}\n"),
        ),
        (
            format!(
                "{{\"audit\":true,\"a\":{}{}}}\n",
                "[".repeat(200),
                "]".repeat(200)
            ),
            "too_deep".into(),
            String::new(),
        ),
        (
            format!("{nuls}@\n{{\"audit\":tr{nuls}@\n"),
            "@ torn @".into(),
            format!("{nuls}{nuls}"),
        ),
        (
            format!("start\n{STAMP} stdout F @\nweb-1 | @\n"),
            String::new(),
            format!("start\n{STAMP} stdout F @\nweb-1 | @\n"),
        ),
        ("INFO | @\n".into(), String::new(), "INFO | @\n".into()),
        (
            "Attaching to a\na-1  | {\nb-1  | @\na-1  |  \"audit\":true,\"n\":\"é\"}\n".into(),
            "@ @".into(),
            "Attaching to a\n".into(),
        ),
        (
            format!(
                "{STAMP} stdout P {{\"audit\":tr\n{STAMP} stderr F @\n{STAMP} stdout F ue,\"n\":\"é\"}}\n@\n{STAMP} stdout P @\n"
            ),
            "@ @ malformed @".into(),
            String::new(),
        ),
    ];
    let fill = |text: &str| text.replace('@', EVENT);
    let sample = |(input, items, passed): (String, String, String)| {
        (
            fill(&input),
            items.split_whitespace().map(fill).collect(),
            fill(&passed),
        )
    };
    table.into_iter().map(sample).collect()
}

#[test]
fn any_split_into_chunks_gives_the_same_items_numbers_and_pass_through() {
    for (input, items, passed) in samples() {
        let numbers = |out: &Output| {
            out.items
                .iter()
                .map(|(number, _)| *number)
                .collect::<Vec<_>>()
        };
        let whole = numbers(&frame([input.as_bytes()]));
        assert_eq!(whole.iter().collect::<HashSet<_>>().len(), whole.len());
        for size in [1, 2, 3, 7, 64, 1000, usize::MAX] {
            let out = frame(input.as_bytes().chunks(size));
            assert_eq!(shown(&out), items, "{size}: {input:.200}");
            assert_eq!(numbers(&out), whole, "{size}: {input:.200}");
            assert_eq!(
                String::from_utf8_lossy(&out.passthrough.unwrap()),
                passed,
                "{size}: {input:.200}"
            );
        }
    }
}

#[test]
fn a_restart_at_any_byte_loses_and_repeats_nothing() {
    for (input, items, _) in samples() {
        let bytes = input.as_bytes();
        for cut in (0..bytes.len()).step_by(1 + bytes.len() / 300) {
            let mut first = Framer::new(rules(Condition::Marked), 0, None);
            let mut out = Output::default();
            first.feed(&bytes[..cut], &mut out);
            first.flush_idle(&mut out);
            let mut second = Framer::new(
                rules(Condition::Marked),
                first.resume_offset(),
                first.wrapper(),
            );
            second.feed(
                &bytes[first.resume_offset() as usize..cut],
                &mut Output::default(),
            );
            second.feed(&bytes[cut..], &mut out);
            second.finish(&mut out);
            // Whole JSON is delivered when the writer pauses, even if text then follows it on the
            // line.
            if !input.contains("failed") {
                assert_eq!(shown(&out), items, "{cut}: {input:.200}");
            }
        }
    }
}

#[test]
fn the_byte_search_never_skips_what_a_parse_would_keep() {
    let mut rng = fastrand::Rng::with_seed(2);
    let conditions = [
        r#"{"audit":true}"#,
        r#"{"a.kind":["x/y","audit"]}"#,
        r#"{"any":[{"kind":"audit"},{"audit":{"exists":false}}]}"#,
        r#"{"not":{"audit":true}}"#,
        r#"{"**.kind":{"glob":"a*"},"audit":1}"#,
    ];
    for condition in conditions {
        let keep: Condition = serde_json::from_str(condition).unwrap();
        let mut text = |choices: &[&str]| {
            let word = *rng.choice(choices).unwrap();
            let spell = |c: char| match rng.u8(..12) {
                _ if !word.starts_with('"') || c == '"' => c.to_string(),
                0 => format!("\\u{:04x}", c as u32),
                1 => format!("\\u{:04X}", c as u32),
                2 if c == '/' => "\\/".into(),
                _ => c.to_string(),
            };
            word.chars().map(spell).collect::<String>()
        };
        let keys = [r#""audit""#, r#""kind""#, r#""a.kind""#, r#""z""#];
        let values = [
            "true",
            r#""true""#,
            "1",
            "1.0",
            r#""audit""#,
            r#""x/y""#,
            r#"{"kind":"audit"}"#,
        ];
        let lines: Vec<_> = (0..2000)
            .map(|_| {
                format!(
                    "{{{}:{},{} : {}}}",
                    text(&keys),
                    text(&values),
                    text(&keys),
                    text(&values)
                )
            })
            .collect();
        let docs = lines
            .iter()
            .map(|line| Doc::parse(line.as_bytes()).unwrap());
        let wanted: Vec<_> = docs
            .filter(|doc| keep.matches(doc.root()))
            .map(|doc| doc.text().to_owned())
            .collect();
        let mut out = Output::default();
        Framer::new(rules(keep), 0, None).feed((lines.join("\n") + "\n").as_bytes(), &mut out);
        assert!(!wanted.is_empty());
        assert_eq!(shown(&out), wanted, "{condition}");
    }
}
