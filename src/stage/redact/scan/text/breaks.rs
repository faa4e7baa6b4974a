//! Text with NULs in it, or with the breaks that `sanitize` left in their place.
//!
//! A NUL may part two arguments, stand for a space, or hide inside a name or a secret. We cannot
//! know which, so the text is read in all three ways.

use super::Scan;
use crate::stage::redact::command::argv;
use crate::stage::redact::decode;
use crate::stage::redact::extent::{is_name_byte, until};
use crate::stage::redact::found::{Hit, merge};
use crate::stage::redact::shape;

impl Scan<'_> {
    pub(super) fn with_breaks(&mut self) {
        let mut words = argv::nul_separated(self.text).peekable();
        while words.peek().is_some() {
            self.arguments(words.by_ref().take(argv::MAX_WORDS).collect());
        }
        self.drop_spared();
        let spaced = self.search_as(&self.text.replace('\0', " "));
        self.hits.extend(spaced);
        self.drop_spared();
        merge(&mut self.hits);
        self.glued();
    }

    /// Searches another reading of this text, or a part of it.
    pub(super) fn search_as(&mut self, text: &str) -> Vec<Hit> {
        let placement = self.placement;
        self.finder
            .search_nested(text.len(), |finder| finder.in_text(text, placement))
    }

    /// Reads the text without its NULs, except those that plainly start a new argument.
    fn glued(&mut self) {
        let characters = || {
            self.text.char_indices().map(|(at, c)| match c {
                '\0' => (starts_argument(self.bytes, at).then_some(' '), 1),
                _ => (Some(c), c.len_utf8()),
            })
        };
        let written: Vec<_> = characters().collect();
        let glued: String = written.iter().filter_map(|(c, _)| *c).collect();
        let mut hits = self.search_as(&glued);
        decode::remap(&mut hits, written.into_iter(), 0);
        for hit in &mut hits {
            hit.span.start = until(self.bytes, hit.span.start, |_, byte| byte != 0);
        }
        // In a command line, a secret that was found already ends with its argument.
        if self.text.contains("\0-") {
            hits.retain(|hit| !self.is_start_known(hit));
        }
        self.hits.extend(hits);
    }

    /// Whether the hit starts in another hit, or at a mask that fills its field.
    fn is_start_known(&self, hit: &Hit) -> bool {
        let start = hit.span.start;
        let index = self.hits.partition_point(|known| known.span.end <= start);
        let field_end = until(&self.bytes[..hit.span.end], start, |_, byte| byte == 0);
        self.hits
            .get(index)
            .is_some_and(|known| known.span.start <= start)
            || shape::is_mask(&self.text[start..field_end])
    }
}

/// Whether the NUL at `nul` stands before a flag, or between two assignments.
fn starts_argument(bytes: &[u8], nul: usize) -> bool {
    const REACH: usize = 4096;
    let name_end = until(bytes, nul + 1, |_, byte| !is_name_byte(byte));
    let is_before_assignment =
        name_end > nul + 1 && matches!(bytes[name_end..], [b'=', next, ..] if next != b'=');
    let mut word_before = bytes[..nul]
        .iter()
        .rev()
        .take(REACH)
        .take_while(|it| **it > b' ');
    bytes.get(nul + 1) == Some(&b'-') || (is_before_assignment && word_before.any(|it| *it == b'='))
}
