//! OTLP's protobuf encoding, by the field numbers in OpenTelemetry's `logs.proto` and
//! `common.proto`.
//!
//! It walks the bytes one record at a time. Generated code would build every record first, and a
//! request of empty records takes a hundred times its size that way. Each function gives `None` for
//! bytes that are not this message, which is also how a Kafka message is told from other protobuf.

use super::{Map, Record, bytes_to_json};
use crate::event::text::{quote, repair_utf8};
use crate::util::hex;

/// Deeper values than this cannot be in an event anyway.
const MAX_DEPTH: usize = 200;

#[derive(Clone, Copy)]
enum Wire<'a> {
    Varint(u64),
    Fixed64(u64),
    Bytes(&'a [u8]),
    Fixed32,
}

fn varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut value = 0;
    for shift in (0..64).step_by(7) {
        let byte = *bytes.split_off_first()?;
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}

/// Calls `visit` with each field's number and value.
fn each_field<'a>(
    mut message: &'a [u8],
    mut visit: impl FnMut(u64, Wire<'a>) -> Option<()>,
) -> Option<()> {
    while !message.is_empty() {
        let tag = varint(&mut message)?;
        let value = match tag & 7 {
            0 => Wire::Varint(varint(&mut message)?),
            1 => Wire::Fixed64(u64::from_le_bytes(message.split_off(..8)?.try_into().ok()?)),
            2 => {
                let length = usize::try_from(varint(&mut message)?).ok()?;
                Wire::Bytes(message.split_off(..length)?)
            }
            5 => message.split_off(..4).map(|_| Wire::Fixed32)?,
            _ => return None,
        };
        let number = tag >> 3;
        if number == 0 {
            return None;
        }
        visit(number, value)?;
    }
    Some(())
}

/// Calls `visit` with each value of a field that holds a message or text.
fn each_bytes<'a>(
    message: &'a [u8],
    wanted: u64,
    mut visit: impl FnMut(&'a [u8]) -> Option<()>,
) -> Option<()> {
    each_field(message, |number, value| match value {
        _ if number != wanted => Some(()),
        Wire::Bytes(bytes) => visit(bytes),
        _ => None,
    })
}

/// The last value of such a field, which is empty if there is none.
fn last_bytes(message: &[u8], wanted: u64) -> Option<&[u8]> {
    let mut last: &[u8] = &[];
    each_bytes(message, wanted, |bytes| {
        last = bytes;
        Some(())
    })?;
    Some(last)
}

/// Calls `visit` with each log record. Returns `None` if the request is malformed or has no
/// records, since unrelated bytes can parse as an empty request.
pub fn each_record(request: &[u8], visit: &mut dyn FnMut(&Record)) -> Option<()> {
    let mut has_record = false;
    each_field(request, |number, value| {
        let (1, Wire::Bytes(resource_logs)) = (number, value) else {
            return None;
        };
        let resource = map(last_bytes(resource_logs, 1)?, 1, 0)?.finish();
        each_bytes(resource_logs, 2, |scope_logs| {
            let scope = repair_utf8(last_bytes(last_bytes(scope_logs, 1)?, 1)?);
            each_bytes(scope_logs, 2, |log_record| {
                has_record = true;
                visit(&Record {
                    resource: &resource,
                    scope: &scope,
                    ..record(log_record)?
                });
                Some(())
            })
        })
    })?;
    has_record.then_some(())
}

fn record(message: &[u8]) -> Option<Record<'static>> {
    let mut record = Record::default();
    each_field(message, |number, value| {
        match (number, value) {
            (1, Wire::Fixed64(nanos)) => record.time_nanos = nanos,
            (2, Wire::Varint(severity)) => record.severity_number = severity,
            (3, Wire::Bytes(text)) => record.severity_text = repair_utf8(text).into(),
            (5, Wire::Bytes(body)) => record.body = Some(any_value(body, 0)?),
            (6, Wire::Bytes(pair)) => push_pair(&mut record.attributes, pair, 0)?,
            (9, Wire::Bytes(id)) => record.trace_id = hex(id),
            (10, Wire::Bytes(id)) => record.span_id = hex(id),
            (11, Wire::Fixed64(nanos)) => record.observed_nanos = nanos,
            (12, Wire::Bytes(text)) => record.event_name = repair_utf8(text).into(),
            (1..=3 | 5 | 6 | 9..=12, _) => return None,
            _ => {}
        }
        Some(())
    })?;
    Some(record)
}

/// The `KeyValue`s in one field of `message`.
fn map(message: &[u8], field: u64, depth: usize) -> Option<Map> {
    let mut map = Map::default();
    each_bytes(message, field, |pair| push_pair(&mut map, pair, depth))?;
    Some(map)
}

fn push_pair(map: &mut Map, pair: &[u8], depth: usize) -> Option<()> {
    map.push(
        &repair_utf8(last_bytes(pair, 1)?),
        &any_value(last_bytes(pair, 2)?, depth)?,
    );
    Some(())
}

/// An `AnyValue` as JSON.
fn any_value(message: &[u8], depth: usize) -> Option<String> {
    let depth = depth + 1;
    if depth > MAX_DEPTH {
        return None;
    }
    let mut json = String::from("null");
    each_field(message, |number, value| {
        json = match (number, value) {
            (1, Wire::Bytes(text)) => quote(&repair_utf8(text)),
            (2, Wire::Varint(flag)) => (flag != 0).to_string(),
            (3, Wire::Varint(int)) => int.cast_signed().to_string(),
            (4, Wire::Fixed64(bits)) => double(f64::from_bits(bits)),
            (5, Wire::Bytes(values)) => array(values, depth)?,
            (6, Wire::Bytes(pairs)) => map(pairs, 1, depth)?.finish(),
            (7, Wire::Bytes(bytes)) => bytes_to_json(bytes),
            (1..=7, _) => return None,
            _ => return Some(()),
        };
        Some(())
    })?;
    Some(json)
}

/// JSON has no number for NaN and the infinities, so they become text.
fn double(real: f64) -> String {
    serde_json::Number::from_f64(real)
        .map_or_else(|| quote(&real.to_string()), |number| number.to_string())
}

fn array(message: &[u8], depth: usize) -> Option<String> {
    let mut items = String::new();
    each_bytes(message, 1, |item| {
        items.extend([
            if items.is_empty() { "" } else { "," },
            &any_value(item, depth)?,
        ]);
        Some(())
    })?;
    Some(format!("[{items}]"))
}

/// Whether this is a request whose resources and scopes hold no record, as an exporter may send
/// when it flushes.
pub fn is_empty_request(request: &[u8]) -> bool {
    let has_no_record = |scope_logs| each_bytes(scope_logs, 2, |_| None);
    let visit = |number, value| match (number, value) {
        (1, Wire::Bytes(resource_logs)) => each_bytes(resource_logs, 2, has_no_record),
        _ => None,
    };
    each_field(request, visit).is_some()
}
