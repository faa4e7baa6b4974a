//! Configured values that must never print.

use std::fmt;

use ring::hmac;
use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Clone, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct Secret(String);

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("[secret]")
    }
}

/// Takes configured secrets out of text that a receiver or a library wrote.
#[derive(Default, Clone)]
pub struct Scrubber(Vec<String>);

impl Scrubber {
    /// Shorter secrets are not scrubbed, because they would match parts of ordinary words.
    const MIN_LENGTH: usize = 4;

    pub fn add(&mut self, secret: &str) {
        // A reply may quote `Bearer abc` whole, or only its last word.
        let last_word = secret.rsplit_once(' ').map(|(_, last)| last);
        for part in [secret].into_iter().chain(last_word) {
            if part.len() >= Self::MIN_LENGTH {
                self.0.push(part.to_owned());
            }
        }
        self.0.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
    }

    pub fn scrub(&self, text: &str) -> String {
        self.0.iter().fold(text.to_owned(), |text, secret| {
            text.replace(secret, "[secret]")
        })
    }
}

/// Tokens are compared by their HMACs, which takes the same time whatever their content or length.
pub struct Tokens {
    key: hmac::Key,
    tags: Vec<hmac::Tag>,
}

impl Tokens {
    pub fn new<'a>(tokens: impl IntoIterator<Item = &'a str>) -> Self {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &crate::util::random().to_le_bytes());
        Self {
            tags: tokens
                .into_iter()
                .map(|token| hmac::sign(&key, token.as_bytes()))
                .collect(),
            key,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.tags.is_empty()
    }

    pub fn has(&self, given: &str) -> bool {
        self.tags
            .iter()
            .any(|tag| hmac::verify(&self.key, given.as_bytes(), tag.as_ref()).is_ok())
    }
}

/// The token in an `Authorization` header.
pub fn bearer(header: &str) -> Option<&str> {
    header
        .split_once(' ')
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .map(|(_, token)| token.trim())
}
