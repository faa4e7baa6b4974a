//! Reads an archive's anchors, checks that they form one chain, and gathers what they state.
//!
//! Which keys to trust is known only once every archive's key changes have been seen. So reading
//! gathers the claims of all anchors, and [`Ledger::trust`] then drops those of untrusted ones.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::time::Duration;

use jiff::Timestamp;

use super::claims::{Claim, Claims, Closed, Root};
use super::objects::{check_unknown, check_versions};
use crate::archive::anchor::{Anchor, ChainId, Extent, MAX_SIZE};
use crate::archive::checkpoint::Checkpoint;
use crate::archive::findings::Findings;
use crate::archive::hex::Hash;
use crate::archive::keys::{KeyChange, PublicKey};
use crate::archive::layout::{ANCHORS, HEARTBEAT, Kind, parse_anchor_name};
use crate::archive::lock::Lock;
use crate::archive::place::{Entry, PREFETCH, Place, is_damage};
use crate::archive::statement::{Heartbeat, Occasion, Statement};
use crate::event::rfc3339;
use crate::options::units::Period;

const MAX_KEY_CHANGES: usize = 1000;

#[derive(Default)]
pub struct Ledger {
    pub newest: Option<Anchor>,
    /// When the newest anchor, or a heartbeat for it, was signed.
    pub last_seen: Option<Timestamp>,
    /// The newest statement.
    pub statement: Option<Statement>,
    pub channels: BTreeMap<String, Claims>,
    pub key_changes: Vec<KeyChange>,
    /// Each anchor's kind and the hash of its file, by number.
    pub files: BTreeMap<u64, (Kind, Hash)>,
    /// The anchors signed by keys that are not trusted, and vouched for by a later one that is.
    pub by_earlier_keys: u64,
    pub locks: Locks,
    /// How many records were purged sooner than the policy of their own time allowed.
    pub purged_by_shorter_policy: u64,
    runs: Vec<Run>,
}

/// How many anchors in a bucket have no lock, and how many have one that we may not read.
#[derive(Clone, Copy, Default)]
pub struct Locks {
    pub absent: u64,
    pub unknown: u64,
}

impl Locks {
    pub fn count(&mut self, anchor: &Place) {
        match anchor.lock() {
            Some(Lock::Absent) => self.absent += 1,
            Some(Lock::Unknown) => self.unknown += 1,
            Some(Lock::Held) | None => {}
        }
    }
}

/// Anchors that follow one another and are signed by the same key.
struct Run {
    first: u64,
    last: u64,
    chain: ChainId,
    key: PublicKey,
    /// Whether its first anchor holds the hash of the previous run's last.
    follows_previous: bool,
    first_place: String,
}

impl Ledger {
    /// Fails only if some anchor cannot be got at. Going on without it would look like tampering.
    pub fn read(archive: &Place, findings: &mut Findings) -> io::Result<Self> {
        let (entries, heartbeat) = list_with_heartbeat(&archive.join(ANCHORS))?;
        let mut named = Vec::new();
        for entry in &entries {
            match parse_anchor_name(&entry.name) {
                Some(name) => named.push((name, entry)),
                None if entry.name == HEARTBEAT => {}
                None => check_unknown(entry, findings),
            }
        }
        named.sort_by_key(|(name, _)| *name);
        let mut ledger = Self::default();
        // After a damaged anchor, the next one cannot fit, and that is no further fault.
        let mut follows_damage = false;
        for batch in named.chunks(PREFETCH) {
            Place::prefetch(batch.iter().map(|(_, entry)| &entry.place));
            for (name, entry) in batch {
                let Some(anchor) = read_anchor(entry, *name, findings)? else {
                    follows_damage = true;
                    continue;
                };
                let link_error = anchor.link_error(ledger.newest.as_ref());
                if let Some(why) = link_error.as_ref().filter(|_| !follows_damage) {
                    findings.fault(&entry.place, why);
                }
                follows_damage = false;
                ledger.locks.count(&entry.place);
                ledger.add(anchor, link_error.is_none(), &entry.place, findings);
            }
        }
        if let Some((place, heartbeat)) = heartbeat
            && let Err(why) = heartbeat.and_then(|heartbeat| ledger.add_heartbeat(&heartbeat))
        {
            findings.fault(place, why);
        }
        Ok(ledger)
    }

