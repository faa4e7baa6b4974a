//! The three outcomes that every producer's words and status codes are reduced to.

use std::borrow::Cow;

const WORDS: [(&str, &[&str]); 3] = [
    (
        "success",
        &[
            "success",
            "succeeded",
            "successful",
            "ok",
            "allow",
            "allowed",
            "granted",
        ],
    ),
    ("denied", &["denied", "deny", "forbidden", "unauthorized"]),
    ("failure", &["failure", "failed", "fail", "error"]),
];

/// `success`, `failure` or `denied`, if this word or HTTP status means one of them.
pub fn known_outcome(stated: &str) -> Option<&'static str> {
    match stated.parse::<u16>() {
        Ok(100..400) => return Some("success"),
        Ok(401 | 403) => return Some("denied"),
        Ok(400..600) => return Some("failure"),
        _ => {}
    }
    let means = |words: &[&str]| words.iter().any(|word| word.eq_ignore_ascii_case(stated));
    WORDS
        .iter()
        .find(|(_, words)| means(words))
        .map(|(outcome, _)| *outcome)
}

/// Like [`known_outcome`], but returns an unrecognized outcome unchanged.
pub fn plain_outcome(stated: Cow<'_, str>) -> Cow<'_, str> {
    known_outcome(&stated).map_or(stated, Cow::Borrowed)
}
