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
use super::keys::{PublicKey, Signature, SigningKey, is_valid_signature};
use super::layout::{self, Kind};
use super::seal::Head;
use crate::util::files::with_path;

pub const VERSION: u32 = 1;
pub const MAX_SIZE: u64 = 1 << 20;
const BEFORE_SIGNATURE: &[u8] = br#","signature":""#;
const AFTER_SIGNATURE: &[u8] = b"\"}\n";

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
        let mut signed = serde_json::to_vec(self)?;
        signed.pop();
        let file = [
            &signed,
            BEFORE_SIGNATURE,
            key.sign(&signed).to_string().as_bytes(),
            AFTER_SIGNATURE,
        ]
        .concat();
        self.digest = Hash::of(&file);
        Ok(file)
    }

    /// Parses an anchor file and checks its signature against the key named in the file. The caller
    /// must still decide whether to trust that key.
    pub fn parse(file: &[u8]) -> Result<Self, String> {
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
        let is_valid = split_signature(file)
            .is_some_and(|(signed, signature)| is_valid_signature(&anchor.key, signed, &signature));
        if !is_valid {
            return Err(
                "its signature does not fit its content, so it was changed or forged".into(),
            );
        }
        if !anchor
            .heads()
            .all(|(name, _)| layout::is_channel_name(name))
        {
            return Err("it names a channel that cannot exist".into());
        }
        Ok(anchor)
    }

    pub fn read(path: &Path) -> io::Result<Self> {
        let mut file = Vec::new();
        layout::open_file(path)?
            .take(MAX_SIZE)
            .read_to_end(&mut file)
            .map_err(with_path(path))?;
        Self::parse(&file).map_err(|why| corruption_error(path.display(), why))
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
    fn link_error(&self, before: Option<&Self>) -> Option<String> {
        let (number, digest) = before.map_or((0, Hash::default()), |before| {
            (before.number, before.digest)
        });
        if let Some(before) = before.filter(|before| before.chain != self.chain) {
            Some(format!(
                "it belongs to chain {}, and those before it to {}",
                self.chain, before.chain
            ))
        } else if self.number != number + 1 {
            Some(format!(
                "anchor {} should come here, so one was removed or added",
                number + 1
            ))
        } else if self.previous != digest {
            Some("the anchor before it is not the one that it followed, so one of the two was replaced".into())
        } else {
            None
        }
    }
}

/// Splits an anchor file into the signed bytes and the signature.
fn split_signature(file: &[u8]) -> Option<(&[u8], Signature)> {
    let (rest, digits) = file
        .strip_suffix(AFTER_SIGNATURE)?
        .split_last_chunk::<128>()?;
    Some((
        rest.strip_suffix(BEFORE_SIGNATURE)?,
        Signature::parse(digits)?,
    ))
}

/// Returns the channel's head at the time its last segment was closed. Anchors that cannot be read
/// are skipped.
pub fn last_close(dir: &Path, channel: &str) -> io::Result<Head> {
    for (number, kind) in layout::anchors(dir)?.items.into_iter().rev() {
        if kind == Kind::Close
            && let Ok(anchor) = Anchor::read(&layout::anchor_path(dir, number, kind))
            && anchor.channel == channel
        {
            return Ok(Head {
                seq: anchor.seq,
                hash: anchor.hash,
            });
        }
    }
    Ok(Head::default())
}

/// Reads the anchors after `start`, or all of them, checking that each follows the last. Returns
/// the newest.
pub fn walk(
    dir: &Path,
    start: Option<Anchor>,
    mut visit: impl FnMut(&Anchor),
) -> io::Result<Option<Anchor>> {
    let after = start.as_ref().map(|start| (start.number, start.kind));
    let mut newest = start;
    for (number, kind) in layout::anchors(dir)?
        .items
        .into_iter()
        .filter(|name| Some(*name) > after)
    {
        let path = layout::anchor_path(dir, number, kind);
        let anchor = Anchor::read(&path)?;
        if let Some(why) = anchor.link_error(newest.as_ref()) {
            return Err(corruption_error(path.display(), why));
        }
        if (anchor.number, anchor.kind) != (number, kind) {
            return Err(corruption_error(path.display(), "it was renamed"));
        }
        visit(&anchor);
        newest = Some(anchor);
    }
    Ok(newest)
}
