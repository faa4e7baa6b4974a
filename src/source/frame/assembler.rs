//! Finds JSON objects in an app's lines: one to a line, several to a line, in an array, or
//! pretty-printed.
//!
//! An object must start at the beginning of a line. A line that cannot continue the open object
//! ends that object, so a truncated object does not take the following events with it.

use super::context::Context;
use super::line::{Line, after_colour_code, after_prefix, opens_json, scalar_item, unindented};
use super::marks;
use super::near_miss::NearMiss;
use super::output::{MALFORMED, TORN};
use super::record::Record;
use super::text::{self, LongLine};
use super::wrapper::{Framing, without_bom};

/// The most input that is buffered while we decide whether it is an event or passes through. The
/// limit is twice `max_event_size` if that is larger.
const MAX_PASSTHROUGH_BUFFER: usize = 32 << 20;

#[derive(Clone, Default)]
pub(super) struct Assembler {
    line: Option<Line>,
    record: Option<Record>,
    /// The line being read, if it is text and comes in pieces.
    long_text: Option<LongLine>,
    /// Input that passes through if it proves not to be an event.
    passthrough_buffer: Vec<u8>,
    /// Set when the current input must not pass through, because it became an event or a loss, or
    /// overflowed the buffer.
    suppress_passthrough: bool,
}

impl Assembler {
    pub fn held_bytes(&self) -> usize {
        self.record.as_ref().map_or(0, |record| record.bytes.len())
    }

    /// The offset to read again from, to get back to this state. `None` when there is no state.
    pub fn resume_offset(&self) -> Option<u64> {
        self.line
            .iter()
            .map(|line| line.start)
            .chain(self.record.iter().map(|record| record.start))
            .min()
    }

    /// Sets the start of the open line and object to offset 0, after the stream has moved to a new
    /// file.
    pub fn rebase(&mut self) {
        if let Some(line) = &mut self.line {
            line.start = 0;
        }
        if let Some(record) = &mut self.record {
            record.start = 0;
        }
    }

    /// Takes the next piece of a line that began at `start`. `raw` is that piece as it was read.
    pub fn feed(&mut self, text: &[u8], raw: &[u8], start: u64, ends_line: bool, cx: &mut Context) {
        let (mut line, content, is_whole) = match self.line.take() {
            Some(line) => (line, text, false),
            None => {
                let (line, content) = self.begin_line(text, start, cx);
                (line, content, ends_line)
            }
        };
        self.buffer_passthrough(raw, cx);
        if !line.is_text {
            line.is_text = !self.scan(content, &mut line, cx);
        } else if !is_whole {
            self.long_text.get_or_insert_default().extend(content, cx);
        } else if !text.trim_ascii().is_empty() {
            self.suppress_passthrough |= text::whole_line(text, content.trim_ascii_end(), cx);
        }
        if ends_line && let Some(long_text) = self.long_text.take() {
            self.suppress_passthrough |= long_text.finish(line.start, cx);
        }
        if ends_line {
            self.end_line(cx);
        } else {
            self.line = Some(line);
        }
        // With `framing: logfmt`, a line of text may be an event, so it stays buffered until it
        // ends.
        let is_no_event = line.is_text && cx.rules.framing != Framing::Logfmt;
        if self.record.is_none() && (ends_line || is_no_event) {
            self.flush_passthrough(ends_line, cx);
        }
    }

    pub fn finish(&mut self, cx: &mut Context) {
        self.line = None;
        self.abort_record(cx);
        self.flush_passthrough(true, cx);
    }

