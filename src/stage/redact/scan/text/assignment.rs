//! `name=value` and `name: value`, as shells, queries, headers, YAML, INI and cut-off JSON write
//! them.

use std::ops::Range;

use super::Scan;
use super::head::AssignmentHead;
use crate::stage::redact::extent::{self, after_blanks, is_name_byte, is_quote, until};
use crate::stage::redact::keys::{Class, Content, Key, Role};
use crate::stage::redact::limits::MAX_NAME_LENGTH;
use crate::stage::redact::rule_names::{OAUTH_CODE, PAIR};
use crate::stage::redact::shape;

/// The most bytes allowed between the two halves of a pair such as `name: DB_PASSWORD` and `value:
/// x`.
const MAX_PAIR_DISTANCE: usize = 64;

/// What the scan has learned from earlier text that affects how it reads later values.
#[derive(Default)]
pub(super) struct Context {
    /// The class of the name in the last name/value pair.
    pair_class: Class,
    /// The offset at which that name, or the name of its last value, ends.
    pair_name_end: usize,
    /// The name of that pair's last value. The same name again belongs to another pair.
    pair_value_name: Range<usize>,
    /// The XML element whose children are secret: where it ends, and its class.
    pub secret_element: (usize, Class),
    is_oauth: Option<bool>,
    /// The offset at which the current secret block ends.
    block_end: usize,
    /// Whether that block's metadata members, such as `name`, are redacted too.
    block_includes_metadata: bool,
    is_kubernetes_secret: Option<bool>,
    pub is_multiline: Option<bool>,
    /// Where the text after the last list of SQL parameters starts.
    pub statement_start: usize,
}

