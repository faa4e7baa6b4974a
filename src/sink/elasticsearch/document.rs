//! The shapes in which an event is offered to an index, from the most faithful to the safest.

use serde_json::{Map, Value as Json, json};

use super::mapping::OWN;
use crate::event::facts::Facts;
use crate::event::text::{quote, repair_utf8};
use crate::event::{Doc, Edits, Value, rfc3339};
use crate::journal::Entry;
use crate::sink::format::{Format, INDEXED_FACTS, short_fact};

const TIMESTAMP: &str = "@timestamp";

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Shape {
    /// As it is, with a `@timestamp` that is a date.
    Dated,
    /// With the event's own `@timestamp`, for an index that was mapped for that.
    OwnTimestamp,
    /// OCSF, with the original as a string in `raw_data`.
    RawData,
    /// Only the time, the facts, and the event as a string.
    Fixed,
    /// Only the time and the event as a string, for an index that takes no new fields.
    Minimal,
}

const SHAPES: [Shape; 5] = [
    Shape::Dated,
    Shape::OwnTimestamp,
    Shape::RawData,
    Shape::Fixed,
    Shape::Minimal,
];

pub struct Document<'a> {
    pub entry: &'a Entry,
    format: Format,
    time: String,
    facts: Map<String, Json>,
}

/// Whether Elasticsearch's default date format reads this as the time that it means.
fn is_date(value: Value) -> bool {
    let Some(text) = value.as_str() else {
        return false;
    };
    let is_iso = text.as_bytes().get(10) == Some(&b'T')
        && text
            .bytes()
            .all(|byte| byte.is_ascii_digit() || b"-:.+TZ".contains(&byte));
    let is_valid =
        text.parse::<jiff::Timestamp>().is_ok() || text.parse::<jiff::civil::DateTime>().is_ok();
    is_iso && is_valid
}

impl<'a> Document<'a> {
    pub fn new(entry: &'a Entry, format: Format, facts: &Facts) -> Self {
        let found = INDEXED_FACTS
            .iter()
            .filter_map(|fact| Some((fact.name().into(), short_fact(facts, *fact)?.into())));
        Self {
            entry,
            format,
            // A time before 1970 is a mistake, and may be one that a date field cannot hold.
            time: rfc3339(
                Some(entry.time_by(facts))
                    .filter(|time| time.as_second() >= 0)
                    .unwrap_or(entry.received),
            ),
            facts: found.collect(),
        }
    }

    /// The first shape after `refused` that makes a difference for this event, and the document in
    /// it.
    pub fn next_shape(&self, refused: Option<Shape>, adds_facts: bool) -> Option<(Shape, String)> {
        let mut shapes = SHAPES.into_iter().filter(|shape| Some(*shape) > refused);
        shapes.find_map(|shape| Some((shape, self.write(shape, adds_facts)?)))
    }

    fn write(&self, shape: Shape, adds_facts: bool) -> Option<String> {
        let text = repair_utf8(&self.entry.text);
        match shape {
            Shape::Dated | Shape::OwnTimestamp | Shape::RawData => {
                self.edit(Doc::trusted(text.into_owned()), shape, adds_facts)
            }
            Shape::Fixed => {
                let mut own = self.facts.clone();
                own.insert("original".into(), text.into());
                Some(json!({TIMESTAMP: self.time, OWN: own}).to_string())
            }
            Shape::Minimal => Some(json!({TIMESTAMP: self.time, "message": text}).to_string()),
        }
    }

    fn edit(&self, doc: Doc, shape: Shape, adds_facts: bool) -> Option<String> {
        let root = doc.root();
        // With fields of these names, an event could pose as someone else, or spoil their mapping.
        if root
            .children()
            .any(|member| member.key().split('.').next() == Some(OWN))
        {
            return None;
        }
        let mut edits = Edits::default();
        match (root.get(TIMESTAMP), shape) {
            (Some(own), Shape::OwnTimestamp) if !is_date(own) => {}
            (_, Shape::OwnTimestamp) => return None,
            (Some(own), _) if is_date(own) => {}
            (Some(own), _) => {
                edits.set_text(own, &self.time);
                edits.put(root, "@timestamp_original", quote(&own.to_text()));
            }
            (None, _) => edits.put(root, TIMESTAMP, quote(&self.time)),
        }
        if shape == Shape::RawData {
            let original = root
                .get("unmapped")
                .filter(|_| self.format == Format::Ocsf)?;
            edits.rename(original, "raw_data");
            edits.set_text(original, original.raw());
        }
        if adds_facts {
            // With dotted names, no empty object stays behind in the stored document.
            for (name, value) in &self.facts {
                edits.put(root, &format!("{OWN}.{name}"), value.to_string());
            }
        }
        let mut text = String::new();
        edits.apply(doc.text(), &mut text);
        Some(text)
    }
}
