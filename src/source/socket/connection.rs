//! Reads one connection's lines. All connections run on the source's thread, so while the journal
//! has no room, none is read and every sender waits.

use std::cell::{Cell, RefCell};
use std::io::ErrorKind;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::event::Id;
use crate::journal::Origin;
use crate::source::context::{Batch, RunState, SourceContext};
use crate::source::frame::{Framer, Output};
use crate::source::listening::{MAX_CONNECTIONS, TICK};
use crate::source::provenance::Provenance;
use crate::util::random;

const READ_SIZE: usize = 16 << 10;
/// All unfinished lines together may hold this many times `max_event_size`.
const MAX_EVENTS_WORTH: usize = 8;
/// A sender that got SIGTERM when we did may have last words.
const LAST_WORDS: Duration = Duration::from_secs(1);
/// The reason in the gap for a connection that ended while it may have had more to say.
const CUT_OFF: &str = "disconnected";

/// The open connections.
pub struct Connections {
    source: Arc<SourceContext>,
    open: RefCell<Vec<Rc<State>>>,
}

struct State {
    peer: String,
    /// `None` until it has sent anything.
    last_data: Cell<Option<Instant>>,
    open_bytes: Cell<usize>,
    evicted: Notify,
}

/// One connection's place among the others, which it gives up when this is dropped.
pub struct Slot {
    connections: Rc<Connections>,
    state: Rc<State>,
}

impl Connections {
    pub fn new(source: Arc<SourceContext>) -> Self {
        Self {
            source,
            open: RefCell::default(),
        }
    }

    pub fn open(self: &Rc<Self>, peer: String) -> Slot {
        if self.open.borrow().len() >= MAX_CONNECTIONS {
            // A producer keeps one connection for days, so the one that has been silent longest
            // gives way, not the oldest.
            self.evict_least(|state| state.last_data.get());
        }
        let state = Rc::new(State {
            peer,
            last_data: Cell::new(None),
            open_bytes: Cell::new(0),
            evicted: Notify::new(),
        });
        self.open.borrow_mut().push(state.clone());
        Slot {
            connections: self.clone(),
            state,
        }
    }

    fn keep_within_memory(&self, max_event_size: usize) {
        let held: usize = self
            .open
            .borrow()
            .iter()
            .map(|state| state.open_bytes.get())
            .sum();
        if held > MAX_EVENTS_WORTH * max_event_size.max(1 << 20) {
            self.evict_least(|state| std::cmp::Reverse(state.open_bytes.get()));
        }
    }

    fn evict_least<K: Ord>(&self, key: impl Fn(&State) -> K) {
        let mut open = self.open.borrow_mut();
        if let Some(least) = (0..open.len()).min_by_key(|index| key(&open[*index])) {
            open.remove(least).evicted.notify_one();
        }
    }
}

impl Slot {
    pub fn source(&self) -> &SourceContext {
        &self.connections.source
    }

    pub async fn evicted(&self) {
        self.state.evicted.notified().await;
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.connections
            .open
            .borrow_mut()
            .retain(|state| !Rc::ptr_eq(state, &self.state));
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum End {
    SenderClosed,
    /// We close it, and it has nothing more to say for now.
    Idle,
    /// Some of what was sent may not have reached us.
    CutOff,
}

pub async fn read(mut stream: impl AsyncRead + Unpin, slot: Slot) -> End {
    let source = slot.source();
    let mut reader = Reader {
        slot: &slot,
        framer: Framer::new(source.rules(), 0, None),
        found: Output::default(),
        base: random(),
    };
    let mut buffer = vec![0; READ_SIZE];
    let mut is_flushed = true;
    let mut quiet_since = Instant::now();
    // Once this is set, only what has been sent already is read.
    let mut close_by: Option<Instant> = None;
    let end = loop {
        if source.run_state() == RunState::Stop {
            close_by.get_or_insert_with(|| Instant::now() + TICK);
        }
        let wait = if close_by.is_some() { TICK / 20 } else { TICK };
        let read = tokio::select! {
            biased;
            () = slot.evicted() => {
                close_by.get_or_insert_with(|| Instant::now() + TICK);
                continue;
            }
            read = timeout(wait, stream.read(&mut buffer)) => read,
        };
        match read {
            Ok(Ok(0)) => break End::SenderClosed,
            Ok(Ok(length)) => {
                reader.take(&buffer[..length]);
                is_flushed = false;
                quiet_since = Instant::now();
                if close_by.is_some_and(|deadline| Instant::now() > deadline) {
                    break End::CutOff;
                }
            }
            // Many senders close TLS without the closing message.
            Ok(Err(error)) if error.kind() == ErrorKind::UnexpectedEof => break End::SenderClosed,
            // A probe resets too, having sent nothing.
            Ok(Err(error)) if error.kind() == ErrorKind::ConnectionReset => {
                break slot
                    .state
                    .last_data
                    .get()
                    .map_or(End::SenderClosed, |_| End::CutOff);
            }
            Ok(Err(error)) => {
                source.warn(&format!("cannot read a connection: {error}"));
                break End::CutOff;
            }
            Err(_) if close_by.is_some() => break End::Idle,
            Err(_)
                if source.run_state() == RunState::Drain && quiet_since.elapsed() >= LAST_WORDS =>
            {
                break End::Idle;
            }
            Err(_) if !is_flushed => {
                reader.framer.flush_idle(&mut reader.found);
                reader.submit(Batch::default());
                is_flushed = true;
            }
            Err(_) => {}
        }
    };
    reader.finish(end == End::CutOff);
    end
}

struct Reader<'a> {
    slot: &'a Slot,
    framer: Framer,
    found: Output,
    /// Random; the base of its events' ids.
    base: u128,
}

impl Reader<'_> {
    fn take(&mut self, bytes: &[u8]) {
        self.framer.feed(bytes, &mut self.found);
        self.submit(Batch::default());
        self.slot.state.last_data.set(Some(Instant::now()));
        self.slot.state.open_bytes.set(self.framer.open_bytes());
        self.slot
            .connections
            .keep_within_memory(self.slot.source().rules().max_event_size);
    }

    fn finish(mut self, is_cut_off: bool) {
        self.framer.finish(&mut self.found);
        let mut batch = Batch::default();
        if is_cut_off {
            batch.push_gap(
                self.slot.source().gap(
                    CUT_OFF,
                    &self.slot.state.peer,
                    self.framer.resume_offset(),
                    0,
                ),
                Id::random(),
            );
        }
        self.submit(batch);
    }

    fn submit(&mut self, mut batch: Batch) {
        let source = self.slot.source();
        let provenance = Provenance::named("peer", &self.slot.state.peer, &source.rules());
        source.collect(&mut self.found, self.base, &provenance, &mut batch);
        if !batch.is_empty() {
            // Like an app on a pipe, Vault stops serving while its audit device does not take a
            // line.
            source.submit(batch, Origin::Pipe);
        }
    }
}
