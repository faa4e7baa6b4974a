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

impl TryFrom<String> for Template {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let mut parts = Vec::new();
        let mut rest = text.as_str();
        while let Some((literal, tail)) = rest.split_once("{{") {
            let (path, tail) = tail
                .split_once("}}")
                .ok_or("a `{{` is never closed; end the field with `}}`")?;
            parts.extend([
                Part::Literal(literal.to_owned()),
                Part::Field(Field::parse(path.trim())?),
            ]);
            rest = tail;
        }
        parts.push(Part::Literal(rest.to_owned()));
        Ok(Self(parts))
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
