//! Writes anchors, and does what they announce.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Write};

use jiff::Timestamp;

use super::{Settings, compress, retention};
use crate::archive::anchor::{self, Anchor, Extent, Index};
use crate::archive::checkpoint::Checkpoint;
use crate::archive::hex::Hex;
use crate::archive::keys::KeyChange;
use crate::archive::layout::{self, ANCHORS, DEFAULT_CHANNEL, HEARTBEAT, Kind};
use crate::archive::seal::Head;
use crate::archive::signed;
use crate::archive::statement::{Heartbeat, Statement};
use crate::util::files::{Unfinished, with_path};

/// What an anchor says besides the channels' heads.
#[derive(Default)]
pub struct News {
    /// The segment that it closes or purges, with the kind of anchor and the channel.
    pub segment: Option<(Kind, String, Extent)>,
    /// That segment's compressed form, if it is ready.
    pub compressed: Option<Unfinished>,
    pub indexes: Vec<Index>,
    pub checkpoints: Vec<Checkpoint>,
    pub statement: Option<Statement>,
    pub key_changes: Vec<KeyChange>,
}

pub fn write_anchor(
    settings: &Settings,
    before: Option<&Anchor>,
    mut others: BTreeMap<String, Head>,
    news: News,
) -> io::Result<Anchor> {
    let (kind, channel, segment) = match news.segment {
        Some((kind, channel, extent)) => (kind, Some(channel), Some(extent)),
        None => (Kind::Head, None, None),
    };
    let note =
        |checkpoint: Checkpoint| (checkpoint.channel.clone(), checkpoint.sign(&settings.key));
    let channel = channel
        .or_else(|| others.keys().next().cloned())
        .unwrap_or(DEFAULT_CHANNEL.into());
    let Head { seq, hash } = others.remove(&channel).unwrap_or_default();
    let mut anchor = Anchor {
        version: anchor::VERSION,
        chain: before.map_or_else(
            || Hex(crate::util::random().to_le_bytes()),
            |before| before.chain,
        ),
        number: before.map_or(1, |before| before.number + 1),
        kind,
        channel,
        seq,
        hash,
        others,
        segment,
        indexes: news.indexes,
        checkpoints: news.checkpoints.into_iter().map(note).collect(),
        statement: news.statement,
        key_changes: news.key_changes,
        time: Timestamp::now(),
        previous: before.map(|before| before.digest).unwrap_or_default(),
        key: settings.key.public(),
        digest: Hex::default(),
    };
    let file = anchor.sign(&settings.key)?;
    let path = layout::anchor_path(&settings.config.dir, anchor.number, kind);
    if path.exists() {
        return Err(with_path(&path)(ErrorKind::AlreadyExists.into()));
    }
    settings
        .access
        .write_whole(&path, |out| out.write_all(&file))
        .map_err(with_path(&path))?;
    Ok(anchor)
}

/// Signs that `newest` is still the newest anchor.
pub fn write_heartbeat(settings: &Settings, newest: &Anchor) -> io::Result<()> {
    let heartbeat = Heartbeat {
        heartbeat: Heartbeat::VERSION,
        anchor: newest.number,
        digest: newest.digest,
        time: Timestamp::now(),
        key: settings.key.public(),
    };
    let file = signed::sign(&heartbeat, &settings.key)?;
    let path = settings.config.dir.join(ANCHORS).join(HEARTBEAT);
    let written = settings
        .access
        .write_whole(&path, |out| out.write_all(&file));
    written.map_err(with_path(&path))
}

/// Compresses or deletes the segment that the anchor closes or purges. It is safe to repeat.
pub fn apply_anchor(
    anchor: &Anchor,
    settings: &Settings,
    compressed: Option<Unfinished>,
) -> io::Result<()> {
    let folder = settings.config.dir.join(&anchor.channel);
    let is_held = settings
        .config
        .retention
        .as_ref()
        .is_none_or(|retention| retention.hold);
    match (anchor.kind, anchor.segment) {
        (Kind::Close, Some(segment)) => {
            compress::replace(&folder, segment.first, settings.access, compressed)
        }
        (Kind::Purge, Some(segment)) if !is_held => retention::remove(&folder, segment.first),
        _ => Ok(()),
    }
}
