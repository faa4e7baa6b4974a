//! An event as a sink gets it.

use std::ops::Range;

use bytes::Bytes;
use jiff::Timestamp;

use super::record::StoredEvent;
use crate::event::facts::Facts;
use crate::event::text::repair_utf8;
use crate::event::{Doc, Gap, Id};

/// An event on its way to a sink.
#[derive(Clone)]
pub struct Entry {
    pub id: Id,
    pub received: Timestamp,
    /// See [`Doc::source_time`].
    pub source_time: Option<Timestamp>,
    /// One line: the event's JSON, or what a sink's `format` has made of it.
    pub text: Bytes,
    /// The event's JSON, once `text` is something else.
    json: Option<Bytes>,
    /// It was made up by the reader, and is not in the journal itself.
    pub synthetic: bool,
    /// Where the cursor stands once it is acked. `None` for the notice of a dropped backlog.
    pub(super) end: Option<u64>,
}

impl AsRef<Self> for Entry {
    fn as_ref(&self) -> &Self {
        self
    }
}

impl Entry {
    /// Its place in the journal. A later event has a higher address.
    pub fn address(&self) -> u64 {
        self.end.unwrap_or(0)
    }

    /// Frees the text of an entry that is needed only to move the cursor.
    pub fn drop_text(&mut self) {
        self.text = Bytes::new();
        self.json = None;
    }

    pub fn json(&self) -> &Bytes {
        self.json.as_ref().unwrap_or(&self.text)
    }

    /// The same event, as another line.
    pub fn with_text(&self, text: impl Into<Bytes>) -> Self {
        Self {
            text: text.into(),
            json: Some(self.json().clone()),
            ..*self
        }
    }

    pub fn as_json(&self) -> Self {
        Self {
            text: self.json().clone(),
            json: None,
            ..*self
        }
    }

    pub fn doc(&self) -> Doc {
        let mut doc = Doc::written(|out| out.push_str(&repair_utf8(self.json())));
        doc.source_time = self.source_time;
        doc
    }

    /// When it happened, or else when it was received.
    pub fn time(&self) -> Timestamp {
        self.time_by(&Facts::of(self.doc().root()))
    }

    /// The same, for a caller that has this event's facts already.
    pub fn time_by(&self, facts: &Facts) -> Timestamp {
        facts.time().unwrap_or(self.received)
    }

    pub(super) fn stored(event: &StoredEvent, text: Bytes, end: u64) -> Self {
        let StoredEvent {
            id,
            received,
            source_time,
            ..
        } = *event;
        Self {
            id,
            received,
            source_time,
            text,
            json: None,
            synthetic: false,
            end: Some(end),
        }
    }

    /// An entry that is in no journal.
    #[cfg(any(test, fuzzing))]
    pub fn made_up(json: String) -> Self {
        let event = StoredEvent::new(Id(1), Timestamp::UNIX_EPOCH, None, b"");
        Self::stored(&event, json.into(), 1)
    }

    pub(super) fn gap(gap: &Gap, id: Id, end: Option<u64>) -> Self {
        let text = Bytes::from(gap.to_doc().text().to_owned());
        Self {
            id,
            received: gap.to,
            source_time: None,
            text,
            json: None,
            synthetic: true,
            end,
        }
    }
}

/// Copies events side by side into shared blocks, so that a window pins no memory beyond its own.
#[derive(Default)]
pub(super) struct Gathered {
    block: Vec<u8>,
    /// Each waits for its text, which is this part of the block.
    events: Vec<(Entry, Range<usize>)>,
}

impl Gathered {
    const BLOCK: usize = 32 << 10;

    pub fn push(&mut self, event: &StoredEvent, end: u64, take: &mut dyn FnMut(Entry)) {
        if self.block.len() + event.text.len() > self.block.capacity() {
            self.release(take);
            self.block.reserve(event.text.len().max(Self::BLOCK));
        }
        let start = self.block.len();
        self.block.extend_from_slice(event.text);
        self.events.push((
            Entry::stored(event, Bytes::new(), end),
            start..self.block.len(),
        ));
    }

    pub fn release(&mut self, take: &mut dyn FnMut(Entry)) {
        let block = Bytes::from(std::mem::take(&mut self.block).into_boxed_slice());
        for (entry, span) in self.events.drain(..) {
            take(Entry {
                text: block.slice(span),
                ..entry
            });
        }
    }
}
