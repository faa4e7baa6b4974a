//! The table in `rules.txt`. One search for all keywords picks the few regexes worth running.

use std::ops::Range;
use std::sync::{LazyLock, OnceLock};

use regex::bytes::{Regex, RegexBuilder};

use super::keys::Class;
use super::keywords::Keywords;

/// No rule matches anything shorter.
const MIN_MATCH_LENGTH: usize = 9;
/// Stands for one shell word in a pattern.
const WORD: &str = r#"(?:'([^']*)'|"([^"]*)"|([^\s'"]\S*))"#;
/// Stands for the rest of a command, up to the space before a flag.
const ARGUMENTS: &str = r"(?:\s[^|;&\n]*?)?\s";
/// Stands for an SQL string.
const STRING: &str = r#"(?:[NE]?'((?:[^'\\]|''|\\.)*)|"([^"]*))"#;

/// What else must hold before a match is a secret.
#[derive(Clone, Copy)]
pub(super) enum Check {
    Always,
    Value(Class),
    /// The word before it names a secret.
    Named,
    /// Like `Named`, but the match is certain to be that name's value, so the name's own class
    /// applies.
    Setting,
    /// It decodes to text with a secret in it.
    Base64,
    /// The match is a form field's name.
    Form,
    /// The match is an insert's column list.
    Insert,
}

pub(super) struct Rule {
    pub name: &'static str,
    pub check: Check,
    keywords: &'static str,
    pattern: &'static str,
    #[cfg(test)]
    pub example: &'static str,
    /// Compiled on first use, because most rules' keywords never occur.
    regex: OnceLock<Regex>,
}

pub(super) static RULES: LazyLock<Vec<Rule>> = LazyLock::new(|| {
    let lines: Vec<_> = include_str!("rules.txt")
        .lines()
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
        .collect();
    lines.chunks_exact(3).map(Rule::parse).collect()
});

pub(super) static KEYWORDS: LazyLock<Keywords> = LazyLock::new(|| {
    let mut keywords = Vec::new();
    for (index, rule) in RULES.iter().enumerate() {
        for word in rule.keywords.split_whitespace() {
            keywords.push((word.replace('␣', " "), Some(index)));
        }
    }
    // ` -` starts a command flag. It belongs to no rule, but the prefilter must not rule it out.
    keywords.push((" -".into(), None));
    Keywords::new(keywords.into_iter())
});

/// The rules whose keywords are in `text`.
pub(super) fn candidates_for(text: &str) -> Vec<&'static Rule> {
    if text.len() < MIN_MATCH_LENGTH {
        vec![]
    } else {
        KEYWORDS
            .matching_rules(text.as_bytes())
            .into_iter()
            .map(|index| &RULES[index])
            .collect()
    }
}

impl Rule {
    fn parse(lines: &[&'static str]) -> Self {
        let (head, keywords) = lines[0].split_once(": ").expect("tested");
        let (name, check) = head.split_once(' ').unwrap_or((head, ""));
        let check = match check {
            "random" => Check::Value(Class::Weak),
            "unwordy" => Check::Value(Class::Suspect),
            "named" => Check::Named,
            "setting" => Check::Setting,
            "base64" => Check::Base64,
            "form" => Check::Form,
            "insert" => Check::Insert,
            "" => Check::Always,
            // The table is part of the source, and its test reads every rule.
            unknown => panic!("rule `{name}` in rules.txt has the unknown check `{unknown}`"),
        };
        Self {
            name,
            check,
            keywords,
            pattern: lines[1].trim(),
            #[cfg(test)]
            example: lines[2].trim(),
            regex: OnceLock::new(),
        }
    }

    /// Returns the range of each match's first capture group that matched, or else of the whole
    /// match.
    pub fn find<'a>(&'a self, text: &'a str) -> impl Iterator<Item = Range<usize>> + 'a {
        let regex = self.regex.get_or_init(|| {
            let pattern = self
                .pattern
                .replace("<WORD>", WORD)
                .replace("<ARGUMENTS>", ARGUMENTS)
                .replace("<STRING>", STRING);
            RegexBuilder::new(&pattern)
                .unicode(false)
                .build()
                .expect("tested")
        });
        let matches = regex
            .is_match(text.as_bytes())
            .then(|| regex.captures_iter(text.as_bytes()));
        matches.into_iter().flatten().filter_map(|found| {
            let first_group = found.iter().skip(1).flatten().next();
            let secret = first_group.or(found.get(0))?;
            Some(secret.range())
        })
    }
}

#[test]
#[should_panic(expected = "unknown check `randmo`")]
fn a_misspelt_check_is_an_error() {
    Rule::parse(&["name randmo: keyword", "regex", "example"]);
}