    fn add(&mut self, anchor: Anchor, follows: bool, place: &Place, findings: &mut Findings) {
        let number = anchor.number;
        match self.runs.last_mut() {
            Some(run) if follows && run.key == anchor.key => run.last = number,
            _ => self.runs.push(Run {
                first: number,
                last: number,
                chain: anchor.chain,
                key: anchor.key,
                follows_previous: follows,
                first_place: place.to_string(),
            }),
        }
        for (name, head) in anchor.heads() {
            self.claims(name).add_head(head, number);
        }
        let checks = [
            self.add_segment(&anchor),
            self.add_trees(&anchor),
            self.add_key_changes(&anchor),
        ];
        for why in checks.into_iter().filter_map(Result::err) {
            findings.fault(place, why);
        }
        if let Some(statement) = &anchor.statement {
            self.statement = Some(statement.clone());
        }
        self.files.insert(number, (anchor.kind, anchor.digest));
        self.last_seen = Some(anchor.time);
        self.newest = Some(anchor);
    }

    fn claims(&mut self, channel: &str) -> &mut Claims {
        self.channels.entry(channel.to_owned()).or_default()
    }

    /// How long the policy in force keeps a channel's segments. `None` if none has been signed.
    fn period(&self, channel: &str) -> Option<Duration> {
        let retention = self.statement.as_ref()?.retention.as_ref();
        Some(retention.map_or(Duration::MAX, |policy| policy.period(channel)))
    }

    fn add_segment(&mut self, anchor: &Anchor) -> Result<(), String> {
        let Some(extent) = anchor.segment else {
            return Ok(());
        };
        if extent.first == 0 || extent.first > extent.last || extent.last > anchor.seq {
            return Err("it names a segment that cannot exist".into());
        }
        if anchor.kind == Kind::Purge {
            return self.add_purge(anchor, extent);
        }
        let what = Closed {
            extent,
            time: anchor.time,
            period: self.period(&anchor.channel),
        };
        let closed = self.claims(&anchor.channel).closed.entry(extent.first);
        closed.or_insert(Claim {
            what,
            anchor: anchor.number,
        });
        Ok(())
    }

    /// A purge that the policy forbids accounts for nothing, so its records count as missing.
    fn add_purge(&mut self, anchor: &Anchor, extent: Extent) -> Result<(), String> {
        let Extent { first, last, .. } = extent;
        let purges = format!(
            "it purges records {first} to {last} of `{}`",
            anchor.channel
        );
        let closed = self
            .claims(&anchor.channel)
            .closed
            .get(&first)
            .map(|claim| claim.what);
        let Some(closed) = closed.filter(|closed| closed.extent.last == last) else {
            return Err(format!("{purges}, which no anchor closed as a segment"));
        };
        let age = Duration::try_from(anchor.time.duration_since(closed.time)).unwrap_or_default();
        if let Some(statement) = &self.statement {
            let Some(policy) = statement.retention.as_ref().filter(|policy| !policy.hold) else {
                return Err(format!(
                    "{purges}, though the signed policy allows no purge"
                ));
            };
            let period = policy.period(&anchor.channel);
            if age < period {
                return Err(format!(
                    "{purges} at {}, though the signed policy keeps them for {} from {}",
                    rfc3339(anchor.time),
                    Period(period),
                    rfc3339(closed.time)
                ));
            }
        }
        if closed.period.is_some_and(|period| age < period) {
            let records = last - first + 1;
            self.purged_by_shorter_policy = self.purged_by_shorter_policy.saturating_add(records);
        }
        let claim = Claim {
            what: extent,
            anchor: anchor.number,
        };
        self.claims(&anchor.channel).purged.insert(first, claim);
        Ok(())
    }

    fn add_trees(&mut self, anchor: &Anchor) -> Result<(), String> {
        let number = anchor.number;
        for index in &anchor.indexes {
            let claims = self.claims(&index.channel);
            let is_closed = claims
                .extent(index.first)
                .is_some_and(|one| one.last == index.last);
            if index.subtrees().is_none() {
                return Err(format!("its index of `{}` is malformed", index.channel));
            }
            if is_closed {
                let claim = Claim {
                    what: index.clone(),
                    anchor: number,
                };
                claims.indexes.entry(index.first).or_insert(claim);
            }
        }
        for (name, note) in &anchor.checkpoints {
            let is_right = |found: &Checkpoint| {
                (found.chain, &found.channel) == (anchor.chain, name)
                    && found.is_signed_by(note, &anchor.key)
            };
            let checkpoint = Checkpoint::parse(note).filter(is_right);
            let checkpoint = checkpoint.ok_or("it holds a checkpoint that is not valid")?;
            let what = Root {
                first: checkpoint.first,
                last: checkpoint.last(),
                hash: checkpoint.root,
            };
            let anchor = number;
            self.claims(name).roots.push(Claim { what, anchor });
        }
        Ok(())
    }

    fn add_key_changes(&mut self, anchor: &Anchor) -> Result<(), String> {
        for change in &anchor.key_changes {
            if !change.is_valid() {
                return Err("its key change is not signed by both keys".into());
            }
            if self.key_changes.len() < MAX_KEY_CHANGES && !self.key_changes.contains(change) {
                self.key_changes.push(change.clone());
            }
        }
        Ok(())
    }

