//! In each case, what stands in «» must become `[REDACTED]` and everything else must stay.

use serde_json::json;

use regex::Regex;

use super::*;
use crate::event::Id;

fn redact(options: serde_json::Value, event: &str) -> String {
    let mut stage = Redact::new("test", &serde_json::from_value(options).unwrap());
    let mut out = String::new();
    let event = Event::new(
        Doc::parse(event.as_bytes()).unwrap(),
        Id(0),
        jiff::Timestamp::UNIX_EPOCH,
    );
    stage.process(event, &mut |_, event| out = event.doc.text().to_owned());
    out
}

/// Fills in the `{a20}` of `rules.txt`, so that no file holds anything like a real credential.
fn fill(template: &str, rng: &mut fastrand::Rng) -> String {
    let fill_one = |found: &regex::Captures| {
        let alphabet = match &found[1] {
            "a" => "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789",
            "h" => "0123456789abcdef",
            "u" => "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567",
            "l" => "abcdefghijklmnopqrstuvwxyz0123456789",
            _ => "0123456789",
        };
        (0..found[2].parse().unwrap())
            .map(|_| char::from(*rng.choice(alphabet.as_bytes()).unwrap()))
            .collect::<String>()
    };
    static PLACEHOLDER: std::sync::LazyLock<Regex> =
        std::sync::LazyLock::new(|| Regex::new(r"\{([ahuld])(\d+)\}").unwrap());
    PLACEHOLDER
        .replace_all(template, fill_one)
        .replace("{n}", "\n")
        .replace("{r}", "\r")
        .replace("{}", "")
}

/// Describes the mismatch if the event is not redacted as its «» marks say, or changes again on a
/// second pass.
fn mismatch(options: &serde_json::Value, marked: &str) -> Option<String> {
    let given = marked.replace(['«', '»'], "");
    let wanted: String = marked
        .split('«')
        .map(|part| {
            part.split_once('»')
                .map_or(part.into(), |(_, rest)| format!("[REDACTED]{rest}"))
        })
        .collect();
    let once = redact(options.clone(), &given);
    let twice = redact(options.clone(), &once);
    (once != wanted || twice != once)
        .then(|| format!("\n  given {given}\n wanted {wanted}\n    got {once}\n   then {twice}"))
}

fn in_message(text: &str) -> String {
    json!({ "msg": text }).to_string()
}

fn check_file(cases: &str, to_event: fn(&str) -> String) {
    let mut rng = fastrand::Rng::with_seed(3);
    let cases = cases
        .lines()
        .filter(|line| !line.is_empty() && !line.starts_with("# "));
    let mismatches: Vec<_> = cases
        .filter_map(|case| mismatch(&json!({}), &to_event(&fill(case, &mut rng))))
        .collect();
    assert!(mismatches.is_empty(), "{}", mismatches.join("\n"));
}

#[test]
fn secrets_in_text() {
    check_file(
        include_str!("../../../tests/cases/redact-text.txt"),
        in_message,
    );
}

#[test]
fn secrets_by_key_and_structure() {
    check_file(
        include_str!("../../../tests/cases/redact-events.txt"),
        str::to_owned,
    );
}

#[test]
fn each_rule_finds_its_own_example() {
    let mut rng = fastrand::Rng::with_seed(4);
    assert!(rules::RULES.len() > 80);
    for rule in rules::RULES.iter() {
        for _ in 0..5 {
            let marked = format!("saw {}\ntoday", fill(rule.example, &mut rng));
            let text = marked.replace(['«', '»'], "");
            assert!(
                rules::candidates_for(&text)
                    .iter()
                    .any(|found| found.name == rule.name),
                "{}",
                rule.name
            );
            assert!(rule.find(&text).next().is_some(), "{}", rule.name);
            assert_eq!(
                mismatch(&json!({}), &in_message(&marked)),
                None,
                "{}",
                rule.name
            );
        }
    }
}

#[test]
fn random_values_under_weak_keys_go() {
    let mut rng = fastrand::Rng::with_seed(5);
    for shape in [
        "{a20}",
        "{a32}",
        "{h32}",
        "{l24}",
        "{u26}",
        "{a20}+{a10}/{a11}=",
    ] {
        let missed = (0..2000)
            .filter(|_| !shape::is_credential(&fill(shape, &mut rng)))
            .count();
        assert!(missed <= 4, "{shape}: {missed} of 2000");
    }
}

#[test]
fn a_planted_secret_survives_no_nesting_of_encodings() {
    let mut rng = fastrand::Rng::with_seed(6);
    let percent = |text: &str| {
        percent_encoding::utf8_percent_encode(text, percent_encoding::NON_ALPHANUMERIC).to_string()
    };
    for _ in 0..600 {
        let secret = fill("zq7{a17}", &mut rng);
        let forms = [
            "password=@",
            "a --token @ b",
            r#"{"apiKey":"@"}"#,
            "redis://u:@@h/0",
            "<secret>@</secret>",
            "X-Api-Key: @",
        ];
        let mut text = rng.choice(forms).unwrap().replacen('@', &secret, 1);
        for _ in 0..rng.usize(..11) {
            text = match rng.u8(..5) {
                0 => json!({ "body": text }).to_string(),
                1 => format!("/go?next={}&page=2", percent(&text)),
                2 => format!("got {} from upstream", json!([text])),
                3 => json!({ "body": text })
                    .to_string()
                    .trim_end_matches(['"', '}'])
                    .to_owned(),
                _ => format!("line one\n{text}\nline three"),
            };
        }
        let out = redact(json!({}), &in_message(&text));
        assert!(
            !out.contains(&secret[3..]) && out.contains("[REDACTED]"),
            "{text}\n{out}"
        );
    }
}

