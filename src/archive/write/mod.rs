//! Writes an archive: records that are chained by hashes in segment files, and signed *anchors*
//! that vouch for them.
//!
//! Each *channel* has its own chain. Its *head* is the number and hash of its last record.
//!
//! # States of a record
//!
//! 1. *Sealed:* it has its number and hash, and is synced to the channel's open segment.
//! 2. *Acked:* the journal has stored the new heads together with the sink's cursor.
//! 3. *Anchored:* a signed anchor names a head at or after it.
//! 4. *Closed:* its segment is full, an anchor has announced that, and the segment is compressed.
//! 5. *Purged:* retention has run out, an anchor has announced that, and the segment is deleted.
//!
//! # Invariants
//!
//! 1. These steps happen in this order, so a crash between any two is harmless.
//! 2. We sign only heads that we computed ourselves or that the journal remembers, never what we
//!    merely find on disk. Otherwise someone could edit a record and have us sign the result.
//! 3. What an anchor announces is done before the next anchor is written. So after a crash, only
//!    the newest anchor can have work left, and opening the archive finishes it.

mod channel;
mod config;
#[cfg(feature = "aws")]
mod copier;
#[cfg(not(feature = "aws"))]
#[path = "no_copier.rs"]
mod copier;
mod resume;
mod retention;
mod signing;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::anchor::{self, Anchor, Extent};
use super::layout::{self, DEFAULT_CHANNEL, Kind};
use super::seal::Head;
use crate::event::{Gap, Id};
use crate::journal::{CursorHandle, Entry};
use crate::metrics;
use channel::Channel;
pub use config::{Config, Settings};
use copier::Copier;
use resume::CheckpointState;
use retention::RetentionQueue;
use signing::{apply_anchor, begin_chain, write_anchor};

const OVERFLOW: &str = "overflow";
/// How often to check again while a purge waits for its segment to be copied to S3.
const COPY_POLL_INTERVAL: Duration = Duration::from_secs(1);

pub struct Writer {
    settings: Arc<Settings>,
    name: String,
    channels: BTreeMap<String, Channel>,
    newest: Anchor,
    retention_queue: Option<RetentionQueue>,
    copier: Option<Copier>,
    _lock: File,
}

impl Writer {
    pub fn open(settings: Arc<Settings>, cursor: &CursorHandle) -> io::Result<Self> {
        Self::resume(settings, cursor).map_err(|error| match error.kind() {
            ErrorKind::InvalidData => io::Error::other(format!(
                "{error}. Nothing more is written or signed there: restore the archive, or move it aside to begin a new one"
            )),
            _ => error,
        })
    }

    fn resume(settings: Arc<Settings>, cursor: &CursorHandle) -> io::Result<Self> {
        let dir = &settings.config.dir;
        let lock = resume::lock_dir(&settings)?;
        let checkpoint_state: Option<CheckpointState> = cursor
            .checkpoint_state()
            .and_then(|checkpoint_state| serde_json::from_str(&checkpoint_state).ok());
        let keys = [&settings.earlier_keys[..], &[settings.key.public()]].concat();
        let newest = match resume::newest_anchor(dir, checkpoint_state.as_ref(), &keys)? {
            Some(newest) => newest,
            None => begin_chain(&settings)?,
        };
        apply_anchor(&newest, &settings)?;
        let (checkpoint_state, replaced_state) = match checkpoint_state {
            Some(state) if state.chain == newest.chain => (Some(state), None),
            other => (None, other),
        };
        let (channels, is_checkpoint_current) =
            resume::open_channels(&settings, &newest, checkpoint_state.as_ref())?;
        let mut retention_queue = None;
        if let Some(retention) = &settings.config.retention
            && !retention.hold
        {
            match RetentionQueue::read(retention, dir, Some(&newest)) {
                Ok(queue) => retention_queue = Some(queue),
                Err(error) => {
                    tracing::error!(component = cursor.name(), "nothing is purged: {error}")
                }
            }
        }
        let copied = checkpoint_state.and_then(|checkpoint_state| checkpoint_state.copied);
        let start = |target| Copier::start(target, dir, cursor.name(), copied, newest.number);
        let copier = settings.target.as_ref().map(start).transpose()?;
        let name = cursor.name().to_owned();
        let mut writer = Self {
            settings,
            name,
            channels,
            newest,
            retention_queue,
            copier,
            _lock: lock,
        };
        writer.record_losses(replaced_state, is_checkpoint_current)?;
        cursor.save_checkpoint_state(writer.checkpoint_state())?;
        if writer.unsigned() > 0 || writer.newest.key != writer.settings.key.public() {
            writer.sign(cursor)?;
        }
        writer.update_metrics();
        Ok(writer)
    }

