//! Checks an existing archive at startup, and decides how much of it can be trusted.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{File, TryLockError};
use std::io;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::Settings;
use super::channel::Channel;
use super::tree::Tree;
use crate::archive::anchor::{self, Anchor, ChainId};
use crate::archive::corruption_error;
use crate::archive::hex::Hash;
use crate::archive::keys::PublicKey;
use crate::archive::layout;
use crate::archive::seal::Head;
use crate::util::files::{fsync_parent_dir, with_path};

/// The state that is stored in the journal with the sink's cursor. Someone who can write only to
/// the archive cannot change it.
#[derive(Serialize, Deserialize)]
pub struct CheckpointState {
    pub chain: ChainId,
    /// The newest anchor, and the hash of its file.
    pub anchor: u64,
    pub digest: Hash,
    pub heads: BTreeMap<String, Head>,
    /// The destination of S3 copies, and the number of the last anchor that was copied there.
    pub copied: Option<(String, u64)>,
    /// Whether the destination holds something else in place of the next anchor or its segment.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_conflict: bool,
}

/// Returns the newest anchor after checking that we wrote it, or `None` if the folder holds no
/// archive yet.
pub fn newest_anchor(
    dir: &Path,
    checkpoint_state: Option<&CheckpointState>,
    keys: &[PublicKey],
) -> io::Result<Option<Anchor>> {
    let Some((number, kind)) = layout::anchors(dir)?.pop() else {
        for channel in layout::channels(dir)? {
            if !layout::segments(&dir.join(channel))?.is_empty() {
                return Err(corruption_error(
                    dir.display(),
                    "it has records but no anchors",
                ));
            }
        }
        return Ok(None);
    };
    let path = layout::anchor_path(dir, number, kind);
    let newest = Anchor::read(&path)?;
    if let Some(checkpoint_state) = checkpoint_state
        && checkpoint_state.chain == newest.chain
    {
        let known = Anchor::find(dir, checkpoint_state.anchor)?
            .filter(|known| known.digest == checkpoint_state.digest);
        let known = known.ok_or_else(|| {
            corruption_error(
                dir.display(),
                format!("anchor {} is gone or replaced", checkpoint_state.anchor),
            )
        })?;
        anchor::walk(dir, Some(known), &newest, |_| {})?;
    }
    // A key that is no longer configured is accepted only for the exact anchor in our checkpoint,
    // because the key may have been retired after it was stolen.
    let is_known =
        checkpoint_state.is_some_and(|checkpoint_state| checkpoint_state.digest == newest.digest);
    if !is_known && !keys.contains(&newest.key) {
        let advice = "if it was an earlier `signing_key`, add its `.pub` file to `earlier_keys`";
        return Err(corruption_error(
            path.display(),
            format!(
                "it is signed by key {}, which is not ours; {advice}",
                newest.key
            ),
        ));
    }
    Ok(Some(newest))
}

/// Creates the archive's folders, and takes a lock that keeps other sinks out until it is dropped.
pub fn lock_dir(settings: &Settings) -> io::Result<File> {
    let dir = &settings.config.dir;
    let anchors = dir.join(layout::ANCHORS);
    settings
        .access
        .create_folder(&anchors)
        .and_then(|()| fsync_parent_dir(&anchors))
        .map_err(with_path(&anchors))?;
    // After a kill, the newest anchor's name may be only in the page cache, and we are about to act
    // on it.
    crate::util::disk::sync_folder(&anchors).map_err(with_path(&anchors))?;
    let lock = fsync_parent_dir(dir)
        .and_then(|()| File::open(dir))
        .map_err(with_path(dir))?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::Error(error)) => Err(with_path(dir)(error)),
        Err(TryLockError::WouldBlock) => Err(io::Error::other(format!(
            "another sink writes to {}; give each its own `dir`",
            dir.display()
        ))),
    }
}

/// Opens every channel. Also returns whether the checkpoint is at least as new as the anchor, in
/// which case it covers every acked record.
pub fn open_channels(
    settings: &Settings,
    newest: &Anchor,
    checkpoint_state: Option<&CheckpointState>,
    mut trees: BTreeMap<String, Tree>,
) -> io::Result<(BTreeMap<String, Channel>, bool)> {
    let signed: BTreeMap<&str, Head> = newest.heads().collect();
    let checkpointed_head = |name: &str| {
        checkpoint_state
            .and_then(|checkpoint_state| checkpoint_state.heads.get(name).copied())
            .unwrap_or_default()
    };
    let is_current = checkpoint_state.is_some()
        && signed
            .iter()
            .all(|(name, head)| checkpointed_head(name).seq >= head.seq);
    let mut names = BTreeSet::from_iter(layout::channels(&settings.config.dir)?);
    names.extend(signed.keys().map(|name| name.to_string()));
    if let Some(checkpoint_state) = checkpoint_state {
        names.extend(checkpoint_state.heads.keys().cloned());
    }
    let mut channels = BTreeMap::new();
    for name in names {
        let signed = signed.get(name.as_str()).copied().unwrap_or_default();
        let head = if is_current {
            checkpointed_head(&name)
        } else {
            signed
        };
        let folder = settings.config.dir.join(&name);
        let tree = trees.remove(&name).unwrap_or_default();
        channels.insert(name, Channel::open(folder, signed, head, tree, settings)?);
    }
    Ok((channels, is_current))
}
