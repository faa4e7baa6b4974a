//! OCSF and ECS. Each keeps the whole event beside the fields that it maps.

use serde_json::{Value as Json, json};

use super::source_ip;
use crate::event::facts::{self, Fact};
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
    fn of(root: Value) -> Self {
        let Some(action) = Fact::Action.of(root).map(|action| action.to_lowercase()) else { return Self::Unknown };
        let words: Vec<&str> = action.split(|c: char| !c.is_alphanumeric()).collect();
        let is = |word: Option<&&str>, known: &str| word.is_some_and(|word| known.split(' ').any(|one| one == *word));
        let has = |known: &str| words.iter().any(|word| is(Some(word), known));
        let crud = root.get("crud").and_then(Value::as_str);
        let means = |letter: &str, verbs: &str| crud.as_ref().map_or(is(words.last(), verbs), |crud| crud == letter);
        match () {
            () if has("login logon signin") => Self::Logon,
            () if has("logout logoff signout") => Self::Logoff,
            () if is(words.first(), "auth authentication") => Self::OtherAuthentication,
            () if means("c", "create add post") => Self::Create,
            () if means("r", "read get list watch view") => Self::Read,
            () if means("u", "update patch put set edit change") => Self::Update,
            () if means("d", "delete deletecollection remove revoke") => Self::Delete,
            () => Self::Other,
        }
    }

    fn is_authentication(self) -> bool {
        matches!(self, Self::Logon | Self::Logoff | Self::OtherAuthentication)
    }
}

/// Both standards refuse nulls and empty objects.
fn pruned(mut value: Json) -> Json {
    if let Json::Object(members) = &mut value {
        members.values_mut().for_each(|member| *member = pruned(member.take()));
        members.retain(|_, member| !member.is_null());
    }
    if value == json!({}) { Json::Null } else { value }
}

pub fn ocsf(entry: &Entry) -> String {
    let doc = entry.doc();
    let root = doc.root();
    let (activity, outcome) = (Activity::of(root), facts::outcome(root));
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
    let class = if activity.is_authentication() { 3002 } else { 6003 };
    let user = json!({"name": Fact::Actor.of(root).unwrap_or("unknown".into()), "uid": Fact::ActorId.of(root)});
    let source = source_ip(root).map_or(json!({"name": "unknown"}), |ip| json!({ "ip": ip.to_string() }));
    let mut event = json!({
        "class_uid": class,
        "category_uid": class / 1000,
        "activity_id": activity_id,
        "activity_name": Fact::Action.of(root).filter(|_| activity_id == 99),
        "type_uid": class * 100 + activity_id,
        "time": entry.time(&doc).as_millisecond(),
        "severity_id": severity_id,
        "status_id": status_id,
        "status_detail": outcome,
        "message": Fact::Message.of(root),
        "src_endpoint": source,
        "metadata": {
            "version": "1.8.0",
            "uid": entry.id.to_string(),
            "event_code": Fact::Action.of(root),
            "correlation_uid": Fact::RequestId.of(root),
            "tenant_uid": Fact::Tenant.of(root),
            "product": {"name": "auditflow", "version": env!("CARGO_PKG_VERSION")},
        },
    });
    if activity.is_authentication() {
        (event["user"], event["service"]) =
            (user, json!({"name": Fact::Component.of(root).unwrap_or("unknown".into())}));
    } else {
        event["actor"] = json!({ "user": user });
        event["api"] = json!({"operation": Fact::Action.of(root).unwrap_or("unknown".into())});
        event["resources"] = json!(Fact::Resource.of(root).map(|name| [json!({ "name": name })]));
    }
    // Joined as text, so that no number in the event is changed.
    let mapped = pruned(event).to_string();
    format!("{},\"unmapped\":{}}}", &mapped[..mapped.len() - 1], doc.text())
}

pub fn ecs(entry: &Entry) -> String {
    let doc = entry.doc();
    let root = doc.root();
    let (activity, outcome) = (Activity::of(root), facts::outcome(root));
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
        "@timestamp": rfc3339(entry.time(&doc)),
        "ecs": {"version": "9.4.0"},
        "message": Fact::Message.of(root),
        "event": {
            "kind": if root.says("action", "auditflow.alert") { "alert" } else { "event" },
            "id": entry.id.to_string(),
            "action": Fact::Action.of(root),
            "category": [if activity.is_authentication() { "authentication" } else { "api" }],
            "type": Some(kind).into_iter().chain(denied).collect::<Vec<_>>(),
            "outcome": outcome,
            "original": doc.text(),
        },
        "user": {"name": Fact::Actor.of(root), "id": Fact::ActorId.of(root)},
        "source": {"ip": source_ip(root).map(|ip| ip.to_string())},
        "http": {"request": {"id": Fact::RequestId.of(root)}},
        "organization": {"id": Fact::Tenant.of(root)},
        "service": {"name": Fact::Component.of(root), "version": Fact::Version.of(root)},
    });
    pruned(event).to_string()
}