    fn add_heartbeat(&mut self, heartbeat: &Heartbeat) -> Result<(), String> {
        let number = heartbeat.anchor;
        let mut runs = self.runs.iter();
        let run = runs.find(|run| (run.first..=run.last).contains(&number));
        let (Some(run), Some((_, digest))) = (run, self.files.get(&number)) else {
            return Err(format!(
                "it was signed after anchor {number}, which is gone or damaged"
            ));
        };
        if (run.key, *digest) != (heartbeat.key, heartbeat.digest) {
            return Err(format!(
                "it does not belong to this archive's anchor {number}"
            ));
        }
        if self
            .newest
            .as_ref()
            .is_some_and(|newest| newest.number == number)
        {
            self.last_seen = self.last_seen.max(Some(heartbeat.time));
        }
        Ok(())
    }

    /// Keeps only the claims of anchors that are signed by one of `keys`, or that such an anchor
    /// vouches for through the hashes. With no keys, any signer is accepted.
    pub fn trust(&mut self, keys: &[PublicKey], findings: &mut Findings) {
        let mut untrusted = Vec::new();
        let mut unknown_signers = Vec::new();
        let mut next_vouches = false;
        for run in self.runs.iter().rev() {
            let has_trusted_key = keys.is_empty() || keys.contains(&run.key);
            let is_trusted = (has_trusted_key || next_vouches) && Some(run.chain) == self.chain();
            if !is_trusted {
                untrusted.push(run.first..=run.last);
                unknown_signers.extend((!has_trusted_key).then_some(run));
            } else if !has_trusted_key {
                self.by_earlier_keys += run.last - run.first + 1;
            }
            next_vouches = is_trusted && run.follows_previous;
        }
        for Run {
            key, first_place, ..
        } in unknown_signers.into_iter().rev()
        {
            let why = format!(
                "it is signed by key {key}, which was not given: the key is wrong, or the anchor is forged"
            );
            findings.fault(first_place, why);
        }
        for claims in self.channels.values_mut() {
            claims.retain(|anchor| !untrusted.iter().any(|run| run.contains(&anchor)));
        }
    }

    pub fn chain(&self) -> Option<ChainId> {
        Some(self.newest.as_ref()?.chain)
    }

    /// Whether the sink's last word was that it had stopped cleanly.
    pub fn is_stopped(&self) -> bool {
        let statement = self
            .newest
            .as_ref()
            .and_then(|newest| newest.statement.as_ref());
        statement.is_some_and(|statement| statement.occasion == Occasion::Stop)
    }
}

/// `None` if the file is not a valid anchor of the number and kind in its name.
fn read_anchor(
    entry: &Entry,
    name: (u64, Kind),
    findings: &mut Findings,
) -> io::Result<Option<Anchor>> {
    check_versions(entry, findings);
    let file = match entry.place.read(MAX_SIZE) {
        Err(error) if is_damage(&error) => {
            findings.failed(&error);
            return Ok(None);
        }
        file => file?,
    };
    let why = match Anchor::parse(&file) {
        Ok(anchor) if (anchor.number, anchor.kind) == name => return Ok(Some(anchor)),
        Ok(_) => "it was renamed".into(),
        Err(why) => why,
    };
    findings.fault(&entry.place, why);
    Ok(None)
}

type FoundHeartbeat = Option<(Place, Result<Heartbeat, String>)>;

/// Lists the anchors and reads the heartbeat. A running sink may replace the heartbeat in between,
/// with one for an anchor that was not listed, and then we start again.
fn list_with_heartbeat(folder: &Place) -> io::Result<(Vec<Entry>, FoundHeartbeat)> {
    let mut attempts_left = 5;
    loop {
        attempts_left -= 1;
        let entries = folder.list()?;
        let Some(entry) = entries.iter().find(|entry| entry.name == HEARTBEAT) else {
            return Ok((entries, None));
        };
        let place = entry.later_versions.last().unwrap_or(&entry.place).clone();
        let heartbeat = match place.read(MAX_SIZE) {
            Ok(file) => Heartbeat::parse(&file),
            Err(error) if error.kind() == ErrorKind::NotFound && attempts_left > 0 => continue,
            Err(error) if is_damage(&error) => Err("this is not a plain file".into()),
            Err(error) => return Err(error),
        };
        let listed = entries
            .iter()
            .filter_map(|entry| parse_anchor_name(&entry.name));
        let newest = listed.map(|(number, _)| number).max().unwrap_or(0);
        let is_ahead = heartbeat.as_ref().is_ok_and(|found| found.anchor > newest);
        if !is_ahead || attempts_left == 0 {
            return Ok((entries, Some((place, heartbeat))));
        }
    }
}
