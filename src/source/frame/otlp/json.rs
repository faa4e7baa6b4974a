//! OTLP's JSON encoding. Some senders spell its keys as the protobuf definitions do, so both
//! spellings are read.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::{Map, Record, bytes_to_json};
use crate::event::{Kind, Value};

/// Returns the `resourceLogs` array if it is the only member of `root`, as in an
/// `ExportLogsServiceRequest`.
#[inline]
pub fn resource_logs(root: Value<'_>) -> Option<Value<'_>> {
    let mut members = root.children();
    let first = members.next().filter(|first| first.kind() == Kind::Array)?;
    let is_request = (first.has_key("resourceLogs") || first.has_key("resource_logs"))
        && members.next().is_none();
    is_request.then_some(first)
}

fn member<'a>(object: Value<'a>, camel: &str, snake: &str) -> Option<Value<'a>> {
    object
        .get(camel)
        .or_else(|| object.get(snake))
        .filter(|value| value.kind() != Kind::Null)
}

fn items(array: Option<Value<'_>>) -> impl Iterator<Item = Value<'_>> {
    array.into_iter().flat_map(Value::children)
}

fn text(value: Option<Value>) -> String {
    value
        .and_then(Value::as_str)
        .unwrap_or_default()
        .into_owned()
}

/// A 64-bit number is written as text.
fn number(value: Option<Value>) -> u64 {
    value
        .and_then(|value| value.to_text().parse().ok())
        .unwrap_or(0)
}

pub fn each_record(resource_logs: Value, visit: &mut dyn FnMut(&Record)) {
    for group in resource_logs.children() {
        let resource = map(group
            .get("resource")
            .and_then(|resource| resource.get("attributes")))
        .finish();
        let scopes = member(group, "scopeLogs", "scope_logs")
            .or_else(|| group.get("instrumentationLibraryLogs"));
        for logs in items(scopes) {
            let scope = text(logs.get("scope").and_then(|scope| scope.get("name")));
            for record in items(member(logs, "logRecords", "log_records")) {
                visit(&Record {
                    time_nanos: number(member(record, "timeUnixNano", "time_unix_nano")),
                    observed_nanos: number(member(
                        record,
                        "observedTimeUnixNano",
                        "observed_time_unix_nano",
                    )),
                    severity_text: text(member(record, "severityText", "severity_text")),
                    severity_number: number(member(record, "severityNumber", "severity_number")),
                    event_name: text(member(record, "eventName", "event_name")),
                    body: record.get("body").map(any_value),
                    attributes: map(record.get("attributes")),
                    trace_id: text(member(record, "traceId", "trace_id")),
                    span_id: text(member(record, "spanId", "span_id")),
                    resource: &resource,
                    scope: &scope,
                });
            }
        }
    }
}

fn map(pairs: Option<Value>) -> Map {
    let mut map = Map::default();
    let is_plain_map = pairs.is_some_and(|pairs| pairs.kind() == Kind::Object);
    for pair in items(pairs) {
        if is_plain_map {
            map.push(&pair.key(), pair.raw());
        } else {
            map.push(
                &text(pair.get("key")),
                &pair.get("value").map_or("null".into(), any_value),
            );
        }
    }
    map
}

/// An `AnyValue` as plain JSON. What is not in that form stays as it is, so that nothing is lost.
fn any_value(value: Value) -> String {
    let mut members = value.children().filter(|_| value.kind() == Kind::Object);
    let (Some(inner), None) = (members.next(), members.next()) else {
        return if value.raw() == "{}" {
            "null".into()
        } else {
            value.raw().into()
        };
    };
    match &*inner.key() {
        "stringValue" | "string_value" | "boolValue" | "bool_value" | "doubleValue"
        | "double_value" => inner.raw().into(),
        "bytesValue" | "bytes_value" => STANDARD
            .decode(&*inner.to_text())
            .map_or(inner.raw().into(), |bytes| bytes_to_json(&bytes)),
        "intValue" | "int_value" => inner
            .to_text()
            .parse::<i64>()
            .map_or(inner.raw().into(), |int| int.to_string()),
        "kvlistValue" | "kvlist_value" => map(inner.get("values")).finish(),
        "arrayValue" | "array_value" => {
            format!(
                "[{}]",
                items(inner.get("values"))
                    .map(any_value)
                    .collect::<Vec<_>>()
                    .join(",")
            )
        }
        _ => value.raw().into(),
    }
}
