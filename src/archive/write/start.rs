//! Opens an archive for writing, and signs the statement with which each run begins.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::channel::Channel;
use super::copier::Copier;
use super::history::History;
use super::resume::{self, CheckpointState};
use super::signing::{News, apply_anchor, write_anchor};
use super::{Settings, Writer};
use crate::archive::keys::KeyChange;
use crate::archive::layout::DEFAULT_CHANNEL;
use crate::archive::statement::{Occasion, Statement};
use crate::event::{Gap, Id};
use crate::journal::CursorHandle;
use crate::metrics;

impl Writer {
    /// `key_change` is the one that a reload has just made, if any.
    pub fn open(
        settings: Arc<Settings>,
        key_change: Option<KeyChange>,
        cursor: &CursorHandle,
    ) -> io::Result<Self> {
        let mut key_changes =
            Vec::from_iter(settings.key_change.clone().into_iter().chain(key_change));
        key_changes.dedup();
        Self::resume(settings, key_changes, cursor).map_err(|error| match error.kind() {
            ErrorKind::InvalidData => io::Error::other(format!(
                "{error}. Nothing more is written or signed there: restore the archive, or move it aside to begin a new one"
            )),
            _ => error,
        })
    }

    fn resume(
        settings: Arc<Settings>,
        key_changes: Vec<KeyChange>,
        cursor: &CursorHandle,
    ) -> io::Result<Self> {
        let dir = &settings.config.dir;
        let lock = resume::lock_dir(&settings)?;
        let checkpoint_state: Option<CheckpointState> = cursor
            .checkpoint_state()
            .and_then(|checkpoint_state| serde_json::from_str(&checkpoint_state).ok());
        let mut keys = [&settings.earlier_keys[..], &[settings.key.public()]].concat();
        keys.extend(key_changes.iter().map(|change| change.from));
        let start = || News {
            statement: Some(settings.statement(Occasion::Start)),
            key_changes: key_changes.clone(),
            ..News::default()
        };
        let newest = match resume::newest_anchor(dir, checkpoint_state.as_ref(), &keys)? {
            Some(newest) => newest,
            // The first anchor comes before any record, so an archive with records but no anchors
            // has been tampered with.
            None => write_anchor(&settings, None, BTreeMap::new(), start())?,
        };
        apply_anchor(&newest, &settings, None)?;
        let (checkpoint_state, replaced_state) = match checkpoint_state {
            Some(state) if state.chain == newest.chain => (Some(state), None),
            other => (None, other),
        };
        let history = match History::read(dir, &newest, settings.config.retention.as_ref()) {
            Err(error) if error.kind() == ErrorKind::InvalidData => {
                let effect = "nothing is purged, and the Merkle trees start anew";
                tracing::error!(component = cursor.name(), "{effect}: {error}");
                History::default()
            }
            history => history?,
        };
        let (channels, is_checkpoint_current) =
            resume::open_channels(&settings, &newest, checkpoint_state.as_ref(), history.trees)?;
        let had_conflict = checkpoint_state
            .as_ref()
            .is_some_and(|state| state.has_conflict);
        let copied = checkpoint_state.and_then(|checkpoint_state| checkpoint_state.copied);
        let start_copier =
            |target| Copier::start(target, dir, cursor.name(), copied, had_conflict, &newest);
        let mut writer = Self {
            copier: settings.target.as_ref().map(start_copier).transpose()?,
            settings: settings.clone(),
            name: cursor.name().to_owned(),
            channels,
            last_signed: newest.signed_at(),
            newest,
            retention_queue: history.retention_queue,
            _lock: lock,
        };
        writer.record_losses(replaced_state, is_checkpoint_current)?;
        cursor.save_checkpoint_state(writer.checkpoint_state())?;
        writer.sign_start(start(), history.statement, cursor)?;
        writer.update_metrics();
        Ok(writer)
    }

    /// Signs `start`, unless the `earlier` statement says the same and there is nothing else to sign.
    fn sign_start(
        &mut self,
        start: News,
        earlier: Option<(Statement, Vec<KeyChange>)>,
        cursor: &CursorHandle,
    ) -> io::Result<()> {
        let earlier_key = self.newest.key;
        let has_new_key = earlier_key != self.settings.key.public();
        if has_new_key {
            // Proofs must be good for someone who holds only the new key.
            for channel in self.channels.values_mut() {
                channel.tree.checkpointed = 0;
            }
            if !start
                .key_changes
                .iter()
                .any(|change| change.from == earlier_key)
            {
                tracing::warn!(
                    component = self.name,
                    "the signing key has changed, and the old one has not signed that, so auditors need the new \
                     public key; to let them follow from the old one, set `previous_signing_key` for one run"
                );
            }
        }
        let is_repeat = earlier.is_some_and(|(statement, changes)| {
            Some(statement) == start.statement
                && start.key_changes.iter().all(|one| changes.contains(one))
        });
        if is_repeat && !has_new_key && !self.has_news() {
            return Ok(());
        }
        self.sign(start, cursor)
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
}
