//! The options of `redact`, and how it works with `sanitize`.

use serde_json::json;

use super::{check_with, in_message, mismatch, redact};
use crate::event::{Doc, Event, Id};
use crate::stage::Stage;
use crate::stage::redact::Config;
use crate::stage::sanitize::Sanitize;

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

#[test]
fn addresses_and_numbers_in_all_their_forms() {
    let cases = "/hosts/«192.0.2.7»/status\n\
        bob/«192.0.2.7»:51234 connected\n\
        IP «192.0.2.7».51234 > «198.51.100.1».443: Flags\n\
        host_«192.0.2.7» ip-«10-0-1-23».ec2.internal «192.000.002.007»\n\
        addr:«2001:db8::1» [«2001:db8::2»]:443 «::ffff:192.0.2.7» from «2001:db8::3»: closed\n\
        Firefox/128.0.1.2 version 1.2.3.4 1.3.6.1.4.1 Face::add 12:30:45 aa:bb:cc:dd:ee:01:02:03\n\
        call «1-202-555-0143», «(202)555-0143», «+1 (202) 555-0143» or «0044 20 7946 0958»\n\
        call «020 7946 0958», «07700 900123», «01 23 45 67 89» or tel:«+12025550143»\n\
        mobile=«07700900123» mobile=Android on 01.02.2026 12:30 order 0012345678901\n\
        email='«o'brien@example.com»' <«Al+x@Example.COM»> «иван@пример.рф»\n\
        /u?e=«a%2Bb%40example.com»&n=x%20«c@example.com» «d&#64;example.com»\n\
        邮箱是«al@example.com»谢谢";
    let options = json!({"pii": ["email", "ip", "phone"]});
    check_with(&options, cases, in_message);
    let event = r#"{"mobileNumber":"«07700900123»","phones":["«07700900123»",{"type":"home","number":"«5550143»"}],"mobile":"iOS","phone_verified":"yes"}"#;
    assert_eq!(mismatch(&options, event), None);
}

#[test]
fn a_listed_name_counts_in_any_script() {
    let options = json!({"fields": ["пропуск", "社員番号", "número de socio", "गुप्तांक"]});
    let cases = "user=bob Пропуск=«x7» n=1\n社員番号：«x7»\nel número de socio: «x7»\nगुप्तांक=«x7»\nдопуск=x7";
    check_with(&options, cases, in_message);
}

#[test]
fn one_value_has_one_tag() {
    let options = json!({"replace": "tag", "key": "one", "pii": ["email", "ip", "phone"]});
    let spellings: [&[&str]; 5] = [
        &[
            "a+b@example.com",
            "to='A+B@Example.com'",
            "/u?e=a%2Bb%40example.com",
            r#"{"a":"a+b\u0040example.com"}"#,
        ],
        &[
            "2001:db8::1",
            "[2001:0DB8:0:0:0:0:0:1]:80",
            "/u?ip=2001%3Adb8%3A%3A1",
        ],
        &["+1 202 555 0143", "1-202-555-0143", "/u?n=%2B12025550143"],
        &[
            "4242 4242 4242 4242",
            "card_number=4242-4242-4242-4242",
            "4242424242424242",
        ],
        &[
            "password=\"it's é&1\"",
            "/in?password=it%27s+%C3%A9%261&x=1",
            "alter user a password 'it''s é&1'",
            r"mysql -pit\'s\ é\&1",
            r#"{"token":"it's \u00e9&1"}"#,
        ],
    ];
    let mut all_tags = Vec::new();
    for group in spellings {
        let tag_of = |text: &&str| {
            let out = redact(options.clone(), &in_message(text));
            out.split_once("[REDACTED:").expect(text).1[..16].to_owned()
        };
        let tags: Vec<String> = group.iter().map(tag_of).collect();
        assert!(tags.iter().all(|tag| *tag == tags[0]), "{group:?} {tags:?}");
        assert!(!all_tags.contains(&tags[0]));
        all_tags.push(tags[0].clone());
    }
}

