//! The loop that polls Kafka. It never stops polling, since a member that does is thrown out of its
//! group.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use rdkafka::Message;
use rdkafka::consumer::Consumer;
use rdkafka::error::KafkaError;
use rdkafka::message::BorrowedMessage;

use super::Config;
use super::group::{Group, HANDOVER, Member, QUERY_TIMEOUT};
use crate::metrics;
use crate::source::context::{RunState, SourceContext};
use crate::util::backoff::Backoff;
use crate::util::{lock, spawn};

/// How long events gather before they go to the journal, and how long mere offsets do.
const GATHER_EVENTS: Duration = Duration::from_millis(15);
const GATHER_OFFSETS: Duration = Duration::from_millis(500);
/// A pause throws away what was prefetched, so a short wait for the journal is better.
const BEFORE_PAUSE: Duration = Duration::from_millis(250);
const IDLE: Duration = Duration::from_millis(100);
const LEAVING: Duration = Duration::from_secs(3);
/// With other members in the group, our share may come in a second round.
const SECOND_ROUND: Duration = Duration::from_secs(4);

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
        let began = Instant::now();
        let pause = backoff.next();
        while began.elapsed() < pause && source.run_state() == RunState::Follow && !source.once {
            std::thread::sleep(IDLE);
        }
        if source.once {
            return;
        }
    }
}

fn consume(config: &Config, source: &Arc<SourceContext>) -> Result<(), String> {
    let client = config.client().map_err(|problem| problem.message)?;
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
        looked_at: now,
    };
    let result = poller.run();
    if result.is_ok() {
        poller.wind_down();
    }
    leave(member);
    result
}

/// Commits and leaves the group. With the brokers out of reach that takes long, and goes on without
/// us.
fn leave(member: Member) {
    let began = Instant::now();
    if member.close_queue().is_ok() {
        while !member.closed() && began.elapsed() < LEAVING {
            member.poll(Duration::from_millis(10));
        }
    }
    member.context().flush_if_room();
    let _ = spawn("kafka-close", move || drop(member));
}

struct Poller<'a> {
    member: &'a Member,
    group: &'a Group,
    config: &'a Config,
    paused: bool,
    flushed_at: Instant,
    /// When a message last came, or could not have.
    active_at: Instant,
    looked_at: Instant,
}

