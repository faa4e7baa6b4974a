//! Takes the envelope and the wrapper off a stream's lines.

use std::borrow::Cow;

use super::context::Context;
use super::lanes::Lanes;
use super::line::{is_surely_text, opens_json};
use super::output::{Envelope, MALFORMED, TOO_LARGE};
use super::wrapper::{Piece, Wrapper, without_bom};
use super::{near_miss, text};

/// If this many lines do not reveal a wrapper, the stream is taken to have none.
const MAX_PREAMBLE: u32 = 64;

#[derive(Clone, Default)]
pub(super) struct Stream {
    /// With `unwrap`, this and `lanes` are about the lines inside the envelopes.
    pub wrapper: Option<Wrapper>,
    pub lanes: Lanes,
    /// With `unwrap`, the envelope that has begun, if it spans lines.
    envelopes: Lanes,
    /// With `unwrap`, what the envelopes themselves are wrapped in.
    outer_wrapper: Option<Wrapper>,
    /// Set while an envelope's line arrives in parts: its lane, and whether its wrapper marked it
    /// as partial.
    long_envelope_line: Option<(Vec<u8>, bool)>,
    undecided_lines: u32,
    /// Where the rest of a line goes, once its start has been dealt with.
    long_line: Option<LongLine>,
}

#[derive(Clone)]
enum LongLine {
    Lane {
        name: Vec<u8>,
        partial: bool,
    },
    Unreadable {
        bytes: u64,
        looks_kept: bool,
        text: text::LongLine,
    },
}

impl Stream {
    pub fn new(wrapper: Option<Wrapper>) -> Self {
        Self {
            wrapper,
            ..Self::default()
        }
    }

    pub fn held_bytes(&self) -> usize {
        self.lanes.held_bytes() + self.envelopes.held_bytes()
    }

    pub fn in_line(&self) -> bool {
        self.long_line.is_some() || self.long_envelope_line.is_some()
    }

    /// Where the first line or object that is still open begins.
    pub fn resume_offset(&self) -> Option<u64> {
        self.lanes
            .resume_offset()
            .into_iter()
            .chain(self.envelopes.resume_offset())
            .min()
    }

    /// Whether one-line JSON objects that the byte search did not hit can be counted and skipped.
    #[inline]
    pub fn can_skip(&self, cx: &Context) -> bool {
        self.wrapper == Some(Wrapper::Plain)
            && self.lanes.is_empty()
            && self.envelopes.is_empty()
            && !self.in_line()
            && !cx.passthrough_enabled()
    }

    /// Whether an unfinished line can pass through now, as a prompt or a progress bar should.
    pub fn can_pass_early(&self, start: &[u8]) -> bool {
        let wrapper = self.wrapper.or_else(|| Wrapper::detect(start, false));
        wrapper == Some(Wrapper::Plain) && self.lanes.is_empty() && is_surely_text(start)
    }

    /// Takes a line with its newline, or part of a line if `line_continues`. `candidate` says that
    /// the line may hold an event.
    #[inline]
    pub fn line(&mut self, raw: &[u8], candidate: bool, line_continues: bool, cx: &mut Context) {
        let text = if line_continues {
            raw
        } else {
            raw.strip_suffix(b"\n").unwrap_or(raw)
        };
        cx.envelope = Envelope::default();
        if let Some(long_line) = self.long_line.take() {
            self.continue_line(long_line, text, raw, line_continues, cx);
        } else if cx.rules.unwrap.is_some() {
            self.envelope_line(without_bom(text), raw, candidate, line_continues, cx);
        } else {
            self.wrapped(without_bom(text), raw, candidate, line_continues, cx);
        }
    }

    fn envelope_line(
        &mut self,
        text: &[u8],
        raw: &[u8],
        candidate: bool,
        line_continues: bool,
        cx: &mut Context,
    ) {
        // Docker's wrapper is an envelope like any other, and may be the one that `unwrap` names.
        if self.outer_wrapper.is_none() {
            self.outer_wrapper = match Wrapper::detect(text, false) {
                Some(Wrapper::Docker) => Some(Wrapper::Plain),
                detected => detected,
            };
        }
        let outer = self.outer_wrapper.unwrap_or(Wrapper::Plain);
        if outer != Wrapper::Plain {
            self.wrapper = Some(Wrapper::Plain);
        }
        let earlier = self.long_envelope_line.take();
        let piece = match &earlier {
            Some((lane, partial)) => Piece {
                lane,
                partial: *partial,
                ..Piece::plain(text)
            },
            None => outer.open(text).unwrap_or(Piece::plain(text)),
        };
        if !piece.timestamp.is_empty() {
            cx.envelope.time = piece.time();
        }
        // A piece of a split line may belong to an event even if the byte search found nothing in
        // it.
        let candidate = candidate || self.wrapper != Some(Wrapper::Plain);
        self.with_envelopes(cx, |envelopes, cx| {
            envelopes.feed(&piece, raw, candidate, line_continues, cx)
        });
        self.long_envelope_line = line_continues.then(|| (piece.lane.to_vec(), piece.partial));
    }

