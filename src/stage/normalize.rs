//! `normalize`: one envelope for every producer. Whatever the envelope does not hold exactly goes
//! under `details`.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Emit, Stage};
use crate::event::facts::{Fact, Facts, known_outcome};
use crate::event::path::Path;
use crate::event::text::quote;
use crate::event::voice::MARKS;
use crate::event::{Doc, Event, Kind, Value, time};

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

impl Outcome {
    fn word(self) -> &'static str {
        match self {
            Self::Success => "success",
            Self::Failure => "failure",
            Self::Denied => "denied",
        }
    }
}

/// The members of a JSON object, each with its value as JSON.
type Members = Vec<(&'static str, String)>;

fn push_text(members: &mut Members, key: &'static str, text: Option<Cow<str>>) {
    members.extend(text.map(|text| (key, quote(&text))));
}

pub struct Normalize(pub Config);

impl Normalize {
    /// Returns the value at the path that `mapping` gives for this field, or `default` if it gives
    /// no path.
    fn mapped<'a>(
        &self,
        field: Field,
        root: Value<'a>,
        default: Option<Cow<'a, str>>,
    ) -> Option<Cow<'a, str>> {
        match self.0.mapping.get(&field) {
            Some(path) => path.text(root),
            None => default,
        }
    }

    fn outcome(&self, facts: &Facts) -> Option<&'static str> {
        let stated = facts
            .fields(Fact::Outcome)
            .into_iter()
            .find(|value| !value.is_container());
        let stated = self.mapped(Field::Outcome, facts.root(), stated.map(Value::to_text));
        if let Some(own) = stated.and_then(|word| self.0.outcomes.get(&*word)) {
            return Some(own.word());
        }
        known_outcome(&self.mapped(Field::Outcome, facts.root(), facts.get(Fact::Outcome))?)
    }

    fn time(&self, facts: &Facts) -> Option<jiff::Timestamp> {
        match self.0.mapping.get(&Field::Time) {
            Some(path) => path
                .get(facts.root())
                .and_then(time::read)
                .and_then(|stated| facts.resolve(stated)),
            None => facts.time(),
        }
    }

    fn subject(&self, facts: &Facts) -> Members {
        let root = facts.root();
        let label = facts.actor_name();
        let own_id = facts.producer().and_then(|row| {
            facts
                .texts_at(&row.normalized.subject_id)
                .into_iter()
                .next()
        });
        // A name serves as the id, unless the event has a subject already and that has none.
        let is_own_label = root
            .get("subject")
            .zip(label.as_ref())
            .is_some_and(|(own, label)| own.says("label", label));
        let id = own_id
            .or_else(|| facts.get(Fact::ActorId))
            .or_else(|| label.clone().filter(|_| !is_own_label));
        let mut subject = Members::new();
        push_text(
            &mut subject,
            "type",
            self.mapped(Field::SubjectType, root, facts.get(Fact::ActorType)),
        );
        push_text(&mut subject, "id", self.mapped(Field::SubjectId, root, id));
        push_text(
            &mut subject,
            "label",
            self.mapped(Field::SubjectLabel, root, label),
        );
        subject
    }

    fn envelope(&self, event: &Event, facts: &Facts) -> Members {
        let fact = |field, fact| self.mapped(field, facts.root(), facts.get(fact));
        let time = self
            .time(facts)
            .or(event.doc.source_time)
            .unwrap_or(event.received);
        let mut members = vec![("audit", "true".into()), ("time", quote(&time.to_string()))];
        push_text(
            &mut members,
            "action",
            self.mapped(Field::Action, facts.root(), action(facts)),
        );
        push_text(&mut members, "outcome", self.outcome(facts).map(Cow::from));
        push_text(
            &mut members,
            "requestId",
            fact(Field::RequestId, Fact::RequestId),
        );
        let subject = self.subject(facts);
        if !subject.is_empty() {
            members.push(("subject", object(subject)));
        }
        push_text(
            &mut members,
            "resource",
            fact(Field::Resource, Fact::Resource),
        );
        push_text(&mut members, "tenant", fact(Field::Tenant, Fact::Tenant));
        push_text(
            &mut members,
            "sourceIp",
            fact(Field::SourceIp, Fact::Address),
        );
        push_text(
            &mut members,
            "component",
            fact(Field::Component, Fact::Component),
        );
        push_text(&mut members, "version", fact(Field::Version, Fact::Version));
        members
    }
}

/// Returns the action. Some producers store the parts of `<resource>.<verb>` in separate fields,
/// which are joined here.
fn action<'a>(facts: &Facts<'a>) -> Option<Cow<'a, str>> {
    let parts = facts
        .producer()
        .map(|row| facts.texts_at(&row.normalized.action))
        .unwrap_or_default();
    if parts.is_empty() {
        facts.get(Fact::Action)
    } else {
        Some(parts.join(".").into())
    }
}

fn object<K: AsRef<str>, V: AsRef<str>>(members: impl IntoIterator<Item = (K, V)>) -> String {
    let members: Vec<_> = members
        .into_iter()
        .map(|(key, json)| format!("{}:{}", quote(key.as_ref()), json.as_ref()))
        .collect();
    format!("{{{}}}", members.join(","))
}

/// Whether two JSON texts are equal, ignoring spacing, escapes and the order of keys.
fn is_same_json(one: &str, other: &str) -> bool {
    let parse = |json| serde_json::from_str::<serde_json::Value>(json).ok();
    one == other || parse(one).is_some_and(|one| Some(one) == parse(other))
}

/// The producer's own details, then every top-level member that the envelope does not repeat under
/// the same name.
fn details(facts: &Facts, envelope: &Members) -> String {
    let root = facts.root();
    let own_key = facts
        .producer()
        .and_then(|row| row.normalized.details)
        .unwrap_or("details");
    let own = root.get(own_key).filter(|own| own.kind() == Kind::Object);
    let is_placed = |member: &Value| {
        own.is_some_and(|own| own.position() == member.position())
            || MARKS.iter().any(|mark| member.has_key(mark))
            || envelope
                .iter()
                .any(|(key, json)| member.has_key(key) && is_same_json(member.raw(), json))
    };
    let mut taken = HashSet::new();
    let own_members = own.into_iter().flat_map(Value::children);
    let other_members = root.children().filter(|member| !is_placed(member));
    let members = own_members.chain(other_members);
    object(members.map(|member| (unique_key(&member.key(), &mut taken), member.raw())))
}

/// Returns `key`, with a numeric suffix if it is in `taken` already, and adds the result to `taken`.
/// The suffix is a number because `redact` still treats `password_2` as a password.
fn unique_key(key: &str, taken: &mut HashSet<String>) -> String {
    let mut name = key.to_owned();
    let mut suffix = 1;
    while taken.contains(&name) {
        suffix += 1;
        name = format!("{key}_{suffix}");
    }
    taken.insert(name.clone());
    name
}

impl Stage for Normalize {
    fn process(&mut self, mut event: Event, emit: Emit) {
        let root = event.doc.root();
        let facts = Facts::of(root);
        let mut members = self.envelope(&event, &facts);
        members.push(("details", details(&facts, &members)));
        // What sources and other stages have added stays at the top.
        for mark in MARKS {
            if let Some(value) = root.get(mark) {
                members.push((mark, value.raw().to_owned()));
            }
        }
        event.doc = Arc::new(Doc::trusted(object(members)));
        emit(0, event);
    }
}
