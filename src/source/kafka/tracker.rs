//! Tracks each assigned partition: which offsets have been read, and which are safe to commit to
//! the consumer group.
//!
//! # States of a message
//!
//! 1. *Read:* its events are in the tracker's batch, in memory.
//! 2. *Submitted:* the batch is queued for the journal, with each partition's range of offsets as a
//!    checkpoint. A `PendingCommit` remembers the offsets that depend on it.
//! 3. *Durable:* the journal has synced the batch, and has set the pending commit's address.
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

/// Bounds memory during an outage. Beyond this many pending commits, each new one is merged with
/// the last.
const MAX_PENDING_COMMITS: usize = 1024;

pub type PartitionKey = (String, i32);

/// The range of a partition's offsets, `from..next`, that is in this replica's journal. It is
/// stored in the journal as JSON.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Checkpoint {
    cluster: String,
    from: i64,
    next: i64,
    /// The latest message timestamp in the range, in ms. A later timestamp at one of these offsets
    /// means that the topic was recreated.
    latest: i64,
}

pub struct Partition {
    /// The next offset to read. `None` until the group's committed offset or a message tells us.
    pub next: Option<i64>,
    /// Under `--once`, the offset to stop at.
    pub end: Option<i64>,
    /// Under `--once`, the first offset that it had at the start.
    pub first: Option<i64>,
    pub at_end: bool,
    pub expiry_checked_at: Option<Instant>,
    checkpoint: Option<Checkpoint>,
    /// Whether the offset or checkpoint has changed since the last flush.
    dirty: bool,
}

/// The offsets that can be committed once a batch is committable. `address` is the batch's end in
/// the journal, or zero until the batch is durable.
struct PendingCommit {
    address: Arc<AtomicU64>,
    offsets: BTreeMap<PartitionKey, i64>,
}

pub struct OffsetTracker {
    pub cluster: String,
    /// By topic, then partition, so that a message can be looked up without allocating.
    pub partitions: BTreeMap<String, BTreeMap<i32, Partition>>,
    /// Bytes read since the last flush.
    pub unflushed_bytes: usize,
    /// Bytes of the messages since the last flush that held an event or a loss.
    pub event_bytes: usize,
    pub average_size: f64,
    /// When this tracker was created, in ms since the epoch like a message's timestamp.
    started_at_ms: i64,
    group: String,
    commit: Commit,
    source: Arc<SourceContext>,
    rules: Arc<Rules>,
    found: Output,
    batch: Batch,
    pending_commits: VecDeque<PendingCommit>,
}

impl OffsetTracker {
    pub fn new(group: &str, commit: Commit, source: Arc<SourceContext>) -> Self {
        Self {
            cluster: String::new(),
            partitions: BTreeMap::new(),
            unflushed_bytes: 0,
            event_bytes: 0,
            average_size: 0.0,
            started_at_ms: Timestamp::now().as_millisecond(),
            group: group.to_owned(),
            commit,
            rules: source.rules(),
            source,
            found: Output::default(),
            batch: Batch::default(),
            pending_commits: VecDeque::new(),
        }
    }

    pub fn partitions_mut(&mut self) -> impl Iterator<Item = (&str, i32, &mut Partition)> {
        self.partitions.iter_mut().flat_map(|(topic, by_number)| {
            by_number
                .iter_mut()
                .map(|(number, partition)| (topic.as_str(), *number, partition))
        })
    }

    pub fn get(&mut self, topic: &str, number: i32) -> Option<&mut Partition> {
        self.partitions.get_mut(topic)?.get_mut(&number)
    }

