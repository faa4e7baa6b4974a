//! Where known producers keep the facts that every audit event has.

use std::borrow::Cow;
use std::sync::LazyLock;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;

use super::Value;
use super::path::Path;

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Fact {
    Time,
    Actor,
    Action,
    /// As the producer wrote it. See [`outcome`].
    Outcome,
    Resource,
    Tenant,
    Address,
    RequestId,
    Message,
    ActorId,
    Component,
    Version,
}

/// One row for each [`Fact`], in its order. The first path that holds a value counts, so ai-workbench, Convox, Rack
/// Gateway, Retraced and Kubernetes come before the plain names.
const TABLE: [&str; 12] = [
    "time timestamp requestReceivedTimestamp stageTimestamp created ts @timestamp eventTime",
    "subject.label subject.id data.actor data.ack_by user_email user_name api_token_name actor.name actor.id \
     user.username actor.email user.email user.name user.id actor ack_by user username",
    "action verb event.action eventName event operation method",
    "outcome status responseStatus.code event.outcome result",
    "resource resource.name resource.id data.app target.name target.id objectRef.name objectRef.resource requestURI \
     target path url",
    "tenant workspaceId group.id objectRef.namespace data.rack tenant.id tenantId tenant_id organization.id",
    "sourceIp source_ip ip_address client_ip details.ip source.ip ip clientIp remote_addr",
    "requestId request_id auditID external_id",
    "msg data.message description message details.msg details.message details.description",
    "subject.id actor.id user.uid user.id api_token_id",
    "component service.name",
    "version service.version",
];

static PATHS: LazyLock<[Vec<Path>; TABLE.len()]> = LazyLock::new(|| TABLE.map(Path::list));

impl Fact {
    pub fn of(self, root: Value<'_>) -> Option<Cow<'_, str>> {
        // Of a Kubernetes event's addresses, only the last cannot be forged.
        let last_hop = || root.get("sourceIPs").filter(|_| self == Self::Address)?.children().last()?.as_str();
        self.candidates(root).next().or_else(last_hop)
    }

    fn candidates(self, root: Value<'_>) -> impl Iterator<Item = Cow<'_, str>> {
        PATHS[self as usize].iter().filter_map(move |path| path.text(root))
    }
}

/// `success`, `failure` or `denied` where the producer's word means one of them, and otherwise that word.
pub fn outcome(root: Value<'_>) -> Option<Cow<'_, str>> {
    if root.says("rbac_decision", "deny") {
        return Some("denied".into());
    }
    let stated = Fact::Outcome.of(root);
    let is_failure = || root.get("is_failure").map(|flag| flag.raw()).filter(|flag| ["true", "false"].contains(flag));
    let Some(word) = stated else {
        return is_failure().map(|flag| if flag == "true" { "failure" } else { "success" }.into());
    };
    Some(plain_outcome(word))
}

pub fn plain_outcome(word: Cow<'_, str>) -> Cow<'_, str> {
    match (word.to_ascii_lowercase().as_str(), word.parse::<u16>()) {
        ("success" | "succeeded" | "ok" | "allowed", _) | (_, Ok(100..400)) => "success".into(),
        ("denied" | "deny" | "forbidden", _) | (_, Ok(401 | 403)) => "denied".into(),
        ("failure" | "failed" | "error", _) | (_, Ok(400..600)) => "failure".into(),
        _ => word,
    }
}

/// When the event says that it happened.
pub fn time(root: Value) -> Option<Timestamp> {
    Fact::Time.candidates(root).find_map(|text| parse_time(&text))
}

/// RFC 3339, `2026-01-02 03:04:05` in UTC, or an epoch in s, ms, µs or ns.
pub fn parse_time(text: &str) -> Option<Timestamp> {
    const YEAR_10000: i64 = 253_402_300_800;
    let time = epoch(text)
        .or_else(|| text.parse().ok())
        .or_else(|| TimeZone::UTC.to_timestamp(text.parse::<DateTime>().ok()?).ok())?;
    (0..YEAR_10000).contains(&time.as_second()).then_some(time)
}

fn epoch(text: &str) -> Option<Timestamp> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, "0"));
    let whole: u64 = whole.parse().ok()?;
    let billionths: u64 = format!("{fraction:0<9.9}").parse().ok()?;
    // The size tells the unit: 10^11 is the year 5138 in seconds and 1973 in milliseconds.
    let nanos_per_unit: i128 = match whole {
        ..100_000_000_000 => 1_000_000_000,
        100_000_000_000..100_000_000_000_000 => 1_000_000,
        100_000_000_000_000..100_000_000_000_000_000 => 1_000,
        _ => 1,
    };
    let nanos = i128::from(whole) * nanos_per_unit + i128::from(billionths) * nanos_per_unit / 1_000_000_000;
    Timestamp::from_nanosecond(nanos).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_producer_has_an_actor_an_action_and_an_outcome() {
        for (event, wanted) in [
            (r#"{"action":"a","outcome":"denied","subject":{"id":"s","label":null}}"#, "s a denied"),
            (r#"{"action":"a","status":"error","data":{"ack_by":"c"}}"#, "c a failure"),
            (r#"{"method":"GET","status":403,"user_email":"r"}"#, "r GET denied"),
            (r#"{"action":"a","is_failure":false,"actor":{"id":"1"}}"#, "1 a success"),
            (r#"{"verb":"get","responseStatus":{"code":200},"user":{"username":"k"}}"#, "k get success"),
            (r#"{"action":"a","status":"start","user":"u"}"#, "u a start"),
        ] {
            let doc = crate::event::Doc::parse(event.as_bytes()).unwrap();
            let facts = [Fact::Actor.of(doc.root()), Fact::Action.of(doc.root()), outcome(doc.root())];
            assert_eq!(facts.map(Option::unwrap).join(" "), wanted);
        }
    }

    #[test]
    fn every_spelling_of_a_time() {
        let wanted: Timestamp = "2026-01-02T03:04:05.5Z".parse().unwrap();
        for text in [
            "2026-01-02T04:04:05.5+01:00",
            "2026-01-02 03:04:05.5",
            "1767323045.5",
            "1767323045500",
            "1767323045500000",
            "1767323045500000000",
        ] {
            assert_eq!(parse_time(text), Some(wanted), "{text}");
        }
        assert_eq!(parse_time("yesterday"), None);
    }
}
