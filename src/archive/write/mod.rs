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
//! 4. If segments are copied to a bucket, only records in closed segments are signed. Each segment
//!    is copied before its anchor, so whenever the pod vanishes, the bucket is a whole archive.

mod channel;
mod compress;
mod config;
#[cfg(feature = "aws")]
mod copier;
#[cfg(not(feature = "aws"))]
#[path = "no_copier.rs"]
mod copier;
mod history;
mod index;
mod read_back;
mod resume;
mod retention;
mod signing;
mod start;
mod tree;
mod upkeep;
#[cfg(feature = "aws")]
mod upload;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::SystemTime;

use super::anchor::Anchor;
use super::layout::{self, DEFAULT_CHANNEL};
use super::seal::Head;
use crate::journal::{CursorHandle, Entry};
use crate::metrics;
use channel::Channel;
pub use config::{Config, Settings};
use copier::Copier;
use resume::CheckpointState;
use retention::RetentionQueue;
use signing::{News, apply_anchor, write_anchor};
use tree::Tree;

const OVERFLOW: &str = "overflow";

pub struct Writer {
    settings: Arc<Settings>,
    name: String,
    channels: BTreeMap<String, Channel>,
    newest: Anchor,
    /// When the newest anchor, or a heartbeat for it, was signed.
    last_signed: SystemTime,
    retention_queue: Option<RetentionQueue>,
    copier: Option<Copier>,
    _lock: File,
}

impl Writer {
    fn channel(&mut self, name: &str) -> io::Result<&mut Channel> {
        if !self.channels.contains_key(name) {
            let folder = self.settings.config.dir.join(name);
            let start = Head::default();
            self.channels.insert(
                name.to_owned(),
                Channel::open(folder, start, start, Tree::default(), &self.settings)?,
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
            has_conflict: self.copier.as_ref().is_some_and(Copier::has_conflict),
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
    /// otherwise the name of the overflow channel. A channel with a retention of its own always has
    /// room, since its events would outlive that in another.
    fn channel_or_overflow(&self, name: String, max_channels: usize) -> String {
        let retention = self.settings.config.retention.as_ref();
        let has_own_period = |name: &str| retention.is_some_and(|one| one.has_own_period(name));
        let has_records = |channel: &Channel| channel.head.seq > 0;
        if self.channels.get(&name).is_some_and(has_records) || has_own_period(&name) {
            return name;
        }
        let in_use = self
            .channels
            .iter()
            .filter(|(name, channel)| has_records(channel) && !has_own_period(name));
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

    /// Signs an anchor, and does what it announces.
    fn anchor(&mut self, mut news: News, cursor: &CursorHandle) -> io::Result<()> {
        // Save the cursor before signing. If it were lost in a power cut, events that are already
        // signed would be written a second time.
        cursor.save_checkpoint_state(self.checkpoint_state())?;
        let mut heads = BTreeMap::new();
        for (name, channel) in &mut self.channels {
            if !self.settings.copies_segments() || channel.tree.closed_through == channel.head {
                channel.signed = channel.head;
            }
            if channel.signed.seq > 0 {
                heads.insert(name.clone(), channel.signed);
            }
            let checkpoint = channel
                .tree
                .next_checkpoint(self.newest.chain, name, channel.signed);
            if let Some(checkpoint) = checkpoint {
                channel.tree.checkpointed = checkpoint.last();
                news.checkpoints.push(checkpoint);
            }
        }
        let compressed = news.compressed.take();
        self.newest = write_anchor(&self.settings, Some(&self.newest), heads, news)?;
        self.last_signed = self.newest.signed_at();
        cursor.save_checkpoint_state(self.checkpoint_state())?;
        apply_anchor(&self.newest, &self.settings, compressed)?;
        if let Some(queue) = &mut self.retention_queue {
            queue.record_anchor(&self.newest);
        }
        if let Some(copier) = &self.copier {
            copier.set_newest_anchor(self.newest.number);
        }
        self.update_metrics();
        Ok(())
    }

    fn update_metrics(&self) {
        let name = [&self.name];
        let last_signed = self.last_signed.duration_since(SystemTime::UNIX_EPOCH);
        metrics::UNSIGNED
            .with_label_values(&name)
            .set(self.unsigned() as i64);
        metrics::LAST_ANCHOR
            .with_label_values(&name)
            .set(last_signed.unwrap_or_default().as_secs_f64());
        metrics::ANCHOR_INTERVAL
            .with_label_values(&name)
            .set(self.settings.config.anchor_interval.0.as_secs_f64());
    }
}
