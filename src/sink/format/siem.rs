//! ArcSight's CEF and QRadar's LEEF. They carry an event's facts, not the whole event.

use std::borrow::Cow;

use super::{cut, is_actor_sanitized, source_ip};
use crate::event::facts::{Fact, Facts};
use crate::journal::Entry;
use crate::term::console::printable;

const PRODUCT: &str = concat!("auditflow|auditflow|", env!("CARGO_PKG_VERSION"));
const MAX_VALUE_LENGTH: usize = 1023;

fn action<'a>(facts: &Facts<'a>) -> Cow<'a, str> {
    facts.get(Fact::Action).unwrap_or("unknown".into())
}

/// Our own events have no `msg`; their details are the message.
fn message<'a>(facts: &Facts<'a>) -> Option<Cow<'a, str>> {
    let details = || {
        facts
            .own_action()
            .and(facts.root().get("details"))
            .map(|details| details.to_text())
    };
    facts.get(Fact::Message).or_else(details)
}

fn severity(facts: &Facts) -> u8 {
    match facts.get(Fact::Outcome).as_deref() {
        _ if facts.own_action().is_some() => 7,
        Some("denied") => 6,
        Some("failure") => 5,
        _ => 3,
    }
}

pub fn cef(entry: &Entry) -> String {
    let doc = entry.doc();
    let facts = &Facts::of(doc.root());
    let header = |max_chars| {
        printable(cut(&action(facts), max_chars))
            .replace('\\', "\\\\")
            .replace('|', "\\|")
    };
    let ip = source_ip(facts);
    let mut fields: Vec<(&str, Option<Cow<str>>)> = vec![
        (
            "rt",
            Some(entry.time_by(facts).as_millisecond().to_string().into()),
        ),
        ("externalId", Some(entry.id.to_string().into())),
        ("act", facts.get(Fact::Action)),
        ("outcome", facts.get(Fact::Outcome)),
        ("suser", facts.get(Fact::Actor)),
        (
            if ip.is_some_and(|ip| ip.is_ipv6()) {
                "c6a2"
            } else {
                "src"
            },
            ip.map(|ip| ip.to_string().into()),
        ),
    ];
    for (key, label_key, label, fact) in [
        ("cs1", "cs1Label", "resource", Fact::Resource),
        ("cs2", "cs2Label", "tenant", Fact::Tenant),
        ("cs3", "cs3Label", "requestId", Fact::RequestId),
    ] {
        if let Some(value) = facts.get(fact) {
            fields.push((label_key, Some(label.into())));
            fields.push((key, Some(value)));
        }
    }
    if is_actor_sanitized(facts) {
        fields.push(("cs4Label", Some("actorSanitized".into())));
        fields.push(("cs4", Some("true".into())));
    }
    fields.push(("msg", message(facts)));
    let escape = |value: &str| {
        printable(
            &cut(value, MAX_VALUE_LENGTH)
                .replace('\\', "\\\\")
                .replace('=', "\\=")
                .replace('\n', "\\n")
                .replace('\r', "\\r"),
        )
    };
    let fields: Vec<_> = fields
        .iter()
        .filter_map(|(key, value)| Some(format!("{key}={}", escape(value.as_ref()?))))
        .collect();
    format!(
        "CEF:0|{PRODUCT}|{}|{}|{}|{}",
        header(MAX_VALUE_LENGTH),
        header(512),
        severity(facts),
        fields.join(" ")
    )
}

pub fn leef(entry: &Entry) -> String {
    let doc = entry.doc();
    let facts = &Facts::of(doc.root());
    // LEEF defines no escapes, so what would end a field is percent-encoded.
    let escape = |value: &str| {
        printable(cut(value, MAX_VALUE_LENGTH))
            .replace('^', "%5E")
            .replace('|', "%7C")
    };
    let fields: [(&str, Option<Cow<str>>); 13] = [
        ("devTimeFormat", Some("yyyy-MM-dd'T'HH:mm:ss.SSSZ".into())),
        (
            "devTime",
            Some(
                entry
                    .time_by(facts)
                    .strftime("%Y-%m-%dT%H:%M:%S%.3f+0000")
                    .to_string()
                    .into(),
            ),
        ),
        ("sev", Some(severity(facts).to_string().into())),
        ("cat", facts.get(Fact::Outcome)),
        ("usrName", facts.get(Fact::Actor)),
        (
            "actorSanitized",
            is_actor_sanitized(facts).then_some("true".into()),
        ),
        ("src", source_ip(facts).map(|ip| ip.to_string().into())),
        ("resource", facts.get(Fact::Resource)),
        ("externalId", Some(entry.id.to_string().into())),
        ("outcome", facts.get(Fact::Outcome)),
        ("tenant", facts.get(Fact::Tenant)),
        ("requestId", facts.get(Fact::RequestId)),
        ("msg", message(facts)),
    ];
    let fields: Vec<_> = fields
        .iter()
        .filter_map(|(key, value)| Some(format!("{key}={}", escape(value.as_ref()?))))
        .collect();
    format!(
        "LEEF:2.0|{PRODUCT}|{}|^|{}",
        escape(&action(facts)).replace('\\', "%5C"),
        fields.join("^")
    )
}
