//! The work between batches: closing, indexing and purging segments, and signing on time.

use std::io;
use std::time::{Duration, Instant, SystemTime};

use super::Writer;
use super::channel::Channel;
use super::retention::RetentionQueue;
use super::signing::{News, write_heartbeat};
use crate::archive::layout::Kind;
use crate::archive::statement::Occasion;
use crate::journal::CursorHandle;
use crate::metrics;
use crate::util::count;

/// How often to check again while a purge waits for its segment to be copied to S3.
const COPY_POLL_INTERVAL: Duration = Duration::from_secs(1);
/// How long to read an older release's segments before turning to new events again.
const INDEXING_TURN: Duration = Duration::from_millis(250);
/// How long to go on with that at a stop. It is well within the default `shutdown_timeout`.
const INDEXING_AT_STOP: Duration = Duration::from_secs(8);
/// This bounds an anchor's size.
const MAX_INDEXES_IN_ANCHOR: usize = 50;

impl Writer {
    /// Closes and purges the segments that are due, signs if that is due, and returns the time until
    /// the next call is needed. `within` limits how long a record may stay unsigned. The journal's
    /// cursor must be right after the last event that we wrote.
    pub fn maintain(
        &mut self,
        cursor: &CursorHandle,
        within: Option<Duration>,
    ) -> io::Result<Duration> {
        let settings = self.settings.clone();
        let now = SystemTime::now();
        let rotate = &settings.config.rotate;
        let is_due = |channel: &Channel| {
            channel.is_full(rotate) || channel.ends_at(rotate).is_some_and(|end| end <= now)
        };
        // Closing one channel's segment may leave the others unsigned, so it does not put off the
        // signature that is due for them.
        let mut last_signed = self.last_signed;
        self.close_where(is_due, cursor)?;
        let purge_at = self.purge(now, cursor)?;
        self.index_backlog(cursor)?;
        if self.unsigned() == 0 {
            last_signed = self.last_signed;
        }
        self.last_signed = last_signed;
        let anchor_interval = settings.config.anchor_interval.0;
        let interval = match within {
            Some(within) if self.unsigned() > 0 => within.min(anchor_interval),
            _ => anchor_interval,
        };
        // A signature from the future means that the clock was set back.
        let age = now
            .duration_since(last_signed)
            .unwrap_or_else(|ahead| ahead.duration());
        if age >= interval {
            self.sign_or_beat(cursor)?;
        }
        if self.backlog() > 0 {
            return Ok(Duration::ZERO);
        }
        let ends = self
            .channels
            .values()
            .filter_map(|channel| channel.ends_at(rotate));
        let next = ends
            .chain(purge_at)
            .fold(self.last_signed + interval, SystemTime::min);
        Ok(next.duration_since(now).unwrap_or_default().min(interval))
    }

    fn close_where(
        &mut self,
        is_due: impl Fn(&Channel) -> bool,
        cursor: &CursorHandle,
    ) -> io::Result<()> {
        while let Some((name, channel)) = self
            .channels
            .iter_mut()
            .find(|(_, channel)| is_due(channel))
        {
            let news = channel.close(name)?;
            self.anchor(news, cursor)?;
        }
        Ok(())
    }

    /// Purges expired segments, and returns when to try next.
    fn purge(&mut self, now: SystemTime, cursor: &CursorHandle) -> io::Result<Option<SystemTime>> {
        while let Some((name, closed)) =
            self.retention_queue.as_ref().and_then(RetentionQueue::next)
        {
            if closed.expires > now {
                return Ok(Some(closed.expires));
            }
            if self
                .copier
                .as_ref()
                .is_some_and(|copier| copier.needs_segment_of(closed.anchor))
            {
                return Ok(Some(now + COPY_POLL_INTERVAL));
            }
            let news = News {
                segment: Some((Kind::Purge, name.to_owned(), closed.extent)),
                ..News::default()
            };
            self.anchor(news, cursor)?;
            metrics::PURGED
                .with_label_values(&[&self.name])
                .inc_by(closed.extent.last + 1 - closed.extent.first);
        }
        Ok(None)
    }