    /// Starts tracking a newly assigned partition. Returns the first offset that is neither
    /// committed nor in our journal, if that is known.
    pub fn assign(
        &mut self,
        (topic, number): &PartitionKey,
        committed: Option<i64>,
        watermarks: Option<(i64, i64)>,
        saved: &[(String, Vec<u8>)],
    ) -> Option<i64> {
        let key = position_key(&self.group, topic, *number);
        let checkpoint = saved
            .iter()
            .find(|(name, _)| *name == key)
            .and_then(|(_, value)| serde_json::from_slice::<Checkpoint>(value).ok());
        // Ignore the checkpoint if the group's offset is outside its range. Either an operator
        // rewound the group, or the group has moved past the checkpoint.
        let applies = |checkpoint: &Checkpoint| {
            checkpoint.cluster == self.cluster
                && committed.is_none_or(|at| (checkpoint.from..=checkpoint.next).contains(&at))
        };
        let checkpoint = checkpoint.filter(applies);
        let resume_offset = checkpoint
            .as_ref()
            .map(|checkpoint| checkpoint.next)
            .or(committed);
        let (first, end) = watermarks.unzip();
        let partition = Partition {
            next: committed,
            first,
            end,
            at_end: false,
            expiry_checked_at: None,
            checkpoint,
            dirty: false,
        };
        self.partitions
            .entry(topic.clone())
            .or_default()
            .insert(*number, partition);
        resume_offset
    }

    pub fn revoke(&mut self, key: &PartitionKey) {
        if let Some(by_number) = self.partitions.get_mut(&key.0) {
            by_number.remove(&key.1);
        }
        self.partitions.retain(|_, by_number| !by_number.is_empty());
        for pending in &mut self.pending_commits {
            pending.offsets.remove(key);
        }
    }

