//! Verifies an archive, and reports the first place where it differs from what was written.

mod outside;
mod records;

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use serde::Serialize;

use super::anchor::{self, Anchor, ChainId};
use super::corruption_error;
use super::keys::PublicKey;
use super::layout::{self, Kind};
use super::seal::Head;
use crate::term::meter::Meter;
pub use outside::ExternalAnchors;
pub use records::Channel;
use records::Claims;

#[derive(Default, Serialize)]
pub struct Proof {
    pub chain: Option<ChainId>,
    /// False when no key was given, so that only consistency was checked.
    pub authentic: bool,
    pub channels: BTreeMap<String, Channel>,
    pub anchors: u64,
    pub newest_anchor: Option<Timestamp>,
    /// The number of anchors signed by keys that were not given. They are accepted because a later
    /// anchor in the chain is signed by a given key.
    pub anchors_by_earlier_keys: u64,
    pub outside_anchors: Option<u64>,
    /// The ids of other chains in the bucket that holds the external anchors.
    pub other_chains: Vec<String>,
    /// Files that are no part of the chain.
    pub ignored: Vec<String>,
}

/// Verifies the archive in `dir`. With no `keys`, it checks only that the archive is consistent,
/// not who signed it.
pub fn verify(
    dir: &Path,
    keys: &[PublicKey],
    outside: Option<&ExternalAnchors>,
    meter: &Meter,
) -> io::Result<Proof> {
    if layout::is_channel(dir)? {
        return Err(corruption_error(
            dir.display(),
            "this is one channel; name the folder above it, which holds `anchors`",
        ));
    }
    // Compare the external anchors first. A running sink copies an anchor only after writing it
    // locally, so the local check that follows covers every anchor that was compared.
    let comparison = outside.map(|outside| outside.compare(dir));
    let purges = || -> io::Result<usize> {
        let anchors = layout::anchors(dir)?.items;
        Ok(anchors
            .iter()
            .filter(|(_, kind)| *kind == Kind::Purge)
            .count())
    };
    let mut proof = loop {
        let before = purges()?;
        match verify_local(dir, keys, meter) {
            // A running sink purged a segment during the check, so retry.
            Err(_) if purges()? > before => {}
            proof => break proof?,
        }
    };
    if let Some(comparison) = comparison.transpose()? {
        proof.outside_anchors = Some(comparison.anchors);
        proof.other_chains = comparison.other_chains;
    }
    Ok(proof)
}

fn verify_local(dir: &Path, keys: &[PublicKey], meter: &Meter) -> io::Result<Proof> {
    let mut proof = Proof {
        authentic: !keys.is_empty(),
        ..Proof::default()
    };
    let mut claims = read_anchors(dir, keys, &mut proof)?;
    let channels = layout::channels(dir)?;
    check_unknown_files(
        layout::anchors(dir)?
            .unknown_files
            .into_iter()
            .chain(channels.unknown_files),
        &mut proof,
    )?;
    for name in channels.items {
        claims.entry(name).or_default();
    }
    let mut listed = Vec::new();
    for (name, claims) in claims {
        let segments = layout::segments(&dir.join(&name))?;
        for segment in &segments.items {
            meter.expect(&segment.path);
        }
        check_unknown_files(segments.unknown_files, &mut proof)?;
        listed.push((name, claims, segments.items));
    }
    for (name, claims, segments) in listed {
        let channel = records::check(&dir.join(&name), &segments, &claims, meter)?;
        if channel.records > 0 || channel.purged > 0 {
            proof.channels.insert(name, channel);
        }
    }
    if proof.anchors == 0 && proof.channels.is_empty() {
        return Err(corruption_error(
            dir.display(),
            "there is no archive here; name the `dir` of an `archive` sink",
        ));
    }
    if proof.anchors == 0 && proof.authentic {
        return Err(corruption_error(
            dir.join(layout::ANCHORS).display(),
            "there are no anchors, so the key proves nothing",
        ));
    }
    Ok(proof)
}

/// Fails on unknown entries that another tool, such as `jq`, could mistake for part of the archive.
/// Other unknown files are listed in the proof as ignored.
fn check_unknown_files(
    unknown_files: impl IntoIterator<Item = PathBuf>,
    proof: &mut Proof,
) -> io::Result<()> {
    for path in unknown_files {
        let name = path.to_string_lossy();
        let is_hidden = path
            .file_name()
            .is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        let looks_like_data = [".json", ".ndjson", ".zst"]
            .iter()
            .any(|ending| name.ends_with(ending));
        if looks_like_data || (path.is_dir() && !is_hidden) {
            return Err(corruption_error(
                name,
                "no archive has anything of this name, so it was added or renamed",
            ));
        }
        proof.ignored.push(name.into_owned());
    }
    Ok(())
}

/// Checks the chain of anchors, and collects what they state about each channel.
fn read_anchors(
    dir: &Path,
    keys: &[PublicKey],
    proof: &mut Proof,
) -> io::Result<BTreeMap<String, Claims>> {
    let mut claims: BTreeMap<String, Claims> = BTreeMap::new();
    // Each anchor holds the hash of the one before, so a trusted one vouches for all that came
    // earlier.
    let mut first_untrusted: Option<Anchor> = None;
    let newest = anchor::walk(dir, None, |anchor| {
        if keys.is_empty() || keys.contains(&anchor.key) {
            first_untrusted = None;
        } else {
            proof.anchors_by_earlier_keys += 1;
            first_untrusted.get_or_insert_with(|| anchor.clone());
        }
        for (name, head) in anchor.heads().filter(|(_, head)| head.seq > 0) {
            claims
                .entry(name.to_owned())
                .or_default()
                .add_signed_head(head, anchor.number);
        }
        if let Some(segment) = anchor.segment {
            let claims = claims.entry(anchor.channel.clone()).or_default();
            claims.closed.insert(segment.first, segment.last);
            if anchor.kind == Kind::Purge {
                claims.purges.push(Head {
                    seq: segment.last,
                    hash: segment.hash,
                });
            }
        }
    })?;
    if let Some(Anchor {
        number, kind, key, ..
    }) = first_untrusted
    {
        let why = format!(
            "it is signed by key {key}, which was not given: the key is wrong, or the anchor is forged"
        );
        return Err(corruption_error(
            layout::anchor_path(dir, number, kind).display(),
            why,
        ));
    }
    if let Some(newest) = newest {
        proof.chain = Some(newest.chain);
        proof.anchors = newest.number;
        proof.newest_anchor = Some(newest.time);
    }
    Ok(claims)
}
