//! The viewer's JSON API. It uses the same code as `search`, `tree` and `verify`.

use std::io;

use jiff::Timestamp;
use serde_json::{Value, json};

use super::Viewer;
use super::histogram::Histogram;
use super::newest::{Newest, Position};
use super::parameters::{Parameters, invalid};
use super::top::Top;
use crate::archive::place::Place;
use crate::archive::prove::prove;
use crate::archive::read::{Discovery, Trust};
use crate::archive::verify::{ArchiveReport, Limits, verify_discovered};
use crate::event::facts::Fact;
use crate::event::gap::GAP_ACTION;
use crate::event::path;
use crate::term::meter::Meter;
use crate::trail::query::{Range, parse_id};
use crate::trail::{Field, Item, Record, Skipped, Unverified};

/// The facts whose most frequent values are counted.
const TOP_FACTS: [Fact; 3] = [Fact::Actor, Fact::Action, Fact::Tenant];
/// A tree shows at most this many executions, and `MAX_EVENTS_EACH` events for each.
const MAX_EXECUTIONS: usize = 500;
const MAX_EVENTS_EACH: usize = 20;

/// Builds a table row. The event is sent as a string, because a browser would round large numbers
/// when parsing it.
fn row(viewer: &Viewer, record: &Record) -> Value {
    let mut row = json!({"event": record.doc.text(), "execution": viewer.fields.id_of(record)});
    for (name, field) in Field::FACTS.iter().chain(&[("time", Field::Time)]) {
        row[name] = json!(field.of(record));
    }
    let facts = record.facts();
    row["id"] = json!(record.seal("id").map(|id| id.to_text()));
    row["channel"] = json!(record.channel.as_deref());
    row["unverified"] = json!(record.unverified.map(Unverified::word));
    row["is_gap"] = json!(
        facts
            .own_action()
            .is_some_and(|action| action == GAP_ACTION)
    );
    row["is_actor_sanitized"] = json!(is_actor_sanitized(record));
    row
}

/// Whether `sanitize` changed a field that the actor is taken from.
fn is_actor_sanitized(record: &Record) -> bool {
    let Some(changed) = record.doc.root().get("_sanitized") else {
        return false;
    };
    let facts = record.facts();
    let fields = [Fact::Actor, Fact::ActorId]
        .map(|fact| facts.fields(fact))
        .concat();
    let mut positions: Vec<_> = fields.iter().map(|field| field.position()).collect();
    positions.sort_unstable();
    let paths = path::describe(&record.doc, &positions);
    changed
        .children()
        .any(|one| paths.iter().any(|path| *path == one.to_text()))
}

/// The newest events before `before`, and a histogram of all that match. `glance` reads only the
/// ends of the files, for the page to show while it waits for the whole answer.
pub fn events(viewer: &Viewer, parameters: &Parameters, meter: &Meter) -> io::Result<Value> {
    let before = parameters.read("before", |text| {
        serde_json::from_str::<Position>(text).map_err(|_| "no such page".into())
    })?;
    let query = parameters.query()?;
    let trail = viewer.trail()?;
    let tails = parameters.get("glance").map(|_| trail.tails());
    let mut newest = Newest::new(before);
    let mut histogram = Histogram::default();
    let trail = tails.as_ref().unwrap_or(&trail);
    let mut counts = vec![0; trail.series.len()];
    let mut skipped = Skipped::default();
    let mut tops = TOP_FACTS.map(|_| Top::default());
    trail.merge(&query, meter, |series, item| {
        skipped.count(&item);
        let Item::Event(record) = item else {
            return Ok(true);
        };
        counts[series] += 1;
        let facts = record.facts();
        if let Some(time) = record.time {
            histogram.add(time, facts.get(Fact::Outcome).as_deref());
        }
        for (top, fact) in tops.iter_mut().zip(TOP_FACTS) {
            if let Some(value) = facts.get(fact) {
                top.add(&value);
            }
        }
        let time = record.time.unwrap_or(Timestamp::UNIX_EPOCH);
        newest.add((time, series, counts[series]), record);
        Ok(true)
    })?;
    let [actor, action, tenant] = tops.map(Top::into_json);
    let findings = trail.reading().findings;
    let (records, older) = newest.finish();
    Ok(json!({
        "events": records.iter().map(|record| row(viewer, record)).collect::<Vec<_>>(),
        "older": older.map(|position| json!(position).to_string()),
        "total": counts.iter().sum::<u64>(),
        "unreadable": skipped.unreadable,
        "undated": skipped.undated,
        "faults": findings.faults,
        "unchecked": findings.unchecked,
        "top": {"actor": actor, "action": action, "tenant": tenant},
        "histogram": histogram.into_json(),
        "paths": viewer.paths.iter().map(|path| path.to_string_lossy()).collect::<Vec<_>>(),
    }))
}

pub fn tree(viewer: &Viewer, parameters: &Parameters, meter: &Meter) -> io::Result<Value> {
    let id = parameters.get("execution").unwrap_or_default();
    let all = crate::trail::tree::tree(
        &viewer.trail()?,
        Range::default(),
        &viewer.fields,
        id,
        meter,
    )?;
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

pub fn verify(viewer: &Viewer, _: &Parameters, meter: &Meter) -> io::Result<Value> {
    let anchors = viewer.anchors.as_deref().map(Place::parse).transpose();
    let trust = Trust {
        keys: viewer.keys.clone(),
        anchors: anchors.map_err(io::Error::other)?,
    };
    let discovery = Discovery::of(&viewer.places()?)?;
    let report = verify_discovered(&discovery, &trust, &Limits::default(), meter);
    let describe = |archive: &ArchiveReport| match &archive.error {
        Some(error) => json!({"path": archive.path, "error": error}),
        None => {
            let mut proof = json!(archive);
            proof["authentic"] = report.authentic.into();
            json!({"path": archive.path, "proof": proof})
        }
    };
    Ok(json!({
        "archives": report.archives.iter().map(describe).collect::<Vec<_>>(),
        "unsealed": discovery.files.len(),
        "verdict": report.verdict(),
        "report": report,
    }))
}

pub fn proof(viewer: &Viewer, parameters: &Parameters, meter: &Meter) -> io::Result<Value> {
    let id = parameters.read("id", parse_id)?;
    let id = id.ok_or_else(|| invalid("name the event with `id`"))?;
    let proof = prove(&viewer.trail()?.fleet, id, meter)?;
    Ok(json!({"proof": proof.to_text()}))
}