impl Scan<'_> {
    /// Returns the start offset and the classification of the name that ends at `end`.
    pub(super) fn name_ending_at(&mut self, end: usize) -> Option<(usize, Key)> {
        let start = extent::name_start(self.text, end);
        // Looking up every `12` of a timestamp would only churn the cache.
        let name = &self.bytes[start..end];
        let is_letter = |byte: &u8| byte.is_ascii_alphabetic() || !byte.is_ascii();
        if !name.iter().rev().take(4).any(is_letter) {
            return None;
        }
        if name[0].is_ascii_digit() && name.len() < 16 && name[name.len() - 1].is_ascii_digit() {
            return None;
        }
        let name = self.text.get(start..end)?;
        let mut key = self.finder.key(name);
        if !b" '".contains(&self.byte(start.wrapping_sub(1))) {
            return Some((start, key));
        }
        if matches!(name, "provided" | "given" | "received") {
            // In `API key provided: …`, the words before the verb are the name.
            key.class = self
                .phrase_ending_at(start - 1, 2)
                .class
                .min(Class::Suspect);
        } else if key.class == Class::Weak {
            key.class = self.phrase_ending_at(end, 2).class;
        } else if key.may_end_phrase || self.finder.has_phrases {
            for words in [2, 3] {
                let phrase = self.phrase_ending_at(end, words);
                if phrase.class >= Class::Secret && (key.may_end_phrase || phrase.rule.is_some()) {
                    key = phrase;
                }
            }
        }
        Some((start, key))
    }

    /// Classifies the given number of words before `end` as one name.
    fn phrase_ending_at(&mut self, end: usize, words: usize) -> Key {
        let mut start = extent::name_start(self.text, end);
        for _ in 1..words {
            if b" '".contains(&self.byte(start.wrapping_sub(1))) {
                start = extent::name_start(self.text, start - 1);
            }
        }
        self.finder
            .key(self.text.get(start..end).unwrap_or_default())
    }

    /// Checks the assignment whose `=` or `:` is at `sign`. If its value is a secret, returns the
    /// offset at which to resume.
    pub(super) fn assignment(&mut self, sign: usize) -> Option<usize> {
        let back = |end: usize, max: usize, over: &[u8]| {
            end - self.bytes[..end]
                .iter()
                .rev()
                .take(max)
                .take_while(|b| over.contains(b))
                .count()
        };
        // French puts a space that does not break before a colon.
        let unbroken = self.text[..sign].trim_end_matches(['\u{a0}', '\u{202f}']);
        // A comparison with `!=` shows the secret as well as one with `==` does.
        let quote_end = back(unbroken.len(), 32, b" \t!");
        let name_end = back(quote_end, 2, b"\"'`]");
        let (start, key) = self.name_ending_at(name_end)?;
        if key.class == Class::Plain && key.role == Role::None && sign >= self.context.block_end {
            return None;
        }
        let is_colon = self.bytes[sign] == b':' && self.byte(sign + 1) != b'=';
        let after_sign = until(self.bytes, sign + 1, |at, byte| {
            at > sign + 2 || is_colon || !b"=>".contains(&byte)
        });
        let before = self.byte(start.wrapping_sub(1));
        // These are not assignments of a secret: a path, an ARN, `a::b` and
        // `--from-file=password=path`.
        let quoted_value = is_quote(self.byte(after_blanks(self.bytes, after_sign)));
        let is_part = match before {
            b'/' => !self.is_windows_flag(start - 1, sign, key),
            b':' => self.byte(sign + 1) != b' ',
            _ => false,
        };
        if (is_colon && ((is_part && !quoted_value) || self.byte(sign + 1) == b':'))
            || self.bytes[..start].ends_with(b"-file=")
            || self.is_php_visibility(start, sign)
        {
            return None;
        }
        let (class, rule) = self.class_in_context(key, start..name_end, after_sign);
        let head = AssignmentHead {
            start,
            class,
            rule,
            is_colon,
            name_is_quoted: name_end < quote_end,
            spaced: quote_end < sign,
        };
        if class == Class::Plain {
            None
        } else {
            self.value(&head, after_sign)
        }
    }

    /// Whether the colon is that of `[name:protected]` or `["name":"Class":private]` in a PHP dump.
    fn is_php_visibility(&self, name: usize, colon: usize) -> bool {
        let close = until(self.bytes, colon, |at, byte| {
            at > colon + 128 || b"] ".contains(&byte)
        });
        let is_in_brackets =
            self.bytes[..name].ends_with(b"[") || self.bytes[..name].ends_with(b"[\"");
        let inside = &self.bytes[colon..close];
        is_in_brackets && (inside.ends_with(b":protected") || inside.ends_with(b":private"))
    }

    /// Whether the `/` at `slash` starts a flag such as `/password:x`, rather than a path.
    fn is_windows_flag(&self, slash: usize, sign: usize, key: Key) -> bool {
        b"\0 \"'".contains(&self.byte(slash.wrapping_sub(1)))
            && !b" /".contains(&self.byte(sign + 1))
            && key.class >= Class::Secret
    }

    /// A name's class, given the pair or the block that it stands in. It comes with its rule, if
    /// that is more specific than the one for assignments.
    fn class_in_context(
        &mut self,
        key: Key,
        name: Range<usize>,
        after_sign: usize,
    ) -> (Class, Option<&'static str>) {
        let start = name.start;
        let is_in_block = start < self.context.block_end;
        if is_in_block && (self.context.block_includes_metadata || key.content != Content::Metadata)
        {
            let is_context =
                key.content == Content::Context && !self.context.block_includes_metadata;
            return (
                if is_context {
                    Class::Suspect
                } else {
                    Class::Configured
                },
                None,
            );
        }
        let is_parameter = b"?&".contains(&self.byte(start.wrapping_sub(1)));
        let (class, rule) = match key.role {
            Role::Name => {
                self.note_pair_name(after_sign);
                (Class::Plain, None)
            }
            Role::Value => (self.class_of_value(name), Some(PAIR)),
            Role::Code if self.is_oauth_code(after_sign) => (Class::Secret, Some(OAUTH_CODE)),
            Role::Code if is_parameter => (Class::Weak, Some(OAUTH_CODE)),
            Role::Parameter if is_parameter => (Class::Weak, None),
            Role::Data if self.is_kubernetes_secret() && !is_in_block => {
                self.enter_block(start, after_sign, true);
                (Class::Plain, None)
            }
            _ => (Class::Plain, None),
        };
        if class > key.class {
            (class, rule)
        } else {
            (key.class, key.rule)
        }
    }

    /// The class of a name such as `value` or `old`, by the field that was named before it.
    fn class_of_value(&mut self, name: Range<usize>) -> Class {
        let word = self.text[name.clone()].to_ascii_lowercase();
        let is_old = ["old", "previous", "before", "new"]
            .iter()
            .any(|it| word.starts_with(it));
        if self.pair_class_at(name.start) == Class::Plain && is_old {
            let class = self.changed_field_before(name.start);
            self.start_pair(class, name.start);
        }
        self.take_pair(name)
    }

    fn pair_class_at(&self, at: usize) -> Class {
        if at <= self.context.pair_name_end + MAX_PAIR_DISTANCE {
            self.context.pair_class
        } else {
            Class::Plain
        }
    }

    /// Returns the class of the last pair's name, for the value whose own name is at `name`. It is
    /// `Plain` if the pair's name is too far back.
    pub(super) fn take_pair(&mut self, name: Range<usize>) -> Class {
        let previous = std::mem::replace(&mut self.context.pair_value_name, name.clone());
        if self.bytes[previous] == self.bytes[name.clone()] {
            self.context.pair_class = Class::Plain;
        }
        self.context.pair_class = self.pair_class_at(name.start);
        self.context.pair_name_end = name.end;
        self.context.pair_class
    }

    /// Notes that a value of the current pair ends at `end`, so that the next is measured from there.
    pub(super) fn extend_pair(&mut self, end: usize) {
        self.context.pair_name_end = end;
    }

    pub(super) fn start_pair(&mut self, class: Class, name_end: usize) {
        self.context.pair_class = class;
        self.context.pair_name_end = name_end;
        self.context.pair_value_name = 0..0;
    }

    fn is_oauth_code(&mut self, after_sign: usize) -> bool {
        let signs = [
            "state",
            "grant_type",
            "redirect_uri",
            "callback",
            "oauth",
            "OAuth",
            "uthorization",
        ];
        let is_oauth = || signs.iter().any(|sign| self.text.contains(sign));
        if !*self.context.is_oauth.get_or_insert_with(is_oauth) {
            return false;
        }
        let start = until(self.bytes, after_sign, |_, byte| {
            byte != b' ' && !is_quote(byte)
        });
        let end = until(self.bytes, start, |at, byte| {
            at > start + 256 || byte <= b' ' || !byte.is_ascii() || b"&\"',".contains(&byte)
        });
        self.text.get(start..end).is_some_and(shape::is_opaque)
    }

    pub(super) fn note_pair_name(&mut self, after_sign: usize) {
        let start = until(self.bytes, after_sign, |at, byte| {
            at > after_sign + 8 || !(byte == b' ' || is_quote(byte))
        });
        let end = until(self.bytes, start, |at, byte| {
            let is_in_name = is_name_byte(byte) || byte == b'/' || !byte.is_ascii();
            at > start + MAX_NAME_LENGTH || !is_in_name
        });
        let class = match self.text.get(start..end) {
            Some(name) => self.finder.key(name).class,
            None => Class::Plain,
        };
        self.start_pair(class, end);
    }

    fn is_kubernetes_secret(&mut self) -> bool {
        let spellings = [
            "kind: Secret",
            "\"kind\":\"Secret",
            "\"kind\": \"Secret",
            "kind: \"Secret",
            "'kind': 'Secret",
        ];
        *self
            .context
            .is_kubernetes_secret
            .get_or_insert_with(|| spellings.iter().any(|kind| self.text.contains(kind)))
    }

    /// Marks the braces or the indented lines after a name as being inside a secret.
    pub(super) fn enter_block(&mut self, name: usize, after_sign: usize, includes_metadata: bool) {
        let open = after_blanks(self.bytes, after_sign);
        let end = if self.byte(open) == b'{' {
            extent::closing(self.bytes, open)
        } else {
            extent::block_end(self.bytes, open, self.column(name))
        };
        self.finder.spend(end - open);
        if end > self.context.block_end {
            self.context.block_end = end;
            self.context.block_includes_metadata = includes_metadata;
        }
    }

    pub(super) fn column(&self, at: usize) -> usize {
        self.bytes[..at]
            .iter()
            .rev()
            .take(256)
            .take_while(|byte| **byte != b'\n')
            .count()
    }

    /// Records a hit if the text at `span` is a secret for a name of this class, and returns its
    /// end.
    pub(super) fn record_if_secret(
        &mut self,
        span: Range<usize>,
        class: Class,
        rule: &'static str,
    ) -> Option<usize> {
        self.finder.spend(span.len());
        let value = self.text.get(span.clone())?;
        if shape::is_no_value(value) || !class.should_redact(value) || !self.finder.is_enabled(rule)
        {
            return None;
        }
        let is_in_form = self.byte(span.end) == b'&' || self.is_parameter_value(span.start);
        if is_in_form && value.contains('+') && !shape::is_email(value) {
            self.hit_as(span.clone(), &value.replace('+', " "), rule);
        } else {
            self.hit(span.clone(), rule);
        }
        Some(span.end)
    }

    fn is_parameter_value(&self, start: usize) -> bool {
        self.byte(start.wrapping_sub(1)) == b'='
            && b"?&".contains(&self.byte(extent::name_start(self.text, start - 1).wrapping_sub(1)))
    }
}