    /// Writes gap events for data that the chain cannot account for: unacked bytes when the
    /// journal's checkpoint is missing or stale, and an earlier archive that this one replaced.
    fn record_losses(
        &mut self,
        earlier: Option<CheckpointState>,
        is_checkpoint_current: bool,
    ) -> io::Result<()> {
        let record = |channel: &mut Channel, gap: Gap| {
            metrics::note_gap(&gap);
            channel.seal(gap.to_doc().text().as_bytes(), Id::random(), gap.to, None);
        };
        for channel in self.channels.values_mut() {
            if channel.unacked_bytes > 0 && !is_checkpoint_current {
                let gap = Gap {
                    from: self.newest.time,
                    ..Gap::new(&self.name, "archive_tail", channel.unacked_bytes)
                };
                record(channel, gap);
            }
        }
        if let Some(earlier) = earlier.filter(|earlier| !earlier.heads.is_empty()) {
            let events = Some(earlier.heads.values().map(|head| head.seq).sum());
            let gap = Gap {
                events,
                path: Some(earlier.chain.to_string()),
                ..Gap::new(&self.name, "archive_replaced", 0)
            };
            record(self.channel(DEFAULT_CHANNEL)?, gap);
        }
        self.channels.values_mut().try_for_each(Channel::flush)
    }

    fn channel(&mut self, name: &str) -> io::Result<&mut Channel> {
        if !self.channels.contains_key(name) {
            let folder = self.settings.config.dir.join(name);
            let start = Head::default();
            self.channels.insert(
                name.to_owned(),
                Channel::open(folder, start, start, self.settings.access)?,
            );
        }
        self.channels
            .get_mut(name)
            .ok_or(ErrorKind::NotFound.into())
    }

    fn heads(&self) -> BTreeMap<String, Head> {
        let begun = self
            .channels
            .iter()
            .filter(|(_, channel)| channel.head.seq > 0);
        begun
            .map(|(name, channel)| (name.clone(), channel.head))
            .collect()
    }

    fn unsigned(&self) -> u64 {
        self.channels
            .values()
            .map(|channel| channel.head.seq - channel.signed.seq)
            .sum()
    }

    pub fn checkpoint_state(&self) -> String {
        let Anchor {
            chain,
            number,
            digest,
            ..
        } = self.newest;
        let copied = self.copier.as_ref().map(Copier::checkpoint);
        serde_json::to_string(&CheckpointState {
            chain,
            anchor: number,
            digest,
            heads: self.heads(),
            copied,
        })
        .unwrap_or_default()
    }

    /// Writes as much of `batch` as can go before a segment must be closed, and returns how many
    /// events that is.
    pub fn write(&mut self, batch: &[Entry]) -> io::Result<usize> {
        let settings = self.settings.clone();
        let mut count = 0;
        let Config {
            channel: template,
            max_channels,
            rotate,
            ..
        } = &settings.config;
        let fixed = template
            .as_ref()
            .map_or(Some(DEFAULT_CHANNEL), |template| template.fixed());
        for entry in batch {
            let rendered = match template {
                Some(template) if fixed.is_none() => {
                    let text = template.render(entry.doc().root(), String::push_str);
                    Some(self.channel_or_overflow(layout::channel_name(&text), *max_channels))
                }
                _ => None,
            };
            let channel = self.channel(rendered.as_deref().or(fixed).unwrap_or(DEFAULT_CHANNEL))?;
            if channel.is_full(rotate) {
                break;
            }
            channel.seal(&entry.text, entry.id, entry.received, entry.source_time);
            count += 1;
        }
        self.channels.values_mut().try_for_each(Channel::flush)?;
        self.update_metrics();
        Ok(count)
    }

    /// Returns `name` if that channel has records or there is room for another channel, and
    /// otherwise the name of the overflow channel.
    fn channel_or_overflow(&self, name: String, max_channels: usize) -> String {
        let has_records = |channel: &Channel| channel.head.seq > 0;
        if self.channels.get(&name).is_some_and(has_records) {
            return name;
        }
        let in_use = self
            .channels
            .values()
            .filter(|channel| has_records(channel));
        if in_use.count() < max_channels {
            name
        } else {
            OVERFLOW.into()
        }
    }

