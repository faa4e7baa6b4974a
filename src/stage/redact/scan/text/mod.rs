//! Finds secrets inside a string. One pass stops at the punctuation that introduces a value. Then
//! keywords pick the other searches to run, and any encoding is taken off for one more search.

mod assignment;
mod breaks;
mod card;
mod change;
mod columns;
mod commands;
mod diff;
mod head;
mod markup;
mod path_token;
mod php;
mod prose;
mod statement;
mod table;
mod unquoted;
mod url;
mod value;

use std::ops::Range;

use super::finder::Finder;
use crate::event::{Doc, Fault, Kind};
use crate::stage::redact::found::{Hit, merge};
use crate::stage::redact::keywords::{KEYWORDS, Trigger};
use crate::stage::redact::limits::MAX_LAYERS;
use crate::stage::redact::rule_names::{self, BASE64, PATTERN, UNINSPECTABLE};
use crate::stage::redact::rules::RULES;
use crate::stage::redact::scope::Scope;
use crate::stage::redact::{base64_text, decode};
pub(super) use commands::is_script_flag;

/// Where a string is in its document, as far as that affects the search.
#[derive(Clone, Copy, Default)]
pub struct Placement {
    /// The string is under a key for ids or times, so if it is all digits it is no card number.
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
    /// The values that a command's row keeps, whatever name stands before them.
    spared: Vec<Range<usize>>,
    /// The JSON objects in the text, which were searched as documents.
    json_objects: Vec<Range<usize>>,
    /// The parts that were decoded and searched on their own.
    decoded: Vec<Range<usize>>,
    /// Some of the text is percent-encoded, escaped or disguised.
    is_encoded: bool,
    /// No JSON that parses starts before this.
    not_json_until: usize,
    context: assignment::Context,
}

