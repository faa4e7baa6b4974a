//! The JSON that a webhook sends in place of each event, and around a batch.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::event::template::{Piece, pieces};
use crate::event::text::{escape_into, repair_utf8};
use crate::event::{Field, rfc3339};
use crate::journal::Entry;

#[derive(Clone, Debug)]
enum Part {
    Literal(String),
    Field(Field),
    /// `$event` outside a string.
    Event,
    /// `$event` inside one.
    EventAsText,
    Id,
    Time,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub struct Body(Vec<Part>);

/// Whether a string is still open at the end of this start of some JSON.
fn ends_in_string(json: &str) -> bool {
    let mut is_in_string = false;
    let mut characters = json.chars();
    while let Some(c) = characters.next() {
        match c {
            '"' => is_in_string = !is_in_string,
            '\\' => _ = characters.next(),
            _ => {}
        }
    }
    is_in_string
}

fn is_json(text: &str) -> bool {
    serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok()
}

impl TryFrom<String> for Body {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        // A line break is whitespace in valid JSON, and would end a line of NDJSON.
        let text = text.trim().replace(['\r', '\n'], " ");
        let mut parts = Vec::new();
        let mut sample = String::new();
        for piece in pieces(&text)? {
            let part = match piece {
                Piece::Literal(literal) => Part::Literal(literal.into()),
                Piece::Name("$event") if ends_in_string(&sample) => Part::EventAsText,
                Piece::Name("$event") => Part::Event,
                Piece::Name("$event_id") => Part::Id,
                Piece::Name("$event_time") => Part::Time,
                Piece::Name("$events") => {
                    return Err("`$events` goes in `batch.envelope`; here, write `$event`".into());
                }
                Piece::Name(name) => Part::Field(Field::parse(name)?),
            };
            sample.push_str(match &part {
                Part::Literal(literal) => literal,
                Part::Event => "{}",
                _ => "x",
            });
            parts.push(part);
        }
        if !is_json(&sample) {
            let example = r#"{"who": "{{ actor }}", "event": {{ $event }} }"#;
            return Err(format!(
                "`body` must be JSON with its fields inside strings, like `{example}`"
            ));
        }
        Ok(Self(parts))
    }
}

impl Body {
    pub fn fill(&self, entry: &Entry) -> String {
        let doc = entry.doc();
        let mut out = String::new();
        for part in &self.0 {
            match part {
                Part::Literal(text) => out.push_str(text),
                Part::Field(field) => {
                    escape_into(&mut out, &field.text(doc.root()).unwrap_or_default())
                }
                Part::Event => out.push_str(&repair_utf8(&entry.text)),
                Part::EventAsText => escape_into(&mut out, &repair_utf8(&entry.text)),
                Part::Id => out.push_str(&entry.id.to_string()),
                Part::Time => out.push_str(&rfc3339(entry.time())),
            }
        }
        out
    }
}

/// What comes before and after a batch's array.
#[derive(Clone, Default, Debug, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub struct Envelope {
    pub before: String,
    pub after: String,
}

impl TryFrom<String> for Envelope {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match pieces(&text)?[..] {
            [Piece::Literal(before), Piece::Name("$events"), Piece::Literal(after)]
                if !ends_in_string(before) && is_json(&format!("{before}[]{after}")) =>
            {
                Ok(Self {
                    before: before.into(),
                    after: after.into(),
                })
            }
            _ => Err(r#"`envelope` must be JSON with `{{ $events }}` once, like `{"events": {{ $events }} }`"#.into()),
        }
    }
}
