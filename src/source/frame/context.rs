//! The state that the framing steps share while they process one line, and the check of each object
//! against `keep`.

use super::near_miss::{self, NearMiss, Reason};
use super::output::{Envelope, Item, LinePosition, Output};
use super::rules::Rules;
use super::stream::Stream;
use super::{envelope, otlp};
use crate::event::facts::{Facts, OwnTime};
use crate::event::time::{self, Stated};
use crate::event::{Doc, Kind, Value, producer};

/// Envelopes and bundles are opened this many deep, as for a bundle in an OTLP record in a
/// shipper's envelope.
const MAX_DEPTH: u8 = 3;

pub(super) struct Context<'a> {
    pub rules: &'a Rules,
    pub position: &'a mut LinePosition,
    pub out: &'a mut Output,
    /// The time, pod and nesting depth from the wrappers and envelopes around the current line.
    pub envelope: Envelope,
    /// With `unwrap`, while envelopes are being read: the stream of the lines inside them.
    pub inner: Option<&'a mut Stream>,
}

impl<'a> Context<'a> {
    pub fn new(rules: &'a Rules, position: &'a mut LinePosition, out: &'a mut Output) -> Self {
        Self {
            rules,
            position,
            out,
            envelope: Envelope::default(),
            inner: None,
        }
    }

    /// Returns a context for reading the contents of `envelope`.
    pub fn within(&mut self, envelope: Envelope) -> Context<'_> {
        Context {
            rules: self.rules,
            position: self.position,
            out: self.out,
            envelope,
            inner: None,
        }
    }

    pub fn passthrough_enabled(&self) -> bool {
        self.out.passthrough.is_some()
    }

    pub fn pass(&mut self, raw: &[u8]) {
        if let Some(passed) = &mut self.out.passthrough {
            passed.extend_from_slice(raw);
        }
    }

    /// Keeps the events that `doc` is or holds. Returns whether it became an event or a loss.
    pub fn offer(&mut self, doc: Doc) -> bool {
        if doc.root().kind() != Kind::Object {
            return false;
        }
        if let Some(inner) = self.inner.take() {
            let is_taken = envelope::unwrap(doc, inner, self);
            self.inner = Some(inner);
            return is_taken;
        }
        self.out.offered += 1;
        let is_taken = self.open_bundle(doc.root());
        // If no event inside a bundle matched, a selective `keep` may still match the bundle as a
        // whole.
        if (is_taken.is_none() || (is_taken == Some(false) && self.rules.is_selective()))
            && self.rules.keep.matches(doc.root())
        {
            self.keep(doc);
            return true;
        }
        if is_taken.is_none() {
            near_miss::report_object(&doc, &[], self);
        }
        is_taken.unwrap_or(false)
    }

    /// `None` if `root` is no bundle. Otherwise, whether anything in it became an event or a loss.
    #[inline]
    fn open_bundle(&mut self, root: Value) -> Option<bool> {
        if self.envelope.depth >= MAX_DEPTH {
            return None;
        }
        let before = self.out.items.len();
        if let Some(requests) = otlp::json::resource_logs(root) {
            otlp::offer_json(requests, None, self);
            return Some(self.out.items.len() > before);
        }
        let events = producer::bundled_events(root)?;
        let mut inside = self.within(Envelope {
            depth: self.envelope.depth + 1,
            ..self.envelope.clone()
        });
        for event in events.children() {
            if event.kind() == Kind::Object {
                inside.offer(Doc::trusted(event.raw().to_owned()));
            } else {
                inside.miss(NearMiss::not_a_record(), event.raw().len());
            }
        }
        Some(self.out.items.len() > before)
    }

    pub fn keep(&mut self, mut doc: Doc) {
        doc.source_time = self.source_time(doc.root());
        self.push(Item::Event(doc, self.envelope.clone()));
    }

    /// Returns the event's time if it depends on the source: a local time read in the configured
    /// zone, or the time of the envelope or message if the event has no readable one.
    #[inline]
    fn source_time(&mut self, root: Value) -> Option<jiff::Timestamp> {
        let outer_time = self.envelope.time.or(self.out.message_time);
        let has_usual_time = || {
            ["time", "timestamp"]
                .iter()
                .any(|key| root.get(key).is_some_and(time::is_readable))
        };
        let can_skip_lookup = if self.rules.reads_trail {
            outer_time.is_none()
        } else {
            has_usual_time()
        };
        if self.rules.timezone.is_none() && can_skip_lookup {
            return None;
        }
        match Facts::of(root).own_time() {
            OwnTime::Stated(Stated::Exact(_)) => None,
            OwnTime::Stated(local) => local.in_zone(self.rules.timezone.as_ref()?),
            OwnTime::Unreadable => {
                self.out.unreadable_times += 1;
                outer_time
            }
            OwnTime::Missing => outer_time,
        }
    }

    pub fn report_loss(&mut self, reason: &'static str, offset: u64, bytes: u64) {
        self.push(Item::Loss {
            reason,
            offset,
            bytes,
        });
    }

    pub fn miss(&mut self, mut miss: NearMiss, bytes: usize) {
        // This source expects only events, so skipped text counts as a loss.
        if miss.reason == Reason::Text && self.rules.expects_only_json && self.envelope.depth == 0 {
            miss.reason = Reason::Undecodable;
        }
        self.out
            .note_near_miss(miss, self.position.line, bytes as u64);
    }

    fn push(&mut self, item: Item) {
        self.out.items.push((self.position.number(&item), item));
    }
}
