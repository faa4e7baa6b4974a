//! Elastic Common Schema. The whole event is kept in `event.original`.

use serde_json::json;

use super::activity::{AccountChange, Activity, Authentication, GroupChange, Verb};
use super::{is_actor_sanitized, source_ip, without_empty};
use crate::event::facts::{Fact, Facts};
use crate::event::rfc3339;
use crate::journal::Entry;

/// The category, and those of its types that apply.
fn classify(activity: Activity) -> (&'static str, &'static [&'static str]) {
    match activity {
        Activity::Authentication(Authentication::Logon) => ("authentication", &["start"]),
        Activity::Authentication(Authentication::Logoff) => ("authentication", &["end"]),
        Activity::Authentication(Authentication::Other) => ("authentication", &["info"]),
        Activity::Account(AccountChange::Create) => ("iam", &["user", "creation"]),
        Activity::Account(AccountChange::Delete) => ("iam", &["user", "deletion"]),
        Activity::Account(_) => ("iam", &["user", "change"]),
        Activity::Group(GroupChange::Create) => ("iam", &["group", "creation"]),
        Activity::Group(GroupChange::Delete) => ("iam", &["group", "deletion"]),
        Activity::Group(_) => ("iam", &["group", "change"]),
        Activity::Api(Verb::Create) => ("api", &["creation"]),
        Activity::Api(Verb::Read) => ("api", &["access"]),
        Activity::Api(Verb::Delete) => ("api", &["deletion"]),
        Activity::Api(Verb::Other) | Activity::Unknown => ("api", &["info"]),
        Activity::Api(_) => ("api", &["change"]),
    }
}

pub fn ecs(entry: &Entry) -> String {
    let doc = entry.doc();
    let facts = &Facts::of(doc.root());
    let (category, types) = classify(Activity::of(facts));
    let stated = facts.get(Fact::Outcome);
    let is_denied = stated.as_deref() == Some("denied");
    let outcome = match stated.as_deref() {
        Some("success") => "success",
        Some("failure" | "denied") => "failure",
        _ => "unknown",
    };
    // In ECS, "denied" is a type and not an outcome, and of our categories only `api` allows it.
    let denied_type = (is_denied && category == "api").then_some("denied");
    let event = json!({
        "@timestamp": rfc3339(entry.time_by(facts)),
        "ecs": {"version": "9.4.0"},
        "message": facts.get(Fact::Message),
        "event": {
            "kind": if facts.own_action().is_some_and(|action| action == "auditflow.alert") { "alert" } else { "event" },
            "id": entry.id.to_string(),
            "action": facts.get(Fact::Action),
            "category": [category],
            "type": types.iter().copied().chain(denied_type).collect::<Vec<_>>(),
            "outcome": outcome,
            "original": doc.text(),
        },
        "labels": {
            "resource": facts.get(Fact::Resource),
            "outcome": is_denied.then_some("denied"),
            "actor_sanitized": is_actor_sanitized(facts).then_some("true"),
        },
        "user": {"name": facts.get(Fact::Actor), "id": facts.get(Fact::ActorId)},
        "source": {"ip": source_ip(facts).map(|ip| ip.to_string())},
        "http": {"request": {"id": facts.get(Fact::RequestId)}},
        "organization": {"id": facts.get(Fact::Tenant)},
        "service": {"name": facts.get(Fact::Component), "version": facts.get(Fact::Version)},
    });
    without_empty(event).to_string()
}
