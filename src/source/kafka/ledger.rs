//! Tracks each assigned partition: which offsets have been read, and which are safe to commit to
//! the consumer group.
//!
//! # States of a message
//!
//! 1. *Read:* its events are in the ledger's batch, in memory.
//! 2. *Submitted:* the batch is queued for the journal, with each partition's range of offsets as a
//!    checkpoint. A `Receipt` remembers the offsets that depend on it.
//! 3. *Durable:* the journal has synced the batch, and has set the receipt's address.
//! 4. *Committable:* at once with `commit: journaled`. Otherwise, when every sink has acked up to
//!    that address.
//!
//! # Invariants
//!
//! 1. An offset is committed only after its batch and all earlier ones are committable.
//! 2. After a crash the group's offset may be behind our checkpoint. Messages within the
//!    checkpoint's range are in the journal already, so they are skipped.
//! 3. A checkpoint counts only on the same cluster, and only if the group's offset lies within its
//!    range. So an operator who rewinds the group gets the messages again.
//! 4. Offsets that expired before we read them become a gap.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use jiff::Timestamp;
use rdkafka::Message;
use rdkafka::message::{BorrowedMessage, Headers};
use serde::{Deserialize, Serialize};

use super::{Commit, origin};
use crate::event::{Gap, Id};
use crate::journal::{Origin, Position};
use crate::net::kafka::ID_HEADER;
use crate::source::context::{Batch, Entry, SourceContext};
use crate::source::frame::{Output, Rules, message};
use crate::source::provenance::Provenance;

/// During an outage, later receipts are merged into the last one.
const MAX_RECEIPTS: usize = 1024;

pub type Key = (String, i32);

/// The offsets that this replica's journal has taken in. This is the stored form of a Kafka
/// position.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Taken {
    cluster: String,
    from: i64,
    next: i64,
    /// The latest message time among them, in ms. A later one at the same offset means a topic made
    /// anew.
    latest: i64,
}

pub struct Partition {
    /// The offset that we expect next, if the group or our journal has been here before.
    pub next: Option<i64>,
    /// Under `--once`, the offset to stop at.
    pub end: Option<i64>,
    /// Under `--once`, the first offset that it had at the start.
    pub first: Option<i64>,
    pub at_end: bool,
    pub checked_at: Option<Instant>,
    taken: Option<Taken>,
    moved: bool,
}

/// Offsets that become safe with a batch. The address is zero until the batch is in the journal.
struct Receipt {
    address: Arc<AtomicU64>,
    offsets: BTreeMap<Key, i64>,
}

pub struct Ledger {
    pub cluster: String,
    /// By topic, then partition, so that a message can be looked up without allocating.
    pub partitions: BTreeMap<String, BTreeMap<i32, Partition>>,
    /// Bytes read since the last flush.
    pub unflushed: usize,
    /// How much of that is events.
    pub event_bytes: usize,
    pub average_size: f64,
    /// In ms, like a message's time.
    began: i64,
    group: String,
    commit: Commit,
    source: Arc<SourceContext>,
    rules: Arc<Rules>,
    found: Output,
    batch: Batch,
    receipts: VecDeque<Receipt>,
}

impl Ledger {
    pub fn new(group: &str, commit: Commit, source: Arc<SourceContext>) -> Self {
        Self {
            cluster: String::new(),
            partitions: BTreeMap::new(),
            unflushed: 0,
            event_bytes: 0,
            average_size: 0.0,
            began: Timestamp::now().as_millisecond(),
            group: group.to_owned(),
            commit,
            rules: source.rules(),
            source,
            found: Output::default(),
            batch: Batch::default(),
            receipts: VecDeque::new(),
        }
    }

    pub fn each(&mut self) -> impl Iterator<Item = (&str, i32, &mut Partition)> {
        self.partitions.iter_mut().flat_map(|(topic, numbered)| {
            numbered
                .iter_mut()
                .map(|(number, partition)| (topic.as_str(), *number, partition))
        })
    }

    pub fn get(&mut self, topic: &str, number: i32) -> Option<&mut Partition> {
        self.partitions.get_mut(topic)?.get_mut(&number)
    }