#[test]
fn a_disabled_rule_leaves_only_what_no_other_finds() {
    let options = json!({"disable": ["card", "mysql-password", "key"]});
    let event = r#"{"a":"4242424242424242","b":"mysql -pabc --password «abc»","token":"abc","secret":"x token=«abc»"}"#;
    assert_eq!(mismatch(&options, event), None);
}

#[test]
fn each_rule_can_have_its_own_treatment() {
    let options = json!({"key": "one", "rules": {
        "email": {"replace": "tag"}, "card": {"replace": "last4"}, "url-password": {"replace": "last4"},
    }});
    let event = json!({
        "a": "paid 4242 4242 4242 4242, password=hunter2",
        "card_number": 4111111111111111u64,
        "cvv": "123",
        "password": "4242424242424242",
        "short": "redis://u:abcdef@h",
        "track": ";4111111111111111=28121010000123?",
        "twice": "password=4242424242424242",
        "user": "al@example.com",
    });
    let out = redact(options.clone(), &event.to_string());
    let (start, tag) = out.split_once("[REDACTED:").unwrap();
    let wanted = r#"{"a":"paid ****4242, password=[REDACTED]","card_number":"****1111","cvv":"[REDACTED]","password":"[REDACTED]","short":"redis://u:[REDACTED]@h","track":";[REDACTED]?","twice":"password=[REDACTED]","user":""#;
    assert_eq!((start, tag.len()), (wanted, 16 + r#"]"}"#.len()));
    assert_eq!(redact(options, &out), out);
}

#[test]
fn wrong_options_are_errors_that_say_what_to_do() {
    let error = |options| match serde_json::from_value::<Config>(options) {
        Ok(config) => config.config_errors().pop().map(|error| error.message),
        Err(error) => Some(error.to_string()),
    };
    for (options, wanted) in [
        (json!({"disable": ["githib"]}), "did you mean `github`?"),
        (
            json!({"rules": {"zzzzzz": {"replace": "mask"}}}),
            "lists them",
        ),
        (json!({"disable": ["uninspectable"]}), "`except`"),
        (json!({"replace": "last4"}), "give it to one rule"),
        (
            json!({"rules": {"email": {"replace": "tag"}}}),
            "needs a secret `key`",
        ),
        (
            json!({"disable": ["card"], "rules": {"card": {"replace": "mask"}}}),
            "both",
        ),
    ] {
        let message = error(options).expect(wanted);
        assert!(message.contains(wanted), "{message}");
    }
    assert_eq!(
        error(json!({"disable": ["jwt"], "rules": {"card": {"replace": "last4"}}})),
        None
    );
}

#[test]
fn words_stay_apart_after_sanitize_and_nothing_leaks() {
    let mut sanitize = Sanitize::new("test", &Default::default());
    for control in ["\0", "\r", "\x0b"] {
        for (given, wanted) in [
            ("rm|-rf|/srv|", "rm -rf /srv"),
            ("a pass|word=hunter2 b", "a pass word=[REDACTED] b"),
            ("password=hun|ter2 b", "password=[REDACTED] b"),
            (
                "mysql|--password|two words|app",
                "mysql --password [REDACTED] app",
            ),
            (
                "A=1|API_TOKEN=two words|B=2",
                "A=1 API_TOKEN=[REDACTED] B=2",
            ),
            ("paid 42424242|42424242", "paid [REDACTED]"),
            (r"C:\u0020|x", r"C:\u0020 x"),
        ] {
            let doc = Doc::trusted(in_message(&given.replace('|', control)));
            let mut out = String::new();
            let event = Event::new(doc, Id(0), jiff::Timestamp::UNIX_EPOCH);
            sanitize.process(event, &mut |_, event| {
                out = redact(json!({}), event.doc.text())
            });
            let out: serde_json::Value = serde_json::from_str(&out).unwrap();
            assert_eq!(out["msg"], wanted);
        }
    }
}
