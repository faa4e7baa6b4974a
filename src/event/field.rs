//! A reference to part of an event in a condition, a `by` option or a template: either a path, or a
//! fact such as `$actor`.

use std::borrow::Cow;
use std::fmt;

use schemars::JsonSchema;
use serde::Deserialize;

use super::facts::{Fact, Facts};
use super::path::Path;
use super::text::quote;
use super::{Kind, Value, producer};

#[derive(Clone, PartialEq, Debug, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub enum Field {
    Path(Path),
    Fact(Fact),
    /// `$audit`: whether the event has the audit mark, wherever its logger puts that.
    Mark,
}

impl TryFrom<String> for Field {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        Self::parse(&text)
    }
}

impl Field {
    /// Parses a path or a fact. A `$name` that is neither a fact nor a near misspelling of one,
    /// such as `$schema`, is a path.
    pub fn parse(text: &str) -> Result<Self, String> {
        let Some(name) = text.strip_prefix('$') else {
            return Path::parse(text).map(Self::Path);
        };
        if name == "audit" {
            return Ok(Self::Mark);
        }
        if let Some(fact) = Fact::named(name) {
            return Ok(Self::Fact(fact));
        }
        let first_key = name.split(['.', '[']).next().unwrap_or(name);
        let mut known = Fact::ALL.iter().map(|(_, known)| *known).chain(["audit"]);
        match known.find(|known| strsim::damerau_levenshtein(first_key, known) <= 1) {
            Some(known) => Err(format!(
                "there is no fact `{text}`; did you mean `${known}`? A field of that name is written `\"${first_key}\"`"
            )),
            None => Path::parse(text).map(Self::Path),
        }
    }

    /// The value as text, unless it is missing or null.
    pub fn text<'a>(&self, root: Value<'a>) -> Option<Cow<'a, str>> {
        match self {
            Self::Path(path) => path
                .get(root)
                .filter(|value| value.kind() != Kind::Null)
                .map(Value::to_text),
            Self::Fact(fact) => Facts::of(root).get(*fact),
            Self::Mark if producer::is_marked(root) => Some("true".into()),
            Self::Mark => Some("false".into()),
        }
    }

    pub fn json<'a>(&self, root: Value<'a>) -> Option<Cow<'a, str>> {
        match self {
            Self::Path(path) => path.get(root).map(|value| value.raw().into()),
            Self::Fact(_) => self.text(root).map(|text| quote(&text).into()),
            Self::Mark => self.text(root),
        }
    }
}

impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Path(path) => path.fmt(f),
            Self::Fact(fact) => write!(f, "${}", fact.name()),
            Self::Mark => f.write_str("$audit"),
        }
    }
}
