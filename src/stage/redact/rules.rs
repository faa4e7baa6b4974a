//! The regexes in `rules.txt` and `tokens.txt`.

use std::ops::Range;
use std::sync::{LazyLock, OnceLock};

use regex::bytes::{Regex, RegexBuilder};

use super::keys::Class;

/// Stands for one shell word in a pattern.
const WORD: &str = r#"(?:'([^']*)'|"([^"]*)"|([^\s'"]\S*))"#;
/// Stands for a value in quotes.
const QUOTED: &str = r#"(?:'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)")"#;
/// Stands for a field's name, in any script, with any quotes around it.
const FIELD: &str = r#"["'`]?(?<field>[\w.\[\]/\x80-\xff-]{1,96})["'`]?"#;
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
    /// The group called `field` names a secret.
    Field,
    /// The match is the `from` or `old` of a change, and a secret may be named before it.
    Change,
    /// The match is a form field's name.
    Form,
    /// The match is an insert's column list.
    Insert,
    /// The match introduces the values for the SQL statement before it.
    Parameters,
    /// The match may be the next word of a sentence, so it must look like a secret, and not like an
    /// address or an assignment.
    Prose,
    /// The match is a command that was put in quotes with nothing escaped.
    Script,
}

pub(super) struct Rule {
    pub name: &'static str,
    pub check: Check,
    pub keywords: &'static str,
    pattern: &'static str,
    #[cfg(test)]
    pub example: &'static str,
    /// Compiled on first use, because most rules' keywords never occur.
    regex: OnceLock<Regex>,
}

pub(super) static RULES: LazyLock<Vec<Rule>> = LazyLock::new(|| {
    let tables = [include_str!("rules.txt"), include_str!("tokens.txt")];
    let lines: Vec<_> = tables
        .into_iter()
        .flat_map(str::lines)
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
        .collect();
    lines.chunks_exact(3).map(Rule::parse).collect()
});

pub(super) struct Match {
    /// The first unnamed group that took part, or else the whole match.
    pub secret: Range<usize>,
    /// The group called `field`.
    pub field: Option<Range<usize>>,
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
            "field" => Check::Field,
            "change" => Check::Change,
            "form" => Check::Form,
            "insert" => Check::Insert,
            "parameters" => Check::Parameters,
            "prose" => Check::Prose,
            "script" => Check::Script,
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

    pub fn find<'a>(&'a self, text: &'a str) -> impl Iterator<Item = Match> + 'a {
        let regex = self.regex.get_or_init(|| {
            let pattern = self
                .pattern
                .replace("<WORD>", WORD)
                .replace("<QUOTED>", QUOTED)
                .replace("<FIELD>", FIELD)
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
            let field = found.name("field");
            let mut groups = found.iter().skip(1).flatten();
            let secret = groups
                .find(|group| Some(*group) != field)
                .or(found.get(0))?;
            Some(Match {
                secret: secret.range(),
                field: field.map(|field| field.range()),
            })
        })
    }
}

#[test]
fn no_token_is_shorter_than_the_prefilter_assumes() {
    let tokens = include_str!("tokens.txt");
    for rule in RULES.iter().filter(|rule| tokens.contains(rule.pattern)) {
        let mut parser = regex_syntax::ParserBuilder::new()
            .unicode(false)
            .utf8(false)
            .build();
        let shortest = parser
            .parse(rule.pattern)
            .unwrap()
            .properties()
            .minimum_len();
        assert!(
            shortest.unwrap() >= super::limits::MIN_TOKEN_LENGTH,
            "{}",
            rule.name
        );
    }
}

#[test]
#[should_panic(expected = "unknown check `randmo`")]
fn a_misspelt_check_is_an_error() {
    Rule::parse(&["name randmo: keyword", "regex", "example"]);
}
