//! Finds JSON objects in an app's lines: one to a line, several to a line, in an array, or pretty-printed.
//!
//! An object must start its line. A line that cannot continue the open object ends it, so a torn one costs only
//! itself.

use super::brackets::Brackets;
use super::output::{Context, MALFORMED, TOO_LARGE, TORN, reason};
use super::wrapper::without_bom;
use crate::event::Doc;

/// How much of a line that may yet prove to be an event is held back from pass-through, at least.
const MOST_HELD: usize = 32 << 20;
/// What is kept of an oversized object between searches, so that a key on the boundary is still found.
const OVERLAP: usize = 256;

#[derive(Clone, Default)]
pub(super) struct Assembler {
    line: Option<Line>,
    record: Option<Record>,
    /// Input that passes through if it proves not to be an event.
    held: Vec<u8>,
    withheld: bool,
}

/// The line being read, which comes in several pieces only when it is very long.
#[derive(Clone, Copy)]
struct Line {
    start: u64,
    indent: usize,
    is_text: bool,
}

/// An object that has begun.
#[derive(Clone, Default)]
struct Record {
    bytes: Vec<u8>,
    start: u64,
    length: u64,
    indent: usize,
    lines: u64,
    /// Its opening brace ended a line.
    pretty: bool,
    brackets: Brackets,
    fault: Option<&'static str>,
    looks_kept: bool,
}

/// Deals with the usual lines, which need no state. Returns false if the line needs an [`Assembler`].
#[inline]
pub(super) fn simple_line(text: &[u8], raw: &[u8], candidate: bool, cx: &mut Context) -> bool {
    let text = unindented(text).trim_ascii_end();
    let kept = if text.starts_with(b"{") && text.ends_with(b"}") {
        if !candidate {
            false
        } else if text.len() <= cx.rules.max_event_size
            && let Ok(doc) = Doc::parse(text)
        {
            cx.offer(doc)
        } else {
            return false;
        }
    } else if opens_json(text) {
        return false;
    } else {
        cx.out.unparsed += u64::from(!text.is_empty());
        if cx.rules.is_reading && is_end_of_object(text) {
            cx.lose(TORN, cx.place.line, text.len() as u64);
        }
        false
    };
    if !kept {
        cx.pass(raw);
    }
    true
}

#[inline]
fn unindented(text: &[u8]) -> &[u8] {
    let text = without_bom(text.trim_ascii_start());
    // RFC 7464 puts a record separator before each object.
    text.strip_prefix(b"\x1e").unwrap_or(text)
}

/// `{"`, or the `[{"` or `,{"` of an array's items.
fn opens_json(text: &[u8]) -> bool {
    let text = text.strip_prefix(b"[").or(text.strip_prefix(b",")).unwrap_or(text).trim_ascii_start();
    text.strip_prefix(b"{").is_some_and(|rest| matches!(rest.trim_ascii_start(), [] | [b'"' | b'}', ..]))
}

/// Whether it closes an object that it did not open, unlike a message that quotes some JSON.
fn is_end_of_object(text: &[u8]) -> bool {
    let count = |brace| memchr::memchr_iter(brace, text).count();
    text.ends_with(b"}") && text.contains(&b'"') && count(b'}') > count(b'{')
}

/// The length of the number, string, boolean or null that `text` starts with, if it ends as an array's item does.
fn scalar_item(text: &[u8]) -> Option<usize> {
    const LONGEST: usize = 1024;
    let start = text[..text.len().min(LONGEST)].utf8_chunks().next()?.valid();
    let length = Doc::embedded(start).ok()?.text().len();
    matches!(text[length..].trim_ascii_start(), [b',' | b']', ..]).then_some(length)
}

/// Whether a line that starts like this is plain text, however it goes on.
pub(super) fn is_surely_text(start: &[u8]) -> bool {
    let start = unindented(start);
    start.iter().any(|byte| byte.is_ascii() && !b"[, \t\r".contains(byte)) && !opens_json(start)
}

impl Assembler {
    /// The offset to read again from, to get back to this state. `None` when there is no state.
    pub fn hold(&self) -> Option<u64> {
        self.line.iter().map(|line| line.start).chain(self.record.iter().map(|record| record.start)).min()
    }

    /// The stream has moved to a new file, in which whatever is open began before the first byte.
    pub fn rebase(&mut self) {
        self.line.iter_mut().for_each(|line| line.start = 0);
        self.record.iter_mut().for_each(|record| record.start = 0);
    }

    /// Takes the next piece of a line that began at `start`. `raw` is that piece as it was read.
    pub fn feed(&mut self, text: &[u8], raw: &[u8], start: u64, ends_line: bool, cx: &mut Context) {
        let (mut line, text) = match self.line.take() {
            Some(line) => (line, text),
            None => self.begin_line(text, start, cx),
        };
        self.hold_back(raw, cx);
        if !line.is_text {
            line.is_text = !self.scan(text, line, cx);
        }
        if ends_line {
            self.end_line(cx);
        } else {
            self.line = Some(line);
        }
        if self.record.is_none() && (ends_line || line.is_text) {
            self.release(ends_line, cx);
        }
    }

    pub fn finish(&mut self, cx: &mut Context) {
        self.line = None;
        self.abandon(cx);
        self.release(true, cx);
    }

