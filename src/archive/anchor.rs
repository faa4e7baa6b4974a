//! An anchor is a signed file that records the head of every channel. Each anchor holds the hash of
//! the previous one, so all of an archive's anchors form one chain.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::path::Path;
use std::time::SystemTime;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::corruption_error;
use super::hex::{Hash, Hex};
use super::keys::{KeyChange, PublicKey, SigningKey};
use super::layout::{self, Kind};
use super::merkle::Subtrees;
use super::seal::Head;
use super::signed;
use super::statement::Statement;
use crate::util::files::with_path;

pub const VERSION: u32 = 1;
pub const MAX_SIZE: u64 = 1 << 20;

pub type ChainId = Hex<16>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Anchor {
    pub version: u32,
    pub chain: ChainId,
    pub number: u64,
    #[serde(rename = "type")]
    pub kind: Kind,
    pub channel: String,
    pub seq: u64,
    pub hash: Hash,
    /// The heads of all other channels. Listing them in every anchor means that nobody can hide a
    /// channel by deleting its folder and the anchors that are about it.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub others: BTreeMap<String, Head>,
    /// The segment of `channel` that was closed or purged.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub segment: Option<Extent>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub indexes: Vec<Index>,
    /// The signed note for each channel whose Merkle tree has grown since its last one.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub checkpoints: BTreeMap<String, String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub statement: Option<Statement>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub key_changes: Vec<KeyChange>,
    #[serde(serialize_with = "crate::event::serialize_time")]
    pub time: Timestamp,
    pub previous: Hash,
    pub key: PublicKey,
    /// The hash of the anchor's whole file, including the signature.
    #[serde(skip)]
    pub digest: Hash,
}

/// The range of record numbers and event times in a segment.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Extent {
    pub first: u64,
    pub last: u64,
    /// The hash of record `last`.
    pub hash: Hash,
    /// The earliest and the latest of its events' own times.
    pub from: Timestamp,
    pub to: Timestamp,
    /// The [`TIME_RULES`] by which those times were read.
    #[serde(default = "first_time_rules")]
    pub time_rules: u32,
}

/// What spares others from reading a closed segment: its part of the Merkle tree, and the hash of
/// its summary.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Index {
    pub channel: String,
    pub first: u64,
    pub last: u64,
    /// The number of the record that is the tree's first leaf.
    pub tree: u64,
    pub subtrees: Vec<Hash>,
    /// A small segment has no summary.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub summary: Option<Hash>,
    /// The hash of a compressed file that holds exactly these records. A reader that finds this
    /// very file need not follow the chain through it. Any other is as valid.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub compressed: Option<Hash>,
}

/// A larger compressed file is not hashed, since a reader would have to hold all of it.
pub const MAX_HASHED_FILE: u64 = 32 << 20;

impl Index {
    /// `None` if the index contradicts itself.
    pub fn subtrees(&self) -> Option<Subtrees> {
        let start = self.first.checked_sub(self.tree)?;
        let end = self.last.checked_sub(self.tree.checked_sub(1)?)?;
        Subtrees::from_hashes(start..end, &self.subtrees)
    }
}

/// Raise this with any change to where an event's time is found or how it is read. A reader skips a
/// segment by its times only if they were read by the same rules as it uses itself.
pub const TIME_RULES: u32 = 2;

fn first_time_rules() -> u32 {
    1
}

impl Anchor {
    pub fn name(&self) -> String {
        layout::anchor_name(self.number, self.kind)
    }

    pub fn signed_at(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH
            + std::time::Duration::try_from(self.time.as_duration()).unwrap_or_default()
    }

    pub fn heads(&self) -> impl Iterator<Item = (&str, Head)> {
        let others = self
            .others
            .iter()
            .map(|(name, head)| (name.as_str(), *head));
        others.chain([(
            self.channel.as_str(),
            Head {
                seq: self.seq,
                hash: self.hash,
            },
        )])
    }

    /// Signs the anchor, sets its `digest`, and returns the bytes to write to its file.
    pub fn sign(&mut self, key: &SigningKey) -> io::Result<Vec<u8>> {
        let file = signed::sign(self, key)?;
        self.digest = Hash::of(&file);
        Ok(file)
    }