    fn begin_line<'a>(&mut self, text: &'a [u8], start: u64, cx: &mut Context) -> (Line, &'a [u8]) {
        // If the open object had no prefix, an indented line continues it and has no prefix either.
        let may_have_prefix = self
            .record
            .as_ref()
            .is_none_or(|record| record.had_prefix || unindented(text) == text);
        let stripped = if may_have_prefix {
            after_prefix(text, cx)
        } else {
            None
        };
        let text = stripped.unwrap_or(text);
        let content = unindented(text);
        let indent = text
            .iter()
            .take_while(|byte| byte.is_ascii_whitespace())
            .count();
        if let Some(record) = &mut self.record {
            let continues = record.continues_with(content.trim_ascii_end(), indent);
            if !continues {
                self.split_open_bundle(cx);
                self.finish(cx);
            }
        }
        let is_text = self.record.is_none() && !opens_json(content);
        (
            Line {
                start,
                indent,
                is_text,
                had_prefix: stripped.is_some(),
                is_in_bundle: false,
            },
            content,
        )
    }

    /// Returns false if something other than JSON follows the objects, which makes the whole line
    /// text.
    fn scan(&mut self, text: &[u8], line: &mut Line, cx: &mut Context) -> bool {
        let mut closed = Vec::new();
        cx.out.unparsed +=
            u64::from(text.starts_with(b"[") && !text.trim_ascii_end().ends_with(b"]"));
        let trailing_text = self.find_objects(text, line, &mut closed, cx);
        self.finish_records(closed, &trailing_text, *line, cx)
    }

    /// Checks the objects of a line against `keep` and returns true. If text follows them, rejects
    /// the whole line and returns false.
    fn finish_records(
        &mut self,
        closed: Vec<Record>,
        trailing_text: &[u8],
        line: Line,
        cx: &mut Context,
    ) -> bool {
        if !trailing_text.is_empty() {
            self.reject_line(closed, trailing_text, line, cx);
            return false;
        }
        for record in closed {
            self.suppress_passthrough |= record.finish(cx);
        }
        true
    }

    /// Adds the objects that end in `text` to `closed`. Returns what is left once something other
    /// than JSON comes.
    fn find_objects(
        &mut self,
        text: &[u8],
        line: &mut Line,
        closed: &mut Vec<Record>,
        cx: &mut Context,
    ) -> Vec<u8> {
        let mut rest = text;
        while let Some((first, tail)) = rest.split_first() {
            if self.record.is_none()
                && *first == b']'
                && (line.is_in_bundle || tail.trim_ascii() == b"}")
            {
                self.record = Some(Record::trailer(*line));
                line.is_in_bundle = false;
                rest = tail;
                continue;
            }
            if self.record.is_none() && (first.is_ascii_whitespace() || b"[,]".contains(first)) {
                rest = without_bom(tail);
                continue;
            }
            if self.record.is_none()
                && let Some(after) = after_colour_code(rest)
            {
                rest = after;
                continue;
            }
            if self.record.is_none() && *first != b'{' {
                let is_in_array = text.starts_with(b"[") || line.is_in_bundle;
                if !is_in_array {
                    return rest.to_vec();
                }
                let Some(length) = scalar_item(rest) else {
                    return rest.to_vec();
                };
                if line.is_in_bundle {
                    cx.miss(NearMiss::not_a_record(), length);
                } else if marks::is_in_text(&rest[..length]) && cx.rules.reports_near_misses {
                    cx.miss(NearMiss::unreadable_text(), length);
                }
                rest = &rest[length..];
                continue;
            }
            let record = self.record.get_or_insert_with(|| Record::new(*line));
            let end = record.brackets.until_closed(rest);
            let (taken, tail) = rest.split_at(end.unwrap_or(rest.len()));
            if let Some(events) = record.oversized_bundle_events(taken, line, cx) {
                let trailing_text = self.reopen_as_bundle(&events, line, closed, cx);
                if !trailing_text.is_empty() {
                    return [&trailing_text, tail].concat();
                }
            } else {
                record.extend(taken, cx);
                // A line may hold millions of objects, so buffer only those that could be an event
                // or a near miss.
                if end.is_some()
                    && let Some(record) = self.record.take()
                {
                    if record.needs_parsing(cx) {
                        closed.push(record);
                    } else {
                        record.sample(cx);
                    }
                }
            }
            rest = without_bom(tail);
        }
        Vec::new()
    }

    /// Discards the open object, which has turned out to be a bundle, and reads `events`, the part
    /// of its array seen so far, item by item. Returns any text that is not JSON.
    fn reopen_as_bundle(
        &mut self,
        events: &[u8],
        line: &mut Line,
        closed: &mut Vec<Record>,
        cx: &mut Context,
    ) -> Vec<u8> {
        let Some(bundle) = self.record.take() else {
            return Vec::new();
        };
        // A restart must resume at the start of the bundle to find these events again.
        let mut first_line = Line {
            start: bundle.start,
            indent: bundle.indent,
            is_in_bundle: true,
            ..*line
        };
        let trailing_text = self.find_objects(events, &mut first_line, closed, cx);
        if let Some(record) = &mut self.record {
            record.pretty = bundle.pretty;
            record.lines = bundle.lines;
        }
        line.is_in_bundle = first_line.is_in_bundle;
        trailing_text
    }

    /// If the open object is an unfinished bundle, reads the events that it holds so far. This
    /// happens when a bundle is truncated, or has one unindented event on each line.
    fn split_open_bundle(&mut self, cx: &mut Context) {
        let Some(record) = &self.record else { return };
        let Some(events) = record.unfinished_bundle_events() else {
            return;
        };
        let mut line = record.first_line();
        let mut closed = Vec::new();
        let trailing_text = self.reopen_as_bundle(&events, &mut line, &mut closed, cx);
        self.finish_records(closed, &trailing_text, line, cx);
    }

    /// Handles a line in which text follows the JSON objects. It is a loss if it looks like an
    /// event to keep, and a near miss if it only has the audit mark.
    fn reject_line(&mut self, closed: Vec<Record>, rest: &[u8], line: Line, cx: &mut Context) {
        cx.out.unparsed += 1;
        if closed.iter().any(|record| record.looks_kept(cx)) || cx.rules.looks_kept(rest) {
            let start = closed.first().map_or(line.start, |record| record.start);
            cx.report_loss(
                MALFORMED,
                start,
                closed.iter().map(|record| record.length).sum::<u64>() + rest.len() as u64,
            );
            self.suppress_passthrough = true;
        } else if closed.iter().any(|record| record.has_mark(cx)) {
            cx.miss(NearMiss::unreadable_text(), rest.len());
        } else {
            self.long_text.get_or_insert_default().extend(rest, cx);
        }
    }

    fn end_line(&mut self, cx: &mut Context) {
        let Some(record) = &mut self.record else {
            return;
        };
        record.pretty |= record.lines == 0 && record.bytes.trim_ascii() == b"{";
        record.lines += 1;
        // An object whose first line ends in `}` never continues on the next line. The fast path
        // relies on this to skip such lines without parsing them.
        let ends_whole = record.lines == 1 && record.brackets.last == b'}';
        if ends_whole || (record.brackets.in_string && !record.pretty) {
            return self.abort_record(cx);
        }
        if record.brackets.in_string {
            record.brackets.in_string = false;
            record.fault.get_or_insert(TORN);
        }
        record.extend(b"\n", cx);
    }

    fn abort_record(&mut self, cx: &mut Context) {
        let Some(start) = self.record.as_ref().map(|record| record.start) else {
            return;
        };
        // Keep the complete events of a truncated bundle. If it was cut between two events, there
        // is no partial event to report the loss, so report it here.
        self.split_open_bundle(cx);
        if self.record.is_none() {
            cx.out.unparsed += 1;
            if self.suppress_passthrough {
                cx.report_loss(TORN, start, 0);
            }
        }
        if let Some(mut record) = self.record.take() {
            record.fault.get_or_insert(TORN);
            self.suppress_passthrough |= record.finish(cx);
        }
    }

    fn buffer_passthrough(&mut self, raw: &[u8], cx: &mut Context) {
        if !cx.passthrough_enabled() || self.suppress_passthrough {
            return;
        }
        self.passthrough_buffer.extend_from_slice(raw);
        if self.passthrough_buffer.len() > MAX_PASSTHROUGH_BUFFER.max(2 * cx.rules.max_event_size) {
            tracing::warn!(
                "a JSON line is too long to rule out as an audit event, so it is not passed through"
            );
            self.passthrough_buffer = Vec::new();
            self.suppress_passthrough = true;
        }
    }

    fn flush_passthrough(&mut self, ends_line: bool, cx: &mut Context) {
        if !self.suppress_passthrough {
            cx.pass(&self.passthrough_buffer);
        }
        self.passthrough_buffer.clear();
        self.suppress_passthrough &= !ends_line;
    }
}
