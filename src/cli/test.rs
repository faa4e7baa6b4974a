use std::collections::BTreeMap;
use std::path::PathBuf;

use serde_json::Value as Json;

use crate::config::pipeline_test::{Test, test};
use crate::event::{Doc, Event, Field, Kind, Value};
use crate::options::suggest;
use crate::runtime::{Failure, run_test};
use crate::term::console::{Stream, printable};

/// Run a pipeline file's `tests` through its stages, with no network, secrets or `data_dir`
#[derive(clap::Args)]
pub struct Args {
    /// The pipeline file
    pipeline: PathBuf,
}

pub fn run(args: &Args) -> Result<u8, Failure> {
    let loaded =
        test(&args.pipeline).map_err(|report| Failure::usage(report.lines().join("\n")))?;
    if loaded.tests.is_empty() {
        return Err(Failure::usage(format!(
            "{} has no `tests`; add one with `name`, `given` and `expect`",
            args.pipeline.display()
        )));
    }
    let sinks: Vec<&str> = loaded
        .plan
        .sinks
        .iter()
        .map(|sink| sink.name.as_str())
        .collect();
    let mut failed = 0;
    for test in &loaded.tests {
        let failures =
            run_test(&loaded.plan, &test.given).and_then(|seen| failures(test, &seen, &sinks));
        let failures =
            failures.map_err(|cause| Failure::usage(format!("test `{}`: {cause}", test.name)))?;
        failed += usize::from(!failures.is_empty());
        Stream::Out.say(printable(&format!(
            "{} {}",
            if failures.is_empty() { "ok  " } else { "FAIL" },
            test.name
        )));
        for line in &failures {
            Stream::Out.say(printable(&format!("     {line}")));
        }
    }
    Stream::Out.say(format!(
        "{} passed, {failed} failed",
        loaded.tests.len() - failed
    ));
    Ok((failed > 0).into())
}

fn failures(
    test: &Test,
    seen: &BTreeMap<String, Vec<Event>>,
    sinks: &[&str],
) -> Result<Vec<String>, String> {
    let events_at = |name: &str| {
        seen.get(name)
            .ok_or_else(|| format!("there is no `{name}`; {}", suggest(name, seen.keys())))
    };
    let mut lines = Vec::new();
    if test.expect.is_empty() && test.reject.is_empty() && test.absent.is_empty() {
        return Err("it checks nothing; add `expect`, `reject` or `absent`".into());
    }
    for (name, expected) in &test.expect {
        let found = events_at(name)?;
        for index in 0..expected.len().max(found.len()) {
            let expected = expected.get(index);
            let found = found.get(index).map(|event| &event.doc);
            if !expected
                .zip(found)
                .is_some_and(|(expected, found)| is_match(found.root(), expected))
            {
                lines.push(format!(
                    "at {name}, event {} (- expected, + found):",
                    index + 1
                ));
                lines.push(format!(
                    "- {}",
                    expected.map_or("nothing".into(), Json::to_string)
                ));
                lines.push(format!("+ {}", found.map_or("nothing", |doc| doc.text())));
            }
        }
    }
    for (name, rejected) in &test.reject {
        for event in events_at(name)? {
            if rejected
                .iter()
                .any(|pattern| is_match(event.doc.root(), pattern))
            {
                lines.push(format!("at {name}, a rejected event:"));
                lines.push(format!("+ {}", event.doc.text()));
            }
        }
    }
    for sink in sinks {
        for text in &test.absent {
            for event in events_at(sink)? {
                if mentions(&event.doc, text) {
                    lines.push(format!("`{text}` reached {sink}:"));
                    lines.push(format!("+ {}", event.doc.text()));
                }
            }
        }
    }
    Ok(lines)
}

fn mentions(doc: &Doc, text: &str) -> bool {
    doc.text().contains(text)
        || doc.values().any(|value| {
            value.key().contains(text) || value.as_str().is_some_and(|found| found.contains(text))
        })
}

/// Whether `found` matches the expected value. An expected object lists only the fields to check,
/// and its keys may be paths. An expected null also matches a missing field.
fn is_match(found: Value, expected: &Json) -> bool {
    match expected {
        Json::Object(members) => {
            found.kind() == Kind::Object
                && members
                    .iter()
                    .all(|(key, expected)| is_member_match(found, key, expected))
        }
        Json::Array(items) => {
            found.kind() == Kind::Array
                && found.children().count() == items.len()
                && found
                    .children()
                    .zip(items)
                    .all(|(found, expected)| is_match(found, expected))
        }
        _ => serde_json::from_str::<Json>(found.raw()).is_ok_and(|found| found == *expected),
    }
}

fn is_member_match(object: Value, key: &str, expected: &Json) -> bool {
    let member = match Field::parse(key) {
        Ok(Field::Path(path)) => object.get(key).or_else(|| path.get(object)),
        Ok(fact) => {
            let expected = match expected {
                Json::Null => None,
                Json::String(text) => Some(text.clone()),
                other => Some(other.to_string()),
            };
            return fact.text(object).as_deref() == expected.as_deref();
        }
        Err(_) => object.get(key),
    };
    member.map_or(expected.is_null(), |found| is_match(found, expected))
}