    /// Takes on a partition. Returns the first offset that neither the group nor our journal has
    /// had, if known.
    pub fn assign(
        &mut self,
        (topic, number): &Key,
        committed: Option<i64>,
        span: Option<(i64, i64)>,
        saved: &[(String, Vec<u8>)],
    ) -> Option<i64> {
        let key = position_key(&self.group, topic, *number);
        let taken = saved
            .iter()
            .find(|(name, _)| *name == key)
            .and_then(|(_, value)| serde_json::from_slice::<Taken>(value).ok());
        // A group that is before our range was rewound on purpose, and one that is past it has left
        // it behind.
        let applies = |taken: &Taken| {
            taken.cluster == self.cluster
                && committed.is_none_or(|at| (taken.from..=taken.next).contains(&at))
        };
        let taken = taken.filter(applies);
        let unseen = taken.as_ref().map(|taken| taken.next).or(committed);
        let (first, end) = span.unzip();
        let partition = Partition {
            next: committed,
            first,
            end,
            at_end: false,
            checked_at: None,
            taken,
            moved: false,
        };
        self.partitions
            .entry(topic.clone())
            .or_default()
            .insert(*number, partition);
        unseen
    }

    pub fn revoke(&mut self, key: &Key) {
        self.partitions
            .get_mut(&key.0)
            .map(|numbered| numbered.remove(&key.1));
        self.partitions.retain(|_, numbered| !numbered.is_empty());
        self.receipts
            .iter_mut()
            .for_each(|receipt| _ = receipt.offsets.remove(key));
    }

    /// Records that the offsets from `from` up to `first_kept` were gone before anyone read them.
    pub fn expired(&mut self, topic: &str, number: i32, from: i64, first_kept: i64) {
        let id = self.id_of(topic, number, from, -first_kept);
        let Some(partition) = self.get(topic, number) else {
            return;
        };
        let since = partition
            .taken
            .as_ref()
            .and_then(|taken| Timestamp::from_millisecond(taken.latest).ok());
        partition.next = Some(first_kept);
        partition.moved = true;
        partition
            .taken
            .iter_mut()
            .for_each(|taken| taken.next = first_kept);
        let gap = self
            .source
            .gap("expired", &format!("{topic}/{number}"), from as u64, 0);
        self.batch.push_gap(
            Gap {
                from: since.unwrap_or(gap.from),
                events: Some((first_kept - from) as u64),
                ..gap
            },
            id,
        );
        self.unflushed += 1;
    }

    fn id_of(&self, topic: &str, number: i32, offset: i64, time: i64) -> Id {
        Id::derive(&[
            self.cluster.as_bytes(),
            topic.as_bytes(),
            &number.to_le_bytes(),
            &offset.to_le_bytes(),
            &time.to_le_bytes(),
        ])
    }

    /// The first offset that we have not had, if `offset` lies beyond it.
    pub fn skipped_from(&mut self, topic: &str, number: i32, offset: i64) -> Option<i64> {
        let partition = self
            .get(topic, number)
            .filter(|partition| partition.end.is_none() || !partition.at_end)?;
        partition
            .next
            .max(partition.taken.as_ref().map(|taken| taken.next))
            .filter(|expected| offset > *expected)
    }

    pub fn take(&mut self, message: &BorrowedMessage, topic: &str) {
        let number = message.partition();
        let offset = message.offset();
        let time = message.timestamp().to_millis().unwrap_or(0);
        let Some(partition) = self
            .partitions
            .get_mut(topic)
            .and_then(|numbered| numbered.get_mut(&number))
        else {
            return;
        };
        // Some brokers report too low an end, so a message from before our start is taken even if
        // it lies beyond.
        if partition.end.is_some_and(|end| {
            offset >= end && (partition.at_end || !(1..self.began).contains(&time))
        }) {
            partition.at_end = true;
            return;
        }
        partition.next = Some(offset + 1);
        partition.moved = true;
        let payload = message.payload().unwrap_or_default();
        self.unflushed += payload.len() + 1;
        match &mut partition.taken {
            Some(taken) if (taken.from..taken.next).contains(&offset) && time <= taken.latest => {
                return;
            }
            Some(taken) if offset >= taken.next => {
                taken.next = offset + 1;
                taken.latest = taken.latest.max(time);
            }
            taken => {
                *taken = Some(Taken {
                    cluster: self.cluster.clone(),
                    from: offset,
                    next: offset + 1,
                    latest: time,
                })
            }
        }
        self.average_size += (payload.len() as f64 - self.average_size) / 64.0;
        self.found.message_time = Timestamp::from_millisecond(time).ok().filter(|_| time > 0);
        message::frame(&self.rules, payload, &mut self.found);
        if !self.found.items.is_empty() {
            self.event_bytes += payload.len();
        }
        if !self.found.items.is_empty() || !self.found.near_misses.is_empty() {
            self.collect(message, topic, time);
        }
    }