/// The bytes that may start an assignment, markup, JSON or an encoding. The punctuation pass skips
/// all others.
const STOP_BYTES: [bool; 256] = {
    let mut stops = [false; 256];
    let mut byte = 0;
    while byte < 256 {
        stops[byte] = matches!(
            byte as u8,
            b'=' | b':' | b'<' | b'{' | b'[' | b'%' | b'\\' | b'&' | b'@' | ..b' ' | 0x7f..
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
        self.search_and_cache(text, placement)
    }

    /// Like [`Self::in_text`], for text that the prefilter has failed to rule out.
    pub fn search_and_cache(&mut self, text: &str, placement: Placement) -> Vec<Hit> {
        let bytes = text.as_bytes();
        if !placement.is_item && self.prefilter.harmless_as_member.has(bytes) {
            return vec![];
        }
        let mut scan = Scan::new(self, text, placement);
        scan.run();
        let hits = scan.hits;
        // A string is cached only if it would be harmless in any placement that the cache is asked
        // about.
        if hits.is_empty() && !placement.is_id {
            if !text.contains('=') {
                self.prefilter.harmless.add(bytes);
            } else if !placement.is_item {
                self.prefilter.harmless_as_member.add(bytes);
            }
        }
        hits
    }

    pub fn search_nested<T>(&mut self, length: usize, search: impl FnOnce(&mut Self) -> T) -> T {
        self.spend(length);
        self.depth += 1;
        let found = search(self);
        self.depth -= 1;
        found
    }
}

impl<'a> Scan<'a> {
    fn new(finder: &'a mut Finder, text: &'a str, placement: Placement) -> Self {
        Self {
            finder,
            text,
            bytes: text.as_bytes(),
            placement,
            hits: vec![],
            spared: vec![],
            json_objects: vec![],
            decoded: vec![],
            is_encoded: false,
            not_json_until: 0,
            context: assignment::Context::default(),
        }
    }

    fn run(&mut self) {
        if self.finder.depth > MAX_LAYERS || self.finder.budget == 0 {
            return self.hit(0..self.text.len(), UNINSPECTABLE);
        }
        if self.bytes.contains(&0) {
            self.with_breaks();
        } else {
            self.punctuation();
            self.cards();
            self.keyword_searches();
            self.drop_spared();
            self.base64();
            self.patterns_and_pii();
            if self.is_encoded {
                self.next_layer();
            }
        }
        if self.finder.budget == 0 {
            self.hit(0..self.text.len(), UNINSPECTABLE);
        }
        merge(&mut self.hits);
    }

    fn hit(&mut self, span: Range<usize>, rule: &'static str) {
        self.hits.extend(self.finder.hit(self.text, span, rule));
    }

    /// Records a hit whose value is written in some encoding.
    fn hit_as(&mut self, span: Range<usize>, value: &str, rule: &'static str) {
        self.hits.extend(self.finder.hit_as(span, value, rule));
    }

    /// The byte at `at`, or zero beyond either end.
    fn byte(&self, at: usize) -> u8 {
        self.bytes.get(at).copied().unwrap_or(0)
    }

    fn punctuation(&mut self) {
        let mut at = 0;
        while let Some(distance) = self.bytes[at..]
            .iter()
            .position(|byte| STOP_BYTES[usize::from(*byte)])
        {
            at += distance;
            let resume = match self.bytes[at] {
                _ if self.finder.budget == 0 => return,
                b':' if self.bytes[at..].starts_with(b"://") => self.url_password(at),
                b'=' | b':' => self.assignment(at),
                b'@' => self.bare_dsn(at),
                b'<' => self.element(at),
                b'{' | b'[' => self.embedded_json(at),
                _ => {
                    self.is_encoded =
                        self.is_encoded || decode::sequence_at(self.text, at).is_some();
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
                let end = at + doc.text().len();
                let found = self.finder.search_nested(doc.text().len(), |finder| {
                    finder.in_doc(&doc, Scope::default())
                });
                let hits = found.into_iter().flat_map(|found| found.hits);
                self.hits.extend(hits.map(|hit| hit.shifted(at)));
                if doc.root().kind() == Kind::Object {
                    self.json_objects.push(at..end);
                }
                Some(end)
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

    fn keyword_searches(&mut self) {
        let mut triggers = KEYWORDS.triggers_in(self.bytes);
        let unspelled = [
            (Trigger::Command, self.text.starts_with('-')),
            (Trigger::ForeignPassword, !self.text.is_ascii()),
        ];
        for (trigger, applies) in unspelled {
            if applies && !triggers.contains(&trigger) {
                triggers.push(trigger);
            }
        }
        // Where two rules find the same text, the one that ran first is counted.
        triggers.sort_unstable();
        for trigger in triggers {
            match trigger {
                Trigger::Command => self.shell_commands(),
                Trigger::ExecUrl => self.exec_urls(),
                Trigger::FormCommand => self.form_commands(),
                Trigger::Auditd => self.auditd(),
                Trigger::Rule(index) => self.rule(&RULES[index]),
                Trigger::Php => self.php_serialized(),
                Trigger::IndexedList => self.indexed_lists(),
                Trigger::Diff => self.diff_sides(),
                Trigger::Columns => self.columns(),
                Trigger::PathToken => self.path_tokens(),
                Trigger::ForeignPassword => self.after_foreign_names(),
            }
        }
    }

    fn drop_spared(&mut self) {
        if self.spared.is_empty() {
            return;
        }
        let edges = |span: &Range<usize>| (span.start, span.end);
        self.spared.sort_unstable_by_key(edges);
        let is_spared = |hit: &Hit| {
            self.spared
                .binary_search_by_key(&edges(&hit.span), edges)
                .is_ok()
        };
        self.hits
            .retain(|hit| !(rule_names::goes_by_name(hit.rule) && is_spared(hit)));
    }

    /// Masks each run of base64 that decodes to text with a secret in it.
    fn base64(&mut self) {
        let mut next = base64_text::find_start(self.bytes, 0);
        if next.is_none() {
            return;
        }
        merge(&mut self.hits);
        let known = self.hits.len();
        while let Some(start) = next {
            let run = base64_text::run_from(self.bytes, start);
            next = base64_text::find_start(self.bytes, run.end);
            let index = self.hits[..known].partition_point(|hit| hit.span.end < run.end);
            if self.hits[..known]
                .get(index)
                .is_some_and(|hit| hit.span.start <= start)
            {
                continue;
            }
            let text = base64_text::decode(&self.text[run.clone()]);
            let search = |finder: &mut Finder| finder.in_text(&text, Placement::default());
            if !self.finder.search_nested(text.len(), search).is_empty() {
                self.hit(run, BASE64);
            }
        }
    }

    /// Searches for the user's `patterns` and the enabled kinds of personal data.
    fn patterns_and_pii(&mut self) {
        for pattern in &self.finder.patterns {
            for captures in pattern.captures_iter(self.text) {
                let Some(secret) = captures.name("secret").or(captures.get(0)) else {
                    continue;
                };
                let hit = self.finder.hit(self.text, secret.range(), PATTERN);
                self.hits.extend(hit);
            }
        }
        for kind in &self.finder.pii {
            for span in kind.find(self.text) {
                // A match that takes in part of an escape has the wrong extent. The search of the
                // decoded text, or of the JSON object, finds the right one.
                let has_escape = self.text[span.clone()].contains('%')
                    || b"\\%".contains(&self.byte(span.start.wrapping_sub(1)));
                let is_found_later = (self.is_encoded && has_escape)
                    || commands::is_strictly_inside(&self.json_objects, &span);
                if !is_found_later {
                    self.hits
                        .extend(self.finder.hit(self.text, span, kind.rule()));
                }
            }
        }
    }

    fn next_layer(&mut self) {
        let decoded = decode::layer(self.text);
        let placement = self.placement;
        let mut hits = self
            .finder
            .search_nested(decoded.len(), |finder| finder.in_text(&decoded, placement));
        decode::to_encoded(&mut hits, self.text);
        // Where a part was decoded on its own, that search knew better where its values end.
        let is_in_decoded_part = |hit: &Hit| {
            let index = self
                .decoded
                .partition_point(|part| part.end <= hit.span.start);
            self.decoded
                .get(index)
                .is_some_and(|part| part.start < hit.span.start)
        };
        hits.retain(|hit| !is_in_decoded_part(hit));
        self.hits.extend(hits);
    }
}
