//! Finds secrets inside a string. One pass stops at the punctuation that introduces a value; the
//! rule table and any encoding get a pass of their own.

mod assignment;
mod card;
mod extent;
mod layers;
mod markup;
mod url;
mod value;

use std::ops::Range;

use super::finder::Finder;
use crate::event::{Doc, Fault};
use crate::stage::redact::found::{Hit, UNINSPECTABLE, merge};
use crate::stage::redact::keys::Class;
use crate::stage::redact::scope::Scope;
use crate::stage::redact::{rules, shape};
pub(super) use layers::to_raw;

/// Encodings inside encodings are followed this far. What lies deeper is masked.
const MAX_LAYERS: usize = 8;

/// Where a string is in its document, as far as that affects the search.
#[derive(Clone, Copy, Default)]
pub struct Placement {
    /// The string is under a key for ids or times, so a run of digits is not a card number.
    pub is_id: bool,
    /// The string is an array item, so `NAME=a b` is one assignment.
    pub is_item: bool,
}

struct Scan<'a> {
    finder: &'a mut Finder,
    text: &'a str,
    bytes: &'a [u8],
    placement: Placement,
    hits: Vec<Hit>,
    /// Some of the text is percent-encoded, escaped or disguised.
    encoded: bool,
    /// No JSON that parses starts before this.
    not_json_until: usize,
    context: assignment::Context,
}

/// The bytes that may start an assignment, a flag, markup, JSON or an encoding. The punctuation
/// pass skips all others.
const STOP_BYTES: [bool; 256] = {
    let mut stops = [false; 256];
    let mut byte = 0;
    while byte < 256 {
        stops[byte] = matches!(
            byte as u8,
            b'=' | b':' | b' ' | b'<' | b'{' | b'[' | b'%' | b'\\' | b'&' | b'@' | ..b' ' | 0x7f..
        );
        byte += 1;
    }
    stops
};

impl Finder {
    /// Searches `text` unless the prefilter rules it out. The hits are sorted and do not overlap.
    #[inline]
    pub fn in_text(&mut self, text: &str, placement: Placement) -> Vec<Hit> {
        let bytes = text.as_bytes();
        if self.prefilter.is_harmless(bytes) {
            return vec![];
        }
        let hits = self.search(text, placement);
        // The cache ignores placement, so a string is cached only if it would be harmless in any
        // placement.
        if hits.is_empty() && !placement.is_id && !text.contains('=') {
            self.prefilter.harmless.add(bytes);
        }
        hits
    }

    pub fn search(&mut self, text: &str, placement: Placement) -> Vec<Hit> {
        let mut scan = Scan::new(self, text, placement);
        if scan.finder.depth > MAX_LAYERS {
            scan.hit(0..text.len(), UNINSPECTABLE);
            return scan.hits;
        }
        scan.punctuation();
        scan.cards();
        scan.rules();
        scan.patterns_and_pii();
        if scan.encoded {
            scan.next_layer();
        }
        scan.finish()
    }

    /// Searches joined arguments for flags and the rule table only. The caller runs the full search
    /// on each argument separately.
    pub fn in_command_line(&mut self, line: &str) -> Vec<Hit> {
        let mut scan = Scan::new(self, line, Placement::default());
        scan.flag(0);
        for (space, _) in line.match_indices(" -") {
            scan.flag(space + 1);
        }
        scan.rules();
        scan.finish()
    }

    fn search_nested<T>(&mut self, length: usize, search: impl FnOnce(&mut Self) -> T) -> T {
        self.spend(length);
        self.depth += 1;
        let found = search(self);
        self.depth -= 1;
        found
    }
}

impl<'a> Scan<'a> {
    fn new(finder: &'a mut Finder, text: &'a str, placement: Placement) -> Self {
        let context = assignment::Context::default();
        Self {
            finder,
            text,
            bytes: text.as_bytes(),
            placement,
            hits: vec![],
            encoded: false,
            not_json_until: 0,
            context,
        }
    }

    fn finish(mut self) -> Vec<Hit> {
        merge(&mut self.hits);
        self.hits
    }

    fn hit(&mut self, span: Range<usize>, rule: &'static str) {
        self.hits.extend(self.finder.hit(self.text, span, rule));
    }

    /// The byte at `at`, or zero beyond either end.
    fn byte(&self, at: usize) -> u8 {
        self.bytes.get(at).copied().unwrap_or(0)
    }

    fn punctuation(&mut self) {
        let mut at = if self.byte(0) == b'-' {
            self.flag(0).unwrap_or(0)
        } else {
            0
        };
        while let Some(distance) = self.bytes[at..]
            .iter()
            .position(|byte| STOP_BYTES[usize::from(*byte)])
        {
            at += distance;
            let resume = match self.bytes[at] {
                b' ' | b'\t' | b'\n' if self.byte(at + 1) != b'-' => None,
                _ if self.finder.budget == 0 => return self.hit(0..self.text.len(), UNINSPECTABLE),
                b' ' | b'\t' | b'\n' => self.flag(at + 1),
                b':' if self.bytes[at..].starts_with(b"://") => self.url_password(at),
                b'=' if self.byte(at + 1) == b'-' => {
                    self.assignment(at).or_else(|| self.flag(at + 1))
                }
                b'=' | b':' => self.assignment(at),
                b'@' => self.bare_dsn(at),
                b'<' => self.element(at),
                b'{' | b'[' => self.embedded_json(at),
                b'\r' => None,
                _ => {
                    self.encoded = self.encoded
                        || layers::decode_one(self.text, at)
                            .is_some_and(|found| found.proves_encoding);
                    None
                }
            };
            at = resume.unwrap_or(0).clamp(at + 1, self.bytes.len());
        }
    }

