//! `redact`'s options, as a pipeline file gives them. Its cases are in `tests/cases/`.

use crate::support::*;

fn pipeline(options: &str) -> Scratch {
    let scratch = Scratch::new();
    let yaml = format!(
        "journal: {{storage: memory}}
sources: {{app: {{type: stdin, keep: all}}}}
stages:
  clean: {{type: sanitize, inputs: [app], mark: false}}
  scrub: {{type: redact, inputs: [clean], {options}}}
sinks: {{out: {{type: stdout, inputs: [scrub]}}}}"
    );
    scratch.write("p.yaml", yaml);
    scratch
}

fn redacted(options: &str, event: Value) -> Value {
    let ended = pipeline(options).run(&["run", "p.yaml"], format!("{event}\n"));
    parse(&ended.expect(0).stdout).remove(0)
}

#[test]
fn one_stage_tags_emails_masks_passwords_and_keeps_the_end_of_a_card() {
    let options = format!(
        "key: {}, rules: {{email: {{replace: tag}}, card: {{replace: last4}}}}",
        fake_secret()
    );
    let event = json!({
        "by": "Al@Example.com",
        "url": "/users?email=al%40example.com",
        "password": fake_secret(),
        "paid_with": "4242 ".repeat(4).trim(),
    });
    let out = redacted(&options, event);
    let tag = out["by"].as_str().unwrap();
    assert!(tag.starts_with("[REDACTED:"), "{out}");
    assert_eq!(out["url"], format!("/users?email={tag}"));
    assert_eq!(out["password"], "[REDACTED]");
    assert_eq!(out["paid_with"], "****4242");
}

#[test]
fn a_disabled_rule_leaves_its_values_and_no_others() {
    let event = json!({"a": "mysql -pletmein", "b": "redis-cli -a letmein"});
    assert_eq!(
        redacted("disable: [mysql-password]", event),
        json!({"a": "mysql -pletmein", "b": "redis-cli -a [REDACTED]"})
    );
}

#[test]
fn words_that_a_nul_parted_stay_apart_and_lose_their_secrets() {
    let event =
        json!({"a": "rm\0-rf", "b": "pass\0word=letmein", "c": "--password\0two words\0app"});
    assert_eq!(
        redacted("", event),
        json!({"a": "rm -rf", "b": "pass word=[REDACTED]", "c": "--password [REDACTED] app"})
    );
}

#[test]
fn a_wrong_rule_is_an_error_with_its_line_and_its_fix() {
    for (options, fix) in [
        ("disable: [mysql-pasword]", "did you mean `mysql-password`?"),
        ("rules: {crad: {replace: mask}}", "did you mean `card`?"),
        ("rules: {card: {replac: mask}}", "did you mean `replace`?"),
        ("rules: {email: {replace: tag}}", "needs a secret `key`"),
        ("disable: [uninspectable]", "list the field in `except`"),
    ] {
        let ended = pipeline(options).run(&["validate", "p.yaml"], "");
        ended.expect(2).says("p.yaml:5:").says(fix);
    }
}
