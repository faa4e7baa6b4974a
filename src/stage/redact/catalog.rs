//! The names of all built-in rules, as the options take them.

use std::borrow::Cow;
use std::collections::BTreeSet;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Deserialize;

use super::command::table::ROWS;
use super::rules::RULES;
use super::{pii, rule_names};
use crate::options::closest_match;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug)]
pub struct RuleName(pub &'static str);

fn all_names() -> BTreeSet<&'static str> {
    let mut names = BTreeSet::from(rule_names::ADJUSTABLE);
    names.extend(pii::Kind::ALL.map(pii::Kind::rule));
    names.extend(RULES.iter().map(|rule| rule.name));
    names.extend(ROWS.iter().map(|row| row.rule));
    names.remove("");
    names
}

impl<'de> Deserialize<'de> for RuleName {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let written = String::deserialize(deserializer)?;
        let names = all_names();
        if let Some(name) = names.get(written.as_str()) {
            return Ok(Self(name));
        }
        let message = if written == rule_names::UNINSPECTABLE {
            "`uninspectable` cannot be changed, because it masks what could not be searched; \
             list the field in `except` to keep it"
                .to_owned()
        } else if let Some(name) = closest_match(&written, &names) {
            format!("there is no rule `{written}`; did you mean `{name}`?")
        } else {
            format!("there is no rule `{written}`; `auditflow schema --markdown` lists them")
        };
        Err(serde::de::Error::custom(message))
    }
}

impl JsonSchema for RuleName {
    fn schema_name() -> Cow<'static, str> {
        "RuleName".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string", "enum": all_names()})
    }
}