    fn begin_line<'a>(&mut self, text: &'a [u8], start: u64, cx: &mut Context) -> (Line, &'a [u8]) {
        let content = unindented(text);
        let indent = text.iter().take_while(|byte| byte.is_ascii_whitespace()).count();
        if self.record.as_mut().is_some_and(|record| !record.continues_with(content.trim_ascii_end(), indent)) {
            self.finish(cx);
        }
        let is_text = self.record.is_none() && !opens_json(content);
        cx.out.unparsed += u64::from(is_text && !content.is_empty());
        (Line { start, indent, is_text }, content)
    }

    /// Returns false if something other than JSON follows the objects, which makes the whole line text.
    fn scan(&mut self, text: &[u8], line: Line, cx: &mut Context) -> bool {
        let (mut rest, mut closed) = (text, Vec::new());
        cx.out.unparsed += u64::from(text.starts_with(b"[") && !text.trim_ascii_end().ends_with(b"]"));
        while let Some((first, tail)) = rest.split_first() {
            if self.record.is_none() && (first.is_ascii_whitespace() || b"[,]".contains(first)) {
                rest = without_bom(tail);
                continue;
            }
            if self.record.is_none() && *first != b'{' {
                if let Some(length) = scalar_item(rest).filter(|_| text.starts_with(b"[")) {
                    rest = &rest[length..];
                    continue;
                }
                self.refuse(closed, rest, line, cx);
                return false;
            }
            let record = self.record.get_or_insert_with(|| Record::new(line));
            let end = record.brackets.until_closed(rest);
            let (taken, tail) = rest.split_at(end.unwrap_or(rest.len()));
            record.extend(taken, cx);
            rest = without_bom(tail);
            if end.is_some() {
                // A line may have millions, so only those that could matter wait for its end.
                closed.extend(
                    self.record.take().filter(|record| cx.rules.may_hold_event(&record.bytes) || record.looks_kept(cx)),
                );
            }
        }
        for record in closed {
            self.withheld |= record.conclude(cx);
        }
        true
    }

    fn refuse(&mut self, closed: Vec<Record>, rest: &[u8], line: Line, cx: &mut Context) {
        cx.out.unparsed += 1;
        if closed.iter().any(|record| record.looks_kept(cx)) || cx.rules.looks_kept(rest) {
            let start = closed.first().map_or(line.start, |record| record.start);
            cx.lose(MALFORMED, start, closed.iter().map(|record| record.length).sum::<u64>() + rest.len() as u64);
            self.withheld = true;
        }
    }

    fn end_line(&mut self, cx: &mut Context) {
        let Some(record) = &mut self.record else { return };
        record.pretty |= record.lines == 0 && record.bytes.trim_ascii() == b"{";
        record.lines += 1;
        // A first line that ends in `}` is never continued, which is what lets `simple_line` skip one unread.
        let ends_whole = record.lines == 1 && record.brackets.last == b'}';
        if ends_whole || (record.brackets.in_string && !record.pretty) {
            return self.abandon(cx);
        }
        if std::mem::take(&mut record.brackets.in_string) {
            record.fault.get_or_insert(TORN);
        }
        record.extend(b"\n", cx);
    }

    fn abandon(&mut self, cx: &mut Context) {
        if let Some(mut record) = self.record.take() {
            record.fault.get_or_insert(TORN);
            self.withheld |= record.conclude(cx);
        }
    }

    fn hold_back(&mut self, raw: &[u8], cx: &mut Context) {
        if !cx.passing() || self.withheld {
            return;
        }
        self.held.extend_from_slice(raw);
        if self.held.len() > MOST_HELD.max(2 * cx.rules.max_event_size) {
            tracing::warn!("a JSON line is too long to rule out as an audit event, so it is not passed through");
            (self.held, self.withheld) = (Vec::new(), true);
        }
    }

    fn release(&mut self, ends_line: bool, cx: &mut Context) {
        if !self.withheld {
            cx.pass(&self.held);
        }
        self.held.clear();
        self.withheld &= !ends_line;
    }
}

impl Record {
    fn new(line: Line) -> Self {
        Self { start: line.start, indent: line.indent, ..Self::default() }
    }

    fn continues_with(&mut self, line: &[u8], indent: usize) -> bool {
        let Some(&first) = line.first() else { return true };
        let fits = self.brackets.allows(first);
        let nested = indent > self.indent;
        if first == b'{' && (!nested || (self.lines == 1 && !fits)) {
            return fits && line == b"{" && self.pretty;
        }
        // The rest of a broken object goes with it: those lines may hold its secrets, or pose as events.
        if !fits && self.pretty && (nested || first == b'}') {
            self.fault.get_or_insert(MALFORMED);
            return true;
        }
        fits
    }

    fn extend(&mut self, text: &[u8], cx: &Context) {
        self.bytes.extend_from_slice(text);
        self.length += text.len() as u64;
        if self.length > cx.rules.max_event_size as u64 {
            self.fault = Some(TOO_LARGE);
            self.looks_kept = self.looks_kept(cx);
            self.bytes = self.bytes.split_off(self.bytes.len().saturating_sub(OVERLAP));
        }
    }

    fn looks_kept(&self, cx: &Context) -> bool {
        self.looks_kept || cx.rules.looks_kept(&self.bytes)
    }

    /// Returns whether it became an event or a loss.
    fn conclude(self, cx: &mut Context) -> bool {
        match self.fault.map_or_else(|| Doc::parse(&self.bytes).map_err(reason), Err) {
            Ok(doc) => cx.offer(doc),
            Err(reason) => {
                cx.out.unparsed += 1;
                let lost = self.looks_kept(cx);
                if lost {
                    cx.lose(reason, self.start, self.length);
                }
                lost
            }
        }
    }
}
