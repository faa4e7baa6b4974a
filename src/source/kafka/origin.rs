//! The metadata that `origin: true` adds to an event: topic, partition, offset, key and headers.

use rdkafka::Message;
use rdkafka::message::{BorrowedMessage, Headers};
use serde_json::{Map, Value};

use crate::event::text::repair_utf8;

/// Every event in a message gets a copy, so these bound how much a message can grow.
const MAX_HEADERS: usize = 32;
const MAX_VALUE_LENGTH: usize = 1024;

pub fn of(message: &BorrowedMessage) -> Map<String, Value> {
    let mut origin = Map::new();
    origin.insert("topic".into(), message.topic().into());
    origin.insert("partition".into(), message.partition().into());
    origin.insert("offset".into(), message.offset().into());
    if let Some(key) = message.key() {
        origin.insert("key".into(), text(key));
    }
    let mut headers = Map::new();
    for header in message.headers().iter().flat_map(|headers| headers.iter()) {
        if headers.len() < MAX_HEADERS && header.key.len() <= MAX_VALUE_LENGTH {
            headers.insert(
                header.key.to_owned(),
                header.value.map_or(Value::Null, text),
            );
        }
    }
    if !headers.is_empty() {
        origin.insert("headers".into(), headers.into());
    }
    origin
}

/// A long value is left out whole, since a cut could hide a secret from the rule that would find
/// it.
fn text(bytes: &[u8]) -> Value {
    if bytes.len() > MAX_VALUE_LENGTH {
        format!("({} bytes)", bytes.len()).into()
    } else {
        repair_utf8(bytes).into()
    }
}
