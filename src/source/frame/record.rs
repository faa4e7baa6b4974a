//! A JSON object that has begun, and what becomes of it when it ends: an event, a gap, a near miss
//! or nothing.

use super::brackets::Brackets;
use super::context::Context;
use super::line::{Line, sample};
use super::near_miss::NearMiss;
use super::output::{MALFORMED, TOO_LARGE, reason};
use super::{bundle, marks};
use crate::event::Doc;

/// How many trailing bytes of an oversized object stay buffered, so that a key which spans two
/// chunks is still found.
const OVERLAP: usize = 256;

/// A JSON object that is being assembled.
#[derive(Clone, Default)]
pub(super) struct Record {
    pub bytes: Vec<u8>,
    pub start: u64,
    pub length: u64,
    pub indent: usize,
    pub lines: u64,
    /// Whether the object is pretty-printed, with its opening brace alone on the first line.
    pub pretty: bool,
    pub brackets: Brackets,
    pub fault: Option<&'static str>,
    looks_kept: bool,
    /// Whether the discarded part of an oversized object had the audit mark.
    had_mark: bool,
    pub had_prefix: bool,
    is_in_bundle: bool,
    /// Whether this is the rest of a bundle after its array, which is not an event.
    is_trailer: bool,
}

impl Record {
    pub fn new(line: Line) -> Self {
        let Line {
            start,
            indent,
            had_prefix,
            is_in_bundle,
            ..
        } = line;
        Self {
            start,
            indent,
            had_prefix,
            is_in_bundle,
            ..Self::default()
        }
    }

    /// Creates a record that consumes the rest of a bundle after its array, up to the closing
    /// brace.
    pub fn trailer(line: Line) -> Self {
        let mut brackets = Brackets::default();
        brackets.until_closed(b"{0");
        Self {
            is_trailer: true,
            brackets,
            ..Self::new(line)
        }
    }

    /// If this object is a bundle and `more` takes it past `max_event_size`, returns its bytes and
    /// `more` from the first event on.
    pub fn oversized_bundle_events(
        &self,
        more: &[u8],
        line: &Line,
        cx: &Context,
    ) -> Option<Vec<u8>> {
        let outgrows = self.length + more.len() as u64 > cx.rules.max_event_size as u64;
        if !outgrows || self.fault.is_some() || self.is_trailer || line.is_in_bundle {
            return None;
        }
        let mut whole = [&self.bytes, more].concat();
        let first_event = bundle::first_event(&whole[..cx.rules.max_event_size])?;
        Some(whole.split_off(first_event))
    }

    /// If this object is an unfinished bundle, returns its bytes from the first event on.
    pub fn unfinished_bundle_events(&self) -> Option<Vec<u8>> {
        if self.fault.is_some() || self.is_trailer || self.is_in_bundle {
            return None;
        }
        Some(self.bytes[bundle::first_event(&self.bytes)?..].to_vec())
    }

    pub fn first_line(&self) -> Line {
        let Self {
            start,
            indent,
            had_prefix,
            is_in_bundle,
            ..
        } = *self;
        Line {
            start,
            indent,
            had_prefix,
            is_in_bundle,
            is_text: false,
        }
    }

    /// Whether the object could be an event, a loss or a near miss.
    pub fn needs_parsing(&self, cx: &Context) -> bool {
        cx.rules.may_hold_event(&self.bytes) || self.looks_kept(cx) || self.had_mark
    }

    /// Shows a skipped object to the sampler, if it is intact.
    pub fn sample(&self, cx: &mut Context) {
        if self.fault.is_none() {
            sample(&self.bytes, cx);
        }
    }

    pub fn continues_with(&mut self, line: &[u8], indent: usize) -> bool {
        let Some(&first) = line.first() else {
            return true;
        };
        let fits = self.brackets.allows(first);
        let nested = indent > self.indent;
        if first == b'{' && (!nested || (self.lines == 1 && !fits)) {
            return fits && line == b"{" && self.pretty;
        }
        // Keep consuming the lines of a malformed object. Read separately, they could leak its
        // secrets or pose as events.
        if !fits && self.pretty && (nested || first == b'}') {
            self.fault.get_or_insert(MALFORMED);
            return true;
        }
        fits
    }

    pub fn extend(&mut self, text: &[u8], cx: &Context) {
        self.bytes.extend_from_slice(text);
        self.length += text.len() as u64;
        if self.length > cx.rules.max_event_size as u64 {
            self.fault = Some(TOO_LARGE);
            self.looks_kept = self.looks_kept(cx);
            self.had_mark = self.has_mark(cx);
            self.bytes = self
                .bytes
                .split_off(self.bytes.len().saturating_sub(OVERLAP));
        }
    }

    pub fn looks_kept(&self, cx: &Context) -> bool {
        let is_envelope = cx.inner.is_some();
        self.looks_kept
            || cx.rules.looks_kept(&self.bytes)
            || (is_envelope && cx.rules.looks_kept_when_unescaped(&self.bytes))
    }

    pub fn has_mark(&self, cx: &Context) -> bool {
        self.had_mark || (cx.rules.reports_near_misses && marks::is_in_text(&self.bytes))
    }

    /// Parses the object and checks it against `keep`. Returns whether it became an event or a
    /// loss.
    pub fn finish(self, cx: &mut Context) -> bool {
        if self.is_trailer && self.fault.is_none() && !self.has_mark(cx) {
            return false;
        }
        let parsed = match self.fault {
            Some(fault) => Err(fault),
            None => Doc::parse(&self.bytes).map_err(reason),
        };
        match parsed {
            Ok(doc) => {
                let depth = cx.envelope.depth;
                cx.envelope.depth += u8::from(self.is_in_bundle);
                let is_taken = cx.offer(doc);
                cx.envelope.depth = depth;
                is_taken
            }
            Err(reason) => {
                cx.out.unparsed += 1;
                let lost = self.looks_kept(cx);
                if lost {
                    cx.report_loss(reason, self.start, self.length);
                } else if self.has_mark(cx) {
                    cx.miss(NearMiss::unreadable_text(), self.length as usize);
                }
                lost
            }
        }
    }
}
