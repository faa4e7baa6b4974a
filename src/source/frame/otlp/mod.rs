//! OpenTelemetry logs, in OTLP's protobuf and JSON encodings.
//!
//! Each record becomes one plain JSON object, with its attributes and its resource as maps. That
//! object is an envelope: if its body is an app's own JSON, the body is the event. Otherwise the
//! record is.

pub(super) mod json;
pub(super) mod protobuf;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use jiff::Timestamp;

use super::context::Context;
use super::output::{Envelope, TOO_LARGE, reason};
use super::stream::Stream;
use super::wrapper::Wrapper;
use super::{envelope, line, near_miss};
use crate::event::text::quote;
use crate::event::{Doc, Kind, Value};

/// Each record gets a copy of its resource, so a small request can expand greatly. A request may
/// expand to this many times `max_event_size`, or this many MiB if that is more.
const MAX_EXPANSION_FACTOR: usize = 16;

/// A log record. `body` and the maps are JSON already.
#[derive(Default)]
pub(super) struct Record<'a> {
    pub time_nanos: u64,
    pub observed_nanos: u64,
    pub severity_text: String,
    pub severity_number: u64,
    pub event_name: String,
    pub body: Option<String>,
    pub attributes: Map,
    pub trace_id: String,
    pub span_id: String,
    pub resource: &'a str,
    pub scope: &'a str,
}

/// A JSON object that is being written.
#[derive(Default)]
pub(super) struct Map(String);

impl Map {
    pub fn push(&mut self, key: &str, json: &str) {
        self.0.extend([
            if self.0.is_empty() { "" } else { "," },
            &quote(key),
            ":",
            json,
        ]);
    }

    fn push_text(&mut self, key: &str, text: &str) {
        if !text.is_empty() {
            self.push(key, &quote(text));
        }
    }

    pub fn finish(&self) -> String {
        format!("{{{}}}", self.0)
    }
}

/// Converts a bytes value to a JSON string, using base64 only if it is not text. Text in base64
/// would hide its audit mark from `keep` and its secrets from `redact`.
fn bytes_to_json(bytes: &[u8]) -> String {
    let is_text =
        |text: &str| !text.contains(|c: char| c.is_control() && !"\t\n\r\x1b".contains(c));
    match str::from_utf8(bytes) {
        Ok(text) if is_text(text) => quote(text),
        _ => quote(&STANDARD.encode(bytes)),
    }
}

impl Record<'_> {
    fn to_json(&self) -> String {
        let nanos = if self.time_nanos == 0 {
            self.observed_nanos
        } else {
            self.time_nanos
        };
        let time = Timestamp::from_nanosecond(nanos.into())
            .ok()
            .filter(|_| nanos != 0);
        let mut record = Map::default();
        record.push_text(
            "timestamp",
            &time.map(|time| time.to_string()).unwrap_or_default(),
        );
        record.push_text("severity_text", &self.severity_text);
        record.push("severity_number", &self.severity_number.to_string());
        record.push_text("event_name", &self.event_name);
        if let Some(body) = &self.body {
            record.push("body", body);
        }
        record.push("attributes", &self.attributes.finish());
        record.push_text("trace_id", &self.trace_id);
        record.push_text("span_id", &self.span_id);
        record.push("resource", self.resource);
        record.push_text("scope", self.scope);
        record.finish()
    }
}

/// Takes the records of one request in turn.
struct RecordReader<'c, 'a> {
    cx: &'c mut Context<'a>,
    /// The lines in the records' bodies.
    bodies: Stream,
    bytes_left: usize,
    dropped_bytes: u64,
}

impl<'c, 'a> RecordReader<'c, 'a> {
    fn new(wrapper: Option<Wrapper>, cx: &'c mut Context<'a>) -> Self {
        let bytes_left = MAX_EXPANSION_FACTOR.saturating_mul(cx.rules.max_event_size.max(1 << 20));
        Self {
            cx,
            bodies: Stream::new(wrapper.or(Some(Wrapper::Plain))),
            bytes_left,
            dropped_bytes: 0,
        }
    }

    fn read(&mut self, record: &Record) {
        if self.bytes_left == 0 {
            self.dropped_bytes += 1 + record.body.as_ref().map_or(0, String::len) as u64;
            return;
        }
        let json = record.to_json();
        self.bytes_left = self.bytes_left.saturating_sub(json.len());
        let is_too_large = json.len() > self.cx.rules.max_event_size;
        let parsed = if is_too_large {
            Err(TOO_LARGE)
        } else {
            Doc::parse(json.as_bytes()).map_err(reason)
        };
        match parsed {
            Ok(doc) => self.offer(doc),
            Err(reason) if self.cx.rules.looks_kept_when_unescaped(json.as_bytes()) => {
                self.cx
                    .report_loss(reason, self.cx.position.line, json.len() as u64);
            }
            Err(_) => {}
        }
    }

    fn offer(&mut self, record: Doc) {
        let rules = self.cx.rules;
        let body = record.root().get("body");
        let reads_text = rules.reads_text() || self.bodies.wrapper != Some(Wrapper::Plain);
        // Any other body is a log message. JSON inside it may be user input, so it is not read as
        // an event.
        let holds_lines = |body: &Value| match body.as_str() {
            Some(text) => reads_text || line::opens_json(text.trim_start().as_bytes()),
            None => body.kind() == Kind::Object,
        };
        if let Some(position) = body.filter(holds_lines).map(Value::position) {
            envelope::open(record, &[position], true, &mut self.bodies, self.cx);
        } else if rules.keep.matches(record.root()) {
            envelope::open(record, &[], true, &mut self.bodies, self.cx);
        } else {
            let is_reported = match body {
                Some(body) => near_miss::report_text(body.to_text().as_bytes(), self.cx),
                None => false,
            };
            if !is_reported {
                near_miss::report_object(&record, &[], self.cx);
            }
        }
    }

    fn finish(mut self) {
        let depth = self.cx.envelope.depth + 1;
        self.bodies.finish(&mut self.cx.within(Envelope {
            depth,
            ..Envelope::default()
        }));
        if self.dropped_bytes > 0 {
            self.cx
                .report_loss(TOO_LARGE, self.cx.position.line, self.dropped_bytes);
        }
    }
}

/// `wrapper` is what each body is wrapped in, if anything.
pub(super) fn offer_json(resource_logs: Value, wrapper: Option<Wrapper>, cx: &mut Context) {
    let mut reader = RecordReader::new(wrapper, cx);
    json::each_record(resource_logs, &mut |record| reader.read(record));
    reader.finish();
}

/// Returns false, and takes nothing, unless all of `request` is an `ExportLogsServiceRequest`.
pub(super) fn offer_protobuf(request: &[u8], wrapper: Option<Wrapper>, cx: &mut Context) -> bool {
    if protobuf::each_record(request, &mut |_| {}).is_none() {
        return false;
    }
    let mut reader = RecordReader::new(wrapper, cx);
    protobuf::each_record(request, &mut |record| reader.read(record));
    reader.finish();
    true
}
