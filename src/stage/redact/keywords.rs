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
    automaton: AhoCorasick,
    /// What each keyword triggers.
    triggers: Vec<Trigger>,
}

pub static KEYWORDS: LazyLock<Keywords> = LazyLock::new(|| {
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
    let (words, triggers): (Vec<_>, Vec<_>) = keywords.into_iter().unzip();
    let automaton = AhoCorasick::builder()
        .ascii_case_insensitive(true)
        .kind(Some(AhoCorasickKind::DFA))
        .build(words)
        .expect("the keywords are part of the source, and few");
    Keywords {
        automaton,
        triggers,
    }
});

impl Keywords {
    pub fn any_in(&self, text: &[u8]) -> bool {
        self.automaton.is_match(text)
    }

    /// The searches that have a keyword in `text`, each once.
    pub fn triggers_in(&self, text: &[u8]) -> Vec<Trigger> {
        let mut found = Vec::new();
        for keyword in self.automaton.find_overlapping_iter(text) {
            let trigger = self.triggers[keyword.pattern().as_usize()];
            if !found.contains(&trigger) {
                found.push(trigger);
            }
        }
        found
    }
}
