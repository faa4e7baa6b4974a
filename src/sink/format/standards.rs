//! OCSF and ECS. Each keeps the whole event beside the fields that it maps.

use serde_json::{Value as Json, json};

use super::source_ip;
use crate::event::facts::{Fact, Facts};
use crate::event::{Value, rfc3339};
use crate::journal::Entry;

#[derive(Clone, Copy, PartialEq)]
enum Activity {
    Logon,
    Logoff,
    OtherAuthentication,
    Create,
    Read,
    Update,
    Delete,
    Other,
    Unknown,
}

impl Activity {
    fn of(facts: &Facts) -> Self {
        let Some(action) = facts.get(Fact::Action).map(|action| action.to_lowercase()) else {
            return Self::Unknown;
        };
        let words: Vec<&str> = action.split(|c: char| !c.is_alphanumeric()).collect();
        let is = |word: Option<&&str>, known: &str| {
            word.is_some_and(|word| known.split(' ').any(|one| one == *word))
        };
        let has = |known: &str| words.iter().any(|word| is(Some(word), known));
        let crud = facts.root().get("crud").and_then(Value::as_str);
        let means = |letter: &str, verbs: &str| {
            crud.as_ref()
                .map_or(is(words.last(), verbs), |crud| crud == letter)
        };
        if has("login logon signin") {
            Self::Logon
        } else if has("logout logoff signout") {
            Self::Logoff
        } else if is(words.first(), "auth authentication") {
            Self::OtherAuthentication
        } else if means("c", "create add post") {
            Self::Create
        } else if means("r", "read get list watch view") {
            Self::Read
        } else if means("u", "update patch put set edit change") {
            Self::Update
        } else if means("d", "delete deletecollection remove revoke") {
            Self::Delete
        } else {
            Self::Other
        }
    }

    fn is_authentication(self) -> bool {
        matches!(self, Self::Logon | Self::Logoff | Self::OtherAuthentication)
    }
}

/// Removes null members and empty objects, which both standards refuse.
fn without_empty(mut value: Json) -> Json {
    if let Json::Object(members) = &mut value {
        for member in members.values_mut() {
            *member = without_empty(member.take());
        }
        members.retain(|_, member| !member.is_null());
    }
    if value == json!({}) {
        Json::Null
    } else {
        value
    }
}

pub fn ocsf(entry: &Entry) -> String {
    let doc = entry.doc();
    let facts = &Facts::of(doc.root());
    let activity = Activity::of(facts);
    let outcome = facts.get(Fact::Outcome);
    let activity_id = match activity {
        Activity::Unknown => 0,
        Activity::Logon | Activity::Create => 1,
        Activity::Logoff | Activity::Read => 2,
        Activity::Update => 3,
        Activity::Delete => 4,
        Activity::OtherAuthentication | Activity::Other => 99,
    };
    let (status_id, severity_id) = match outcome.as_deref() {
        None => (0, 1),
        Some("success") => (1, 1),
        Some("failure" | "denied") => (2, 2),
        Some(_) => (99, 1),
    };
    let class = if activity.is_authentication() {
        3002
    } else {
        6003
    };
    let user = json!({"name": facts.get(Fact::Actor).unwrap_or("unknown".into()), "uid": facts.get(Fact::ActorId)});
    let source = source_ip(facts).map_or(
        json!({"name": "unknown"}),
        |ip| json!({ "ip": ip.to_string() }),
    );
    let mut event = json!({
        "class_uid": class,
        "category_uid": class / 1000,
        "activity_id": activity_id,
        "activity_name": facts.get(Fact::Action).filter(|_| activity_id == 99),
        "type_uid": class * 100 + activity_id,
        "time": entry.time_by(facts).as_millisecond(),
        "severity_id": severity_id,
        "status_id": status_id,
        "status_detail": outcome,
        "message": facts.get(Fact::Message),
        "src_endpoint": source,
        "metadata": {
            "version": "1.8.0",
            "uid": entry.id.to_string(),
            "event_code": facts.get(Fact::Action),
            "correlation_uid": facts.get(Fact::RequestId),
            "tenant_uid": facts.get(Fact::Tenant),
            "product": {"name": "auditflow", "version": env!("CARGO_PKG_VERSION")},
        },
    });
    if activity.is_authentication() {
        event["user"] = user;
        event["service"] = json!({"name": facts.get(Fact::Component).unwrap_or("unknown".into())});
    } else {
        event["actor"] = json!({ "user": user });
        event["api"] = json!({"operation": facts.get(Fact::Action).unwrap_or("unknown".into())});
        event["resources"] = json!(
            facts
                .get(Fact::Resource)
                .map(|name| [json!({ "name": name })])
        );
    }
    // Joined as text, so that no number in the event is changed.
    let mapped = without_empty(event).to_string();
    format!(
        "{},\"unmapped\":{}}}",
        &mapped[..mapped.len() - 1],
        doc.text()
    )
}

pub fn ecs(entry: &Entry) -> String {
    let doc = entry.doc();
    let facts = &Facts::of(doc.root());
    let activity = Activity::of(facts);
    let outcome = facts.get(Fact::Outcome);
    let kind = match activity {
        Activity::Logon => "start",
        Activity::Logoff => "end",
        Activity::Create => "creation",
        Activity::Read => "access",
        Activity::Update => "change",
        Activity::Delete => "deletion",
        _ => "info",
    };
    // In ECS, "denied" is a type and not an outcome.
    let (outcome, denied) = match outcome.as_deref() {
        Some("success") => ("success", None),
        Some("failure") => ("failure", None),
        Some("denied") => ("failure", Some("denied")),
        _ => ("unknown", None),
    };
    let event = json!({
        "@timestamp": rfc3339(entry.time_by(facts)),
        "ecs": {"version": "9.4.0"},
        "message": facts.get(Fact::Message),
        "event": {
            "kind": if facts.own_action().is_some_and(|action| action == "auditflow.alert") { "alert" } else { "event" },
            "id": entry.id.to_string(),
            "action": facts.get(Fact::Action),
            "category": [if activity.is_authentication() { "authentication" } else { "api" }],
            "type": Some(kind).into_iter().chain(denied).collect::<Vec<_>>(),
            "outcome": outcome,
            "original": doc.text(),
        },
        "user": {"name": facts.get(Fact::Actor), "id": facts.get(Fact::ActorId)},
        "source": {"ip": source_ip(facts).map(|ip| ip.to_string())},
        "http": {"request": {"id": facts.get(Fact::RequestId)}},
        "organization": {"id": facts.get(Fact::Tenant)},
        "service": {"name": facts.get(Fact::Component), "version": facts.get(Fact::Version)},
    });
    without_empty(event).to_string()
}
