//! The loop that polls Kafka. It never stops polling, since a member that does is thrown out of its
//! group.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use rdkafka::Message;
use rdkafka::consumer::Consumer;
use rdkafka::error::KafkaError;
use rdkafka::message::BorrowedMessage;

use super::Config;
use super::group::{Group, Member, QUERY_TIMEOUT, REVOKE_TIMEOUT};
use super::tracker::PartitionKey;
use crate::metrics;
use crate::source::context::{RunState, SourceContext};
use crate::util::backoff::Backoff;
use crate::util::{lock, spawn};

/// The time between flushes to the journal while the batch holds events.
const EVENT_FLUSH_INTERVAL: Duration = Duration::from_millis(15);
/// The time between flushes while only offsets have changed.
const OFFSET_FLUSH_INTERVAL: Duration = Duration::from_millis(500);
/// How long to wait for room in the journal before pausing the partitions. A pause discards
/// prefetched messages, so a short wait is cheaper.
const JOURNAL_TIMEOUT: Duration = Duration::from_millis(250);
const IDLE_WAIT: Duration = Duration::from_millis(100);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(3);
/// Under `--once`, how long to wait for more partitions after an assignment. Cooperative
/// rebalancing may hand them over in a second round.
const REBALANCE_WAIT: Duration = Duration::from_secs(4);

pub fn run(config: &Config, source: &Arc<SourceContext>) {
    metrics::SOURCE_LAG_MESSAGES
        .with_label_values(&[&source.name])
        .set(0);
    source.set_healthy(false);
    let mut backoff = Backoff::default();
    while source.run_state() == RunState::Follow {
        let Err(cause) = consume(config, source) else {
            return;
        };
        source.set_healthy(false);
        source.report(&cause);
        let started = Instant::now();
        let pause = backoff.next();
        while started.elapsed() < pause && source.run_state() == RunState::Follow && !source.once {
            std::thread::sleep(IDLE_WAIT);
        }
        if source.once {
            return;
        }
    }
}

fn consume(config: &Config, source: &Arc<SourceContext>) -> Result<(), String> {
    let client = config.client().map_err(|error| error.message)?;
    let member: Member = client
        .create_with_context(Group::new(config, source.clone()))
        .map_err(|error| format!("cannot start the Kafka client: {error}"))?;
    let now = Instant::now();
    let mut poller = Poller {
        member: &member,
        group: member.context(),
        config,
        paused: false,
        flushed_at: now,
        active_at: now,
        topics_checked_at: now,
    };
    let result = poller.run();
    if result.is_ok() {
        poller.drain();
    }
    leave(member);
    result
}

/// Commits and leaves the group. If the brokers are unreachable, the close continues on a
/// background thread after `CLOSE_TIMEOUT`.
fn leave(member: Member) {
    let started = Instant::now();
    if member.close_queue().is_ok() {
        while !member.closed() && started.elapsed() < CLOSE_TIMEOUT {
            member.poll(Duration::from_millis(10));
        }
    }
    member.context().flush_if_room();
    let _ = spawn("kafka-close", move || drop(member));
}

/// Why the partitions of the configured topics could not be listed.
enum MetadataError {
    /// The brokers did not answer the query. It can be retried.
    QueryFailed,
    /// An entry of `topics` matches no topic. Holds the message for the user.
    MissingTopic(String),
}

struct Poller<'a> {
    member: &'a Member,
    group: &'a Group,
    config: &'a Config,
    paused: bool,
    flushed_at: Instant,
    /// When a poll last returned a message or a partition's end, or we last paused or resumed. The
    /// `--once` timeout counts from here.
    active_at: Instant,
    topics_checked_at: Instant,
}