    /// Parses an anchor file and checks its signature against the key named in the file. The caller
    /// must still decide whether to trust that key.
    pub fn parse(file: &[u8]) -> Result<Self, String> {
        let anchor = Self::parse_unchecked(file)?;
        signed::check(file, &anchor.key)?;
        Ok(anchor)
    }

    fn parse_unchecked(file: &[u8]) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let damaged = |error| format!("this is not a whole anchor ({error})");
        let Versioned { version } = serde_json::from_slice(file).map_err(damaged)?;
        if version != VERSION {
            return Err(format!(
                "it claims format {version}, and this release reads {VERSION}; try a newer release"
            ));
        }
        let anchor = Self {
            digest: Hash::of(file),
            ..serde_json::from_slice(file).map_err(damaged)?
        };
        let has_valid_names = {
            let indexed = anchor.indexes.iter().map(|index| index.channel.as_str());
            let mut names = anchor.heads().map(|(name, _)| name).chain(indexed);
            names.all(layout::is_channel_name)
        };
        if !has_valid_names {
            return Err("it names a channel that cannot exist".into());
        }
        Ok(anchor)
    }

    pub fn read(path: &Path) -> io::Result<Self> {
        Self::parse(&read_file(path)?).map_err(|why| corruption_error(path.display(), why))
    }

    /// The anchor with this number in the archive at `dir`, if there is one.
    pub fn find(dir: &Path, number: u64) -> io::Result<Option<Self>> {
        let mut paths = Kind::ALL
            .iter()
            .map(|kind| layout::anchor_path(dir, number, *kind));
        paths
            .find(|path| path.exists())
            .map(|path| Self::read(&path))
            .transpose()
    }

    /// Returns the reason why this anchor cannot directly follow `before`, or `None` if it can.
    pub fn link_error(&self, before: Option<&Self>) -> Option<String> {
        let (number, digest) = before.map_or((0, Hash::default()), |before| {
            (before.number, before.digest)
        });
        if let Some(before) = before.filter(|before| before.chain != self.chain) {
            Some(format!(
                "it belongs to chain {}, and those before it to {}",
                self.chain, before.chain
            ))
        } else if Some(self.number) != number.checked_add(1) {
            Some(format!(
                "anchor {} should come here, so one was removed or added",
                number.saturating_add(1)
            ))
        } else if self.previous != digest {
            Some("the anchor before it is not the one that it followed, so one of the two was replaced".into())
        } else {
            None
        }
    }
}

fn read_file(path: &Path) -> io::Result<Vec<u8>> {
    let mut file = Vec::new();
    layout::open_file(path)?
        .take(MAX_SIZE)
        .read_to_end(&mut file)
        .map_err(with_path(path))?;
    Ok(file)
}

/// Visits the anchors after `start`, or all of them, and checks that they form a chain that ends in
/// `newest`. That one vouches for the rest through their hashes, so their signatures are not
/// checked, and what was visited may be believed only once this has succeeded.
pub fn walk(
    dir: &Path,
    start: Option<Anchor>,
    newest: &Anchor,
    mut visit: impl FnMut(&Anchor),
) -> io::Result<()> {
    let after = start.as_ref().map(|start| (start.number, start.kind));
    let mut names = layout::anchors(dir)?;
    names.retain(|name| Some(*name) > after);
    let mut last = start;
    for (number, kind) in names {
        let path = layout::anchor_path(dir, number, kind);
        let damaged = |why: String| corruption_error(path.display(), why);
        let anchor = Anchor::parse_unchecked(&read_file(&path)?).map_err(damaged)?;
        if let Some(why) = anchor.link_error(last.as_ref()) {
            return Err(damaged(why));
        }
        if (anchor.number, anchor.kind) != (number, kind) {
            return Err(damaged("it was renamed".into()));
        }
        visit(&anchor);
        last = Some(anchor);
    }
    if last.is_none_or(|last| last.digest != newest.digest) {
        return Err(io::Error::other("the anchors changed while they were read"));
    }
    Ok(())
}
