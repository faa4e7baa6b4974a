//! The viewer's JSON API. It uses the same code as `search`, `tree` and `verify`.

use std::io;

use clap::ValueEnum;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::Viewer;
use super::histogram::Histogram;
use super::newest::{Newest, Position};
use crate::event::facts::Fact;
use crate::term::meter::Meter;
use crate::trail::export::Format;
use crate::trail::query::{Glob, Query, Range, Text, parse_time};
use crate::trail::{Field, Item, Record, Trail};

/// A tree shows at most this many executions, and `MAX_EVENTS_EACH` events for each.
const MAX_EXECUTIONS: usize = 500;
const MAX_EVENTS_EACH: usize = 20;

pub struct Parameters(Vec<(String, String)>);

fn invalid(message: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, message.into())
}

impl Parameters {
    pub fn parse(query: &str) -> Self {
        let decode = |text: &str| {
            percent_encoding::percent_decode_str(&text.replace('+', " "))
                .decode_utf8_lossy()
                .into()
        };
        let pairs = query.split('&').filter_map(|pair| pair.split_once('='));
        Self(
            pairs
                .filter(|(_, value)| !value.is_empty())
                .map(|(name, value)| (decode(name), decode(value)))
                .collect(),
        )
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.0
            .iter()
            .find(|(known, _)| known == name)
            .map(|(_, value)| value.as_str())
    }

    fn read<T>(&self, name: &str, parse: fn(&str) -> Result<T, String>) -> io::Result<Option<T>> {
        self.get(name).map(parse).transpose().map_err(invalid)
    }

    pub fn query(&self) -> io::Result<Query> {
        let range = Range {
            since: self.read("since", parse_time)?,
            until: self.read("until", parse_time)?,
        };
        if let (Some(since), Some(until)) = (range.since, range.until)
            && since >= until
        {
            return Err(invalid(
                "`From` must be before `Before`; a date alone is that day's midnight in UTC",
            ));
        }
        Ok(Query {
            actors: Vec::from_iter(self.read("actor", Glob::parse)?),
            actions: Vec::from_iter(self.read("action", Glob::parse)?),
            outcomes: Vec::from_iter(self.get("outcome").map(Into::into)),
            request_ids: Vec::from_iter(self.get("request").map(Glob::exact)),
            texts: Vec::from_iter(self.read("text", Text::parse)?),
            range,
            ..Query::default()
        })
    }

    /// Returns the export format and its file extension.
    pub fn format(&self) -> io::Result<(Format, &str)> {
        let name = self.get("format").unwrap_or("ndjson");
        Ok((
            Format::from_str(name, false)
                .map_err(|_| invalid("the format is ndjson, csv or parquet"))?,
            name,
        ))
    }
}

/// Builds a table row. The event is sent as a string, because a browser would round large numbers
/// when parsing it.
fn row(viewer: &Viewer, record: &Record) -> Value {
    let mut row = json!({"event": record.doc.text(), "execution": viewer.fields.id_of(record)});
    for (name, field) in Field::FACTS.iter().chain(&[("time", Field::Time)]) {
        row[name] = json!(field.of(record));
    }
    row
}

/// The newest events before `before`, and a histogram of all that match. `glance` reads only the
/// ends of the files, for the page to show while it waits for the whole answer.
pub fn events(
    viewer: &Viewer,
    trail: &Trail,
    parameters: &Parameters,
    meter: &Meter,
) -> io::Result<Value> {
    let before = parameters.read("before", |text| {
        serde_json::from_str::<Position>(text).map_err(|_| "no such page".into())
    })?;
    let query = parameters.query()?;
    let tails = parameters.get("glance").map(|_| trail.tails());
    let mut newest = Newest::new(before);
    let mut histogram = Histogram::default();
    let mut counts = vec![0; trail.series.len()];
    let mut unreadable = 0;
    tails
        .as_ref()
        .unwrap_or(trail)
        .merge(&query, meter, |series, item| {
            match item {
                Item::Unreadable => unreadable += 1,
                Item::Event(record) => {
                    counts[series] += 1;
                    if let Some(time) = record.time {
                        histogram.add(time, record.facts().get(Fact::Outcome).as_deref());
                    }
                    let time = record.time.unwrap_or(Timestamp::UNIX_EPOCH);
                    newest.add((time, series, counts[series]), record);
                }
            }
            Ok(true)
        })?;
    let (records, older) = newest.finish();
    Ok(json!({
        "events": records.iter().map(|record| row(viewer, record)).collect::<Vec<_>>(),
        "older": older.map(|position| json!(position).to_string()),
        "total": counts.iter().sum::<u64>(),
        "unreadable": unreadable,
        "histogram": histogram.to_json(),
        "paths": viewer.paths.iter().map(|path| path.to_string_lossy()).collect::<Vec<_>>(),
    }))
}

pub fn tree(
    viewer: &Viewer,
    trail: &Trail,
    parameters: &Parameters,
    meter: &Meter,
) -> io::Result<Value> {
    let id = parameters.get("execution").unwrap_or_default();
    let all = crate::trail::tree::tree(trail, Range::default(), &viewer.fields, id, meter)?;
    let asked_for = all
        .iter()
        .position(|execution| execution.id == id)
        .unwrap_or(0);
    // Show a page of executions that is centred on the requested one, where the tree allows.
    let end = (asked_for + MAX_EXECUTIONS / 2).min(all.len());
    let start = end.saturating_sub(MAX_EXECUTIONS);
    let mut executions = Vec::new();
    for execution in all.iter().skip(start).take(MAX_EXECUTIONS) {
        let shown = execution.events.iter().take(MAX_EVENTS_EACH);
        let events: Vec<_> = shown.map(|event| row(viewer, event)).collect();
        executions.push(json!({
            "id": execution.id,
            "depth": execution.depth,
            "cycle": execution.is_in_cycle(),
            "total": execution.events.len(),
            "events": events,
        }));
    }
    Ok(json!({"executions": executions, "total": all.len()}))
}

pub fn verify(viewer: &Viewer, trail: &Trail, _: &Parameters, meter: &Meter) -> io::Result<Value> {
    let check = |dir: &std::path::PathBuf| {
        let path = dir.to_string_lossy();
        match crate::archive::verify::verify(dir, &viewer.keys, viewer.outside.as_ref(), meter) {
            Ok(proof) => json!({"path": path, "proof": proof}),
            Err(error) => json!({"path": path, "error": error.to_string()}),
        }
    };
    Ok(
        json!({"archives": trail.archives.iter().map(check).collect::<Vec<_>>(), "unsealed": trail.unverifiable}),
    )
}
