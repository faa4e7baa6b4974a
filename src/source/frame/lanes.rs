//! Keeps interleaved streams apart, and joins the pieces into which a runtime split a long line.

use super::assembler::Assembler;
use super::context::Context;
use super::line::{is_surely_text, try_fast_path};
use super::wrapper::Piece;

/// The most lanes that can be open at once. Opening another ends the oldest.
const MAX_LANES: usize = 32;

/// The lanes that have an unfinished line or object. A lane is one of the interleaved streams of a
/// container log, such as stdout. Usually none is open.
#[derive(Clone, Default)]
pub struct Lanes(Vec<Lane>);

#[derive(Clone, Default)]
struct Lane {
    name: Vec<u8>,
    /// Where the line being joined began.
    start: Option<u64>,
    joined: Vec<u8>,
    raw: Vec<u8>,
    /// Set when the line is too long to buffer, so each piece goes straight to the assembler.
    streaming: bool,
    /// Set when the lane was carried over from the file before a rotation.
    carried: bool,
    assembler: Assembler,
}

impl Lanes {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn any_carried(&self) -> bool {
        self.0.iter().any(|lane| lane.carried)
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn held_bytes(&self) -> usize {
        let held = |lane: &Lane| lane.joined.len() + lane.assembler.held_bytes();
        self.0.iter().map(held).sum()
    }

    /// Stops joining the lines that are plain text.
    pub(super) fn release_text(&mut self, cx: &mut Context) {
        for lane in &mut self.0 {
            if lane.assembler.resume_offset().is_none() && is_surely_text(&lane.joined) {
                lane.streaming = true;
                lane.feed(b"", b"", false, cx);
            }
        }
    }

    pub(super) fn resume_offset(&self) -> Option<u64> {
        self.0.iter().filter_map(Lane::resume_offset).min()
    }

    /// Feeds a piece to its lane. `candidate` says that the line may hold an event.
    /// `line_continues` says that the physical line has not ended yet.
    #[inline]
    pub(super) fn feed(
        &mut self,
        piece: &Piece,
        raw: &[u8],
        candidate: bool,
        line_continues: bool,
        cx: &mut Context,
    ) {
        let open = self.0.iter().position(|lane| lane.name == piece.lane);
        let ends_line = !piece.partial && !line_continues;
        if open.is_none() && ends_line {
            let is_handled = try_fast_path(&piece.text, raw, candidate, cx);
            if is_handled {
                return;
            }
        }
        let index = open.unwrap_or_else(|| self.add(piece.lane, cx));
        let lane = &mut self.0[index];
        lane.streaming |= line_continues;
        lane.feed(&piece.text, raw, ends_line, cx);
        if lane.resume_offset().is_none() {
            self.0.remove(index);
        }
    }

    fn add(&mut self, name: &[u8], cx: &mut Context) -> usize {
        if self.0.len() == MAX_LANES {
            self.0.remove(0).finish(cx);
        }
        self.0.push(Lane {
            name: name.to_vec(),
            ..Lane::default()
        });
        self.0.len() - 1
    }

    pub(super) fn finish(&mut self, cx: &mut Context) {
        for lane in self.0.drain(..) {
            lane.finish(cx);
        }
    }

    pub(super) fn carry_over(&mut self) -> Self {
        for lane in &mut self.0 {
            lane.start = lane.start.map(|_| 0);
            lane.assembler.rebase();
            lane.carried = true;
        }
        std::mem::take(self)
    }
}

impl Lane {
    fn resume_offset(&self) -> Option<u64> {
        self.start
            .into_iter()
            .chain(self.assembler.resume_offset())
            .min()
    }

    fn feed(&mut self, text: &[u8], raw: &[u8], ends_line: bool, cx: &mut Context) {
        let start = *self.start.get_or_insert(cx.position.line);
        self.joined.extend_from_slice(text);
        if cx.passthrough_enabled() {
            self.raw.extend_from_slice(raw);
        }
        self.streaming |= self.joined.len().max(self.raw.len()) > cx.rules.max_event_size;
        if ends_line || self.streaming {
            let joined = std::mem::take(&mut self.joined);
            let raw = std::mem::take(&mut self.raw);
            self.assembler.feed(&joined, &raw, start, ends_line, cx);
        }
        if ends_line {
            self.start = None;
            self.streaming = false;
        }
    }

    fn finish(mut self, cx: &mut Context) {
        if self.start.is_some() {
            self.feed(b"", b"", true, cx);
        }
        self.assembler.finish(cx);
    }
}
