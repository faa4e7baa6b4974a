//! Personal data, which is redacted only on request, since an audit trail usually needs to say who
//! and from where.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::ops::Range;
use std::sync::LazyLock;

use regex::Regex;
use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Clone, Copy, PartialEq, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(super) enum Kind {
    Email,
    Ip,
    Phone,
    Ssn,
    Iban,
}

/// One row for each [`Kind`], in its order.
const TABLE: [(&str, &str); 5] = [
    ("email", r"[\w.%+'-]*\w@[\w-]+(?:\.[\w-]+)*\.\p{L}{2,}"),
    (
        "ip",
        r"(?-u)(?:\b[0-9A-Fa-f]{1,4}|:)(?::[0-9A-Fa-f]{0,4}){1,7}(?:(?:\.\d{1,3}){3})?|\b\d{1,3}(?:\.\d{1,3}){3}\b",
    ),
    (
        "phone",
        r"(?-u)\+[1-9]\d{0,2}(?: ?\(\d{1,4}\))?(?:[ .-]?\d){6,12}\b|(?:\(\d{3}\) ?|\b\d{3}[ .-])\d{3}[ .-]\d{4}\b",
    ),
    ("ssn", r"(?-u)\b[0-8]\d\d[- ]\d\d[- ]\d{4}\b"),
    (
        "iban",
        r"(?-u)\b[A-Z]{2}\d\d(?: ?[A-Z0-9]{4}){2,7}(?: ?[A-Z0-9]{1,3})?\b",
    ),
];

static PATTERNS: LazyLock<[Regex; 5]> =
    LazyLock::new(|| TABLE.map(|(_, pattern)| Regex::new(pattern).expect("tested")));

impl Kind {
    pub fn rule(self) -> &'static str {
        TABLE[self as usize].0
    }

    /// Whether a key with these words holds this kind, however the value is written.
    pub fn names(self, words: &[String]) -> bool {
        let name = words.concat();
        let name = name.strip_suffix("number").unwrap_or(&name);
        match self {
            Self::Phone => name.ends_with("phone") || name == "msisdn",
            Self::Ssn => {
                words.last().is_some_and(|last| last == "ssn") || name.ends_with("socialsecurity")
            }
            Self::Iban => name.ends_with("iban"),
            Self::Email | Self::Ip => false,
        }
    }

    pub fn find(self, text: &str) -> Vec<Range<usize>> {
        let mut spans = Vec::new();
        for found in PATTERNS[self as usize].find_iter(text) {
            if let Some(length) = self.confirm(text, found.range()) {
                spans.push(found.start()..found.start() + length);
            }
        }
        spans
    }

    /// Validates a regex match, and returns the length of its valid part, if any.
    fn confirm(self, text: &str, span: Range<usize>) -> Option<usize> {
        let before = &text[..span.start];
        let found = &text[span.clone()];
        let after = &text[span.end..];
        let continues = |separator: char| {
            after
                .strip_prefix(separator)
                .is_some_and(|rest| rest.starts_with(|c: char| c.is_ascii_digit()))
        };
        let in_word =
            before.ends_with(char::is_alphanumeric) || after.starts_with(char::is_alphanumeric);
        let is_version = || {
            before
                .strip_suffix('/')
                .is_some_and(|name| name.ends_with(char::is_alphabetic))
                || before.ends_with('.')
        };
        let real = match self {
            Self::Email => true,
            Self::Ip if found.contains(':') => {
                !in_word && found.len() > 2 && found.parse::<Ipv6Addr>().is_ok()
            }
            Self::Ip => found.parse::<Ipv4Addr>().is_ok() && !continues('.') && !is_version(),
            Self::Phone | Self::Ssn => {
                !in_word && !before.ends_with(['-', '.']) && !continues('-') && !continues('.')
            }
            // The pattern may have taken a following word for a last group.
            Self::Iban => {
                if is_iban(found) {
                    return Some(found.len());
                }
                return found.rfind(' ').filter(|end| is_iban(&found[..*end]));
            }
        };
        real.then_some(found.len())
    }
}

fn is_iban(text: &str) -> bool {
    let digits: Vec<u32> = text.chars().filter_map(|c| c.to_digit(36)).collect();
    let rotated = digits.iter().skip(4).chain(digits.iter().take(4));
    if digits.len() < 15 {
        return false;
    }
    let mut remainder = 0;
    for digit in rotated {
        let shift = if *digit > 9 { 100 } else { 10 };
        remainder = (remainder * shift + digit) % 97;
    }
    remainder == 1
}