impl Poller<'_> {
    fn run(&mut self) -> Result<(), String> {
        let source = &self.group.source;
        if source.once {
            self.load_watermarks()?;
        }
        let topics: Vec<&str> = self
            .config
            .topics
            .iter()
            .map(|topic| topic.text.as_str())
            .collect();
        self.member
            .subscribe(&topics)
            .map_err(|error| format!("cannot subscribe: {error}"))?;
        while source.run_state() == RunState::Follow {
            if source.once && self.is_at_end()? {
                break;
            }
            self.poll_some(source.intake.read_size())?;
            self.flush_if_due();
            source.write_due_gaps();
            self.group.store_offsets(self.member);
            self.recheck_missing_topics();
        }
        Ok(())
    }

    /// Takes messages until a batch is full or none is waiting.
    fn poll_some(&mut self, batch_size: usize) -> Result<(), String> {
        let started = Instant::now();
        let busy = lock(&self.group.tracker).has_events();
        let mut timeout = if busy && !self.paused {
            EVENT_FLUSH_INTERVAL / 3
        } else {
            IDLE_WAIT
        };
        for count in 1.. {
            match self.member.poll(timeout) {
                None => break,
                Some(Ok(message)) => {
                    let is_full = self.read_message(&message, batch_size);
                    if is_full
                        || self.paused
                        || (count % 256 == 0 && started.elapsed() >= EVENT_FLUSH_INTERVAL)
                    {
                        break;
                    }
                }
                Some(Err(KafkaError::PartitionEOF(number))) => self.reached_end(number),
                Some(Err(error @ KafkaError::MessageConsumptionFatal(_))) => {
                    return Err(format!("Kafka: {error}"));
                }
                // `Group::error` has reported it, with its reason.
                Some(Err(_)) => break,
            }
            timeout = Duration::ZERO;
            if count == 1 {
                self.active_at = started;
            }
        }
        Ok(())
    }

    /// Returns whether the batch is full.
    fn read_message(&mut self, message: &BorrowedMessage, batch_size: usize) -> bool {
        let topic = message.topic();
        let number = message.partition();
        let mut tracker = lock(&self.group.tracker);
        if let Some(expected) = tracker.first_skipped_offset(topic, number, message.offset())
            && let Some(partition) = tracker.get(topic, number)
            // Every transaction marker makes offsets jump and each check costs a round trip, so
            // small jumps are checked at most once a second.
            && partition.expiry_checked_at.is_none_or(|at| at.elapsed() >= Duration::from_secs(1) || message.offset() - expected > 1000)
        {
            partition.expiry_checked_at = Some(Instant::now());
            drop(tracker);
            self.group
                .check_expiry(self.member, topic, number, expected);
            tracker = lock(&self.group.tracker);
        }
        tracker.read_message(message, topic);
        tracker.event_bytes >= batch_size
    }

    fn flush_if_due(&mut self) {
        let intake = &self.group.source.intake;
        let tracker = lock(&self.group.tracker);
        let flush_interval = if tracker.has_events() {
            EVENT_FLUSH_INTERVAL
        } else {
            OFFSET_FLUSH_INTERVAL
        };
        let is_due = tracker.unflushed_bytes > 0
            && (self.flushed_at.elapsed() >= flush_interval
                || tracker.event_bytes >= intake.read_size());
        drop(tracker);
        if !is_due && !self.paused {
            return;
        }
        let has_room = intake.has_room(if self.paused {
            Duration::ZERO
        } else {
            JOURNAL_TIMEOUT
        });
        if has_room {
            lock(&self.group.tracker).flush();
            self.flushed_at = Instant::now();
        }
        // Pausing is repeated, since a rebalance may have brought partitions that are not paused
        // yet.
        if (self.paused || !has_room)
            && let Ok(assignment) = self.member.assignment()
        {
            let changed = if has_room {
                self.member.resume(&assignment)
            } else {
                self.member.pause(&assignment)
            };
            self.paused = !has_room || changed.is_err();
            self.active_at = Instant::now();
        }
    }

    fn recheck_missing_topics(&mut self) {
        if !self.group.topic_is_missing.load(Ordering::Relaxed)
            || self.topics_checked_at.elapsed() < Duration::from_secs(2)
        {
            return;
        }
        self.topics_checked_at = Instant::now();
        if self.partitions().is_ok() {
            self.group.topic_is_missing.store(false, Ordering::Relaxed);
            self.group.recovered();
        }
    }

    /// Every partition of the topics that we ask for. Fails if one of `topics` matches nothing.
    fn partitions(&self) -> Result<Vec<(String, i32)>, MetadataError> {
        let metadata = self
            .member
            .fetch_metadata(None, Duration::from_secs(1))
            .map_err(|_| MetadataError::QueryFailed)?;
        let topics: Vec<_> = metadata
            .topics()
            .iter()
            .filter(|topic| topic.error().is_none())
            .collect();
        if let Some(missing) = self
            .config
            .topics
            .iter()
            .find(|wanted| !topics.iter().any(|topic| wanted.matches(topic.name())))
        {
            return Err(MetadataError::MissingTopic(format!(
                "no topic matches `{}`; create the topic, or correct `topics`",
                missing.text
            )));
        }
        let mut keys = Vec::new();
        for topic in topics {
            let name = topic.name();
            if self.config.topics.iter().any(|wanted| wanted.matches(name)) {
                for partition in topic.partitions() {
                    keys.push((name.to_owned(), partition.id()));
                }
            }
        }
        Ok(keys)
    }

    /// Each partition's first and end offsets.
    fn query_watermarks(&self) -> Result<BTreeMap<PartitionKey, (i64, i64)>, MetadataError> {
        let mut watermarks = BTreeMap::new();
        for (topic, number) in self.partitions()? {
            let offsets = self
                .member
                .fetch_watermarks(&topic, number, QUERY_TIMEOUT)
                .map_err(|_| MetadataError::QueryFailed)?;
            watermarks.insert((topic, number), offsets);
        }
        Ok(watermarks)
    }

    fn load_watermarks(&self) -> Result<(), String> {
        while self.group.source.run_state() == RunState::Follow {
            match self.query_watermarks() {
                Ok(watermarks) => {
                    *lock(&self.group.watermarks) = watermarks;
                    break;
                }
                Err(MetadataError::MissingTopic(message)) => return Err(message),
                Err(MetadataError::QueryFailed) => {
                    // Poll so that librdkafka reports why the query failed.
                    while self.member.poll(IDLE_WAIT).is_some() && self.check_timeout().is_ok() {}
                    self.check_timeout()?;
                }
            }
        }
        Ok(())
    }

    fn check_timeout(&self) -> Result<(), String> {
        let active_at =
            lock(&self.group.assigned_at).map_or(self.active_at, |at| at.max(self.active_at));
        let timeout = self.group.source.timeout;
        if active_at.elapsed() > timeout {
            Err(format!(
                "nothing could be read from Kafka for {timeout:?}; check `brokers`, `tls` and `sasl`"
            ))
        } else {
            Ok(())
        }
    }

    /// Marks a partition as read to its end. librdkafka's EOF event does not name the topic, so
    /// this does nothing if several assigned partitions have that number.
    fn reached_end(&self, number: i32) {
        let mut tracker = lock(&self.group.tracker);
        let mut candidates: Vec<_> = tracker
            .partitions_mut()
            .filter(|(_, other, _)| *other == number)
            .collect();
        if let [(.., partition)] = &mut candidates[..] {
            partition.at_end = true;
        }
    }

    fn is_at_end(&self) -> Result<bool, String> {
        let Some(assigned_at) = *lock(&self.group.assigned_at) else {
            return self.check_timeout().map(|()| false);
        };
        // With several topics, EOF events can be ambiguous, so also compare the consumer's position
        // with the end offset. The position moves past transaction markers too.
        let positions = self.member.position().unwrap_or_default();
        let mut tracker = lock(&self.group.tracker);
        let mut count = 0;
        let mut all = true;
        let has_several_topics = tracker.partitions.len() > 1;
        for (topic, number, partition) in tracker.partitions_mut() {
            let position = positions
                .find_partition(topic, number)
                .and_then(|at| at.offset().to_raw());
            let reached = position
                .max(partition.next)
                .max(partition.first)
                .max(Some(0));
            all &= partition.at_end || (has_several_topics && reached >= partition.end);
            count += 1;
        }
        drop(tracker);
        if !all {
            self.check_timeout()?;
        }
        Ok(all
            && (count >= lock(&self.group.watermarks).len()
                || assigned_at.elapsed() >= REBALANCE_WAIT))
    }

    /// Reads no more, but stays in the group until the sinks have caught up, so that all that we
    /// read is committed.
    fn drain(&self) {
        let source = &self.group.source;
        let _ = self
            .member
            .assignment()
            .and_then(|assignment| self.member.pause(&assignment));
        self.group.flush_if_room();
        source.write_last_gaps();
        let mut stopped_at = None;
        self.group.wait_committable(self.member, || {
            if lock(&self.group.tracker).unflushed_bytes == 0 {
                source.finish_reading();
            }
            self.member.poll(Duration::ZERO);
            if source.run_state() != RunState::Stop {
                return false;
            }
            let since = stopped_at.get_or_insert_with(Instant::now);
            since.elapsed() >= REVOKE_TIMEOUT / 2
        });
        source.finish_reading();
    }
}
