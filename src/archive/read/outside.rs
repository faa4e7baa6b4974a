//! Compares archives' anchors with copies kept elsewhere, which is the only way to see that one
//! was rolled back, or removed whole.

use std::collections::BTreeMap;
use std::io;

use super::archive::Archive;
use super::discover::is_anchors_folder;
use super::ledger::Locks;
use crate::archive::anchor::{Anchor, ChainId, MAX_SIZE};
use crate::archive::findings::Findings;
use crate::archive::hex::Hex;
use crate::archive::layout::{ANCHORS, HEARTBEAT};
use crate::archive::place::{Entry, PREFETCH, Place};

const MAX_DEPTH: usize = 4;

/// The folders of anchors under the place that `--anchors` names.
pub struct Outside {
    root: Place,
    folders: BTreeMap<ChainId, Vec<Place>>,
}

impl Outside {
    /// `root` may hold anchors itself, or be a copy of an archive, of a bucket or of many archives.
    pub fn find(root: &Place) -> io::Result<Self> {
        if let Some(path) = root.path() {
            path.metadata().map_err(|error| root.named(error))?;
        }
        let mut outside = Self {
            root: root.clone(),
            folders: BTreeMap::new(),
        };
        outside.search(root, MAX_DEPTH)?;
        Ok(outside)
    }

    fn search(&mut self, folder: &Place, depth: usize) -> io::Result<()> {
        let entries = folder.list()?;
        let has_anchors_folder = entries.iter().any(is_anchors_folder);
        for entry in entries.iter().filter(|entry| is_json(entry)) {
            if let Ok(anchor) = Anchor::parse(&entry.place.read(MAX_SIZE)?) {
                self.add(anchor.chain, folder.clone());
                break;
            }
        }
        for entry in entries {
            let is_skipped = has_anchors_folder && entry.name != ANCHORS;
            if !entry.is_folder || entry.is_passed_over() || is_skipped {
                continue;
            }
            match Hex::parse(entry.name.as_bytes()) {
                Some(chain) => self.add(chain, entry.place.join(ANCHORS)),
                None if depth > 0 => self.search(&entry.place, depth - 1)?,
                None => {}
            }
        }
        Ok(())
    }

    fn add(&mut self, chain: ChainId, folder: Place) {
        self.folders.entry(chain).or_default().push(folder);
    }

    /// Reports in the archive's findings where it disagrees with the outside anchors.
    pub fn compare(&self, archive: &mut Archive) {
        let Some(chain) = archive.ledger.chain() else {
            return;
        };
        let usual = [self.root.join(&chain.to_string()).join(ANCHORS)];
        let folders = self.folders.get(&chain).map_or(&usual[..], Vec::as_slice);
        let mut comparison = Comparison::default();
        for folder in folders {
            if let Err(error) = comparison.add_folder(folder, archive) {
                comparison.findings.failed(&error);
            }
        }
        let Comparison {
            agreeing,
            locks,
            mut findings,
            ..
        } = comparison;
        if agreeing == 0 && findings.is_sound() {
            let why = match self.folders.keys().collect::<Vec<_>>()[..] {
                [other] if *other != chain => {
                    format!(
                        "it belongs to chain {other}, and {} is chain {chain}",
                        archive.place
                    )
                }
                _ => format!(
                    "there are no anchors of chain {chain} here, for {}",
                    archive.place
                ),
            };
            findings.fault(&self.root, why);
        }
        archive.outside_anchors = Some(agreeing);
        archive.ledger.locks.absent += locks.absent;
        archive.ledger.locks.unknown += locks.unknown;
        archive.findings.extend(findings);
    }

    /// The chains that have anchors here and are not among `archives`.
    pub fn other_chains(&self, archives: &[Archive]) -> Vec<ChainId> {
        let mut others = self.folders.clone();
        for chain in archives.iter().filter_map(|archive| archive.ledger.chain()) {
            others.remove(&chain);
        }
        others.into_keys().collect()
    }

