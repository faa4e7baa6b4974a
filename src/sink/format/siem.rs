//! ArcSight's CEF and QRadar's LEEF. They carry an event's facts, not the whole event.

use std::borrow::Cow;

use super::{cut, source_ip};
use crate::common::console::printable;
use crate::event::Value;
use crate::event::facts::{self, Fact};
use crate::journal::Entry;

const PRODUCT: &str = concat!("auditflow|auditflow|", env!("CARGO_PKG_VERSION"));
const LONGEST_VALUE: usize = 1023;

fn action(root: Value<'_>) -> Cow<'_, str> {
    Fact::Action.of(root).unwrap_or("unknown".into())
}

/// Our own events have no `msg`; their details are the message.
fn message(root: Value<'_>) -> Option<Cow<'_, str>> {
    let details = || root.get("details").filter(|_| action(root).starts_with("auditflow.")).map(Value::to_text);
    Fact::Message.of(root).or_else(details)
}

fn severity(root: Value) -> u8 {
    match facts::outcome(root).as_deref() {
        _ if action(root).starts_with("auditflow.") => 7,
        Some("denied") => 6,
        Some("failure") => 5,
        _ => 3,
    }
}

pub fn cef(entry: &Entry) -> String {
    let doc = entry.doc();
    let root = doc.root();
    let header = |most| printable(cut(&action(root), most)).replace('\\', "\\\\").replace('|', "\\|");
    let ip = source_ip(root);
    let mut fields: Vec<(&str, Option<Cow<str>>)> = vec![
        ("rt", Some(entry.time(&doc).as_millisecond().to_string().into())),
        ("externalId", Some(entry.id.to_string().into())),
        ("act", Fact::Action.of(root)),
        ("outcome", facts::outcome(root)),
        ("suser", Fact::Actor.of(root)),
        (if ip.is_some_and(|ip| ip.is_ipv6()) { "c6a2" } else { "src" }, ip.map(|ip| ip.to_string().into())),
    ];
    for (key, label_key, label, fact) in [
        ("cs1", "cs1Label", "resource", Fact::Resource),
        ("cs2", "cs2Label", "tenant", Fact::Tenant),
        ("cs3", "cs3Label", "requestId", Fact::RequestId),
    ] {
        fields
            .extend(fact.of(root).into_iter().flat_map(|value| [(label_key, Some(label.into())), (key, Some(value))]));
    }
    fields.push(("msg", message(root)));
    let escape = |value: &str| {
        printable(
            &cut(value, LONGEST_VALUE)
                .replace('\\', "\\\\")
                .replace('=', "\\=")
                .replace('\n', "\\n")
                .replace('\r', "\\r"),
        )
    };
    let fields: Vec<_> =
        fields.iter().filter_map(|(key, value)| Some(format!("{key}={}", escape(value.as_ref()?)))).collect();
    format!("CEF:0|{PRODUCT}|{}|{}|{}|{}", header(LONGEST_VALUE), header(512), severity(root), fields.join(" "))
}

pub fn leef(entry: &Entry) -> String {
    let doc = entry.doc();
    let root = doc.root();
    // LEEF defines no escapes, so what would end a field is percent-encoded.
    let escape = |value: &str| printable(cut(value, LONGEST_VALUE)).replace('^', "%5E").replace('|', "%7C");
    let fields: [(&str, Option<Cow<str>>); 12] = [
        ("devTimeFormat", Some("yyyy-MM-dd'T'HH:mm:ss.SSSZ".into())),
        ("devTime", Some(entry.time(&doc).strftime("%Y-%m-%dT%H:%M:%S%.3f+0000").to_string().into())),
        ("sev", Some(severity(root).to_string().into())),
        ("cat", facts::outcome(root)),
        ("usrName", Fact::Actor.of(root)),
        ("src", source_ip(root).map(|ip| ip.to_string().into())),
        ("resource", Fact::Resource.of(root)),
        ("externalId", Some(entry.id.to_string().into())),
        ("outcome", facts::outcome(root)),
        ("tenant", Fact::Tenant.of(root)),
        ("requestId", Fact::RequestId.of(root)),
        ("msg", message(root)),
    ];
    let fields: Vec<_> =
        fields.iter().filter_map(|(key, value)| Some(format!("{key}={}", escape(value.as_ref()?)))).collect();
    format!("LEEF:2.0|{PRODUCT}|{}|^|{}", escape(&action(root)).replace('\\', "%5C"), fields.join("^"))
}
