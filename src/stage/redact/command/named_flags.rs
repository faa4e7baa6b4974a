//! Flags whose own name says that they hold a secret, whichever program they are given to.

use super::usage::PROSE;
use super::word::{Findings, Word};
use crate::stage::redact::keys::{Class, Key, Role};
use crate::stage::redact::limits::MAX_NAME_LENGTH;
use crate::stage::redact::rule_names::FLAG;
use crate::util::words::in_list;

/// One or two letters, as in `-pw`, mean something else to each program.
const MIN_FLAG_LENGTH: usize = 4;

pub fn read(words: &[Word], classify: &mut dyn FnMut(&str) -> Key, findings: &mut Findings) {
    // What `--name X` has said about a later `--value Y`.
    let mut pair_class = Class::Plain;
    for (index, word) in words.iter().enumerate() {
        let Some((name, attached)) = split_flag(&word.text) else {
            continue;
        };
        let (holder, value) = match (attached, words.get(index + 1)) {
            (Some(value), _) => (word, value),
            (None, Some(next)) => (next, &*next.text),
            (None, None) => continue,
        };
        let key = classify(name);
        // The search for assignments reads `--password=x`, but cannot see the other words.
        let mut class = match attached {
            Some(_) => Class::Plain,
            None => key.class,
        };
        match key.role {
            Role::Name if value.len() <= MAX_NAME_LENGTH => pair_class = classify(value).class,
            Role::Value if key.is_explicit => class = class.max(pair_class),
            _ => {}
        }
        let is_quoted = holder.script.is_some();
        // The next word may be another flag, but a random token can start with a dash too.
        if attached.is_none() && holder.is_flag() && (!is_quoted || name_like(value)) {
            class = class.min(Class::Weak);
        }
        // BuildKit's `--secret id=name` only names one.
        let is_other_thing = (!is_quoted && in_list(PROSE, value)) || value.starts_with("id=");
        if !is_other_thing && class.should_redact(value) {
            let length = holder.text.len();
            findings.add_secret(
                holder,
                length - value.len()..length,
                key.rule.unwrap_or(FLAG),
            );
        }
    }
}

fn name_like(text: &str) -> bool {
    let name = text.split('=').next().unwrap_or_default();
    name.chars().all(|c| c.is_alphabetic() || "-_.".contains(c))
}

/// The name of the flag that `word` is, and the value after its `=`, if any.
fn split_flag(word: &str) -> Option<(&str, Option<&str>)> {
    // Arguments may follow a label, as in `args=--token`.
    let flag = match word.split_once("=-") {
        Some((label, _)) if !word.starts_with('-') => &word[label.len() + 1..],
        _ => word,
    };
    let (name, value) = match flag.split_once('=') {
        Some((name, value)) => (name, Some(value)),
        None => (flag, None),
    };
    let is_name = name.starts_with('-')
        && (MIN_FLAG_LENGTH..=MAX_NAME_LENGTH).contains(&name.len())
        && name
            .chars()
            .all(|c| c.is_alphanumeric() || "-_.".contains(c));
    is_name.then_some((name, value))
}
