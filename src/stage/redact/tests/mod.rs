//! In each case, what stands in «» must become `[REDACTED]` and everything else must stay.

mod options;

use regex::Regex;
use serde_json::json;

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
        .replace("{0}", "\0")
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
    check_with(&json!({}), cases, to_event);
}

fn check_with(options: &serde_json::Value, cases: &str, to_event: fn(&str) -> String) {
    let mut rng = fastrand::Rng::with_seed(3);
    let cases = cases
        .lines()
        .filter(|line| !line.is_empty() && !line.starts_with("# "));
    let mismatches: Vec<_> = cases
        .filter_map(|case| mismatch(options, &to_event(&fill(case, &mut rng))))
        .collect();
    assert!(mismatches.is_empty(), "{}", mismatches.join("\n"));
}

#[test]
fn secrets_in_text() {
    check_file(
        include_str!("../../../../tests/cases/redact-text.txt"),
        in_message,
    );
    check_file(
        include_str!("../../../../tests/cases/redact-more-text.txt"),
        in_message,
    );
}

#[test]
fn secrets_by_key_and_structure() {
    check_file(
        include_str!("../../../../tests/cases/redact-events.txt"),
        str::to_owned,
    );
    check_file(
        include_str!("../../../../tests/cases/redact-more-events.txt"),
        str::to_owned,
    );
}

#[test]
fn each_rule_finds_its_own_example() {
    let mut rng = fastrand::Rng::with_seed(4);
    assert!(rules::RULES.len() > 80);
    let mut mismatches = Vec::new();
    for (index, rule) in rules::RULES.iter().enumerate() {
        for _ in 0..5 {
            let marked = format!("saw {}\ntoday", fill(rule.example, &mut rng));
            let text = marked.replace(['«', '»'], "");
            let triggers = keywords::KEYWORDS.triggers_in(text.as_bytes());
            assert!(
                triggers.contains(&keywords::Trigger::Rule(index)),
                "{}",
                rule.name
            );
            assert!(rule.find(&text).next().is_some(), "{}", rule.name);
            mismatches.extend(mismatch(&json!({}), &in_message(&marked)));
        }
    }
    assert!(mismatches.is_empty(), "{}", mismatches.join("\n"));
}

#[test]
fn each_command_finds_its_own_examples() {
    let mut examples = String::new();
    for row in command::table::ROWS.iter() {
        assert!(
            !row.examples.is_empty(),
            "a row of `{}` has no example",
            row.rule
        );
        examples.extend(row.examples.iter().map(|example| format!("{example}\n")));
    }
    check_file(&examples, in_message);
}

#[test]
fn each_language_is_known_as_a_key_and_in_text() {
    let mut events = String::new();
    for word in keys::languages::all_passwords() {
        let event = json!({
            *word: "«letmein»",
            word.to_uppercase() + "_2": "«letmein»",
            "a": format!("user=bob {word}=«letmein» x=1"),
            "b": format!("bob, {word}: «letmein»"),
            "c": format!("bob, {word} «hunter22»"),
        });
        events.push_str(&format!("{event}\n"));
    }
    check_file(&events, str::to_owned);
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
        4242|Bearer |Authorization|x|9|\\u00|&quot;|insert into t (password) values (|<![CDATA[|form-data; name=\"|tcp(|$|\t| is |\
        \0|s:1:\"|\";|a:1:{|a1=|?command=|+-| from | to |->|：|пароль|/reset/|bXlzcWwgLXBh|^|`|echo |<<";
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