    /// The number of closed segments that have no index yet.
    fn backlog(&self) -> usize {
        self.channels
            .values()
            .map(|channel| channel.tree.backlog())
            .sum()
    }

    /// Indexes some of the segments that an older release closed.
    fn index_backlog(&mut self, cursor: &CursorHandle) -> io::Result<()> {
        if self.backlog() == 0 {
            return Ok(());
        }
        let began = Instant::now();
        let mut news = News::default();
        while news.indexes.len() < MAX_INDEXES_IN_ANCHOR
            && began.elapsed() < INDEXING_TURN
            && let Some((name, channel)) = self
                .channels
                .iter_mut()
                .find(|(_, one)| one.tree.backlog() > 0)
        {
            news.indexes.extend(channel.index_next(name)?);
        }
        if news.indexes.is_empty() && !self.has_new_checkpoint() {
            return Ok(());
        }
        self.anchor(news, cursor)
    }

    fn has_new_checkpoint(&self) -> bool {
        let chain = self.newest.chain;
        let mut channels = self.channels.iter();
        channels.any(|(name, one)| one.tree.next_checkpoint(chain, name, one.signed).is_some())
    }

    /// Whether an anchor would say anything new about the channels.
    pub(super) fn has_news(&self) -> bool {
        self.unsigned() > 0 || self.has_new_checkpoint()
    }

    /// Signs all records, and `news` if there is any.
    pub(super) fn sign(&mut self, news: News, cursor: &CursorHandle) -> io::Result<()> {
        if self.settings.copies_segments() {
            self.close_where(Channel::can_close, cursor)?;
        }
        if news.statement.is_some() || self.has_news() {
            self.anchor(news, cursor)?;
        }
        Ok(())
    }

    fn sign_or_beat(&mut self, cursor: &CursorHandle) -> io::Result<()> {
        if self.has_news() {
            return self.sign(News::default(), cursor);
        }
        write_heartbeat(&self.settings, &self.newest)?;
        self.last_signed = SystemTime::now();
        if let Some(copier) = &self.copier {
            copier.note_heartbeat();
        }
        self.update_metrics();
        Ok(())
    }

    fn has_stopped(&self) -> bool {
        let statement = self.newest.statement.as_ref();
        statement.is_some_and(|statement| statement.occasion == Occasion::Stop)
    }

    /// Signs everything, and the statement that this sink has stopped. Nothing more may be written.
    pub fn stop(&mut self, cursor: &CursorHandle) -> io::Result<()> {
        let news = News {
            statement: Some(self.settings.statement(Occasion::Stop)),
            ..News::default()
        };
        self.sign(news, cursor)
    }

    /// Does the last work of a process that has had every event. It is safe to repeat.
    pub fn finish(&mut self, cursor: &CursorHandle) -> io::Result<()> {
        if self.has_stopped() {
            return Ok(());
        }
        self.maintain(cursor, None)?;
        let began = Instant::now();
        while self.backlog() > 0 && began.elapsed() < INDEXING_AT_STOP {
            self.index_backlog(cursor)?;
        }
        if self.backlog() > 0 {
            let segments = count(self.backlog() as u64, "older segment");
            tracing::info!(
                component = self.name,
                "{segments} will join the Merkle tree in the next run"
            );
        }
        self.stop(cursor)
    }

    /// Waits for pending copies to S3 unless they fail or stall, and saves their progress. It is an
    /// error if records are left that the bucket should hold, since this disk may not outlive us.
    pub fn finish_copies(&self, cursor: &CursorHandle) -> Result<(), String> {
        let waiting = self
            .copier
            .as_ref()
            .map_or(Ok(()), |copier| copier.finish());
        let saved = cursor.save_checkpoint_state(self.checkpoint_state());
        saved.map_err(|error| error.to_string())?;
        match waiting {
            Err((anchors, cause)) if self.settings.copies_segments() => Err(format!(
                "the bucket lacks {} and the events that go with that: {cause}",
                count(anchors, "anchor")
            )),
            Err((anchors, _)) => {
                let anchors = count(anchors, "anchor");
                tracing::warn!(
                    component = self.name,
                    "{anchors} will be copied to S3 by the next run"
                );
                Ok(())
            }
            Ok(()) => Ok(()),
        }
    }
}
