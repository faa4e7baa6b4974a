//! Applies one row of the table to a program's arguments.

use std::ops::Range;

use super::table::{self, Flag, FlagValue, Form, Position, Row};
use super::word::{Findings, Word};
use crate::stage::redact::shape;
use crate::util::words::in_list;

/// Where a secret should stand, these show that the command is being talked about.
pub const PROSE: &str = "flag option argument parameter or and is was to must cannot required requires instead \
    failed succeeded returned exited with for on by from command";

/// What is left to do after a row's flags and positions have been read.
pub struct Outcome {
    /// For a program that runs another, how many of the arguments are its own.
    pub own_arguments: usize,
    /// Whether the row's `when` holds.
    pub applies: bool,
}

/// Reads the words after a program. `subcommand` is where its subcommand is among them.
pub fn apply(
    row: &Row,
    arguments: &[Word],
    subcommand: Range<usize>,
    findings: &mut Findings,
) -> Outcome {
    let mut applies = row.when.is_empty();
    let mut found = Findings::default();
    let mut positional: Vec<&Word> = Vec::new();
    let mut at = 0;
    while let Some(word) = arguments.get(at) {
        applies |= row.when.iter().any(|wanted| says(row, word, wanted));
        let is_flag = word.is_flag() || (row.is_windows && word.text.starts_with('/'));
        if is_flag {
            at += read_flag(row, word, arguments.get(at + 1), &mut found);
        } else if at >= subcommand.end {
            let is_next_command =
                |own| positional.len() == own || table::program_in(word).is_some();
            if row.runs.is_some_and(is_next_command) {
                break;
            }
            positional.push(word);
        }
        at += 1;
    }
    for (position, form) in &row.positions {
        let words = match *position {
            Position::At(number) => positional.get(number - 1..number),
            Position::From(number) => positional.get(number - 1..),
            Position::Last => positional.get(positional.len().max(2) - 1..),
            Position::AfterShare => {
                let share = positional
                    .iter()
                    .position(|word| word.text.starts_with("\\\\"));
                share.and_then(|at| positional.get(at + 1..at + 2))
            }
        };
        for word in words.unwrap_or_default() {
            add_secret(row, word, 0..word.text.len(), *form, &mut found);
        }
    }
    if applies {
        findings.secrets.append(&mut found.secrets);
        findings.spared.append(&mut found.spared);
    }
    Outcome {
        own_arguments: at,
        applies,
    }
}

/// Whether `word` is `wanted`, sets a flag to it, or has it among several one-letter flags.
fn says(row: &Row, word: &Word, wanted: &str) -> bool {
    let mut parts = word.text.splitn(2, '=');
    let has_letter = || match (word.text.strip_prefix('-'), wanted.strip_prefix('-')) {
        (Some(letters), Some(letter)) if letter.len() == 1 => {
            letters.contains(letter) && letters.chars().all(|c| row.switches.contains(c))
        }
        _ => false,
    };
    parts.any(|part| is_same(row, part, wanted)) || has_letter()
}

fn is_same(row: &Row, written: &str, known: &str) -> bool {
    if !row.is_windows {
        return written == known;
    }
    let bare = |name| str::trim_start_matches(name, ['-', '/']);
    bare(written).eq_ignore_ascii_case(bare(known))
}

/// Returns how many of the following words the flag takes.
fn read_flag(row: &Row, word: &Word, next: Option<&Word>, found: &mut Findings) -> usize {
    let Some((flag, value_start)) = find_flag(row, &word.text) else {
        return 0;
    };
    let (holder, value, taken) = match (value_start, next) {
        (Some(start), _) => (word, start..word.text.len(), 0),
        (None, _) if matches!(flag.value, FlagValue::Attached) => return 0,
        (None, Some(next)) if !is_another_flag(row, next) => (next, 0..next.text.len(), 1),
        (None, _) => return 0,
    };
    match flag.value {
        FlagValue::Secret(form) => add_secret(row, holder, value, form, found),
        FlagValue::Attached => add_secret(row, holder, value, Form::Whole, found),
        FlagValue::Kept => found.spare(holder, value),
        FlagValue::Ordinary => {}
    }
    taken
}

/// A flag's value may be missing, but a password can start with a dash too.
fn is_another_flag(row: &Row, word: &Word) -> bool {
    let name = word.text.split(['=', ':']).next().unwrap_or_default();
    let has_sign = word.is_flag() || (row.is_windows && name.starts_with('/'));
    has_sign
        && word.script.as_ref().is_none_or(|quoted| quoted.start > 0)
        && (find_flag(row, &word.text).is_some()
            || name
                .bytes()
                .all(|b| b.is_ascii_alphabetic() || b"-/".contains(&b)))
}

/// The flag that `word` gives, and where its value starts if that is in the same word.
fn find_flag<'r>(row: &'r Row, word: &str) -> Option<(&'r Flag, Option<usize>)> {
    let named = |name: &str| row.flags.iter().find(|it| is_same(row, name, it.name));
    let separators: &[char] = if row.is_windows { &[':', '='] } else { &['='] };
    let name = word.split(separators).next()?;
    if let Some(flag) = named(name) {
        let is_attached = matches!(flag.value, FlagValue::Attached);
        let value_start = name.len() + usize::from(!is_attached);
        return Some((flag, (name.len() < word.len()).then_some(value_start)));
    }
    if row.is_windows {
        return None;
    }
    // In `-sSubob:x`, the switches `s` and `S` come before the flag `u` and its value.
    let letters = word.strip_prefix('-')?;
    let rest = letters.trim_start_matches(|c| row.switches.contains(c));
    let is_letter = |flag: &&Flag| flag.name.len() == 2 && rest.starts_with(&flag.name[1..]);
    let flag = row.flags.iter().find(is_letter)?;
    let value_start = word.len() - rest.len() + 1;
    Some((flag, (value_start < word.len()).then_some(value_start)))
}

/// Records the part of `word.text[range]` that `form` says is secret.
pub fn add_secret(row: &Row, word: &Word, range: Range<usize>, form: Form, found: &mut Findings) {
    let value = &word.text[range.clone()];
    let is_prose = range.start == 0 && word.script.is_none() && in_list(PROSE, value);
    let secret = match form {
        Form::Whole => Some(value).filter(|_| !is_prose),
        Form::Random => Some(value).filter(|value| shape::is_credential(value)),
        Form::Cookie => Some(value).filter(|value| value.contains('=')),
        Form::Data => {
            let names = [
                "\"data\":",
                "\"stringData\":",
                "\"/data",
                "\"/stringData",
                "stringData:",
                "\ndata:",
            ];
            let starts = names
                .iter()
                .filter_map(|name| Some(value.find(name)? + name.len()));
            starts.min().map(|start| &value[start..])
        }
        // `name=@file` reads the value from a file.
        Form::After('=') if value.contains("=@") && value.contains(['.', '/']) => None,
        Form::After(separator) => value.split_once(separator).map(|(_, secret)| secret),
        Form::Prefixed(prefix) => value.strip_prefix(prefix),
    };
    if let Some(secret) = secret {
        found.add_secret(word, range.end - secret.len()..range.end, row.rule);
    }
}