    /// Flushes unfinished envelopes and lines at the end of the input.
    pub fn finish(&mut self, cx: &mut Context) {
        self.with_envelopes(cx, Lanes::finish);
        self.lanes.finish(cx);
    }

    /// Runs `act` on the lanes that assemble envelopes. The contents of each envelope that it
    /// completes are passed to [`Self::enveloped_text`].
    fn with_envelopes(&mut self, cx: &mut Context, act: impl FnOnce(&mut Lanes, &mut Context)) {
        let mut envelopes = std::mem::take(&mut self.envelopes);
        let around = Envelope {
            time: cx.envelope.time,
            ..Envelope::default()
        };
        act(
            &mut envelopes,
            &mut Context {
                inner: Some(self),
                ..cx.within(around)
            },
        );
        self.envelopes = envelopes;
    }

    /// Takes the lines that one envelope holds.
    pub fn enveloped_text(&mut self, text: &str, envelope: &Envelope, cx: &mut Context) {
        for line in text.lines() {
            self.wrapped(
                without_bom(line.as_bytes()),
                b"",
                true,
                false,
                &mut cx.within(envelope.clone()),
            );
        }
        if self.wrapper == Some(Wrapper::Plain) {
            self.lanes.finish(&mut cx.within(envelope.clone()));
        }
    }

    #[inline]
    fn wrapped(
        &mut self,
        text: &[u8],
        raw: &[u8],
        candidate: bool,
        line_continues: bool,
        cx: &mut Context,
    ) {
        let wrapper = self.wrapper.unwrap_or_else(|| self.detect_wrapper(text));
        // A CR before the newline would otherwise land in the middle of a joined line.
        let text = if wrapper == Wrapper::Cri && !line_continues {
            text.strip_suffix(b"\r").unwrap_or(text)
        } else {
            text
        };
        let piece = match wrapper {
            Wrapper::Plain => Some(Piece::plain(text)),
            // These two wrappers are detected by heuristics, so a configured `prefix` that matches
            // the line takes precedence.
            Wrapper::Kubectl { .. } | Wrapper::Compose { .. } if has_own_prefix(text, cx) => {
                Some(Piece::plain(text))
            }
            _ => wrapper.open(text),
        };
        let Some(piece) = piece else {
            let unreadable = LongLine::Unreadable {
                bytes: 0,
                looks_kept: false,
                text: Default::default(),
            };
            return self.continue_line(unreadable, text, raw, line_continues, cx);
        };
        if !piece.timestamp.is_empty() && (candidate || !self.lanes.is_empty()) {
            cx.envelope.time = piece.time().or(cx.envelope.time);
        }
        if cx.rules.adds_origin && matches!(wrapper, Wrapper::Kubectl { .. }) {
            cx.envelope.pod = piece.pod().map(Box::new).or(cx.envelope.pod.take());
        }
        self.lanes.feed(&piece, raw, candidate, line_continues, cx);
        if line_continues {
            self.long_line = Some(LongLine::Lane {
                name: piece.lane.to_vec(),
                partial: piece.partial,
            });
        }
    }

    fn detect_wrapper(&mut self, text: &[u8]) -> Wrapper {
        let by_default = (self.undecided_lines >= MAX_PREAMBLE).then_some(Wrapper::Plain);
        self.wrapper = Wrapper::detect(text, self.undecided_lines == 0).or(by_default);
        self.undecided_lines += u32::from(!text.trim_ascii().is_empty());
        self.wrapper.unwrap_or(Wrapper::Plain)
    }

    fn continue_line(
        &mut self,
        mut line: LongLine,
        text: &[u8],
        raw: &[u8],
        line_continues: bool,
        cx: &mut Context,
    ) {
        match &mut line {
            LongLine::Lane { name, partial } => {
                let piece = Piece {
                    lane: name,
                    text: Cow::Borrowed(text),
                    partial: *partial,
                    timestamp: Cow::default(),
                };
                self.lanes.feed(&piece, raw, true, line_continues, cx);
            }
            LongLine::Unreadable {
                bytes,
                looks_kept,
                text: long_text,
            } => {
                let whole = *bytes == 0 && !line_continues;
                *looks_kept |=
                    (!whole || text.contains(&b'"')) && cx.rules.looks_kept_when_unescaped(text);
                *bytes += text.len() as u64;
                cx.out.unparsed += 1;
                if *looks_kept && !line_continues {
                    cx.report_loss(
                        if whole { MALFORMED } else { TOO_LARGE },
                        cx.position.line,
                        *bytes,
                    );
                } else if whole {
                    near_miss::report_text(text, cx);
                    cx.pass(raw);
                } else {
                    long_text.extend(text, cx);
                    if !line_continues {
                        std::mem::take(long_text).finish(cx.position.line, cx);
                    }
                }
            }
        }
        self.long_line = line_continues.then_some(line);
    }
}

fn has_own_prefix(line: &[u8], cx: &Context) -> bool {
    let Some(prefix) = &cx.rules.prefix else {
        return false;
    };
    let Some(rest) = prefix.strip(line) else {
        return false;
    };
    opens_json(rest.trim_ascii_start()) || super::logfmt::starts_with_pair(rest)
}
