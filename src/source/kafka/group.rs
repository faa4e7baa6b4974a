//! The callbacks that librdkafka runs during a poll: rebalances, commits, errors and statistics.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rdkafka::client::OAuthToken;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext, Rebalance};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::{ClientContext, Offset, Statistics, TopicPartitionList};

use super::Config;
use super::tracker::{OffsetTracker, PartitionKey};
use crate::metrics;
use crate::net::kafka::Connection;
use crate::options::secret::Scrubber;
use crate::source::context::{RunState, SourceContext};
use crate::util::lock;

pub const QUERY_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_QUERY_ATTEMPTS: usize = 4;
/// How long a rebalance waits for our sinks to ack, before we give up a partition with offsets
/// still uncommitted.
pub const REVOKE_TIMEOUT: Duration = Duration::from_secs(2);

pub type Member = BaseConsumer<Group>;

pub struct Group {
    pub source: Arc<SourceContext>,
    pub tracker: Mutex<OffsetTracker>,
    /// Under `--once`, each partition's first and end offsets at the start.
    pub watermarks: Mutex<BTreeMap<PartitionKey, (i64, i64)>>,
    pub assigned_at: Mutex<Option<Instant>>,
    /// Keeps the source unhealthy until the missing topic appears, even if other topics can be
    /// read.
    pub topic_is_missing: AtomicBool,
    connection: Connection,
    secrets: Scrubber,
}

impl Group {
    pub fn new(config: &Config, source: Arc<SourceContext>) -> Self {
        let mut secrets = Scrubber::default();
        config.connection.register_secrets(&mut secrets);
        let tracker = Mutex::new(OffsetTracker::new(
            &config.group,
            config.commit,
            source.clone(),
        ));
        Self {
            source,
            tracker,
            watermarks: Mutex::default(),
            assigned_at: Mutex::default(),
            topic_is_missing: false.into(),
            connection: config.connection.clone(),
            secrets,
        }
    }

    pub fn report_failure(&self, what: &str) {
        self.source.set_healthy(false);
        self.source.warn(&self.secrets.scrub(what));
    }

    pub fn recovered(&self) {
        self.source
            .set_healthy(!self.topic_is_missing.load(Ordering::Relaxed));
    }

    /// Flushes the batch to the journal, unless the journal is full.
    pub fn flush_if_room(&self) {
        if self.source.intake.has_room(Duration::ZERO) {
            lock(&self.tracker).flush();
        }
    }

    /// Stores the offsets that have become committable, for librdkafka's next auto-commit.
    pub fn store_offsets(&self, member: &Member) {
        let committable = lock(&self.tracker).take_committable();
        for ((topic, number), offset) in committable {
            let mut list = TopicPartitionList::new();
            // It fails if the partition has just been taken from us, and then the offset is not
            // ours to commit.
            let _ = list
                .add_partition_offset(&topic, number, Offset::Offset(offset))
                .and_then(|()| member.store_offsets(&list));
        }
    }