    /// Records that the offsets from `from` up to `first_available` were gone before anyone read them.
    pub fn expired(&mut self, topic: &str, number: i32, from: i64, first_available: i64) {
        let id = self.id_of(topic, number, from, -first_available);
        let Some(partition) = self.get(topic, number) else {
            return;
        };
        let since = partition
            .checkpoint
            .as_ref()
            .and_then(|checkpoint| Timestamp::from_millisecond(checkpoint.latest).ok());
        partition.next = Some(first_available);
        partition.dirty = true;
        if let Some(checkpoint) = &mut partition.checkpoint {
            checkpoint.next = first_available;
        }
        let gap = self
            .source
            .gap("expired", &format!("{topic}/{number}"), from as u64, 0);
        self.batch.push_gap(
            Gap {
                from: since.unwrap_or(gap.from),
                events: Some((first_available - from) as u64),
                ..gap
            },
            id,
        );
        self.unflushed_bytes += 1;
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

    /// Returns the offset that we expected next, if `offset` has jumped past it.
    pub fn first_skipped_offset(&mut self, topic: &str, number: i32, offset: i64) -> Option<i64> {
        let partition = self.get(topic, number)?;
        if partition.end.is_some() && partition.at_end {
            return None;
        }
        let checkpoint_next = partition
            .checkpoint
            .as_ref()
            .map(|checkpoint| checkpoint.next);
        let expected = partition.next.max(checkpoint_next)?;
        (offset > expected).then_some(expected)
    }

    pub fn read_message(&mut self, message: &BorrowedMessage, topic: &str) {
        let number = message.partition();
        let offset = message.offset();
        let time = message.timestamp().to_millis().unwrap_or(0);
        let Some(partition) = self
            .partitions
            .get_mut(topic)
            .and_then(|by_number| by_number.get_mut(&number))
        else {
            return;
        };
        // Some brokers report too low an end, so a message from before our start is taken even if
        // it lies beyond.
        let is_past_end = partition.end.is_some_and(|end| offset >= end);
        let predates_start = (1..self.started_at_ms).contains(&time);
        if is_past_end && (partition.at_end || !predates_start) {
            partition.at_end = true;
            return;
        }
        partition.next = Some(offset + 1);
        partition.dirty = true;
        let payload = message.payload().unwrap_or_default();
        self.unflushed_bytes += payload.len() + 1;
        match &mut partition.checkpoint {
            Some(checkpoint)
                if (checkpoint.from..checkpoint.next).contains(&offset)
                    && time <= checkpoint.latest =>
            {
                return;
            }
            Some(checkpoint) if offset >= checkpoint.next => {
                checkpoint.next = offset + 1;
                checkpoint.latest = checkpoint.latest.max(time);
            }
            checkpoint => {
                *checkpoint = Some(Checkpoint {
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
        let relayed_id = if self.found.has_event() {
            id_in_header(message)
        } else {
            None
        };
        let place = format_args!("{topic}/{number}@{offset}");
        let origin = if self.rules.adds_origin && self.found.has_event() {
            origin::of(message)
        } else {
            Default::default()
        };
        let provenance = Provenance {
            is_relayed: relayed_id.is_some(),
            origin,
            ..Provenance::at(&place)
        };
        self.source
            .collect(&mut self.found, base, &provenance, &mut self.batch);
        if let ([Entry::Event(event)], Some(id)) = (&mut self.batch.entries[before..], relayed_id) {
            event.id = id;
        }
    }

    /// Moves the start of the checkpoint up to the committed `offset`. Earlier messages come again
    /// only if an operator rewinds the group, and then they must not be skipped.
    pub fn committed(&mut self, topic: &str, number: i32, offset: i64) {
        if let Some(Partition {
            checkpoint: Some(checkpoint),
            dirty,
            ..
        }) = self.get(topic, number)
            && (checkpoint.from + 1..=checkpoint.next).contains(&offset)
        {
            checkpoint.from = offset;
            *dirty = true;
            self.unflushed_bytes += 1;
        }
    }

    /// Hands what has been read to the journal.
    pub fn flush(&mut self) {
        self.source
            .collect(&mut self.found, 0, &Provenance::at(&""), &mut self.batch);
        let mut batch = std::mem::take(&mut self.batch);
        let group = self.group.clone();
        let mut offsets = BTreeMap::new();
        for (topic, number, partition) in self
            .partitions_mut()
            .filter(|(.., partition)| partition.dirty)
        {
            partition.dirty = false;
            if let Some(next) = partition.next {
                offsets.insert((topic.to_owned(), number), next);
            }
            let value = partition
                .checkpoint
                .as_ref()
                .and_then(|checkpoint| serde_json::to_vec(checkpoint).ok());
            batch.positions.push(Position {
                key: position_key(&group, topic, number),
                value,
            });
        }
        self.unflushed_bytes = 0;
        self.event_bytes = 0;
        if batch.is_empty() {
            return;
        }
        let address = Arc::new(AtomicU64::new(0));
        let written = address.clone();
        batch.on_durable = Some(Box::new(move |end| written.store(end, Ordering::Release)));
        if self.pending_commits.len() == MAX_PENDING_COMMITS {
            let mut merged = self
                .pending_commits
                .pop_back()
                .map(|last| last.offsets)
                .unwrap_or_default();
            merged.extend(offsets);
            offsets = merged;
        }
        self.pending_commits
            .push_back(PendingCommit { address, offsets });
        self.source.submit(batch, Origin::Stored);
    }

    pub fn has_events(&self) -> bool {
        !self.batch.entries.is_empty()
    }

    /// The offsets that have become safe to commit.
    pub fn take_committable(&mut self) -> BTreeMap<PartitionKey, i64> {
        let acked = if self.commit == Commit::Journaled {
            u64::MAX
        } else {
            self.source.intake.acked()
        };
        let count = self
            .pending_commits
            .iter()
            .take_while(|pending| (1..=acked).contains(&pending.address.load(Ordering::Acquire)))
            .count();
        self.pending_commits
            .drain(..count)
            .flat_map(|pending| pending.offsets)
            .collect()
    }

    pub fn has_pending_offsets(&self) -> bool {
        !self.pending_commits.is_empty()
    }
}

/// The event id that an upstream auditflow's Kafka sink put in the message's headers.
fn id_in_header(message: &BorrowedMessage) -> Option<Id> {
    let headers = message.headers()?;
    let header = headers.iter().find(|header| header.key == ID_HEADER)?;
    Id::parse(str::from_utf8(header.value?).ok()?)
}

fn position_key(group: &str, topic: &str, number: i32) -> String {
    format!("kafka/{group}/{topic}/{number}")
}
