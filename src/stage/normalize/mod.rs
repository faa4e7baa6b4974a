//! `normalize`: one envelope for every producer. Whatever the envelope does not hold exactly goes under `details`.

mod producer;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Emit, Stage};
use crate::event::facts::{self, Fact};
use crate::event::path::Path;
use crate::event::text::quote;
use crate::event::{Doc, Event, Kind, Value};
use producer::{Producer, Subject, first, paths};

/// What other stages have added stays at the top.
const MARKS: [&str; 6] = ["_sanitized", "_redacted", "_truncated", "_omitted", "_invalid", "_kubernetes"];

#[derive(Clone, Default, Debug, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Config {
    /// Where your own events keep the envelope's fields, like `subject.id: who.login`.
    #[schemars(with = "BTreeMap<String, String>")]
    mapping: BTreeMap<Field, Path>,
    /// Your own words for outcomes, like `blocked: denied`.
    outcomes: BTreeMap<String, Outcome>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
enum Field {
    Time,
    Action,
    Outcome,
    RequestId,
    #[serde(rename = "subject.type")]
    SubjectType,
    #[serde(rename = "subject.id")]
    SubjectId,
    #[serde(rename = "subject.label")]
    SubjectLabel,
    Resource,
    Tenant,
    SourceIp,
    Component,
    Version,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Outcome {
    Success,
    Failure,
    Denied,
}

const OUTCOMES: [&str; 3] = ["success", "failure", "denied"];

pub struct Normalize(pub Config);

impl Normalize {
    /// The mapping's value if it names the field, and otherwise the `usual` one.
    fn value<T: Into<String>>(&self, field: Field, root: Value, usual: impl FnOnce() -> Option<T>) -> Option<String> {
        match self.0.mapping.get(&field) {
            Some(path) => path.text(root).map(Into::into),
            None => usual().map(Into::into),
        }
    }

    fn outcome(&self, root: Value) -> Option<String> {
        let stated = self.value(Field::Outcome, root, || Fact::Outcome.of(root));
        let own = stated
            .as_ref()
            .and_then(|word| self.0.outcomes.get(word))
            .map(|outcome| OUTCOMES[*outcome as usize].into());
        let known = if self.0.mapping.contains_key(&Field::Outcome) {
            stated.map(|word| facts::plain_outcome(word.into()))
        } else {
            facts::outcome(root)
        };
        own.or(known.map(String::from).filter(|word| OUTCOMES.contains(&word.as_str())))
    }

    /// The envelope's members, as JSON.
    fn envelope(&self, event: &Event, producer: Producer) -> Vec<(&'static str, String)> {
        let root = event.doc.root();
        let time = self
            .0
            .mapping
            .get(&Field::Time)
            .map_or_else(|| facts::time(root), |path| facts::parse_time(&path.text(root)?));
        let fact = |field, fact: Fact| self.value(field, root, || fact.of(root));
        let text = |members: Vec<(&'static str, Option<String>)>| {
            members.into_iter().filter_map(|(key, value)| Some((key, quote(&value?))))
        };
        let Subject { kind, id, label } = producer.subject(root);
        let subject: Vec<_> = text(vec![
            ("type", self.value(Field::SubjectType, root, || kind)),
            ("id", self.value(Field::SubjectId, root, || id)),
            ("label", self.value(Field::SubjectLabel, root, || label)),
        ])
        .collect();
        let before = text(vec![
            ("time", Some(time.unwrap_or(event.received).to_string())),
            ("action", self.value(Field::Action, root, || producer.action(root))),
            ("outcome", self.outcome(root)),
            ("requestId", fact(Field::RequestId, Fact::RequestId)),
        ]);
        let after = text(vec![
            ("resource", fact(Field::Resource, Fact::Resource)),
            ("tenant", fact(Field::Tenant, Fact::Tenant)),
            ("sourceIp", fact(Field::SourceIp, Fact::Address)),
            ("component", self.value(Field::Component, root, || first(root, paths!("component")))),
            ("version", self.value(Field::Version, root, || first(root, paths!("version")))),
        ]);
        let subject = (!subject.is_empty()).then(|| ("subject", object(subject)));
        [("audit", "true".into())].into_iter().chain(before).chain(subject).chain(after).collect()
    }
}

fn object<K: AsRef<str>, V: AsRef<str>>(members: impl IntoIterator<Item = (K, V)>) -> String {
    let members: Vec<_> =
        members.into_iter().map(|(key, json)| format!("{}:{}", quote(key.as_ref()), json.as_ref())).collect();
    format!("{{{}}}", members.join(","))
}

/// Whatever the spacing, escapes and order of keys.
fn is_same(one: &str, other: &str) -> bool {
    let parse = |json| serde_json::from_str::<serde_json::Value>(json).ok();
    one == other || parse(one).is_some_and(|one| Some(one) == parse(other))
}

/// The producer's own details, then every top-level member that the envelope does not repeat under the same name.
fn details(root: Value, producer: Producer, envelope: &[(&str, String)]) -> String {
    let own = root
        .get(if producer == Producer::Convox { "data" } else { "details" })
        .filter(|own| own.kind() == Kind::Object);
    let is_placed = |member: &Value| {
        own.is_some_and(|own| own.position() == member.position())
            || MARKS.iter().any(|mark| member.has_key(mark))
            || envelope.iter().any(|(key, json)| member.has_key(key) && is_same(member.raw(), json))
    };
    let mut taken = HashSet::new();
    object(own.into_iter().flat_map(Value::children).chain(root.children().filter(|member| !is_placed(member))).map(
        |member| {
            // `password_2` is still a password to `redact`.
            let names =
                std::iter::once(member.key().into_owned()).chain((2..).map(|n| format!("{}_{n}", member.key())));
            (names.into_iter().find(|name| taken.insert(name.clone())).unwrap_or_default(), member.raw())
        },
    ))
}

impl Stage for Normalize {
    fn process(&mut self, mut event: Event, emit: Emit) {
        let (root, producer) = (event.doc.root(), Producer::of(event.doc.root()));
        let mut members = self.envelope(&event, producer);
        members.push(("details", details(root, producer, &members)));
        members.extend(MARKS.iter().filter_map(|mark| Some((*mark, root.get(mark)?.raw().to_owned()))));
        event.doc = Arc::new(Doc::trusted(object(members)));
        emit(0, event);
    }
}
