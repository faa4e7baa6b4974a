//! Writes anchors, and does what they announce.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Write};

use jiff::Timestamp;

use super::{Settings, channel, retention};
use crate::archive::anchor::{self, Anchor, Extent};
use crate::archive::hex::Hex;
use crate::archive::layout::{self, DEFAULT_CHANNEL, Kind};
use crate::archive::seal::Head;
use crate::util::files::with_path;

/// Writes a new archive's first anchor. This happens before any record is written, so an archive
/// with records but no anchors has been tampered with.
pub fn begin_chain(settings: &Settings) -> io::Result<Anchor> {
    write_anchor(settings, None, Kind::Head, BTreeMap::new(), None)
}

pub fn write_anchor(
    settings: &Settings,
    before: Option<&Anchor>,
    kind: Kind,
    mut others: BTreeMap<String, Head>,
    segment: Option<(String, Extent)>,
) -> io::Result<Anchor> {
    let (channel, segment) = segment.unzip();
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

/// Compresses or deletes the segment that the anchor closes or purges. It is safe to repeat.
pub fn apply_anchor(anchor: &Anchor, settings: &Settings) -> io::Result<()> {
    let folder = settings.config.dir.join(&anchor.channel);
    let is_held = settings
        .config
        .retention
        .as_ref()
        .is_none_or(|retention| retention.hold);
    match (anchor.kind, anchor.segment) {
        (Kind::Close, Some(segment)) => channel::compress(&folder, segment.first, settings.access),
        (Kind::Purge, Some(segment)) if !is_held => retention::remove(&folder, segment.first),
        _ => Ok(()),
    }
}
