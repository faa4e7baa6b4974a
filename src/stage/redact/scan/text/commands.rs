//! Hands the command lines in a string to the reader, in whichever form they were logged.

use std::ops::Range;

use super::{Placement, Scan};
use crate::stage::redact::command::{Findings, Reader, Word, argv};
use crate::stage::redact::extent::until;
use crate::stage::redact::found::Hit;
use crate::stage::redact::scan::finder::Finder;

impl Finder {
    /// Runs `read` with a reader that knows the user's own names for secrets.
    pub fn read_command(&mut self, read: impl FnOnce(&mut Reader) -> Findings) -> Findings {
        read(&mut Reader::new(&mut |name| self.key(name)))
    }

    /// Searches inside one argument, and returns the hits where the argument was written.
    pub fn in_word(&mut self, word: &Word, previous: Option<&Word>) -> Vec<Hit> {
        let placement = Placement {
            is_id: false,
            is_item: previous.is_none_or(|previous| !is_script_flag(&previous.text)),
        };
        let mut hits = self.search_nested(word.text.len(), |it| it.in_text(&word.text, placement));
        for hit in &mut hits {
            hit.span = word.to_source(hit.span.clone());
            // We cannot tell how a quote would have to be encoded here.
            hit.quote.clear();
        }
        hits
    }
}

/// Whether the next argument is a script, as after `sh -c` and `bash -lc`.
pub fn is_script_flag(argument: &str) -> bool {
    argument.len() <= 4 && argument.starts_with('-') && argument.ends_with('c')
}

impl Scan<'_> {
    pub(super) fn shell_commands(&mut self) {
        let text = self.text;
        self.finder.spend(text.len());
        let mut findings = self
            .finder
            .read_command(|it| it.read_text(text, Vec::new()));
        // A JSON object has been searched already, with its escapes decoded as they should be.
        let objects = &self.json_objects;
        findings
            .secrets
            .retain(|it| !is_strictly_inside(objects, &it.span));
        self.add_findings(findings);
    }

    fn add_findings(&mut self, findings: Findings) {
        for secret in findings.secrets {
            self.hit_as(secret.span, &secret.value, secret.rule);
        }
        self.spared
            .extend(findings.spared.into_iter().map(|(_, span)| span));
    }

    /// Reads a command whose arguments are apart already, and searches inside each.
    pub(super) fn arguments(&mut self, words: Vec<Word>) {
        let mut previous = None;
        for word in &words {
            let hits = self.finder.in_word(word, previous);
            self.hits.extend(hits);
            previous = Some(word);
        }
        let findings = self.finder.read_command(|reader| reader.read_words(words));
        self.add_findings(findings);
    }

    pub(super) fn exec_urls(&mut self) {
        for words in argv::exec_urls(self.text) {
            for word in words.iter().filter(|word| !word.text.is_empty()) {
                self.decoded.push(word.to_source(0..word.text.len()));
            }
            self.arguments(words);
        }
    }

    /// Searches each value of a query or a form that has a flag in it, as `cmd=mysql+-pX` does.
    pub(super) fn form_commands(&mut self) {
        let mut at = 0;
        while at < self.bytes.len() {
            let start = until(self.bytes, at, |_, byte| byte == b'=') + 1;
            at = until(self.bytes, start, |_, byte| {
                byte <= b' ' || b"&\"".contains(&byte)
            });
            if self
                .text
                .get(start..at)
                .is_some_and(|value| value.contains("+-"))
            {
                let word = argv::form_value(self.text, start..at);
                let hits = self.finder.in_word(&word, Some(&Word::verbatim("-c", 0)));
                self.hits.extend(hits);
            }
        }
    }

    /// Reads auditd's records of a command: `a0=…`, and `proctitle=` or `cmd=` in hex.
    pub(super) fn auditd(&mut self) {
        for words in argv::auditd(self.text) {
            self.arguments(words);
        }
        for label in ["proctitle=", "cmd="] {
            for (at, _) in self.text.match_indices(label) {
                let start = at + label.len();
                let end = until(self.bytes, start, |_, byte| !byte.is_ascii_hexdigit());
                let hits = self.finder.in_hex(self.text, start..end);
                self.hits.extend(hits);
            }
        }
    }
}

impl Finder {
    /// Searches the command that `text[span]` holds, if that is in hex.
    pub fn in_hex(&mut self, text: &str, span: Range<usize>) -> Vec<Hit> {
        let mut word = Word::default();
        argv::push_maybe_hex(&mut word, text, span.clone());
        if word.text.len() == span.len() {
            return Vec::new();
        }
        self.in_word(&word, Some(&Word::verbatim("-c", 0)))
    }
}

/// `ranges` must be sorted and must not overlap.
pub fn is_strictly_inside(ranges: &[Range<usize>], span: &Range<usize>) -> bool {
    let index = ranges.partition_point(|range| range.end <= span.end);
    ranges
        .get(index)
        .is_some_and(|range| range.start < span.start)
}
