//! OCSF. The whole event is kept in `unmapped`.

use serde_json::json;

use super::activity::{Activity, Authentication, Verb};
use super::{is_actor_sanitized, source_ip, with_member, without_empty};
use crate::event::facts::{Fact, Facts};
use crate::journal::Entry;

const ACCOUNT_CHANGE: u32 = 3001;
const AUTHENTICATION: u32 = 3002;
const GROUP_MANAGEMENT: u32 = 3006;
const API_ACTIVITY: u32 = 6003;
const OTHER: u32 = 99;

/// The class, and the activity's id within it.
fn classify(activity: Activity) -> (u32, u32) {
    match activity {
        Activity::Authentication(Authentication::Logon) => (AUTHENTICATION, 1),
        Activity::Authentication(Authentication::Logoff) => (AUTHENTICATION, 2),
        Activity::Authentication(Authentication::Other) => (AUTHENTICATION, OTHER),
        Activity::Account(change) => (ACCOUNT_CHANGE, change as u32),
        Activity::Group(change) => (GROUP_MANAGEMENT, change as u32),
        Activity::Api(Verb::Create) => (API_ACTIVITY, 1),
        Activity::Api(Verb::Read) => (API_ACTIVITY, 2),
        Activity::Api(Verb::Delete) => (API_ACTIVITY, 4),
        Activity::Api(Verb::Other) => (API_ACTIVITY, OTHER),
        Activity::Api(_) => (API_ACTIVITY, 3),
        Activity::Unknown => (API_ACTIVITY, 0),
    }
}

pub fn ocsf(entry: &Entry) -> String {
    let doc = entry.doc();
    let facts = &Facts::of(doc.root());
    let (class, activity_id) = classify(Activity::of(facts));
    let outcome = facts.get(Fact::Outcome);
    let (status_id, severity_id) = match outcome.as_deref() {
        None => (0, 1),
        Some("success") => (1, 1),
        Some("failure" | "denied") => (2, 2),
        Some(_) => (99, 1),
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
        "activity_name": facts.get(Fact::Action).filter(|_| activity_id == OTHER),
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
            "labels": is_actor_sanitized(facts).then_some(["actor_sanitized"]),
            "product": {"name": "auditflow", "version": env!("CARGO_PKG_VERSION")},
        },
    });
    let or_unknown = |fact| facts.get(fact).unwrap_or("unknown".into());
    if class == AUTHENTICATION {
        event["user"] = user;
    } else {
        event["actor"] = json!({ "user": user });
    }
    match class {
        AUTHENTICATION => event["service"] = json!({"name": or_unknown(Fact::Component)}),
        ACCOUNT_CHANGE => event["user"] = json!({"name": or_unknown(Fact::Resource)}),
        GROUP_MANAGEMENT => event["group"] = json!({"name": or_unknown(Fact::Resource)}),
        _ => {
            event["api"] = json!({"operation": or_unknown(Fact::Action)});
            event["resources"] = json!(
                facts
                    .get(Fact::Resource)
                    .map(|name| [json!({ "name": name })])
            );
        }
    }
    with_member(&without_empty(event), "unmapped", doc.text())
}
