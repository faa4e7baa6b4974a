//! Which files are there now: those that the patterns match, and their rotated siblings.

use std::collections::{BTreeSet, HashMap};
use std::fs::{self, Metadata};
use std::io::ErrorKind;
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use serde::{Deserialize, Serialize};

use super::glob::{Glob, SHELL_LIKE};
use super::names;

/// One file, whatever its name. The birth time tells it from a later file with the same inode. The device number
/// stands in where there is none; otherwise it is left out, since it changes between mounts.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug, Serialize, Deserialize)]
pub(super) struct Identity {
    inode: u64,
    pub born: Option<u64>,
    device: Option<u64>,
}

/// Changes whenever the content does, as nearly as the file system tells.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Serialize, Deserialize)]
pub(super) struct Stamp {
    pub size: u64,
    pub modified: u64,
}

impl Identity {
    pub fn of(metadata: &Metadata) -> Self {
        let born = nanos(metadata.created());
        Self {
            inode: metadata.ino(),
            born,
            device: born.is_none().then(|| metadata.dev()),
        }
    }

    /// Whether this could be the file `before`, on a volume that has been mounted again.
    pub fn differs_only_by_device(self, before: Self) -> bool {
        self.inode == before.inode && self.born == before.born && self.device != before.device
    }
}

impl Stamp {
    pub fn of(metadata: &Metadata) -> Self {
        Self {
            size: metadata.len(),
            modified: nanos(metadata.modified()).unwrap_or(0),
        }
    }
}

fn nanos(time: std::io::Result<std::time::SystemTime>) -> Option<u64> {
    u64::try_from(time.ok()?.duration_since(UNIX_EPOCH).ok()?.as_nanos())
        .ok()
        .filter(|nanos| *nanos > 0)
}

#[derive(Clone, Debug)]
pub(super) struct Listed {
    /// With symlinks resolved.
    pub path: PathBuf,
    /// The matched path that this file is, or is a rotated sibling of.
    pub family: String,
    pub live: bool,
    /// Releases that wrote `data_dir` format 2 or less did not take this name for a sibling.
    pub has_newer_naming: bool,
    pub identity: Identity,
    pub stamp: Stamp,
}

/// What a file's name says about it.
#[derive(Clone, Copy)]
struct Role<'a> {
    family: &'a str,
    live: bool,
    has_newer_naming: bool,
}

#[derive(Default)]
pub(super) struct Listing {
    /// A file with several names is here once.
    pub files: HashMap<Identity, Listed>,
    pub folders: BTreeSet<PathBuf>,
    /// A rotated file in a compression that we do not read, if there is one.
    pub unreadable_copy: Option<PathBuf>,
    /// Folders and files that could not be looked at, each with the cause.
    pub problems: Vec<(PathBuf, String)>,
}

impl Listing {
    pub fn take(globs: &[Glob], exclude: &[Glob]) -> Self {
        let mut listing = Self::default();
        for glob in globs {
            let folders = glob.folders();
            for (folder, error) in &folders.problems {
                listing.note(folder, error);
            }
            for folder in &folders.found {
                listing.add_matches(folder, glob, exclude);
            }
        }
        // Only root may enter `lost+found`, which every ext4 volume has.
        listing.problems.retain(|(path, _)| {
            let is_excluded = |glob: &Glob| glob.matches(path) || glob.matches(&path.join("any"));
            !path.ends_with("lost+found") && !exclude.iter().any(is_excluded)
        });
        listing
    }

    fn add_matches(&mut self, folder: &Path, glob: &Glob, exclude: &[Glob]) {
        let excluded = |name: &str| exclude.iter().any(|glob| glob.matches(&folder.join(name)));
        let matches = |name: &String| glob.name.matches_with(name, SHELL_LIKE);
        for (name, path) in self.entries(folder, glob.literal_name()) {
            let mut original = names::originals(&name).into_iter().find(matches);
            let mut has_newer_naming = name.ends_with(".zst");
            if original.is_none() && !matches(&name) {
                original = names::original_by_extension(&name).filter(matches);
                has_newer_naming = true;
            }
            let family = original.as_ref().unwrap_or(&name);
            let unreadable = names::without_unreadable_ending(&name);
            if (!matches(family) && unreadable.is_none()) || excluded(&name) || excluded(family) {
                continue;
            }
            if let Some(plain) = unreadable {
                let is_ours = matches(family) || names::originals(plain).iter().any(matches);
                if is_ours && !name.ends_with(".tmp") {
                    self.unreadable_copy = Some(path);
                }
                continue;
            }
            let family = folder.join(family).to_string_lossy().into_owned();
            let role = Role {
                family: &family,
                live: original.is_none(),
                has_newer_naming,
            };
            if path.is_symlink() {
                self.add_link(&path, role);
            } else {
                self.add(path, role);
            }
        }
    }

    /// Adds the rotations of `family` that are in `folder` and were written since `since`. This is
    /// for a folder that no glob matches, but that one of the family's files was rotated into.
    pub fn add_moved_siblings(
        &mut self,
        folder: &Path,
        family: &str,
        since: u64,
        exclude: &[Glob],
    ) {
        let original = family.rsplit('/').next().unwrap_or_default().to_owned();
        for (name, path) in self.entries(folder, None) {
            let is_sibling = names::originals(&name).contains(&original)
                || names::original_by_extension(&name).as_ref() == Some(&original);
            let is_later = |metadata: Metadata| {
                Stamp::of(&metadata).modified >= since
                    && !self.files.contains_key(&Identity::of(&metadata))
            };
            if is_sibling
                && fs::metadata(&path).is_ok_and(is_later)
                && !exclude.iter().any(|glob| glob.matches(&path))
            {
                let role = Role {
                    family,
                    live: false,
                    has_newer_naming: true,
                };
                self.add(path, role);
            }
        }
    }