    /// Call this when the journal has no more events for the sink. No redelivery can then reproduce
    /// any unacked bytes, so they are moved aside.
    pub fn on_caught_up(&mut self) -> io::Result<()> {
        self.channels
            .values_mut()
            .try_for_each(Channel::move_unacked_aside)
    }

    /// Closes and purges the segments that are due, signs an anchor if one is due, and returns the
    /// time until the next call is needed. `within` limits how long a record may stay unsigned. The
    /// journal's cursor must be right after the last event that we wrote.
    pub fn maintain(
        &mut self,
        cursor: &CursorHandle,
        within: Option<Duration>,
    ) -> io::Result<Duration> {
        let settings = self.settings.clone();
        let now = SystemTime::now();
        let Config {
            dir,
            rotate,
            anchor_interval,
            ..
        } = &settings.config;
        let is_due = |channel: &Channel| {
            channel.is_full(rotate) || channel.ends_at(rotate).is_some_and(|end| end <= now)
        };
        while let Some((name, channel)) = self
            .channels
            .iter_mut()
            .find(|(_, channel)| is_due(channel))
        {
            let start = if channel.is_in_first_segment() {
                Head::default()
            } else {
                anchor::last_close(dir, name)?
            };
            let name = name.clone();
            let extent = channel.close(start)?;
            self.anchor(Kind::Close, Some((name, extent)), cursor)?;
        }
        let purge_at = self.purge(now, cursor)?;
        let interval = match within {
            Some(within) if self.unsigned() > 0 => within.min(anchor_interval.0),
            _ => anchor_interval.0,
        };
        // An anchor from the future means that the clock was set back.
        let anchor_age = now
            .duration_since(self.newest.signed_at())
            .unwrap_or_else(|ahead| ahead.duration());
        if anchor_age >= interval {
            self.sign(cursor)?;
        }
        let ends = self
            .channels
            .values()
            .filter_map(|channel| channel.ends_at(rotate));
        let next = ends
            .chain(purge_at)
            .fold(self.newest.signed_at() + interval, SystemTime::min);
        Ok(next.duration_since(now).unwrap_or_default().min(interval))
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
            self.anchor(Kind::Purge, Some((name.to_owned(), closed.extent)), cursor)?;
            metrics::PURGED
                .with_label_values(&[&self.name])
                .inc_by(closed.extent.last + 1 - closed.extent.first);
        }
        Ok(None)
    }

    pub fn sign(&mut self, cursor: &CursorHandle) -> io::Result<()> {
        self.anchor(Kind::Head, None, cursor)
    }

    fn anchor(
        &mut self,
        kind: Kind,
        segment: Option<(String, Extent)>,
        cursor: &CursorHandle,
    ) -> io::Result<()> {
        // Save the cursor before signing. If it were lost in a power cut, events that are already
        // signed would be written a second time.
        cursor.save_checkpoint_state(self.checkpoint_state())?;
        self.newest = write_anchor(
            &self.settings,
            Some(&self.newest),
            kind,
            self.heads(),
            segment,
        )?;
        for channel in self.channels.values_mut() {
            channel.signed = channel.head;
        }
        cursor.save_checkpoint_state(self.checkpoint_state())?;
        apply_anchor(&self.newest, &self.settings)?;
        if let Some(queue) = &mut self.retention_queue {
            queue.record_anchor(&self.newest);
        }
        if let Some(copier) = &self.copier {
            copier.set_newest_anchor(self.newest.number);
        }
        self.update_metrics();
        Ok(())
    }

    /// At shutdown, waits for pending S3 copies unless they fail or stall, and saves their
    /// progress.
    pub fn finish_copies(&self, cursor: &CursorHandle) -> io::Result<()> {
        if let Some(copier) = &self.copier {
            copier.finish();
        }
        cursor.save_checkpoint_state(self.checkpoint_state())
    }

    fn update_metrics(&self) {
        let name = [&self.name];
        metrics::UNSIGNED
            .with_label_values(&name)
            .set(self.unsigned() as i64);
        metrics::LAST_ANCHOR
            .with_label_values(&name)
            .set(self.newest.time.as_duration().as_secs_f64());
        metrics::ANCHOR_INTERVAL
            .with_label_values(&name)
            .set(self.settings.config.anchor_interval.0.as_secs_f64());
    }
}
