use std::io;

use super::reading::{Filters, Input};
use super::table::{Lines, Table};
use crate::event::text::quote;
use crate::runtime::Failure;
use crate::term::console::Stream;
use crate::term::meter::Meter;
use crate::trail::count::Counts;
use crate::trail::query::Query;
use crate::trail::{Field, Trail};

/// Find events in archives or NDJSON files, merged by time
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    input: Input,
    /// Count them by actor, action, outcome, resource, tenant, address, channel, month, day, hour, or any path
    #[arg(long, value_name = "FIELD", value_delimiter = ',', value_parser = named_field)]
    count_by: Vec<(String, Field)>,
    /// Stop after this many rows
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    limit: Option<u64>,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    filters: Filters,
}

fn named_field(name: &str) -> Result<(String, Field), String> {
    Ok((name.to_owned(), Field::parse(name)?))
}

pub fn run(
    Args {
        input,
        count_by,
        limit,
        json,
        filters,
    }: Args,
) -> Result<u8, Failure> {
    let (trail, range) = input.open()?;
    let query = filters.query(range);
    let limit = limit.unwrap_or(u64::MAX);
    let rows = if count_by.is_empty() {
        list(&trail, &query, limit, json)
    } else {
        count(&trail, &query, count_by, limit, json)
    };
    if matches!(rows, Ok(0)) {
        Stream::Err.say("no event matches");
    }
    input.conclude(&trail, rows.map(drop))
}

fn list(trail: &Trail, query: &Query, limit: u64, json: bool) -> io::Result<u64> {
    let columns: Vec<_> = [("time", Field::Time)]
        .into_iter()
        .chain(Field::FACTS.into_iter().take(5))
        .collect();
    // The last column has no heading, since it is empty for every event that is proved.
    let mut table = Table::new(columns.iter().map(|(name, _)| name).chain(&[""]));
    let mut lines = Lines::new();
    let mut rows = 0;
    let read = trail.events(query, &Meter::on_terminal(), |record| {
        if json {
            lines.push_json(record.doc.text())?;
        } else {
            let cells = columns.iter().map(|(_, field)| field.of(&record));
            let mark = record.unverified.map(|mark| format!("({})", mark.word()));
            table.push(cells.chain([Some(mark.unwrap_or_default().into())]))?;
        }
        rows += 1;
        Ok(rows < limit)
    });
    // Print the rows found so far, even if reading failed.
    let finished = table.finish();
    let flushed = lines.flush();
    read.and(finished).and(flushed)?;
    Ok(rows)
}

fn count(
    trail: &Trail,
    query: &Query,
    by: Vec<(String, Field)>,
    limit: u64,
    json: bool,
) -> io::Result<u64> {
    let (names, fields): (Vec<_>, _) = by.into_iter().unzip();
    let mut counts = Counts::new(fields);
    let mut unverified = 0;
    trail.events(query, &Meter::on_terminal(), |record| {
        unverified += u64::from(record.unverified.is_some());
        counts.add(&record).map(|()| true)
    })?;
    if unverified > 0 {
        let events = crate::util::count(unverified, "event");
        Stream::Err.say(format!("the counts include {events} that no signature covers; `--count-by _unverified` tells them apart"));
    }
    let mut table = Table::new(names.iter().map(String::as_str).chain(["count"]));
    let mut lines = Lines::new();
    let groups = counts.finish();
    let rows = groups.len() as u64;
    for (group, count) in groups.into_iter().take(limit as usize) {
        if json {
            let key = |name: &str| quote(if name == "count" { "count_" } else { name });
            let member = |(name, value): (&String, Option<String>)| {
                format!("{}:{},", key(name), serde_json::json!(value))
            };
            lines.push_json(&format!(
                "{{{}\"count\":{count}}}",
                names.iter().zip(group).map(member).collect::<String>()
            ))?;
        } else {
            table.push(group.into_iter().chain([Some(count.to_string())]))?;
        }
    }
    let finished = table.finish();
    let flushed = lines.flush();
    finished.and(flushed)?;
    Ok(rows)
}
