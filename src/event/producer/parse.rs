//! Reads `table.txt`. It is part of the binary, so a mistake in it is a bug, which the table's test
//! finds.

use super::key_path::KeyPath;
use super::row::{Bundle, Evidence, Lookup, Party, Row, Shape, Source, Term};
use crate::event::fact::Fact;

/// In a list of paths, this stands for the `plain` row's paths for the same fact.
const PLAIN: &str = "...";

/// Fails with the line that it could not read.
pub fn rows(table: &'static str) -> Result<Vec<Row>, &'static str> {
    let mut rows = Vec::new();
    for line in table
        .lines()
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
    {
        if let Some(name) = line
            .strip_prefix('[')
            .and_then(|rest| rest.strip_suffix(']'))
        {
            rows.push(Row {
                name,
                ..Row::default()
            });
            continue;
        }
        let (key, value) = line.split_once(':').ok_or(line)?;
        let row = rows.last_mut().ok_or(line)?;
        add_line(row, key, value.trim()).ok_or(line)?;
    }
    Ok(rows)
}

fn add_line(row: &mut Row, key: &'static str, value: &'static str) -> Option<()> {
    match key {
        "when" => row.when.0.extend(shape(value).0),
        "fields" => row.fields = paths(value),
        "audit_log" => row.is_audit_log = value.parse().ok()?,
        "bundle" => {
            let (key, when) = split_condition(value);
            row.bundle = Some(Bundle { key, when });
        }
        "original" => row.original = paths(value),
        "actor" if value == PLAIN => row.has_plain_actor = true,
        "actor" => row.parties.push(Party {
            names: lookups(value),
            ..Party::default()
        }),
        "or_actor" => row.parties.last_mut()?.names.extend(lookups(value)),
        "actor_id" => row.parties.last_mut()?.ids.extend(lookups(value)),
        "actor_type" => row.parties.last_mut()?.types.extend(lookups(value)),
        "actor_claim" => row.parties.last_mut()?.claims = paths(value),
        "aliases" => row.aliases.extend(paths(value)),
        "people" => row.people.extend(paths(value)),
        "placeholders" => row.placeholders = value.split_whitespace().collect(),
        "evidence" => {
            let (keys, when) = split_condition(value);
            let keys = keys.split_whitespace().collect();
            row.evidence.push(Evidence { keys, when });
        }
        "ignore" => row.ignored = paths(value),
        "normalized_action" => row.normalized.action = paths(value),
        "normalized_subject_id" => row.normalized.subject_id = paths(value),
        "normalized_details" => row.normalized.details = Some(value),
        "sample" => row.samples.push((value, "")),
        "expect" => row.samples.last_mut()?.1 = value,
        "status" => {
            let lookup = Lookup {
                source: Source::Statuses(paths(value)),
                when: None,
            };
            row.facts[Fact::Outcome as usize]
                .get_or_insert_default()
                .push(lookup);
        }
        fact => row.facts[Fact::named(fact)? as usize]
            .get_or_insert_default()
            .extend(lookups(value)),
    }
    Some(())
}

fn paths(text: &'static str) -> Vec<KeyPath> {
    text.split_whitespace().map(KeyPath::parse).collect()
}

fn split_condition(text: &'static str) -> (&'static str, Option<Shape>) {
    match text.split_once(" if ") {
        Some((before, condition)) => (before, Some(shape(condition))),
        None => (text, None),
    }
}

fn lookups(text: &'static str) -> Vec<Lookup> {
    if let Some((before, after)) = text.split_once(PLAIN) {
        let sources = [
            Source::Paths(paths(before)),
            Source::Plain,
            Source::Paths(paths(after)),
        ];
        return sources
            .into_iter()
            .map(|source| Lookup { source, when: None })
            .collect();
    }
    let (text, when) = split_condition(text);
    let source = match text.split_once(" for ") {
        Some((word, glob)) => Source::WordForActor {
            word: word.trim_matches('\''),
            glob,
        },
        None if text.starts_with('\'') => Source::Word(text.trim_matches('\'')),
        None => Source::Paths(paths(text)),
    };
    vec![Lookup { source, when }]
}

fn shape(text: &'static str) -> Shape {
    Shape(
        text.split('|')
            .map(|terms| terms.split_whitespace().map(term).collect())
            .collect(),
    )
}

fn term(text: &'static str) -> Term {
    let (path, globs) = text.split_once('=').unwrap_or((text, ""));
    Term {
        path: KeyPath::parse(path.trim_start_matches('!')),
        is_negated: path.starts_with('!'),
        globs: globs.split(',').filter(|glob| !glob.is_empty()).collect(),
    }
}
