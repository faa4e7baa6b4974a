//! Takes the envelope and the wrapper off a stream's lines.

use std::borrow::Cow;

use super::assembler::is_surely_text;
use super::lanes::Lanes;
use super::output::{Context, MALFORMED, TOO_LARGE};
use super::wrapper::{Piece, Wrapper, without_bom};
use crate::event::path::Path;
use crate::event::{Doc, Kind};

/// After this many lines that tell nothing, a stream has no wrapper.
const MOST_PREAMBLE: u32 = 64;

#[derive(Clone, Default)]
pub(super) struct Stream {
    pub wrapper: Option<Wrapper>,
    pub lanes: Lanes,
    undecided_lines: u32,
    /// Where the rest of a line goes, once its start has been dealt with.
    long_line: Option<LongLine>,
    warned: bool,
}

#[derive(Clone)]
enum LongLine {
    Lane { name: Vec<u8>, partial: bool },
    Unreadable { bytes: u64, looks_kept: bool },
}

impl Stream {
    pub fn new(wrapper: Option<Wrapper>) -> Self {
        Self { wrapper, ..Self::default() }
    }

    pub fn in_line(&self) -> bool {
        self.long_line.is_some()
    }

    /// Whether a line that is one JSON object, and no candidate, needs nothing more than counting.
    #[inline]
    pub fn can_skip(&self, cx: &Context) -> bool {
        self.wrapper == Some(Wrapper::Plain) && self.lanes.is_empty() && !self.in_line() && !cx.passing()
    }

    /// Whether an unfinished line can pass through now, as a prompt or a progress bar should.
    pub fn can_pass_early(&self, start: &[u8]) -> bool {
        let wrapper = self.wrapper.or_else(|| Wrapper::detect(start, false));
        wrapper == Some(Wrapper::Plain) && self.lanes.is_empty() && is_surely_text(start)
    }

    /// Takes a line with its ending, or, if `more`, a part of one.
    #[inline]
    pub fn line(&mut self, raw: &[u8], candidate: bool, more: bool, cx: &mut Context) {
        let text = if more { raw } else { raw.strip_suffix(b"\n").unwrap_or(raw) };
        match (self.long_line.take(), &cx.rules.unwrap) {
            (Some(long_line), _) => self.continue_line(long_line, text, raw, more, cx),
            (None, Some(field)) => self.enveloped(field, without_bom(text), raw, candidate, more, cx),
            (None, None) => self.wrapped(without_bom(text), raw, candidate, more, cx),
        }
    }

    fn enveloped(&mut self, field: &Path, text: &[u8], raw: &[u8], candidate: bool, more: bool, cx: &mut Context) {
        if !candidate && self.wrapper == Some(Wrapper::Plain) {
            return cx.pass(raw);
        }
        let Some(envelope) = (!more).then(|| Doc::parse(text).ok()).flatten() else {
            return self.continue_line(LongLine::Unreadable { bytes: 0, looks_kept: false }, text, raw, more, cx);
        };
        let inner = field.get(envelope.root()).filter(|inner| matches!(inner.kind(), Kind::String | Kind::Object));
        let before = cx.out.items.len();
        for line in inner.unwrap_or(envelope.root()).to_text().lines() {
            self.wrapped(without_bom(line.as_bytes()), b"", true, false, cx);
        }
        if self.wrapper == Some(Wrapper::Plain) {
            self.lanes.finish(cx);
        }
        if cx.out.items.len() == before && self.lanes.is_empty() {
            cx.pass(raw);
        }
    }

    #[inline]
    fn wrapped(&mut self, text: &[u8], raw: &[u8], candidate: bool, more: bool, cx: &mut Context) {
        let wrapper = self.wrapper.unwrap_or_else(|| self.decide(text));
        // A CR before the newline would otherwise land in the middle of a joined line.
        let text = if wrapper == Wrapper::Cri && !more { text.strip_suffix(b"\r").unwrap_or(text) } else { text };
        let Some(piece) = wrapper.open(text) else {
            return self.continue_line(LongLine::Unreadable { bytes: 0, looks_kept: false }, text, raw, more, cx);
        };
        let before = cx.out.items.len();
        self.lanes.feed(&piece, raw, candidate, more, cx);
        if more {
            self.long_line = Some(LongLine::Lane { name: piece.lane.to_vec(), partial: piece.partial });
        } else if candidate && wrapper == Wrapper::Plain && cx.out.items.len() == before && !self.warned {
            self.warn_if_wrapped(text, cx);
        }
    }

    fn decide(&mut self, text: &[u8]) -> Wrapper {
        let patience_over = (self.undecided_lines >= MOST_PREAMBLE).then_some(Wrapper::Plain);
        self.wrapper = Wrapper::detect(text, self.undecided_lines == 0).or(patience_over);
        self.undecided_lines += u32::from(!text.trim_ascii().is_empty());
        self.wrapper.unwrap_or(Wrapper::Plain)
    }

    fn warn_if_wrapped(&mut self, text: &[u8], cx: &Context) {
        let wrapper = Wrapper::detect(text, false).filter(|wrapper| *wrapper != Wrapper::Plain);
        let piece = wrapper.and_then(|wrapper| wrapper.open(text));
        if piece.is_some_and(|piece| piece.text.starts_with(b"{") && cx.rules.looks_kept(&piece.text)) {
            self.warned = true;
            tracing::warn!(
                "the line at byte {} has a container log's prefix, but its stream is read as having none, so it is \
                 not an event; set `framing:` on the source if that is wrong",
                cx.place.line
            );
        }
    }

    fn continue_line(&mut self, mut line: LongLine, text: &[u8], raw: &[u8], more: bool, cx: &mut Context) {
        match &mut line {
            LongLine::Lane { name, partial } => {
                self.lanes.feed(
                    &Piece { lane: name, text: Cow::Borrowed(text), partial: *partial },
                    raw,
                    true,
                    more,
                    cx,
                );
            }
            LongLine::Unreadable { bytes, looks_kept } => {
                // Inside a wrapper, the event's quotes are escaped.
                let unescaped: Vec<u8> = text.iter().copied().filter(|byte| *byte != b'\\').collect();
                let whole = *bytes == 0 && !more;
                *looks_kept |= (!whole || text.contains(&b'"')) && cx.rules.looks_kept(&unescaped);
                *bytes += text.len() as u64;
                cx.out.unparsed += 1;
                if *looks_kept && !more {
                    cx.lose(if whole { MALFORMED } else { TOO_LARGE }, cx.place.line, *bytes);
                } else if whole {
                    cx.pass(raw);
                }
            }
        }
        self.long_line = more.then_some(line);
    }
}
