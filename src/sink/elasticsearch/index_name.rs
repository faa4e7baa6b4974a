//! An index's name, which may hold the event's date and its fields.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::event::template::{Piece, pieces};
use crate::event::{Field, Value};

const DATE_PARTS: [&str; 7] = ["%Y", "%y", "%m", "%d", "%H", "%G", "%V"];
const MAX_FIELD_LENGTH: usize = 64;
const MAX_NAME_LENGTH: usize = 255;

#[derive(Clone, Debug)]
enum Part {
    Literal(String),
    Date(&'static str),
    Field(Field),
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub struct IndexName(Vec<Part>);

/// Appends the dates in `text`, and what is between them.
fn push_dated(parts: &mut Vec<Part>, mut text: &str) {
    while !text.is_empty() {
        let next = DATE_PARTS
            .iter()
            .filter_map(|part| Some((text.find(part)?, *part)))
            .min();
        let (at, date) = next.unwrap_or((text.len(), ""));
        if at > 0 {
            parts.push(Part::Literal(text[..at].into()));
        }
        if !date.is_empty() {
            parts.push(Part::Date(date));
        }
        text = &text[at + date.len()..];
    }
}

impl TryFrom<String> for IndexName {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let mut parts = Vec::new();
        for piece in pieces(&text)? {
            match piece {
                Piece::Literal(literal) => push_dated(&mut parts, literal),
                Piece::Name(name) => parts.push(Part::Field(Field::parse(name)?)),
            }
        }
        let is_forbidden = |c: char| c.is_uppercase() || r#"\/*?"<>| ,#{"#.contains(c);
        let is_bad =
            |part: &Part| matches!(part, Part::Literal(text) if text.contains(is_forbidden));
        if parts.is_empty() || parts.iter().any(is_bad) {
            return Err("an index's name is lower case, with no space and none of `\\/*?\"<>|,#`; it may hold \
                        `%Y`, `%m`, `%d`, `%H` and fields, like `audit-{{ $tenant }}-%Y.%m`"
                .into());
        }
        if matches!(parts[0], Part::Field(_)) {
            return Err("start the name with text, like `audit-{{ $tenant }}`, or an event could choose any index".into());
        }
        Ok(Self(parts))
    }
}

impl IndexName {
    /// The name, if it is the same for every event.
    pub fn fixed(&self) -> Option<&str> {
        match &self.0[..] {
            [Part::Literal(name)] => Some(name),
            _ => None,
        }
    }

    pub fn render(&self, root: Value, time: Timestamp) -> String {
        let mut name = String::new();
        for part in &self.0 {
            match part {
                Part::Literal(text) => name.push_str(text),
                // `%y` cannot show every year.
                Part::Date(format) => {
                    name += &jiff::fmt::strtime::format(format, time).unwrap_or("0".into())
                }
                Part::Field(field) => {
                    let value = field.text(root).filter(|value| !value.is_empty());
                    let characters = value.as_deref().unwrap_or("unknown").chars();
                    name.extend(characters.take(MAX_FIELD_LENGTH).map(|c| match c {
                        '-' | '0'..='9' | 'a'..='z' | 'A'..='Z' => c.to_ascii_lowercase(),
                        _ => '_',
                    }));
                }
            }
        }
        name.truncate(name.floor_char_boundary(MAX_NAME_LENGTH));
        name
    }
}
