//! Finds which of a few hundred keywords are in a string, in any case.

use aho_corasick::{AhoCorasick, AhoCorasickKind};

pub(super) struct Keywords {
    automaton: AhoCorasick,
    /// For each keyword, the index of its rule.
    rules: Vec<Option<usize>>,
}

impl Keywords {
    /// Each keyword comes with the index of its rule. One with none counts only for
    /// [`Self::any_in`].
    pub fn new(keywords: impl Iterator<Item = (String, Option<usize>)>) -> Self {
        let (words, rules): (Vec<_>, Vec<_>) = keywords.unzip();
        let automaton = AhoCorasick::builder()
            .ascii_case_insensitive(true)
            .kind(Some(AhoCorasickKind::DFA))
            .build(words)
            .expect("the keywords are part of the source, and few");
        Self { automaton, rules }
    }

    pub fn any_in(&self, text: &[u8]) -> bool {
        self.automaton.is_match(text)
    }

    /// The rules that have a keyword in `text`, in the order in which those keywords start.
    pub fn matching_rules(&self, text: &[u8]) -> Vec<usize> {
        let mut found: Vec<(usize, usize)> = Vec::new();
        for keyword in self.automaton.find_overlapping_iter(text) {
            if let Some(rule) = self.rules[keyword.pattern().as_usize()]
                && !found.iter().any(|(_, known)| *known == rule)
            {
                found.push((keyword.start(), rule));
            }
        }
        found.sort_unstable();
        found.into_iter().map(|(_, rule)| rule).collect()
    }
}
