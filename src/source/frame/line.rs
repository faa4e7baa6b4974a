//! Classifies a line by how it starts, and holds the fast path for lines that need no state.

use jiff::tz::TimeZone;

use super::context::Context;
use super::output::TORN;
use super::wrapper::{Framing, without_bom};
use super::{near_miss, text};
use crate::event::Doc;

/// The line being read, which comes in several pieces only when it is very long.
#[derive(Clone, Copy)]
pub(super) struct Line {
    pub start: u64,
    pub indent: usize,
    pub is_text: bool,
    /// Whether the source's `prefix` was stripped from the line.
    pub had_prefix: bool,
    /// Whether the line is inside the array of a bundle that is too large to parse whole.
    pub is_in_bundle: bool,
}

/// Handles a line that is plain text or one complete JSON object. Returns false if the line needs
/// the assembler.
#[inline]
pub(super) fn try_fast_path(line: &[u8], raw: &[u8], candidate: bool, cx: &mut Context) -> bool {
    let text = unindented(after_prefix(line, cx).unwrap_or(line)).trim_ascii_end();
    let kept = if text.starts_with(b"{") && text.ends_with(b"}") {
        if !candidate {
            sample(text, cx);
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
    } else if candidate && !line.trim_ascii().is_empty() && !cx.rules.reads_trail {
        text::whole_line(line, text, cx)
    } else {
        cx.out.unparsed += u64::from(!text.is_empty() && cx.rules.framing != Framing::Logfmt);
        if cx.rules.reads_trail && is_end_of_object(text) {
            cx.report_loss(TORN, cx.position.line, text.len() as u64);
        }
        false
    };
    if !kept {
        cx.pass(raw);
    }
    true
}

/// Parses a sample of the objects that the byte search skipped, to notice the audit log of a known
/// producer, which has no audit mark.
#[inline]
pub(super) fn sample(object: &[u8], cx: &mut Context) {
    if cx.out.sampler.pick()
        && cx.rules.is_default_keep
        && let Ok(doc) = Doc::parse(object)
    {
        near_miss::report_producer(&doc, cx);
    }
}

/// What follows the source's `prefix`. A line that starts as JSON has none, whatever the regex
/// would match in it.
#[inline]
pub(super) fn after_prefix<'a>(line: &'a [u8], cx: &mut Context) -> Option<&'a [u8]> {
    let prefix = cx.rules.prefix.as_ref()?;
    if opens_json(unindented(line)) {
        return None;
    }
    let rest = prefix.strip(line)?;
    let zone = cx.rules.timezone.clone().unwrap_or(TimeZone::UTC);
    cx.envelope.time = prefix
        .time(line)
        .and_then(|time| time.in_zone(&zone))
        .or(cx.envelope.time);
    Some(rest)
}

#[inline]
pub(super) fn unindented(text: &[u8]) -> &[u8] {
    let text = without_bom(text.trim_ascii_start());
    // RFC 7464 puts a record separator before each object.
    text.strip_prefix(b"\x1e").unwrap_or(text)
}

/// Whether the text starts like a JSON object (`{"`), or like an array of objects or its next item
/// (`[{"` or `,{"`).
pub(super) fn opens_json(text: &[u8]) -> bool {
    let text = text
        .strip_prefix(b"[")
        .or(text.strip_prefix(b","))
        .unwrap_or(text)
        .trim_ascii_start();
    text.strip_prefix(b"{")
        .is_some_and(|rest| matches!(rest.trim_ascii_start(), [] | [b'"' | b'}', ..]))
}

/// Whether the text is the tail of a truncated object: it closes more braces than it opens, unlike
/// a message that quotes some JSON.
fn is_end_of_object(text: &[u8]) -> bool {
    let count = |brace| memchr::memchr_iter(brace, text).count();
    text.ends_with(b"}") && text.contains(&b'"') && count(b'}') > count(b'{')
}

/// The length of the number, string, boolean or null that `text` starts with, if it ends as an
/// array's item does.
pub(super) fn scalar_item(text: &[u8]) -> Option<usize> {
    const MAX_LENGTH: usize = 1024;
    let start = text[..text.len().min(MAX_LENGTH)]
        .utf8_chunks()
        .next()?
        .valid();
    let length = Doc::embedded(start).ok()?.text().len();
    matches!(text[length..].trim_ascii_start(), [b',' | b']', ..]).then_some(length)
}

/// Whether a line that starts like this is plain text, however it goes on.
pub(super) fn is_surely_text(start: &[u8]) -> bool {
    let start = unindented(start);
    start
        .iter()
        .any(|byte| byte.is_ascii() && !b"[, \t\r".contains(byte))
        && !opens_json(start)
}

/// What follows a terminal's colour code, such as the one that a logger ends a coloured line with.
pub(super) fn after_colour_code(text: &[u8]) -> Option<&[u8]> {
    let code = text.strip_prefix(b"\x1b[")?;
    let length = code
        .iter()
        .take_while(|byte| byte.is_ascii_digit() || **byte == b';')
        .count();
    code[length..].strip_prefix(b"m")
}
