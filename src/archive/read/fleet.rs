//! Opens any number of archives as one trail, and checks what no one of them can show by itself.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::sync::Mutex;

use super::archive::Archive;
use super::discover::{Discovery, Located};
use super::outside::Outside;
use crate::archive::anchor::ChainId;
use crate::archive::findings::Findings;
use crate::archive::hex::Hex;
use crate::archive::keys::{KeyChange, PublicKey, with_successors};
use crate::archive::place::Place;
use crate::util::lock;

/// Most of the time goes on waiting for S3.
const THREADS: usize = 8;

/// What the user relies on.
#[derive(Clone, Default)]
pub struct Trust {
    /// With none, any signer is accepted, and only consistency is checked.
    pub keys: Vec<PublicKey>,
    /// Copies of the anchors that are kept elsewhere.
    pub anchors: Option<Place>,
}

#[derive(Default)]
pub struct Fleet {
    pub archives: Vec<Archive>,
    /// What was found that is about no one of `archives`.
    pub findings: Findings,
    /// The key changes that lead on from the given keys.
    pub key_changes: Vec<KeyChange>,
    /// The chains with outside anchors that were not asked about.
    pub other_chains: Vec<ChainId>,
    /// Whether there is no folder or bucket where the outside anchors should be.
    pub lacks_outside: bool,
}

impl Fleet {
    pub fn open(discovery: &Discovery, trust: &Trust) -> Self {
        let mut fleet = Self::default();
        for opened in open_all(&discovery.archives) {
            match opened {
                Ok(archive) => fleet.archives.push(archive),
                Err(error) => fleet.findings.could_not_check(error),
            }
        }
        let keys = fleet.follow_key_changes(&trust.keys);
        for archive in &mut fleet.archives {
            archive.check(|archive| archive.trust(&keys));
        }
        fleet.check_duplicates();
        fleet.check_swaps();
        match trust.anchors.as_ref().map(Outside::find) {
            Some(Ok(outside)) => fleet.compare(&outside, discovery.is_fleet),
            Some(Err(error)) => {
                fleet.lacks_outside = error.kind() == io::ErrorKind::NotFound;
                fleet.findings.could_not_check(error);
            }
            None => {}
        }
        fleet.archives.iter_mut().for_each(Archive::lay_out);
        fleet
    }

    fn follow_key_changes(&mut self, given: &[PublicKey]) -> Vec<PublicKey> {
        let mut changes = Vec::new();
        for change in self.archives.iter().flat_map(|one| &one.ledger.key_changes) {
            if !changes.contains(change) {
                changes.push(change.clone());
            }
        }
        let keys = with_successors(given, &changes);
        changes.retain(|change| given.is_empty() || keys.contains(&change.from));
        self.key_changes = changes;
        keys
    }

    /// Of the archives that share a chain, the one with the most anchors counts as the original.
    fn check_duplicates(&mut self) {
        let mut by_chain = BTreeMap::<ChainId, Vec<&mut Archive>>::new();
        for archive in &mut self.archives {
            if let Some(chain) = archive.ledger.chain() {
                by_chain.entry(chain).or_default().push(archive);
            }
        }
        for (chain, mut twins) in by_chain {
            twins.sort_by_key(|twin| std::cmp::Reverse(twin.ledger.files.len()));
            let original = twins[0].place.to_string();
            for twin in &mut twins[1..] {
                let why = format!("it is chain {chain}, as {original} is, so one is a duplicate");
                twin.findings.fault(&twin.place, why);
                twin.is_duplicate = true;
                twin.is_in_doubt = true;
            }
        }
    }

    /// An archive has been swapped if it lies in a folder that is named for another chain, or for
    /// another archive that lies elsewhere.
    fn check_swaps(&mut self) {
        let mut displaced = HashMap::new();
        for archive in &self.archives {
            for name in own_names(archive) {
                if !archive.folders.contains(&name) {
                    displaced.insert(name, archive.label());
                }
            }
        }
        for archive in &mut self.archives {
            if let Some(why) = why_swapped(archive, &displaced) {
                archive.findings.fault(&archive.place, why);
                archive.is_in_doubt = true;
            }
        }
    }

    fn compare(&mut self, outside: &Outside, is_whole_fleet: bool) {
        for archive in &mut self.archives {
            archive.check(|archive| outside.compare(archive));
        }
        // An archive that we could not open may be any of the others.
        if !self.findings.is_sound() {
            return;
        }
        for chain in outside.other_chains(&self.archives) {
            if is_whole_fleet {
                outside.report_missing(chain, &mut self.findings);
            } else {
                self.other_chains.push(chain);
            }
        }
    }

    /// All that was found without reading any record.
    pub fn all_findings(&self) -> Findings {
        let mut findings = self.findings.clone();
        for archive in &self.archives {
            findings.extend(archive.findings.clone());
        }
        findings
    }
}

/// The names that an archive's folder may rightly have: the replica's, or one from its `dir`.
fn own_names(archive: &Archive) -> Vec<String> {
    let Some(statement) = &archive.ledger.statement else {
        return vec![];
    };
    let names = statement.dir.split('/').chain([statement.name.as_str()]);
    names.map(str::to_owned).collect()
}

/// `displaced` maps each name that an archive goes by, and does not lie under, to that archive.
fn why_swapped(archive: &Archive, displaced: &HashMap<String, String>) -> Option<String> {
    let chain = archive.ledger.chain()?;
    let own = own_names(archive);
    let (_, folder) = archive.place.parent_and_name()?;
    match Hex::parse(folder.as_bytes()) {
        Some(named) if named == chain => return None,
        Some(_) if !own.contains(&folder) => {
            return Some(format!("it holds chain {chain}, so archives were swapped"));
        }
        _ => {}
    }
    let mut foreign = archive
        .folders
        .iter()
        .filter(|folder| !own.contains(folder));
    let owner = foreign.find_map(|folder| displaced.get(folder))?;
    Some(format!(
        "it holds the archive of `{}`, and is named for {owner}, so they were swapped",
        archive.name()?
    ))
}

fn open_all(located: &[Located]) -> Vec<io::Result<Archive>> {
    let waiting = Mutex::new(located.iter().enumerate());
    let opened = Mutex::new(BTreeMap::new());
    let work = || {
        loop {
            let Some((index, next)) = lock(&waiting).next() else {
                return;
            };
            let archive = Archive::open(next.clone());
            lock(&opened).insert(index, archive);
        }
    };
    std::thread::scope(|scope| {
        for _ in 1..located.len().min(THREADS) {
            // If no thread can be had, this one does the work.
            let _ = std::thread::Builder::new().spawn_scoped(scope, work);
        }
        work();
    });
    let opened = std::mem::take(&mut *lock(&opened));
    opened.into_values().collect()
}