#[test]
fn any_text_comes_out_as_valid_json_without_a_panic() {
    let pieces = "password|token|key|name|value|data|kind: Secret|=|:| |\n|\r|\"|'|\\|{|}|[|]|(|)|<|>|</|&|;|,|%|%3D|%2|@|://|--|-p|mysql|é|\u{200b}|\
        4242|Bearer |Authorization|x|9|\\u00|&quot;|insert into t (password) values (|<![CDATA[|form-data; name=\"|tcp(|$|\t| is ";
    let pieces: Vec<_> = pieces.split('|').collect();
    let mut rng = fastrand::Rng::with_seed(7);
    let options = serde_json::from_value(
        json!({"pii": ["email", "ip", "phone", "ssn", "iban"], "mark": true}),
    )
    .unwrap();
    let mut stage = Redact::new("test", &options);
    for _ in 0..40_000 {
        let mut text = || {
            (0..rng.usize(1..14))
                .map(|_| *rng.choice(&pieces).unwrap())
                .collect::<String>()
        };
        let event =
            json!({ "a": text(), text(): [text(), "-x", text(), text()], "z": 1 }).to_string();
        let event = Event::new(
            Doc::parse(event.as_bytes()).unwrap(),
            Id(0),
            jiff::Timestamp::UNIX_EPOCH,
        );
        stage.process(event, &mut |_, event| {
            assert_eq!(
                serde_json::from_str::<serde_json::Value>(event.doc.text()).unwrap()["z"],
                1,
                "{}",
                event.doc.text()
            );
        });
    }
}

#[test]
fn numbers_become_strings_at_any_depth_of_quoting() {
    let out = redact(
        json!({}),
        r#"{"pin":4815,"cards":[4242424242424242],"body":"{\"password\":48151623}"}"#,
    );
    assert_eq!(
        out,
        r#"{"pin":"[REDACTED]","cards":["[REDACTED]"],"body":"{\"password\":\"[REDACTED]\"}"}"#
    );
}

#[test]
fn fields_patterns_and_exceptions() {
    let options = json!({"fields": ["salary", "a.b"], "patterns": ["EMP-\\d+", "ref (?<secret>\\w+)"], "except": ["keep", "**.order"]});
    let event = r#"{"x":{"Salary":"«9»","order":"4242 4242 4242 4242"},"a":{"b":"«v»"},"b":"v","m":"«EMP-12» ref «ab» salary=«5»","keep":{"d":[{"password":"p"}]}}"#;
    assert_eq!(mismatch(&options, event), None);
}

#[test]
fn personal_data_goes_only_on_request() {
    let event = r#"{"m":"«al@example.com» «192.0.2.7» «2001:db8::1» «+44 20 7946 0958» «(202) 555-0143» «078-05-1120» «GB82 WEST 1234 5698 7654 32»","phone":"«5550143»","ok":"Chrome/131.0.0.0 12:30:45 2026-01-02 std::io 1.2.3.4.5"}"#;
    assert_eq!(
        mismatch(
            &json!({"pii": ["email", "ip", "phone", "ssn", "iban"]}),
            event
        ),
        None
    );
    assert_eq!(mismatch(&json!({}), &event.replace(['«', '»'], "")), None);
}

#[test]
fn remove_tag_and_mark() {
    let event = r#"{"a":{"password":"hunter2"},"m":"x token=hunter2","n":1,"secret":"other"}"#;
    let removed = r#"{"a":{},"m":"x token=","n":1,"_redacted":["a.password","m","secret"]}"#;
    assert_eq!(
        redact(json!({"replace": "remove", "mark": true}), event),
        removed
    );
    let tagged = |key: &str| redact(json!({"replace": "tag", "key": key}), event);
    let tags = |text: &str| {
        text.split("[REDACTED:")
            .skip(1)
            .map(|rest| rest[..16].to_owned())
            .collect::<Vec<_>>()
    };
    let one = tags(&tagged("one"));
    let other = tags(&tagged("another"));
    assert!(one[0] == one[1] && one[1] != one[2] && one[0] != other[0]);
    assert_eq!(
        redact(json!({"replace": "tag", "key": "one"}), &tagged("one")),
        tagged("one")
    );
    assert!(
        !redact(
            json!({"mark": true}),
            r#"{"token=hunter2":{"password":"x"}}"#
        )
        .contains("hunter2")
    );
}

#[test]
fn the_rack_gateway_preset_is_blunt() {
    let event = r#"{"author":"«bob»","pet":"«a Monkey»","app":"web"}"#;
    assert_eq!(mismatch(&json!({"preset": "rack-gateway"}), event), None);
}
