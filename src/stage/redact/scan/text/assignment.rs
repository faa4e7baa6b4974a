//! `name=value`, `name: value` and `--name value`, as shells, queries, headers, YAML, INI and
//! cut-off JSON write them.

use std::ops::Range;

use super::Scan;
use super::extent::{self, after_blanks, is_name_byte, is_quote, until};
use super::value::AssignmentHead;
use crate::stage::redact::keys::{Class, Key, Role};
use crate::stage::redact::limits::MAX_NAME_LENGTH;
use crate::stage::redact::shape;
use crate::stage::redact::words::in_list;
/// The most bytes allowed between the two halves of a pair such as `name: DB_PASSWORD` and `value:
/// x`.
const MAX_PAIR_DISTANCE: usize = 64;
/// After `--password`, these show that the flag is being talked about.
const PROSE_AFTER_FLAG: &str =
    "flag option argument parameter or and is was to must cannot required requires instead";

/// What the scan has learned from earlier text that affects how it reads later values.
#[derive(Default)]
pub(super) struct Context {
    /// The class of the name in the last name/value pair.
    pair_class: Class,
    /// The offset at which that name ends.
    pair_name_end: usize,
    /// The offset at which the current secret block ends.
    block_end: usize,
    /// Whether that block's metadata members, such as `name`, are redacted too.
    block_includes_metadata: bool,
    is_kubernetes_secret: Option<bool>,
    pub is_multiline: Option<bool>,
}