    /// Searches the JSON that starts at `at` as a document, if it parses, because its keys and
    /// structure are better evidence than the text rules have.
    fn embedded_json(&mut self, at: usize) -> Option<usize> {
        let rest = self.bytes[at + 1..].trim_ascii_start();
        if at < self.not_json_until || !matches!(rest.first(), Some(b'"' | b'{' | b'[')) {
            return None;
        }
        match Doc::embedded(&self.text[at..]) {
            Ok(doc) => {
                let found = self.finder.search_nested(doc.text().len(), |finder| {
                    finder.in_doc(&doc, Scope::default())
                });
                for mut hit in found.into_iter().flat_map(|found| found.hits) {
                    hit.span = hit.span.start + at..hit.span.end + at;
                    self.hits.push(hit);
                }
                Some(at + doc.text().len())
            }
            Err(Fault::TooDeep(_)) => {
                self.hit(at..self.text.len(), UNINSPECTABLE);
                Some(self.text.len())
            }
            Err(Fault::Malformed(length)) => {
                // Truncated JSON may contain complete objects, so later brackets are tried too.
                // After a long failed parse they are skipped, to bound the cost.
                self.finder.spend(length);
                if length > 4096 {
                    self.not_json_until = at + length;
                }
                None
            }
        }
    }

    fn rules(&mut self) {
        for rule in rules::candidates_for(self.text) {
            for span in rule.find(self.text) {
                let found = self.text.get(span.clone()).unwrap_or_default();
                let confirmed = match rule.check {
                    rules::Check::Always => !shape::is_placeholder(found),
                    rules::Check::Value(class) => class.should_redact(found),
                    rules::Check::Named => self.is_named_secret(span.clone()),
                    rules::Check::Setting => self.class_before(span.start).should_redact(found),
                    rules::Check::Base64 => self.has_secret_in_base64(found),
                    rules::Check::Form => {
                        self.form_field(span.clone(), rule.name);
                        false
                    }
                    rules::Check::Insert => {
                        self.sql_insert(span.clone(), rule.name);
                        false
                    }
                };
                if self.finder.budget == 0 {
                    return self.hit(0..self.text.len(), UNINSPECTABLE);
                }
                if confirmed {
                    self.hit(span, rule.name);
                }
            }
        }
    }

    /// The class of the name that stands before the value at `start`.
    fn class_before(&mut self, start: usize) -> Class {
        let before = self.text[..start].trim_end_matches([' ', '\t', '"', '\'', ',']);
        let before = [" is", " was", " to"]
            .iter()
            .find_map(|verb| before.strip_suffix(verb))
            .unwrap_or(before);
        self.name_ending_at(before.len())
            .map_or(Class::Plain, |(_, key)| key.class)
    }

    /// Checks a value that follows its name with no `=` or `:`, as in `password hunter2`. That may
    /// be prose, so the value itself must look like a secret.
    fn is_named_secret(&mut self, value: Range<usize>) -> bool {
        let class = self.class_before(value.start);
        let needed = match class {
            Class::Password | Class::Configured => Class::Suspect,
            Class::Plain | Class::Weak => Class::Plain,
            _ => Class::Weak,
        };
        needed.should_redact(&self.text[value])
    }

    fn has_secret_in_base64(&mut self, encoded: &str) -> bool {
        let length = if encoded.ends_with('=') {
            encoded.len()
        } else {
            encoded.len() / 4 * 4
        };
        let whole = &encoded[..length];
        let Some(bytes) = shape::decode_base64(encoded).or_else(|| shape::decode_base64(whole))
        else {
            return false;
        };
        let text = String::from_utf8_lossy(&bytes);
        self.finder.search_nested(text.len(), |finder| {
            !finder.in_text(&text, Placement::default()).is_empty()
        })
    }

    /// Searches for the user's `patterns` and the enabled kinds of personal data.
    fn patterns_and_pii(&mut self) {
        for pattern in &self.finder.patterns {
            for captures in pattern.captures_iter(self.text) {
                let Some(secret) = captures.name("secret").or(captures.get(0)) else {
                    continue;
                };
                let hit = self.finder.hit(self.text, secret.range(), "pattern");
                self.hits.extend(hit);
            }
        }
        for kind in &self.finder.pii {
            for span in kind.find(self.text) {
                let hit = self.finder.hit(self.text, span, kind.rule());
                self.hits.extend(hit);
            }
        }
    }

    fn next_layer(&mut self) {
        if self.finder.budget == 0 {
            return self.hit(0..self.text.len(), UNINSPECTABLE);
        }
        let decoded = layers::decode(self.text);
        let placement = self.placement;
        let mut hits = self
            .finder
            .search_nested(decoded.len(), |finder| finder.in_text(&decoded, placement));
        layers::to_encoded(&mut hits, self.text);
        self.hits.extend(hits);
    }
}
