//! Finds one record, and makes the proof that it is in its channel's tree.

use std::io::{self, ErrorKind};

use super::anchor::{Anchor, MAX_SIZE};
use super::findings::Findings;
use super::hex::Hash;
use super::keys::{KeyChange, PublicKey};
use super::layout::{ANCHORS, anchor_name};
use super::merkle::{Subtrees, inclusion_path};
use super::proof::Proof;
use super::read::{Archive, Channel, Claim, Fleet, Root, Segment, Status, Walk};
use super::seal::{Head, Sealed, lines_of};
use super::summary::{Lookup, Term};
use crate::event::Id;
use crate::term::meter::Meter;

/// A record, and the segment that it is in.
struct Found<'a> {
    archive: &'a Archive,
    channel: &'a Channel,
    segment: &'a Segment,
    seq: u64,
    status: Status,
}

fn refusal(why: String) -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, why)
}

/// Proves the event with this id. An event that was delivered twice is proved where it can be.
pub fn prove(fleet: &Fleet, id: Id, meter: &Meter) -> io::Result<Proof> {
    let id = id.to_string();
    let mut findings = fleet.all_findings();
    let mut failure = None;
    for archive in &fleet.archives {
        for channel in &archive.channels {
            for segment in channel.segments().rev() {
                let Some((seq, status)) = find(channel, segment, &id, &mut findings, meter) else {
                    continue;
                };
                let found = Found {
                    archive,
                    channel,
                    segment,
                    seq,
                    status,
                };
                match found.prove(&fleet.key_changes, meter) {
                    Ok(proof) => return Ok(proof),
                    Err(error) => failure = failure.or(Some(error)),
                }
            }
        }
    }
    let advice = match findings.faults.iter().chain(&findings.unchecked).next() {
        Some(trouble) => format!("but not all could be read: {trouble}"),
        None => "retention may have removed it, or it is not a `_seal.id`, as `auditflow search --json` shows them".into(),
    };
    let not_found = format!("no record has the id {id}; {advice}");
    Err(failure.unwrap_or(io::Error::new(ErrorKind::NotFound, not_found)))
}

/// The number and status of the record with this id, if it is in the segment.
fn find(
    channel: &Channel,
    segment: &Segment,
    id: &str,
    findings: &mut Findings,
    meter: &Meter,
) -> Option<(u64, Status)> {
    let summary = segment.read_summary(findings);
    if summary
        .as_ref()
        .is_some_and(|one| !one.may_hold(Term::new(Lookup::Id, id)))
    {
        return None;
    }
    let mut walk = Walk::new(channel, segment, None, meter).keeping_lines();
    if let Some(summary) = summary {
        walk.add_waypoints(&summary.waypoints);
    }
    while let Some(block) = walk.next_block(&mut |_, _| {}) {
        if memchr::memmem::find(&block.lines, id.as_bytes()).is_none() {
            continue;
        }
        let mut seals = lines_of(&block.lines).filter_map(Sealed::parse);
        if let Some(sealed) = seals.find(|sealed| sealed.id() == Some(id)) {
            return Some((sealed.seq, block.status));
        }
    }
    findings.extend(walk.finish().findings);
    None
}

impl Found<'_> {
    fn prove(&self, changes: &[KeyChange], meter: &Meter) -> io::Result<Proof> {
        let record = format!("record {} of {}", self.seq, self.channel.place);
        let damaged = || {
            refusal(format!(
                "{record} cannot be proved, because the chain is broken; run `auditflow verify`"
            ))
        };
        let covers = |root: &&Claim<Root>| (root.what.first..=root.what.last).contains(&self.seq);
        // The newest checkpoint is the one that the present key has signed.
        let root = match (self.status, self.channel.claims.roots.iter().rfind(covers)) {
            (Status::Broken, _) => return Err(damaged()),
            (Status::Unsigned, _) => {
                return Err(refusal(format!(
                    "{record} is not yet signed; try again after the next anchor"
                )));
            }
            (Status::Signed, None) => {
                return Err(refusal(format!(
                    "{record} is in no signed tree yet; an archive from an older release gains one when its sink next runs"
                )));
            }
            (Status::Signed, Some(root)) => root,
        };
        let mut anchor = self.read_anchor(root.anchor)?;
        let Root { first, last, .. } = root.what;
        let mut leaves = Leaves::default();
        let mut indexed_through = first - 1;
        for index in self
            .channel
            .claims
            .indexes
            .values()
            .map(|claim| &claim.what)
        {
            if index.tree == first && index.last <= last {
                leaves.runs.extend(index.subtrees());
                indexed_through = index.last;
            }
        }
        for segment in self.channel.segments() {
            let is_unindexed = (indexed_through + 1..=last).contains(&segment.first);
            if is_unindexed || segment.first == self.segment.first {
                leaves.read(self, segment, root.what, meter);
            }
        }
        let index = self.seq - first;
        let (previous, record) = leaves.record.ok_or_else(damaged)?;
        let proof = Proof {
            previous,
            record,
            key_changes: leading_to(anchor.key, changes),
            index,
            path: inclusion_path(index, last - first + 1, &leaves.runs).ok_or_else(damaged)?,
            note: anchor
                .checkpoints
                .remove(&self.channel.name)
                .unwrap_or_default(),
        };
        proof.check(&[anchor.key]).map_err(|_| damaged())?;
        Ok(proof)
    }

    /// Reads an anchor again. The ledger keeps too little of it for a proof.
    fn read_anchor(&self, number: u64) -> io::Result<Anchor> {
        let changed = || io::Error::other(format!("anchor {number} changed while it was read"));
        let (kind, digest) = self.archive.ledger.files.get(&number).ok_or_else(changed)?;
        let name = anchor_name(number, *kind);
        let entries = self.archive.place.join(ANCHORS).list()?;
        let entry = entries
            .iter()
            .find(|entry| entry.name == name)
            .ok_or_else(changed)?;
        let anchor = Anchor::parse(&entry.place.read(MAX_SIZE)?).ok();
        anchor
            .filter(|anchor| anchor.digest == *digest)
            .ok_or_else(changed)
    }
}

/// The leaves of a tree, gathered around the record to prove.
#[derive(Default)]
struct Leaves {
    runs: Vec<Subtrees>,
    /// The hash of the record before it, and its line.
    record: Option<(Hash, Vec<u8>)>,
}

impl Leaves {
    fn read(&mut self, found: &Found, segment: &Segment, tree: Root, meter: &Meter) {
        let before = found.channel.claims.head_before(segment.first);
        let mut previous = before.unwrap_or_default().hash;
        let mut run = Subtrees::at(segment.first.saturating_sub(tree.first));
        let mut walk = Walk::new(found.channel, segment, None, meter);
        let mut observe = |line: &[u8], head: Head| {
            if head.seq == found.seq {
                self.record = Some((previous, line.to_vec()));
                let after = Subtrees::at(run.end() + 1);
                self.runs.push(std::mem::replace(&mut run, after));
            } else if head.seq <= tree.last {
                run.push_leaf(&head.hash);
            }
            previous = head.hash;
        };
        while walk.next_block(&mut observe).is_some() {}
        self.runs.push(run);
    }
}

/// The key changes by which someone who holds an earlier key can arrive at `key`.
fn leading_to(key: PublicKey, changes: &[KeyChange]) -> Vec<KeyChange> {
    let mut keys = vec![key];
    let mut needed = Vec::new();
    while let Some(change) = changes
        .iter()
        .find(|change| keys.contains(&change.to) && !keys.contains(&change.from))
    {
        keys.push(change.from);
        needed.push(change.clone());
    }
    needed
}
