//! A JSON object that has begun, and what becomes of it when it ends: an event, a gap, a near miss
//! or nothing.

use super::brackets::Brackets;
use super::context::Context;
use super::line::{Line, sample};
use super::near_miss::NearMiss;
use super::output::{MALFORMED, TOO_LARGE, reason};
use super::{bundle, marks};
use crate::event::Doc;

/// What is kept of an oversized object between searches, so that a key on the boundary is still
/// found.
const OVERLAP: usize = 256;

/// An object that has begun.
#[derive(Clone, Default)]
pub(super) struct Record {
    pub bytes: Vec<u8>,
    pub start: u64,
    pub length: u64,
    pub indent: usize,
    pub lines: u64,
    /// Its opening brace ended a line.
    pub pretty: bool,
    pub brackets: Brackets,
    pub fault: Option<&'static str>,
    looks_kept: bool,
    /// Some of what is gone of an oversized one had the mark in its text.
    had_mark: bool,
    pub had_prefix: bool,
    is_in_bundle: bool,
    /// It is what follows a bundle's array, and no event.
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

    /// Follows the rest of the object around a bundle's array, up to its closing brace.
    pub fn trailer(line: Line) -> Self {
        let mut brackets = Brackets::default();
        brackets.until_closed(b"{0");
        Self {
            is_trailer: true,
            brackets,
            ..Self::new(line)
        }
    }

    /// If `more` takes this object past the size of an event and it is a bundle: all from its first
    /// event on.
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

    /// If this object is an unfinished bundle: all from its first event on.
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

    pub fn needs_parsing(&self, cx: &mut Context) -> bool {
        let needs_parsing =
            cx.rules.may_hold_event(&self.bytes) || self.looks_kept(cx) || self.had_mark;
        if !needs_parsing && self.fault.is_none() {
            sample(&self.bytes, cx);
        }
        needs_parsing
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
        // The rest of a broken object goes with it: those lines may hold its secrets, or pose as
        // events.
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
        self.had_mark || (cx.rules.watches_marks && marks::is_in_text(&self.bytes))
    }

    /// Returns whether it became an event or a loss.
    pub fn finish(self, cx: &mut Context) -> bool {
        if self.is_trailer && self.fault.is_none() && !self.has_mark(cx) {
            return false;
        }
        match self
            .fault
            .map_or_else(|| Doc::parse(&self.bytes).map_err(reason), Err)
        {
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
