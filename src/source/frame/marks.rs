//! Finds the audit mark in places where `keep` does not accept it, so that the line can be reported
//! as a near miss.

use std::sync::LazyLock;

use memchr::memmem::Finder;
use regex::bytes::Regex;

use crate::event::condition::MARK_WORD;
use crate::event::{Kind, Value};

pub const UPPERCASE_MARK_WORD: &str = "UDIT";

/// `audit=true`, `'audit': True`, `audit: true`, `:audit=>true` or `\"audit\":true`, perhaps in
/// colour. After `?`, `&` or `-` it is part of a URL or a command that the line mentions.
static IN_TEXT: LazyLock<Regex> = LazyLock::new(|| {
    let between = r#"(?:\x1b\[[0-9;]*m|[\\"' \t])*"#;
    let before = r#"(?:^|[\s,;|{(\[.:"'\\]|\x1b\[[0-9;]*m)"#;
    let pattern = format!(
        r"(?i-u){before}(?:is_?|_)?audit(?:_?event|_?log)?{between}(?:=>|=|:){between}true\b"
    );
    Regex::new(&pattern).expect("the pattern is fixed")
});

pub fn mentions_audit(text: &[u8]) -> bool {
    static WORDS: LazyLock<[Finder; 2]> =
        LazyLock::new(|| [MARK_WORD, UPPERCASE_MARK_WORD].map(Finder::new));
    WORDS.iter().any(|word| word.find(text).is_some())
}

/// Whether `word`, which `keep` requires, is a spelling of the audit mark.
pub fn is_mark_word(word: &str) -> bool {
    [MARK_WORD, "audit", "Audit", "AUDIT"].contains(&word)
}

pub fn is_in_text(text: &[u8]) -> bool {
    mentions_audit(text) && IN_TEXT.is_match(text)
}

/// `audit` in any case, `isAudit`, `_audit`, `audit_event`, or a flat key such as `labels.audit`.
pub fn is_mark_key(key: &str) -> bool {
    if key.len() < "audit".len() || !mentions_audit(key.as_bytes()) {
        return false;
    }
    if key == "audit" {
        return true;
    }
    let name = key
        .rsplit('.')
        .next()
        .unwrap_or(key)
        .replace(['_', '-', '@'], "")
        .to_ascii_lowercase();
    // logfmt gives a number to a key that a line repeats.
    let name = name.trim_end_matches(|c: char| c.is_ascii_digit());
    matches!(
        name,
        "audit" | "isaudit" | "auditevent" | "isauditevent" | "auditlog"
    )
}

/// If `value` means true, returns how to write that value in a `keep` condition.
fn spelling_of_true(value: Value) -> Option<&'static str> {
    const SPELLINGS: [(&str, &str); 5] = [
        ("true", "true"),
        ("True", "'True'"),
        ("TRUE", "'TRUE'"),
        ("1", "1"),
        ("yes", "'yes'"),
    ];
    if value.is_container() {
        return None;
    }
    let text = value.to_text();
    SPELLINGS
        .iter()
        .find(|(written, _)| *written == text)
        .map(|(_, condition)| *condition)
}

/// Like [`spelling_of_true`], but only if the value's key is a spelling of the audit mark.
pub fn true_value_of_mark(value: Value) -> Option<&'static str> {
    spelling_of_true(value).filter(|_| is_mark_key(&value.key()))
}

/// The name in `{"key":"audit","value":true}`, or in OTLP's form of that, whose value is
/// `{"boolValue":true}`.
pub fn name_in_marked_pair(pair: Value<'_>) -> Option<Value<'_>> {
    let value = pair.get("value")?;
    let value = if value.kind() == Kind::Object {
        value.children().next()?
    } else {
        value
    };
    spelling_of_true(value)?;
    ["key", "name"]
        .into_iter()
        .find(|key| pair.says(key, "audit"))
        .and_then(|key| pair.get(key))
}
