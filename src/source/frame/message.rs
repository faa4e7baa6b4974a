//! Framing for input that comes whole, as a Kafka message or an HTTP body does.
//!
//! A payload is taken out of its layers, such as compression or Schema Registry's prefix, until
//! what is left is text or OTLP. Anything else is reported as undecodable. Each message is a stream
//! of its own, since one topic may carry the lines of many producers.

use std::sync::Arc;

use super::Framer;
use super::compression::{Compression, Fault};
use super::context::Context;
use super::decode::Decoder;
use super::near_miss::NearMiss;
use super::output::{Item, LinePosition, Output, TOO_LARGE};
use super::rules::Rules;
use super::{binary, otlp};
use crate::event::Doc;
use crate::util::encoding::Wide;

/// A compressed message may unpack to this many times `max_event_size`.
const MAX_UNPACKED_FACTOR: usize = 4;
const MAX_LAYERS: usize = 4;

pub fn frame(rules: &Arc<Rules>, payload: &[u8], found: &mut Output) {
    frame_layer(rules, payload, MAX_LAYERS, found);
}

/// For a payload that is declared to be OTLP's protobuf.
pub fn frame_protobuf(rules: &Rules, payload: &[u8], found: &mut Output) {
    if !offer_protobuf(rules, payload, found) && !otlp::protobuf::is_empty_request(payload) {
        found.unparsed += 1;
        found.note_near_miss(
            NearMiss::undecodable("protobuf that is not OTLP logs"),
            0,
            payload.len() as u64,
        );
    }
}

fn offer_protobuf(rules: &Rules, payload: &[u8], found: &mut Output) -> bool {
    let is_otlp = otlp::offer_protobuf(
        payload,
        rules.framing.pinned(),
        &mut Context::new(rules, &mut LinePosition::at(0), found),
    );
    found.lines += u64::from(is_otlp);
    is_otlp
}

fn frame_layer(rules: &Arc<Rules>, payload: &[u8], layers_left: usize, found: &mut Output) {
    if payload.starts_with(b"{") {
        return frame_json(rules, payload, found);
    }
    if layers_left > 0 && frame_inside(rules, payload, layers_left - 1, found) {
        return;
    }
    // An OTLP request starts with the protobuf tag 0x0a, which is also a line feed.
    if payload.starts_with(b"\n") && offer_protobuf(rules, payload, found) {
        return;
    }
    if Wide::detect(payload).is_some() {
        let mut text = Vec::new();
        let mut decoder = Decoder::default();
        let mut emit = |part: &[u8]| text.extend_from_slice(part);
        // Only gzip can fail.
        let _ = decoder
            .feed(payload, &mut emit)
            .and_then(|()| decoder.finish(&mut emit));
        return frame_text(rules, &text, found);
    }
    let Some(what) = binary::describe(payload) else {
        return frame_text(rules, payload, found);
    };
    // The payload may be text with a stray byte at its start, so look for events in it. Discard the
    // near misses from that attempt, so that the payload is reported only once.
    let reported = std::mem::take(&mut found.near_misses);
    frame_text(rules, payload, found);
    found.near_misses = reported;
    found.unparsed += 1;
    found.note_near_miss(NearMiss::undecodable(what), 0, payload.len() as u64);
}

/// Takes off one layer. Returns false if there is none.
fn frame_inside(
    rules: &Arc<Rules>,
    payload: &[u8],
    layers_left: usize,
    found: &mut Output,
) -> bool {
    if let Some(json) = after_schema_id(payload) {
        frame_layer(rules, json, layers_left, found);
        return true;
    }
    if let Some(json) = in_json_string(payload) {
        frame_layer(rules, json.as_bytes(), layers_left, found);
        return true;
    }
    let Some(compression) = Compression::detect(payload) else {
        return false;
    };
    let (unpacked, fault) = compression.unpack(payload, MAX_UNPACKED_FACTOR * rules.max_event_size);
    let reason = match (fault, compression) {
        (None, _) => None,
        (Some(Fault::TooLarge), _) => Some(TOO_LARGE),
        // Some plain text starts with a valid zlib header, so treat this as text.
        (Some(Fault::Damaged), Compression::Zlib) if binary::describe(payload).is_none() => {
            return false;
        }
        (Some(Fault::Damaged), _) => Some("bad_gzip"),
    };
    frame_layer(rules, &unpacked, layers_left, found);
    if let Some(reason) = reason {
        let loss = Item::Loss {
            reason,
            offset: unpacked.len() as u64,
            bytes: payload.len() as u64,
        };
        found.items.push((0, loss));
    }
    true
}

/// Schema Registry's serializers start with a zero and a 4-byte id, or a one and a 16-byte id.
fn after_schema_id(payload: &[u8]) -> Option<&[u8]> {
    let rest = match payload.first()? {
        0 => payload.get(5..)?,
        1 => payload.get(17..)?,
        _ => return None,
    };
    // In UTF-16, a zero would follow the bracket.
    matches!(rest, [b'{' | b'[' | b'"', second, ..] if *second != 0).then_some(rest)
}

/// Decodes double-encoded JSON such as `"{\"audit\":true}"`, which results from serializing text
/// that is already JSON.
fn in_json_string(payload: &[u8]) -> Option<String> {
    if !payload.starts_with(b"\"") {
        return None;
    }
    let string = Doc::parse(payload).ok()?;
    let text = string.root().as_str()?;
    text.trim_start()
        .starts_with(['{', '[', '"'])
        .then(|| text.into_owned())
}

fn frame_json(rules: &Arc<Rules>, payload: &[u8], found: &mut Output) {
    // An OTLP request may be larger than `max_event_size`, so parse it here and not in the line
    // framer.
    let first_key = payload[1..].trim_ascii_start();
    if (first_key.starts_with(b"\"resourceLogs\"") || first_key.starts_with(b"\"resource_logs\""))
        && rules.unwrap.is_none()
        && let Ok(request) = Doc::parse(payload)
        && let Some(resource_logs) = otlp::json::resource_logs(request.root())
    {
        found.lines += 1;
        let position = &mut LinePosition::at(0);
        return otlp::offer_json(
            resource_logs,
            rules.framing.pinned(),
            &mut Context::new(rules, position, found),
        );
    }
    frame_text(rules, payload, found);
}

fn frame_text(rules: &Arc<Rules>, text: &[u8], found: &mut Output) {
    if !rules.may_hold_event(text) && found.sampler.skip() {
        // Most messages have one line, and finding that there is no newline is several times faster
        // than counting newlines.
        let inner = text.strip_suffix(b"\n").unwrap_or(text);
        let breaks = memchr::memchr(b'\n', inner).map_or(0, |first| {
            memchr::memchr_iter(b'\n', &inner[first..]).count()
        });
        found.lines += breaks as u64 + u64::from(!text.is_empty());
        return;
    }
    let mut framer = Framer::new(rules.clone(), 0, None);
    framer.feed(text, found);
    framer.finish(found);
}
