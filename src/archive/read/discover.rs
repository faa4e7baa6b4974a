//! Finds the archives and the plain log files at the places that a user names.

use std::collections::{BTreeMap, HashSet};
use std::io::{self, ErrorKind};

use crate::archive::layout::{ANCHORS, is_channel_name, parse_anchor_name, parse_segment_name};
use crate::archive::place::{Entry, Place};
use crate::util::files::with_path;

const MAX_DEPTH: usize = 64;
const MAX_FOUND: usize = 100_000;

#[derive(Default)]
pub struct Discovery {
    pub archives: Vec<Located>,
    /// Log files that are in no archive.
    pub files: Vec<Entry>,
    /// Whatever else lies between them.
    pub others: Vec<Entry>,
    /// Whether a folder that is no archive was named. It is then meant to hold all replicas.
    pub is_fleet: bool,
    /// The index in `archives` of each one's identity.
    indexes: BTreeMap<String, usize>,
    /// The identities of the folders and files so far, so that one that is named twice is read once.
    seen: HashSet<String>,
}

#[derive(Clone)]
pub struct Located {
    pub place: Place,
    /// The names of the folders that lead to it from the place that was named.
    pub folders: Vec<String>,
    /// The channels or segments that were named. `None` stands for all.
    pub only: Option<Vec<Selection>>,
}

#[derive(Clone)]
pub struct Selection {
    pub channel: String,
    /// The number of a segment's first record. `None` stands for all segments.
    pub segment: Option<u64>,
}

impl Discovery {
    /// Each place is an archive, a channel, a file, or a folder of any of these.
    pub fn of(places: &[Place]) -> io::Result<Self> {
        let mut discovery = Self::default();
        for place in places {
            if let Some(path) = place.path()
                && !path.metadata().map_err(with_path(path))?.is_dir()
            {
                discovery.add_named_file(Entry::local(path.to_owned()));
            } else if !discovery.add_folder(place, &[])? {
                let advice =
                    "there is no archive here, and no `.ndjson`, `.jsonl`, `.json` or `.log` file";
                return Err(place.named(io::Error::new(ErrorKind::NotFound, advice)));
            }
        }
        Ok(discovery)
    }

    /// Whether this is one of the plain files.
    pub fn has_file(&self, place: &Place) -> bool {
        self.seen.contains(&place.identity())
    }

    fn add_named_file(&mut self, file: Entry) {
        if let Some((folder, name)) = file.place.parent_and_name()
            && let Some((first, _)) = parse_segment_name(&name)
            && let Some((archive, channel)) = archive_around(&folder)
        {
            let segment = Some(first);
            return self.add_archive(archive, &[], Some(Selection { channel, segment }));
        }
        self.add_file(file);
    }

    fn add_file(&mut self, file: Entry) {
        if self.seen.insert(file.place.identity()) {
            self.files.push(file);
        }
    }

    fn add_archive(&mut self, place: Place, folders: &[String], only: Option<Selection>) {
        let index = *self
            .indexes
            .entry(place.identity())
            .or_insert(self.archives.len());
        if index == self.archives.len() {
            self.archives.push(Located {
                place,
                folders: folders.to_vec(),
                only: Some(vec![]),
            });
        }
        let located = &mut self.archives[index];
        match (&mut located.only, only) {
            (Some(selections), Some(only)) => selections.push(only),
            _ => located.only = None,
        }
    }

    /// Returns whether there was anything to read. `folders` leads here from the named place.
    fn add_folder(&mut self, folder: &Place, folders: &[String]) -> io::Result<bool> {
        // A link may lead back to a folder that we are in.
        if !self.seen.insert(folder.identity()) {
            return Ok(true);
        }
        if folders.len() > MAX_DEPTH || self.files.len() + self.archives.len() > MAX_FOUND {
            let why = "there are too many files or folders here; name a folder further in";
            return Err(folder.named(io::Error::new(ErrorKind::InvalidInput, why)));
        }
        let entries = folder.list()?;
        if entries.iter().any(is_segment)
            && let Some((archive, channel)) = archive_around(folder)
        {
            let segment = None;
            self.add_archive(archive, &[], Some(Selection { channel, segment }));
            return Ok(true);
        }
        let has_anchors = entries.iter().any(is_anchors_folder);
        if !is_archive(folder, &entries) {
            let before = (self.files.len(), self.archives.len(), self.others.len());
            let found = self.add_contents(entries, folders)?;
            // Anchors with nothing beside them are an archive that has no records.
            if !has_anchors || (self.files.len(), self.archives.len()) != (before.0, before.1) {
                self.is_fleet |= folders.is_empty();
                return Ok(found);
            }
            self.others.truncate(before.2);
        }
        self.add_archive(folder.clone(), folders, None);
        Ok(true)
    }

    fn add_contents(&mut self, entries: Vec<Entry>, folders: &[String]) -> io::Result<bool> {
        let mut found = false;
        for entry in entries {
            let is_special = entry.place.path().is_some_and(|path| !path.is_file());
            if entry.is_folder && !entry.is_passed_over() {
                let inside = [folders, std::slice::from_ref(&entry.name)].concat();
                found |= self.add_folder(&entry.place, &inside)?;
            } else if parse_anchor_name(&entry.name).is_some() {
                // An anchor is JSON but not an event, so it is not read.
                found = true;
                self.add_other(entry);
            } else if !is_special && !entry.is_passed_over() && is_log(&entry.name) {
                found = true;
                self.add_file(entry);
            } else {
                self.add_other(entry);
            }
        }
        Ok(found)
    }

    fn add_other(&mut self, entry: Entry) {
        if self.others.len() < MAX_FOUND {
            self.others.push(entry);
        }
    }
}

fn is_segment(entry: &Entry) -> bool {
    parse_segment_name(&entry.name).is_some()
}

pub fn is_anchors_folder(entry: &Entry) -> bool {
    entry.is_folder && entry.name == ANCHORS
}

/// Whether a folder has anchors and a channel, or nothing but channels whose anchors are gone.
fn is_archive(folder: &Place, entries: &[Entry]) -> bool {
    // A folder that cannot be listed is treated as a channel, so that reading it reports the error.
    let is_channel = |entry: &Entry, if_unlisted: bool| {
        let has_segments = |inside: Vec<Entry>| inside.iter().any(is_segment);
        entry.is_folder
            && is_channel_name(&entry.name)
            && entry.place.list().map_or(if_unlisted, has_segments)
    };
    if entries.iter().any(is_anchors_folder) {
        return folder.is_in_bucket() || entries.iter().any(|entry| is_channel(entry, true));
    }
    let mut visible = entries
        .iter()
        .filter(|entry| !entry.is_passed_over())
        .peekable();
    visible.peek().is_some() && visible.all(|entry| is_channel(entry, false))
}

/// If `folder` has an archive's anchors beside it, returns that archive and the folder's name.
fn archive_around(folder: &Place) -> Option<(Place, String)> {
    let (archive, name) = folder.parent_and_name()?;
    let has_anchors = match archive.path() {
        Some(path) => path.join(ANCHORS).is_dir(),
        None => archive.list().ok()?.iter().any(is_anchors_folder),
    };
    (has_anchors && is_channel_name(&name)).then_some((archive, name))
}

/// Whether the name has a log extension. Suffixes from rotation or compression may follow it, as in
/// `app.log.1.gz`.
fn is_log(name: &str) -> bool {
    let name = name.to_lowercase();
    let mut endings = name.split(['.', '-']).skip(1);
    endings.any(|one| ["ndjson", "jsonl", "json", "log"].contains(&one))
}