impl Poller<'_> {
    fn run(&mut self) -> Result<(), String> {
        let source = &self.group.source;
        if source.once {
            self.find_ends()?;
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
        while source.run_state() == RunState::Follow && !(source.once && self.is_at_end()?) {
            self.poll_some(source.intake.read_size())?;
            self.flush_if_due();
            source.write_due_gaps();
            self.group.store(self.member);
            self.look_for_missing_topics();
        }
        Ok(())
    }

    /// Takes messages until a batch is full or none is waiting.
    fn poll_some(&mut self, batch_size: usize) -> Result<(), String> {
        let began = Instant::now();
        let busy = lock(&self.group.ledger).has_events();
        let mut timeout = if busy && !self.paused {
            GATHER_EVENTS / 3
        } else {
            IDLE
        };
        for count in 1.. {
            match self.member.poll(timeout) {
                None => break,
                Some(Ok(message)) => {
                    let is_full = self.take(&message, batch_size);
                    if is_full
                        || self.paused
                        || (count % 256 == 0 && began.elapsed() >= GATHER_EVENTS)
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
            self.active_at = if count == 1 { began } else { self.active_at };
        }
        Ok(())
    }

    /// Returns whether the batch is full.
    fn take(&mut self, message: &BorrowedMessage, batch_size: usize) -> bool {
        let topic = message.topic();
        let number = message.partition();
        let mut ledger = lock(&self.group.ledger);
        if let Some(expected) = ledger.skipped_from(topic, number, message.offset())
            && let Some(partition) = ledger.get(topic, number)
            // Every transaction leaves a jump, and each check costs a round trip.
            && partition.checked_at.is_none_or(|at| at.elapsed() >= Duration::from_secs(1) || message.offset() - expected > 1000)
        {
            partition.checked_at = Some(Instant::now());
            drop(ledger);
            self.group
                .check_expiry(self.member, topic, number, expected);
            ledger = lock(&self.group.ledger);
        }
        ledger.take(message, topic);
        ledger.event_bytes >= batch_size
    }

    fn flush_if_due(&mut self) {
        let intake = &self.group.source.intake;
        let ledger = lock(&self.group.ledger);
        let gather = if ledger.has_events() {
            GATHER_EVENTS
        } else {
            GATHER_OFFSETS
        };
        let is_due = ledger.unflushed > 0
            && (self.flushed_at.elapsed() >= gather || ledger.event_bytes >= intake.read_size());
        drop(ledger);
        if !is_due && !self.paused {
            return;
        }
        let has_room = intake.has_room(if self.paused {
            Duration::ZERO
        } else {
            BEFORE_PAUSE
        });
        if has_room {
            lock(&self.group.ledger).flush();
            self.flushed_at = Instant::now();
        }
        // Pausing is repeated, since a rebalance may have brought partitions that are not paused
        // yet.
        if let (true, Ok(assignment)) = (self.paused || !has_room, self.member.assignment()) {
            let changed = if has_room {
                self.member.resume(&assignment)
            } else {
                self.member.pause(&assignment)
            };
            self.paused = !has_room || changed.is_err();
            self.active_at = Instant::now();
        }
    }

    fn look_for_missing_topics(&mut self) {
        if !self.group.topic_is_missing.load(Ordering::Relaxed)
            || self.looked_at.elapsed() < Duration::from_secs(2)
        {
            return;
        }
        self.looked_at = Instant::now();
        if self.partitions().is_ok() {
            self.group.topic_is_missing.store(false, Ordering::Relaxed);
            self.group.recovered();
        }
    }

    /// Every partition of the topics that we ask for. Fails if one of `topics` matches nothing.
    fn partitions(&self) -> Result<Vec<(String, i32)>, Option<String>> {
        let metadata = self
            .member
            .fetch_metadata(None, Duration::from_secs(1))
            .map_err(|_| None)?;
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
            return Err(Some(format!(
                "no topic matches `{}`; create the topic, or correct `topics`",
                missing.text
            )));
        }
        let wanted = topics.iter().filter(|topic| {
            self.config
                .topics
                .iter()
                .any(|wanted| wanted.matches(topic.name()))
        });
        Ok(wanted
            .flat_map(|topic| {
                topic
                    .partitions()
                    .iter()
                    .map(|partition| (topic.name().to_owned(), partition.id()))
            })
            .collect())
    }

    fn find_ends(&self) -> Result<(), String> {
        let with_end = |key: (String, i32)| {
            self.member
                .fetch_watermarks(&key.0, key.1, QUERY_TIMEOUT)
                .map(|span| (key, span))
                .map_err(|_| None)
        };
        while self.group.source.run_state() == RunState::Follow {
            match self
                .partitions()
                .and_then(|keys| keys.into_iter().map(with_end).collect())
            {
                Ok(ends) => {
                    *lock(&self.group.ends) = ends;
                    break;
                }
                Err(Some(missing)) => return Err(missing),
                Err(None) => {
                    // Brings out the errors that say why.
                    while self.member.poll(IDLE).is_some() && self.check_timeout().is_ok() {}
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

    /// librdkafka names only the partition's number, so this is sure only if one topic has it.
    fn reached_end(&self, number: i32) {
        let mut ledger = lock(&self.group.ledger);
        let mut candidates: Vec<_> = ledger
            .each()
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
        // With several topics, `reached_end` cannot tell. The position also moves past transaction
        // markers.
        let positions = self.member.position().unwrap_or_default();
        let mut ledger = lock(&self.group.ledger);
        let mut count = 0;
        let mut all = true;
        let has_several_topics = ledger.partitions.len() > 1;
        for (topic, number, partition) in ledger.each() {
            let position = positions
                .find_partition(topic, number)
                .and_then(|at| at.offset().to_raw());
            all &= partition.at_end
                || (has_several_topics
                    && position
                        .max(partition.next)
                        .max(partition.first)
                        .max(Some(0))
                        >= partition.end);
            count += 1;
        }
        drop(ledger);
        if !all {
            self.check_timeout()?;
        }
        Ok(all && (count >= lock(&self.group.ends).len() || assigned_at.elapsed() >= SECOND_ROUND))
    }

    /// Reads no more, but stays in the group until the sinks have caught up, so that all that we
    /// read is committed.
    fn wind_down(&self) {
        let source = &self.group.source;
        let _ = self
            .member
            .assignment()
            .and_then(|assignment| self.member.pause(&assignment));
        self.group.flush_if_room();
        source.write_last_gaps();
        let mut stopped_at = None;
        self.group.wait_committable(self.member, || {
            if lock(&self.group.ledger).unflushed == 0 {
                source.finish_reading();
            }
            self.member.poll(Duration::ZERO);
            source.run_state() == RunState::Stop
                && stopped_at.get_or_insert_with(Instant::now).elapsed() >= HANDOVER / 2
        });
        source.finish_reading();
    }
}
