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
        let faults =
            run_test(&loaded.plan, &test.given).and_then(|seen| faults(test, &seen, &sinks));
        let faults =
            faults.map_err(|cause| Failure::usage(format!("test `{}`: {cause}", test.name)))?;
        failed += usize::from(!faults.is_empty());
        Stream::Out.say(printable(&format!(
            "{} {}",
            if faults.is_empty() { "ok  " } else { "FAIL" },
            test.name
        )));
        faults
            .iter()
            .for_each(|line| Stream::Out.say(printable(&format!("     {line}"))));
    }
    Stream::Out.say(format!(
        "{} passed, {failed} failed",
        loaded.tests.len() - failed
    ));
    Ok((failed > 0).into())
}

fn faults(
    test: &Test,
    seen: &BTreeMap<String, Vec<Event>>,
    sinks: &[&str],
) -> Result<Vec<String>, String> {
    let at = |name: &str| {
        seen.get(name)
            .ok_or_else(|| format!("there is no `{name}`; {}", suggest(name, seen.keys())))
    };
    let mut lines = Vec::new();
    if test.expect.is_empty() && test.reject.is_empty() && test.absent.is_empty() {
        return Err("it checks nothing; add `expect`, `reject` or `absent`".into());
    }
    for (name, wanted) in &test.expect {
        let found = at(name)?;
        for index in 0..wanted.len().max(found.len()) {
            let wanted = wanted.get(index);
            let found = found.get(index).map(|event| &event.doc);
            if !wanted
                .zip(found)
                .is_some_and(|(wanted, found)| holds(found.root(), wanted))
            {
                lines.push(format!(
                    "at {name}, event {} (- expected, + found):",
                    index + 1
                ));
                lines.push(format!(
                    "- {}",
                    wanted.map_or("nothing".into(), Json::to_string)
                ));
                lines.push(format!("+ {}", found.map_or("nothing", |doc| doc.text())));
            }
        }
    }
    for (name, unwanted) in &test.reject {
        let found = at(name)?.iter().filter(|event| {
            unwanted
                .iter()
                .any(|unwanted| holds(event.doc.root(), unwanted))
        });
        lines.extend(found.flat_map(|event| {
            [
                format!("at {name}, a rejected event:"),
                format!("+ {}", event.doc.text()),
            ]
        }));
    }
    for (sink, text) in sinks
        .iter()
        .flat_map(|sink| test.absent.iter().map(move |text| (sink, text)))
    {
        let found = at(sink)?.iter().filter(|event| mentions(&event.doc, text));
        lines.extend(found.flat_map(|event| {
            [
                format!("`{text}` reached {sink}:"),
                format!("+ {}", event.doc.text()),
            ]
        }));
    }
    Ok(lines)
}

fn mentions(doc: &Doc, text: &str) -> bool {
    doc.text().contains(text)
        || doc.values().any(|value| {
            value.key().contains(text) || value.as_str().is_some_and(|found| found.contains(text))
        })
}

/// A map needs only its own fields to be there, and its keys may be paths. Null also matches a
/// missing field.
fn holds(found: Value, wanted: &Json) -> bool {
    match wanted {
        Json::Object(members) => {
            found.kind() == Kind::Object
                && members
                    .iter()
                    .all(|(key, wanted)| member_holds(found, key, wanted))
        }
        Json::Array(items) => {
            found.kind() == Kind::Array
                && found.children().count() == items.len()
                && found
                    .children()
                    .zip(items)
                    .all(|(found, wanted)| holds(found, wanted))
        }
        _ => serde_json::from_str::<Json>(found.raw()).is_ok_and(|found| found == *wanted),
    }
}

fn member_holds(object: Value, key: &str, wanted: &Json) -> bool {
    let member = match Field::parse(key) {
        Ok(Field::Path(path)) => object.get(key).or_else(|| path.get(object)),
        Ok(fact) => {
            let wanted = (!wanted.is_null()).then(|| {
                wanted
                    .as_str()
                    .map_or_else(|| wanted.to_string(), String::from)
            });
            return fact.text(object).as_deref() == wanted.as_deref();
        }
        Err(_) => object.get(key),
    };
    member.map_or(wanted.is_null(), |found| holds(found, wanted))
}
