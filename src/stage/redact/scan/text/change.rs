//! The old and the new value of a secret in text: `password: a -> b`, `password changed from a to
//! b` and `password changed: old=a new=b`.

use std::ops::Range;

use super::Scan;
use crate::stage::redact::extent::{self, after_blanks, is_quote};
use crate::stage::redact::keys::Class;
use crate::stage::redact::rule_names::CHANGE;
use crate::stage::redact::shape;
use crate::util::words::in_list;

const ARROWS: [&str; 5] = ["->", "=>", "→", "-->", "==>"];
const VERBS: &str = "changed change changes changing updated update updating modified set rotated replaced reset diff";
/// These may stand between a field's name and its values.
const FILLERS: &str = "was has have been is successfully value field attribute setting column";
/// After `for` or `of`, this many words may say whose secret it is.
const MAX_OWNER_WORDS: usize = 2;
const MAX_WORDS_BACK: usize = 8;

impl Scan<'_> {
    /// Checks for an arrow and a new value after the old value that ends at `end`. Returns where
    /// that ends.
    pub(super) fn after_arrow(&mut self, end: usize, class: Class) -> Option<usize> {
        let arrow = after_blanks(self.bytes, end + usize::from(is_quote(self.byte(end))));
        let rest = self.text.get(arrow..)?;
        let sign = ARROWS.iter().find(|sign| rest.starts_with(**sign))?;
        let new = self.changed_value(arrow + sign.len());
        self.record_if_secret(new, class, CHANGE)
    }

    /// Checks `from a to b`, whose `from` is at `from`.
    pub(super) fn changed_from(&mut self, from: Range<usize>) {
        let class = self.changed_field_before(from.start);
        if class == Class::Plain {
            return;
        }
        let old = self.changed_value(from.end);
        let to = after_blanks(
            self.bytes,
            old.end + usize::from(is_quote(self.byte(old.end))),
        );
        let to = after_blanks(self.bytes, to + usize::from(self.byte(to) == b','));
        let word = self.bytes.get(to..to + 3).unwrap_or_default();
        if ![b"to ", b"to:"]
            .iter()
            .any(|it| word.eq_ignore_ascii_case(*it))
        {
            return;
        }
        let new = self.changed_value(to + word.len());
        // In `changed from 192.0.2.7 to unlock it`, `from` says where.
        if shape::is_address(&self.text[old.clone()]) {
            return;
        }
        for value in [old, new] {
            let text = &self.text[value.clone()];
            let is_quoted = is_quote(self.byte(value.start - 1));
            // A secret is also moved from one place to another.
            let class = match class {
                _ if shape::is_status(text) => Class::Plain,
                _ if is_quoted || class >= Class::Abbreviation => class,
                _ => class.min(Class::Suspect),
            };
            self.record_if_secret(value, class, CHANGE);
        }
    }

    /// The quoted text or the word after any blanks at `start`.
    fn changed_value(&mut self, start: usize) -> Range<usize> {
        let start = after_blanks(self.bytes, start);
        if is_quote(self.byte(start)) {
            let value = extent::quoted(self.bytes, start);
            self.finder.spend(value.len());
            return value;
        }
        // Terraform's `(known after apply)` is no value.
        if self.byte(start) == b'(' {
            return start..start;
        }
        let end = extent::word_end(self.bytes, start, 0);
        self.finder.spend(end - start);
        start..start + self.text[start..end].trim_end_matches('.').len()
    }

    /// The class of the field whose change the words before `end` announce.
    pub(super) fn changed_field_before(&mut self, end: usize) -> Class {
        let start = self.text.floor_char_boundary(end.saturating_sub(160));
        let line = self.text[start..end]
            .rsplit('\n')
            .next()
            .unwrap_or_default();
        let words: Vec<&str> = line
            .rsplit(|c: char| c.is_whitespace() || "\"'`()[]{},:=".contains(c))
            .filter(|word| !word.is_empty())
            .take(MAX_WORDS_BACK)
            .collect();
        let is_verb = |word: &&str| in_list(VERBS, &word.to_ascii_lowercase());
        if !words.iter().any(is_verb) && !line.trim_end().ends_with([':', '(']) {
            return Class::Plain;
        }
        // The words that are neither verbs nor fillers, since the last `for` or `of`.
        let mut others = 0;
        for (index, word) in words.iter().enumerate() {
            if in_list("for of on", word) && others <= MAX_OWNER_WORDS {
                others = 0;
                continue;
            }
            let phrase = format!("{} {word}", words.get(index + 1).unwrap_or(&""));
            let key = self.finder.key(word);
            let key = if key.may_end_phrase {
                self.finder.key(&phrase)
            } else {
                key
            };
            if others == 0 && key.class >= Class::Secret {
                return key.class;
            }
            if !is_verb(word) && !in_list(FILLERS, word) {
                others += 1;
            }
        }
        Class::Plain
    }
}
