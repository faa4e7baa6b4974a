//! The entries that a driver has read from the journal, and how they are grouped into batches.

use std::collections::VecDeque;

use crate::journal::Entry;
use crate::sink::api::Limits;

#[derive(Clone, Copy, PartialEq)]
pub struct BatchId(u64);

#[derive(Clone, Copy, PartialEq)]
pub enum State {
    Waiting,
    InFlight,
    Acked,
}

/// How often one event has failed in a way that may be its own fault.
#[derive(Clone, Copy, Default)]
pub struct FailureCounts {
    pub total: u32,
    /// Of those, how often it was the only event in the request.
    pub alone: u32,
    /// Of those, how many came after a later event had passed.
    pub since_proof: u32,
}

pub struct Item {
    pub entry: Entry,
    pub state: State,
    /// It stays in its batch after a failure, so that a receiver can recognize the retry.
    batch: Option<BatchId>,
    pub failures: FailureCounts,
}

impl From<Entry> for Item {
    fn from(entry: Entry) -> Self {
        Self {
            entry,
            state: State::Waiting,
            batch: None,
            failures: FailureCounts::default(),
        }
    }
}

impl AsRef<Entry> for Item {
    fn as_ref(&self) -> &Entry {
        &self.entry
    }
}

impl Item {
    pub fn is_acked(&self) -> bool {
        self.state == State::Acked
    }

    pub fn ack(&mut self) {
        self.state = State::Acked;
        self.batch = None;
        self.entry.drop_text();
    }
}

#[derive(Default)]
pub struct Window {
    /// From the cursor on. Events that were acked out of turn stay until those before them are.
    pub items: VecDeque<Item>,
    batches_made: u64,
}

impl Window {
    pub fn unacked(&self) -> impl Iterator<Item = &Item> {
        self.items.iter().filter(|item| !item.is_acked())
    }

    /// The index of the oldest event that is not acked.
    pub fn head(&self) -> Option<usize> {
        self.items.iter().position(|item| !item.is_acked())
    }

    /// Marks the next batch as in flight. It is either a batch that was made before, or a new one
    /// of at most `new_events` events.
    pub fn take_batch(&mut self, limits: Limits, new_events: usize) -> Option<BatchId> {
        let id = self.new_id();
        let is_waiting = |item: &&mut Item| item.state == State::Waiting;
        let mut waiting = self.items.iter_mut().filter(is_waiting).peekable();
        let old_batch = waiting.peek()?.batch;
        let max_events = match old_batch {
            Some(_) => limits.events,
            None => limits.events.min(new_events),
        };
        let mut bytes = 0;
        for (count, item) in waiting.take(max_events).enumerate() {
            bytes += item.entry.text.len() + 1;
            if item.batch != old_batch || (count > 0 && bytes > limits.bytes) {
                break;
            }
            item.batch = Some(id);
            item.state = State::InFlight;
        }
        Some(id)
    }

    /// Whether waiting for more events could make the next batch larger.
    pub fn could_grow(&self, limits: Limits) -> bool {
        let mut bytes = 0;
        for (index, item) in self.unacked().enumerate() {
            bytes += item.entry.text.len();
            if item.batch.is_some() || index + 1 >= limits.events || bytes >= limits.bytes {
                return false;
            }
        }
        true
    }

    /// The indices of a batch's events. They hold until the cursor next moves.
    pub fn members(&self, batch: BatchId) -> Vec<usize> {
        let indices = 0..self.items.len();
        indices
            .filter(|index| self.items[*index].batch == Some(batch))
            .collect()
    }

    /// Makes these events one batch, which waits to be sent.
    pub fn group(&mut self, indices: &[usize]) -> BatchId {
        let id = self.new_id();
        self.put_back(indices, Some(id));
        id
    }

    /// Lets these events wait for whichever batch takes them.
    pub fn ungroup(&mut self, indices: &[usize]) {
        self.put_back(indices, None);
    }

    /// Lets whatever is in flight wait again, in the same batches.
    pub fn abandon_requests(&mut self) {
        for item in &mut self.items {
            if item.state == State::InFlight {
                item.state = State::Waiting;
            }
        }
    }

    fn put_back(&mut self, indices: &[usize], batch: Option<BatchId>) {
        for index in indices {
            let item = &mut self.items[*index];
            if !item.is_acked() {
                item.state = State::Waiting;
                item.batch = batch;
            }
        }
    }

    fn new_id(&mut self) -> BatchId {
        self.batches_made += 1;
        BatchId(self.batches_made)
    }
}
