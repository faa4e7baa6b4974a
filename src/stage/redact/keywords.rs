//! One search for a few hundred keywords, in any case, picks the costlier searches worth running.

use std::sync::LazyLock;

use aho_corasick::{AhoCorasick, AhoCorasickKind};

use super::command::table;
use super::keys::languages;
use super::rules::RULES;

/// A search that is run only on text that has one of its keywords.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug)]
pub enum Trigger {
    Command,
    ExecUrl,
    FormCommand,
    Auditd,
    /// The rule at this index of [`RULES`].
    Rule(usize),
    Php,
    IndexedList,
    Diff,
    Columns,
    PathToken,
    ForeignPassword,
}

/// A token follows a step of a path that has one of these in it.
pub const TOKEN_PATH_WORDS: &str = "reset invit verif confirm activat magic recover forgot";

pub struct Keywords {
    /// The automaton is kept small, which makes it slow. So it reads only where this says to.
    starts: Starts,
    automaton: AhoCorasick,
    /// What each keyword triggers.
    triggers: Vec<Trigger>,
}

fn all_keywords() -> Vec<(String, Trigger)> {
    let mut keywords: Vec<(String, Trigger)> = Vec::new();
    let mut add = |words: &str, trigger| {
        let words = words.split_whitespace();
        keywords.extend(words.map(|word| {
            (
                word.replace('␣', " ").replace('␤', "\n").replace('␉', "\t"),
                trigger,
            )
        }));
    };
    for (index, rule) in RULES.iter().enumerate() {
        add(rule.keywords, Trigger::Rule(index));
    }
    add("?command= &command=", Trigger::ExecUrl);
    add("+-", Trigger::FormCommand);
    add("a1= proctitle= cmd=", Trigger::Auditd);
    add("\";s: |s:", Trigger::Php);
    add("[0]= [0]␣=> ␣0␣=>", Trigger::IndexedList);
    add("␤+ ␤@@", Trigger::Diff);
    add(
        ",pass ,\"pass |␣pass ␉pass ,secret ,token ,api_key |␣secret |␣token",
        Trigger::Columns,
    );
    add(TOKEN_PATH_WORDS, Trigger::PathToken);
    keywords.extend(
        table::keywords()
            .into_iter()
            .map(|it| (it, Trigger::Command)),
    );
    keywords.extend(languages::ascii_passwords().map(|it| (it, Trigger::ForeignPassword)));
    keywords
}

pub static KEYWORDS: LazyLock<Keywords> = LazyLock::new(|| {
    let (words, triggers): (Vec<_>, Vec<_>) = all_keywords().into_iter().unzip();
    let automaton = AhoCorasick::builder()
        .ascii_case_insensitive(true)
        .kind(Some(AhoCorasickKind::ContiguousNFA))
        .prefilter(false)
        .build(&words)
        .expect("the keywords are part of the source, and few");
    Keywords {
        starts: Starts::of(&words),
        automaton,
        triggers,
    }
});

impl Keywords {
    pub fn any_in(&self, text: &[u8]) -> bool {
        self.stretches(text)
            .any(|stretch| self.automaton.is_match(stretch))
    }

    /// The searches that have a keyword in `text`, each once.
    pub fn triggers_in(&self, text: &[u8]) -> Vec<Trigger> {
        let mut found = Vec::new();
        for stretch in self.stretches(text) {
            for keyword in self.automaton.find_overlapping_iter(stretch) {
                let trigger = self.triggers[keyword.pattern().as_usize()];
                if !found.contains(&trigger) {
                    found.push(trigger);
                }
            }
        }
        found
    }

    /// The parts of `text` that may hold a keyword. They do not overlap, and no keyword crosses the
    /// end of one.
    fn stretches<'a>(&'a self, text: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
        let reach = self.automaton.max_pattern_len();
        let mut next = self.starts.find(text, 0);
        std::iter::from_fn(move || {
            let start = next?;
            let mut end = start + reach;
            while let Some(at) = next.filter(|at| *at < end) {
                end = at + reach;
                next = self.starts.find(text, at + 1);
            }
            Some(&text[start..end.min(text.len())])
        })
    }
}

const SLOT_BITS: u32 = 15;

/// Tells where a keyword may start, by four bytes: the first three choose a slot, and the fourth
/// one of its bits. Nearly all of a random id is ruled out that way.
struct Starts {
    slots: Box<[u8; 1 << SLOT_BITS]>,
    /// The same for keywords of one or two bytes, by the first and the second.
    short: [u8; 256],
}

impl Starts {
    fn of(keywords: &[String]) -> Self {
        let mut slots = Box::new([0; 1 << SLOT_BITS]);
        let mut short = [0; 256];
        for keyword in keywords {
            match *keyword.as_bytes() {
                [a, b, c, d, ..] => slots[Self::slot([a, b, c, d])] |= Self::bit(d),
                [a, b, c] => slots[Self::slot([a, b, c, 0])] = u8::MAX,
                [a, ref rest @ ..] => {
                    let bits = rest.first().map_or(u8::MAX, |b| Self::bit(*b));
                    short[usize::from(a.to_ascii_lowercase())] |= bits;
                    short[usize::from(a.to_ascii_uppercase())] |= bits;
                }
                [] => {}
            }
        }
        Self { slots, short }
    }

    #[inline(always)]
    fn slot(bytes: [u8; 4]) -> usize {
        // This drops the fourth byte, and the bit by which capitals differ.
        let start = u32::from_le_bytes(bytes) & 0x00df_dfdf;
        (start.wrapping_mul(0x9e37_79b1) >> (32 - SLOT_BITS)) as usize
    }

    #[inline(always)]
    fn bit(byte: u8) -> u8 {
        1 << (byte & 7)
    }

    #[inline(always)]
    fn may_start(&self, bytes: [u8; 4]) -> bool {
        let long = self.slots[Self::slot(bytes)] & Self::bit(bytes[3]);
        long | (self.short[usize::from(bytes[0])] & Self::bit(bytes[1])) != 0
    }

    #[inline]
    fn find(&self, text: &[u8], from: usize) -> Option<usize> {
        let rest = &text[from..];
        let found = rest
            .array_windows()
            .position(|bytes| self.may_start(*bytes));
        let padded =
            |at: usize| std::array::from_fn(|more| rest.get(at + more).copied().unwrap_or(0));
        let near_the_end =
            || (rest.len().saturating_sub(3)..rest.len()).find(|at| self.may_start(padded(*at)));
        Some(from + found.or_else(near_the_end)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_keyword_is_found_in_any_case_and_at_either_end() {
        for (keyword, trigger) in all_keywords() {
            for keyword in [keyword.to_ascii_uppercase(), keyword.to_ascii_lowercase()] {
                for text in [
                    keyword.clone(),
                    format!("token 1234567890123456789012 {keyword}"),
                    format!("{keyword}é"),
                ] {
                    assert!(KEYWORDS.any_in(text.as_bytes()), "{text}");
                    assert!(
                        KEYWORDS.triggers_in(text.as_bytes()).contains(&trigger),
                        "{text}"
                    );
                }
            }
        }
        assert!(!KEYWORDS.any_in(b"nothing of note"));
    }
}