    pub fn report_missing(&self, chain: ChainId, findings: &mut Findings) {
        let Some(folder) = self.folders.get(&chain).and_then(|folders| folders.first()) else {
            return;
        };
        let name_in = |entries: Vec<Entry>| {
            let file = entries
                .iter()
                .find(|entry| is_json(entry))?
                .place
                .read(MAX_SIZE);
            Some(Anchor::parse(&file.ok()?).ok()?.statement?.name)
        };
        let name = folder.list().ok().and_then(name_in);
        let whose = name.map(|name| format!(" of `{name}`")).unwrap_or_default();
        let why = format!("these are the anchors{whose}, chain {chain}, whose archive is missing");
        findings.fault(folder, why);
    }
}

fn is_json(entry: &Entry) -> bool {
    !entry.is_folder && entry.name.ends_with(".json")
}

#[derive(Default)]
struct Comparison {
    agreeing: u64,
    locks: Locks,
    findings: Findings,
    /// Once the chains have parted, every later anchor differs, and that is no further fault.
    has_parted: bool,
}

impl Comparison {
    fn add_folder(&mut self, folder: &Place, archive: &Archive) -> io::Result<()> {
        let own = archive.place.join(ANCHORS);
        if folder.identity() == own.identity() {
            let why = "these are the archive's own anchors; name copies that are kept elsewhere";
            self.findings.fault(folder, why);
            return Ok(());
        }
        let (entries, strays): (Vec<_>, Vec<_>) = folder.list()?.into_iter().partition(is_json);
        for stray in strays.iter().filter(|stray| stray.name != HEARTBEAT) {
            self.findings.ignore(&stray.place);
        }
        // A running sink may have signed and copied more since we read the archive.
        let current = own.list()?;
        for batch in entries.chunks(PREFETCH) {
            Place::prefetch(batch.iter().map(|entry| &entry.place));
            for entry in batch {
                for version in [&entry.place].into_iter().chain(&entry.later_versions) {
                    self.add_anchor(version, archive, &current)?;
                }
                self.locks.count(&entry.place);
                if entry.is_deleted {
                    let what = "someone deleted anchors here; their versions remain, and were read";
                    self.findings.warn(format!("{folder}: {what}"));
                }
            }
        }
        Ok(())
    }

    fn add_anchor(
        &mut self,
        place: &Place,
        archive: &Archive,
        current: &[Entry],
    ) -> io::Result<()> {
        let outside = match Anchor::parse(&place.read(MAX_SIZE)?) {
            Ok(anchor) => anchor,
            Err(why) => {
                self.findings.fault(place, why);
                return Ok(());
            }
        };
        let Anchor {
            number,
            time,
            channel,
            seq,
            ..
        } = &outside;
        let own = match archive.ledger.files.get(number) {
            Some((_, digest)) => Some(*digest),
            None => match current.binary_search_by(|entry| entry.name.cmp(&outside.name())) {
                Ok(index) => Some(Hex::of(&current[index].place.read(MAX_SIZE)?)),
                Err(_) => None,
            },
        };
        let why = match own {
            Some(digest) if digest == outside.digest => {
                self.agreeing += 1;
                self.has_parted = false;
                return Ok(());
            }
            _ if Some(outside.chain) != archive.ledger.chain() => {
                format!(
                    "it belongs to chain {}, unlike the anchors beside it",
                    outside.chain
                )
            }
            Some(_) => format!(
                "{} has a different anchor {number}, so it was rewritten from there on",
                archive.place
            ),
            None => format!(
                "the archive was rolled back: {} lacks anchor {number}, which at {time} signed `{channel}` up to record {seq}",
                archive.place
            ),
        };
        if !std::mem::replace(&mut self.has_parted, true) {
            self.findings.fault(place, why);
        }
        Ok(())
    }
}