    fn collect(&mut self, message: &BorrowedMessage, topic: &str, time: i64) {
        let number = message.partition();
        let offset = message.offset();
        let before = self.batch.entries.len();
        let base = self.id_of(topic, number, offset, time).0;
        let header = message
            .headers()
            .filter(|_| self.found.has_event())
            .and_then(|headers| headers.iter().find(|header| header.key == ID_HEADER)?.value);
        let carried = header.and_then(|value| Id::parse(str::from_utf8(value).ok()?));
        let place = format_args!("{topic}/{number}@{offset}");
        let origin = if self.rules.adds_origin && self.found.has_event() {
            origin::of(message)
        } else {
            Default::default()
        };
        let provenance = Provenance {
            is_relayed: carried.is_some(),
            origin,
            ..Provenance::at(&place)
        };
        self.source
            .collect(&mut self.found, base, &provenance, &mut self.batch);
        if let ([Entry::Event(event)], Some(id)) = (&mut self.batch.entries[before..], carried) {
            event.id = id;
        }
    }

    /// The group has committed `offset`, so a restart will never be sent anything before it unless
    /// someone means it.
    pub fn committed(&mut self, topic: &str, number: i32, offset: i64) {
        if let Some(Partition {
            taken: Some(taken),
            moved,
            ..
        }) = self.get(topic, number)
            && (taken.from + 1..=taken.next).contains(&offset)
        {
            taken.from = offset;
            *moved = true;
            self.unflushed += 1;
        }
    }

    /// Hands what has been read to the journal.
    pub fn flush(&mut self) {
        self.source
            .collect(&mut self.found, 0, &Provenance::at(&""), &mut self.batch);
        let mut batch = std::mem::take(&mut self.batch);
        let group = self.group.clone();
        let mut offsets = BTreeMap::new();
        for (topic, number, partition) in self.each().filter(|(.., partition)| partition.moved) {
            partition.moved = false;
            offsets.extend(
                partition
                    .next
                    .map(|next| ((topic.to_owned(), number), next)),
            );
            let value = partition
                .taken
                .as_ref()
                .and_then(|taken| serde_json::to_vec(taken).ok());
            batch.positions.push(Position {
                key: position_key(&group, topic, number),
                value,
            });
        }
        self.unflushed = 0;
        self.event_bytes = 0;
        if batch.is_empty() {
            return;
        }
        let address = Arc::new(AtomicU64::new(0));
        let written = address.clone();
        batch.on_durable = Some(Box::new(move |end| written.store(end, Ordering::Release)));
        if self.receipts.len() == MAX_RECEIPTS {
            offsets = self
                .receipts
                .pop_back()
                .into_iter()
                .flat_map(|last| last.offsets)
                .chain(offsets)
                .collect();
        }
        self.receipts.push_back(Receipt { address, offsets });
        self.source.submit(batch, Origin::Stored);
    }

    pub fn has_events(&self) -> bool {
        !self.batch.entries.is_empty()
    }

    /// The offsets that have become safe to commit.
    pub fn take_committable(&mut self) -> BTreeMap<Key, i64> {
        let acked = if self.commit == Commit::Journaled {
            u64::MAX
        } else {
            self.source.intake.acked()
        };
        let count = self
            .receipts
            .iter()
            .take_while(|receipt| (1..=acked).contains(&receipt.address.load(Ordering::Acquire)))
            .count();
        self.receipts
            .drain(..count)
            .flat_map(|receipt| receipt.offsets)
            .collect()
    }

    pub fn has_pending_offsets(&self) -> bool {
        !self.receipts.is_empty()
    }
}

fn position_key(group: &str, topic: &str, number: i32) -> String {
    format!("kafka/{group}/{topic}/{number}")
}