    /// Waits until everything read is safe to commit, or until `give_up` says so.
    pub fn wait_committable(&self, member: &Member, mut give_up: impl FnMut() -> bool) {
        loop {
            self.flush_if_room();
            self.store_offsets(member);
            let tracker = lock(&self.tracker);
            let done = !tracker.has_pending_offsets() && tracker.unflushed_bytes == 0;
            drop(tracker);
            if done || give_up() {
                return;
            }
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    fn query_with_retry<T>(&self, what: &str, query: impl Fn() -> KafkaResult<T>) -> Option<T> {
        for _ in 0..MAX_QUERY_ATTEMPTS {
            if self.source.run_state() != RunState::Follow {
                break;
            }
            match query() {
                Ok(answer) => return Some(answer),
                Err(error) => self.source.warn(&format!("cannot learn {what}: {error}")),
            }
        }
        None
    }

    /// Records a gap if retention has deleted the offset `expected`. It asks the broker, because
    /// offsets also jump over transaction markers and compacted messages.
    pub fn check_expiry(&self, member: &Member, topic: &str, number: i32, expected: i64) {
        let first = self.query_with_retry("a partition's first offset", || {
            member.fetch_watermarks(topic, number, QUERY_TIMEOUT)
        });
        if let Some((first, _)) = first
            && first > expected
        {
            lock(&self.tracker).expired(topic, number, expected, first);
        }
    }

    fn on_assign(&self, member: &Member, list: &TopicPartitionList) {
        if lock(&self.tracker).cluster.is_empty() {
            lock(&self.tracker).cluster = member
                .client()
                .fetch_cluster_id(QUERY_TIMEOUT)
                .unwrap_or_default();
        }
        let committed = if list.count() > 0 {
            self.query_with_retry("the group's offsets", || {
                member.committed_offsets(list.clone(), QUERY_TIMEOUT)
            })
        } else {
            None
        };
        let saved = self.source.intake.positions();
        for key in keys(list) {
            let offset = committed
                .as_ref()
                .and_then(|list| list.find_partition(&key.0, key.1)?.offset().to_raw())
                .filter(|offset| *offset >= 0);
            // A partition that did not exist at the start has nothing for `--once`.
            let end = self.source.once.then(|| {
                lock(&self.watermarks)
                    .get(&key)
                    .copied()
                    .unwrap_or_default()
            });
            let resume_offset = lock(&self.tracker).assign(&key, offset, end, &saved);
            tracing::debug!(
                component = self.source.name,
                "assigned {}/{}, where the group's offset is {offset:?} and ours {resume_offset:?}",
                key.0,
                key.1
            );
            if let Some(expected) = resume_offset {
                self.check_expiry(member, &key.0, key.1, expected);
            }
        }
        *lock(&self.assigned_at) = Some(Instant::now());
        self.recovered();
    }

    fn on_revoke(&self, member: &Member, list: &TopicPartitionList) {
        tracing::debug!(
            component = self.source.name,
            "giving up {} partitions in a rebalance",
            list.count()
        );
        let started = Instant::now();
        if member.assignment_lost() {
            self.source
                .warn("the broker took our partitions away; joining the group again");
        } else {
            self.wait_committable(member, || {
                started.elapsed() >= REVOKE_TIMEOUT || self.source.run_state() != RunState::Follow
            });
        }
        let mut tracker = lock(&self.tracker);
        if tracker.unflushed_bytes > 0 {
            tracker.flush();
        }
        for key in keys(list) {
            tracker.revoke(&key);
        }
    }
}

pub fn keys(list: &TopicPartitionList) -> Vec<PartitionKey> {
    list.elements()
        .iter()
        .map(|element| (element.topic().to_owned(), element.partition()))
        .collect()
}

impl ClientContext for Group {
    const ENABLE_REFRESH_OAUTH_TOKEN: bool = true;

    fn generate_oauth_token(
        &self,
        _: Option<&str>,
    ) -> Result<OAuthToken, Box<dyn std::error::Error>> {
        self.connection.token()
    }

    fn log(&self, _: RDKafkaLogLevel, _: &str, _: &str) {}

    fn error(&self, error: KafkaError, reason: &str) {
        let advice = match error.rdkafka_error_code() {
            Some(RDKafkaErrorCode::PartitionEOF) => return,
            Some(RDKafkaErrorCode::UnknownTopicOrPartition | RDKafkaErrorCode::UnknownTopic) => {
                self.topic_is_missing.store(true, Ordering::Relaxed);
                "; create the topic, or correct `topics`"
            }
            Some(RDKafkaErrorCode::Authentication | RDKafkaErrorCode::SaslAuthenticationFailed) => {
                "; check `sasl`"
            }
            Some(RDKafkaErrorCode::SSL) => "; check `tls`",
            _ => "",
        };
        // Strip the elapsed time, so that repeats of a failure have the same text and the log can
        // rate-limit them.
        let reason = reason.split(" (after ").next().unwrap_or(reason);
        self.report_failure(&format!("Kafka: {reason}{advice}"));
    }

    fn stats(&self, statistics: Statistics) {
        let mut tracker = lock(&self.tracker);
        let mut lag: i64 = 0;
        for (topic, number, partition) in tracker.partitions_mut() {
            let topic_stats = statistics.topics.get(topic);
            let Some(stats) = topic_stats.and_then(|topic| topic.partitions.get(&number)) else {
                continue;
            };
            let next = partition.next.unwrap_or(stats.lo_offset);
            let position = next.max(stats.app_offset).max(0);
            // Prefer the last stable offset, since we read only committed transactions.
            let end = if stats.ls_offset >= 0 {
                stats.ls_offset
            } else {
                stats.hi_offset
            };
            lag += (end - position).max(0);
        }
        metrics::SOURCE_LAG_MESSAGES
            .with_label_values(&[&self.source.name])
            .set(lag);
        metrics::SOURCE_LAG
            .with_label_values(&[&self.source.name])
            .set((lag as f64 * tracker.average_size) as i64);
        let is_in_group = statistics
            .cgrp
            .is_some_and(|group| group.state == "up" && group.join_state == "steady");
        if is_in_group
            && statistics
                .brokers
                .values()
                .any(|broker| broker.state == "UP")
        {
            self.recovered();
        }
    }
}

impl ConsumerContext for Group {
    fn pre_rebalance(&self, member: &Member, rebalance: &Rebalance) {
        match rebalance {
            Rebalance::Assign(list) => self.on_assign(member, list),
            Rebalance::Revoke(list) => self.on_revoke(member, list),
            Rebalance::Error(error) => self.report_failure(&format!("Kafka: {error}")),
        }
    }

    fn commit_callback(&self, result: KafkaResult<()>, offsets: &TopicPartitionList) {
        match result {
            Ok(()) => {
                for element in offsets
                    .elements()
                    .iter()
                    .filter(|element| element.error().is_ok())
                {
                    lock(&self.tracker).committed(
                        element.topic(),
                        element.partition(),
                        element.offset().to_raw().unwrap_or(-1),
                    );
                }
            }
            Err(error) if error.rdkafka_error_code() == Some(RDKafkaErrorCode::NoOffset) => {}
            Err(error) => self.source.warn(&format!(
                "cannot commit offsets, and will try again: {error}"
            )),
        }
    }
}