impl Scan<'_> {
    /// Returns the start offset and the classification of the name that ends at `end`.
    pub(super) fn name_ending_at(&mut self, end: usize) -> Option<(usize, Key)> {
        let start_of = |end: usize| {
            end - self.bytes[..end]
                .iter()
                .rev()
                .take(MAX_NAME_LENGTH)
                .take_while(|b| is_name_byte(**b))
                .count()
        };
        let start = start_of(end);
        // Looking up every `12` of a timestamp would only churn the cache.
        let name = &self.bytes[start..end];
        let has_letter_near_end = name.iter().rev().take(4).any(u8::is_ascii_alphabetic);
        if !has_letter_near_end {
            return None;
        }
        if name[0].is_ascii_digit() && name.len() < 16 && name[name.len() - 1].is_ascii_digit() {
            return None;
        }
        if self.byte(start.wrapping_sub(1)) == b' '
            && matches!(&self.text[start..end], "provided" | "given" | "received")
        {
            // In `API key provided: …`, the two words before the verb are the name.
            let subject_end = start - 1;
            let last_word_start = start_of(subject_end);
            let subject_start = start_of(last_word_start.saturating_sub(1));
            let subject = self.text.get(subject_start..subject_end)?;
            let class = self.finder.key(subject).class.min(Class::Suspect);
            let key = Key {
                class,
                ..Key::default()
            };
            return Some((start, key));
        }
        let key = self.finder.key(&self.text[start..end]);
        // The word before a weak name may make it stronger, as in `API key: …`.
        if key.class == Class::Weak && self.byte(start.wrapping_sub(1)) == b' ' {
            let both = self.finder.key(&self.text[start_of(start - 1)..end]);
            return Some((
                start,
                Key {
                    class: both.class,
                    ..key
                },
            ));
        }
        Some((start, key))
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
        let quote_end = back(sign, 32, b" \t");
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
        let is_part = before == b'/' || (before == b':' && self.byte(sign + 1) != b' ');
        if (is_colon && ((is_part && !quoted_value) || self.byte(sign + 1) == b':'))
            || self.bytes[..start].ends_with(b"-file=")
        {
            return None;
        }
        let class = self.class_in_context(key, start, after_sign);
        let head = AssignmentHead {
            start,
            class,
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

    /// A name's class, given the pair or the block that it stands in.
    fn class_in_context(&mut self, key: Key, start: usize, after_sign: usize) -> Class {
        let inside_until = self.context.block_end;
        let includes_metadata = self.context.block_includes_metadata;
        let mut class = key.class;
        match key.role {
            Role::Name => self.note_pair_name(after_sign),
            Role::Value => class = class.max(self.take_pair(start)),
            Role::Parameter if b"?&".contains(&self.byte(start.wrapping_sub(1))) => {
                class = class.max(Class::Weak)
            }
            Role::Data if self.is_kubernetes_secret() && start >= inside_until => {
                self.enter_block(start, after_sign, true)
            }
            _ => {}
        }
        if start < inside_until && (includes_metadata || !key.is_metadata) {
            Class::Configured
        } else {
            class
        }
    }

    /// Returns and clears the class of the last pair's name. It is `Plain` if that name is too far
    /// before `at`.
    pub(super) fn take_pair(&mut self, at: usize) -> Class {
        let class = std::mem::take(&mut self.context.pair_class);
        let name_end = std::mem::take(&mut self.context.pair_name_end);
        if at <= name_end + MAX_PAIR_DISTANCE {
            class
        } else {
            Class::Plain
        }
    }

    pub(super) fn note_pair_name(&mut self, after_sign: usize) {
        let start = until(self.bytes, after_sign, |at, byte| {
            at > after_sign + 8 || !(byte == b' ' || is_quote(byte))
        });
        let end = until(self.bytes, start, |at, byte| {
            at > start + MAX_NAME_LENGTH || !(is_name_byte(byte) || byte == b'/')
        });
        self.context.pair_class = match self.text.get(start..end) {
            Some(name) => self.finder.key(name).class,
            None => Class::Plain,
        };
        self.context.pair_name_end = end;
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
        let is_keyword = value.len() < 10
            && in_list(
                "true false null none nil undefined",
                &value.to_ascii_lowercase(),
            );
        let is_punctuation = value.len() < 3 && !value.contains(char::is_alphanumeric);
        if is_keyword
            || is_punctuation
            || shape::is_placeholder(value)
            || !class.should_redact(value)
        {
            return None;
        }
        self.hit(span.clone(), rule);
        Some(span.end)
    }

    /// Checks for `--name value` at `start`. If the value is a secret, returns the offset at which
    /// to resume.
    pub(super) fn flag(&mut self, start: usize) -> Option<usize> {
        // Kubernetes writes an exec's arguments into its URL like this.
        const NEXT_ARGUMENT: &[u8] = b"&command=";
        let end = until(self.bytes, start, |at, byte| {
            at > start + MAX_NAME_LENGTH || !is_name_byte(byte)
        });
        let in_url = self.bytes[end..].starts_with(NEXT_ARGUMENT);
        let value = if in_url {
            end + NEXT_ARGUMENT.len()
        } else {
            after_blanks(self.bytes, end)
        };
        if self.byte(start) != b'-' || end - start < 4 || value == end || value == self.bytes.len()
        {
            return None;
        }
        let mut key = self.finder.key(&self.text[start..end]);
        if key.role == Role::Data {
            key.role = Role::None;
        }
        let class = self.class_in_context(key, start, end);
        let span = match self.byte(value) {
            _ if class == Class::Plain => return None,
            quote if is_quote(quote) => extent::quoted(self.bytes, value),
            b'\\' | b'|' | b'<' | b'>' | b'&' if !self.byte(value + 1).is_ascii_alphanumeric() => {
                return None;
            }
            _ => value..extent::word_end(self.bytes, value, if in_url { b'&' } else { 0 }),
        };
        let word = self.text.get(span.clone())?;
        if in_list(PROSE_AFTER_FLAG, word) || word.starts_with("$(") || word.starts_with("id=") {
            return None;
        }
        // The next word may be another flag, but a random token can start with a dash too.
        let class = if self.byte(value) == b'-' {
            Class::Weak
        } else {
            class
        };
        self.record_if_secret(span, class, "flag")
    }
}
