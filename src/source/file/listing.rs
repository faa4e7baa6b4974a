//! Which files are there now: those that the patterns match, and their rotated siblings.

use std::collections::{BTreeSet, HashMap};
use std::fs::{self, Metadata};
use std::io::ErrorKind;
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use glob::{MatchOptions, Pattern};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::names;

const SHELL_LIKE: MatchOptions = MatchOptions {
    case_sensitive: true,
    require_literal_separator: true,
    require_literal_leading_dot: true,
};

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
    pub identity: Identity,
    pub stamp: Stamp,
}

#[derive(Default)]
pub(super) struct Listing {
    /// A file with several names is here once.
    pub files: HashMap<Identity, Listed>,
    pub folders: BTreeSet<PathBuf>,
    /// Folders and files that could not be looked at, each with the cause.
    pub problems: Vec<(PathBuf, String)>,
}

#[derive(Clone, PartialEq, Debug, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub struct Glob {
    pub(super) text: String,
    folder: String,
    name: Pattern,
    whole: Pattern,
}

impl TryFrom<String> for Glob {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        if text.is_empty() || text.ends_with('/') || Path::new(&text).is_dir() {
            return Err(format!(
                "`{text}` is not a file; name the files in a folder like `logs/*.log`"
            ));
        }
        let here = std::env::current_dir().unwrap_or_default();
        let here = PathBuf::from(Pattern::escape(&here.to_string_lossy()));
        let mut path: PathBuf = here.join(&text).components().collect();
        if path.ends_with("**") {
            path.push("*");
        }
        let compile = |part: &str| {
            Pattern::new(part).map_err(|error| format!("`{text}` is not a glob: {}", error.msg))
        };
        Ok(Self {
            folder: path
                .parent()
                .unwrap_or(&path)
                .to_string_lossy()
                .into_owned(),
            name: compile(&path.file_name().unwrap_or_default().to_string_lossy())?,
            whole: compile(&path.to_string_lossy())?,
            text,
        })
    }
}

impl Glob {
    pub(super) fn matches(&self, absolute: &Path) -> bool {
        self.whole.matches_path_with(absolute, SHELL_LIKE)
    }

    fn folders(&self) -> impl Iterator<Item = Result<PathBuf, glob::GlobError>> {
        // `a/**` leaves out `a` itself.
        let patterns = [self.folder.strip_suffix("/**"), Some(&self.folder)]
            .into_iter()
            .flatten();
        patterns.flat_map(|pattern| glob::glob(pattern).into_iter().flatten())
    }
}

impl Listing {
    pub fn take(globs: &[Glob], exclude: &[Glob]) -> Self {
        let mut listing = Self::default();
        for glob in globs {
            for folder in glob.folders() {
                match folder {
                    Ok(folder) => listing.add_matches(&folder, &glob.name, exclude),
                    Err(error) => listing
                        .problems
                        .push((error.path().to_owned(), error.error().to_string())),
                }
            }
        }
        listing
    }

    fn add_matches(&mut self, folder: &Path, pattern: &Pattern, exclude: &[Glob]) {
        let excluded = |name: &str| exclude.iter().any(|glob| glob.matches(&folder.join(name)));
        let matches = |name: &str| pattern.matches_with(name, SHELL_LIKE);
        for (name, path) in self.entries(folder) {
            let original = names::originals(&name)
                .into_iter()
                .find(|original| matches(original));
            let family = original.as_ref().unwrap_or(&name);
            if matches(family)
                && !names::is_unreadable_copy(&name)
                && !excluded(&name)
                && !excluded(family)
            {
                let family = folder.join(family).to_string_lossy().into_owned();
                if path.is_symlink() {
                    self.add_link(&path, &family, original.is_none());
                } else {
                    self.add(path, &family, original.is_none());
                }
            }
        }
    }

    /// A link's rotated siblings are beside its target, as with `/var/log/containers`.
    fn add_link(&mut self, link: &Path, family: &str, live: bool) {
        let Ok(target) = fs::canonicalize(link) else {
            return;
        };
        if let (true, Some(folder), Some(name)) = (live, target.parent(), target.file_name()) {
            for (sibling, path) in self.entries(folder) {
                if names::originals(&sibling)
                    .iter()
                    .any(|original| name == original.as_str())
                {
                    self.add(path, family, false);
                }
            }
        }
        self.add(target, family, live);
    }

    fn entries(&mut self, folder: &Path) -> Vec<(String, PathBuf)> {
        match fs::canonicalize(folder).and_then(|real| Ok((fs::read_dir(&real)?, real))) {
            Ok((entries, real)) => {
                self.folders.insert(real);
                entries
                    .flatten()
                    .map(|entry| {
                        (
                            entry.file_name().to_string_lossy().into_owned(),
                            entry.path(),
                        )
                    })
                    .collect()
            }
            Err(error) => {
                self.note(folder, &error);
                vec![]
            }
        }
    }

    fn add(&mut self, path: PathBuf, family: &str, live: bool) {
        match fs::metadata(&path) {
            Ok(metadata) if metadata.is_file() => {
                let identity = Identity::of(&metadata);
                let stamp = Stamp::of(&metadata);
                let listed = Listed {
                    path,
                    family: family.to_owned(),
                    live,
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