    /// A link's rotated siblings are beside its target, as with `/var/log/containers`.
    fn add_link(&mut self, link: &Path, role: Role) {
        let target = match fs::canonicalize(link) {
            Ok(target) => target,
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                return self.note(link, &error);
            }
            Err(_) => return,
        };
        if let (true, Some(folder), Some(name)) = (role.live, target.parent(), target.file_name()) {
            let name = name.to_string_lossy().into_owned();
            for (sibling, path) in self.entries(folder, Some(&name)) {
                if names::originals(&sibling).contains(&name) {
                    let role = Role {
                        live: false,
                        has_newer_naming: sibling.ends_with(".zst"),
                        ..role
                    };
                    self.add(path, role);
                }
            }
        }
        self.add(target, role);
    }

    /// The names and paths in `folder`. If we may enter it but not list it, a file that is `named`
    /// can still be reached.
    fn entries(&mut self, folder: &Path, named: Option<&str>) -> Vec<(String, PathBuf)> {
        let real = fs::canonicalize(folder).unwrap_or_else(|_| folder.to_owned());
        let mut found = Vec::new();
        match (fs::read_dir(&real), named) {
            (Ok(entries), _) => {
                for entry in entries.flatten() {
                    found.push((
                        entry.file_name().to_string_lossy().into_owned(),
                        entry.path(),
                    ));
                }
            }
            (Err(error), Some(name)) if error.kind() == ErrorKind::PermissionDenied => {
                found = guess_entries(&real, name);
            }
            (Err(error), _) => {
                self.note(folder, &error);
                return found;
            }
        }
        self.folders.insert(real);
        found
    }

    fn add(&mut self, path: PathBuf, role: Role) {
        match fs::metadata(&path) {
            Ok(metadata) if metadata.is_file() => {
                let identity = Identity::of(&metadata);
                let stamp = Stamp::of(&metadata);
                let listed = Listed {
                    path,
                    family: role.family.to_owned(),
                    live: role.live,
                    has_newer_naming: role.has_newer_naming,
                    identity,
                    stamp,
                };
                let order = |file: &Listed| (!file.live, file.family.clone());
                if self
                    .files
                    .get(&identity)
                    .is_none_or(|other| order(&listed) < order(other))
                {
                    self.files.insert(identity, listed);
                }
            }
            Ok(metadata) if metadata.is_dir() => {}
            Ok(_) => self.problems.push((
                path,
                "it is not a regular file; pipe it to a `stdin` source".into(),
            )),
            Err(error) => self.note(&path, &error),
        }
    }

    fn note(&mut self, path: &Path, error: &std::io::Error) {
        if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) {
            self.problems.push((path.to_owned(), error.to_string()));
        }
    }
}

/// `name`, and those of its numbered siblings that exist.
fn guess_entries(folder: &Path, name: &str) -> Vec<(String, PathBuf)> {
    const MAX_ROTATIONS: u32 = 1000;
    let mut found = vec![(name.to_owned(), folder.join(name))];
    for number in 1..=MAX_ROTATIONS {
        let before = found.len();
        for ending in ["", ".gz", ".zst"] {
            let sibling = format!("{name}.{number}{ending}");
            let path = folder.join(&sibling);
            if path.exists() {
                found.push((sibling, path));
            }
        }
        // While the numbers are being shifted, one of them is missing.
        if found.len() == before && number > 2 {
            break;
        }
    }
    found
}

/// The files beside `path` or one folder down that are compressed or whose names start like its own,
/// and that were written or moved there since `since`.
pub(super) fn namesakes(path: &Path, family: &str, since: u64) -> Vec<Listed> {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let stem = name.split(['.', '-', '_']).next().unwrap_or_default();
    let entries = |folder: &Path| fs::read_dir(folder).into_iter().flatten().flatten();
    let mut nearby = Vec::new();
    for entry in path.parent().into_iter().flat_map(entries) {
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            nearby.extend(entries(&entry.path()));
        } else {
            nearby.push(entry);
        }
    }
    let mut found = Vec::new();
    for entry in nearby {
        // A file system's clock may be a little behind ours.
        let is_recent =
            |metadata: &Metadata| metadata.ctime() + 2 >= (since / 1_000_000_000) as i64;
        let name = entry.file_name().to_string_lossy().into_owned();
        if (name.starts_with(stem) || names::is_compressed(&name))
            && let Ok(metadata) = entry.metadata()
            && metadata.is_file()
            && is_recent(&metadata)
        {
            found.push(Listed {
                path: entry.path(),
                family: family.to_owned(),
                live: false,
                has_newer_naming: false,
                identity: Identity::of(&metadata),
                stamp: Stamp::of(&metadata),
            });
        }
    }
    found
}

/// Finds a file that the patterns no longer match: at its old path, under any name beside it, or
/// one folder down.
pub(super) fn find(identity: Identity, old_path: &Path) -> Option<(PathBuf, Stamp)> {
    let check = |path: PathBuf| {
        let metadata = fs::metadata(&path)
            .ok()
            .filter(|metadata| Identity::of(metadata) == identity)?;
        Some((path, Stamp::of(&metadata)))
    };
    let entries = |folder: &Path| fs::read_dir(folder).into_iter().flatten().flatten();
    let search = |folder: &Path| {
        entries(folder)
            .filter(|e| e.ino() == identity.inode)
            .find_map(|e| check(e.path()))
    };
    let folder = old_path.parent()?;
    check(old_path.to_owned())
        .or_else(|| search(folder))
        .or_else(|| {
            entries(folder)
                .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
                .find_map(|e| search(&e.path()))
        })
}
