//! Text with fields in it: `"{{ subject.label }} was denied"`.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Field, Value};

#[derive(Clone, PartialEq, Debug)]
enum Part {
    Literal(String),
    Field(Field),
}

#[derive(Clone, PartialEq, Debug, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub struct Template(Vec<Part>);

/// A part of a template's text, before its names are given a meaning.
#[derive(Clone, Copy)]
pub enum Piece<'a> {
    Literal(&'a str),
    /// What is between `{{` and `}}`.
    Name(&'a str),
}

/// Literals and names in turn, with a literal first and last.
pub fn pieces(text: &str) -> Result<Vec<Piece<'_>>, String> {
    let mut pieces = Vec::new();
    let mut rest = text;
    while let Some((literal, tail)) = rest.split_once("{{") {
        let (name, tail) = tail
            .split_once("}}")
            .ok_or("a `{{` is never closed; end the field with `}}`")?;
        pieces.extend([Piece::Literal(literal), Piece::Name(name.trim())]);
        rest = tail;
    }
    pieces.push(Piece::Literal(rest));
    Ok(pieces)
}

impl TryFrom<String> for Template {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let part = |piece| match piece {
            Piece::Literal(literal) => Ok(Part::Literal(literal.into())),
            Piece::Name(name) => Field::parse(name).map(Part::Field),
        };
        let parts = pieces(&text)?.into_iter().map(part);
        parts.collect::<Result<_, _>>().map(Self)
    }
}

impl Template {
    /// The text, if no field is in it.
    pub fn fixed(&self) -> Option<&str> {
        if let [Part::Literal(text)] = self.0.as_slice() {
            Some(text)
        } else {
            None
        }
    }

    /// Fills in the fields. `escape` appends one value, made safe for wherever the result is going.
    /// A field that is missing or null is empty.
    pub fn render(&self, root: Value, escape: impl Fn(&mut String, &str)) -> String {
        let mut out = String::new();
        for part in &self.0 {
            match part {
                Part::Literal(text) => out.push_str(text),
                Part::Field(field) => escape(&mut out, &field.text(root).unwrap_or_default()),
            }
        }
        out
    }
}
