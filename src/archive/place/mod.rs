//! A file or folder, on a local disk or in a bucket. Everything that reads an archive goes through
//! here, so it works the same on both.

#[cfg(feature = "aws")]
mod bucket;
#[cfg(not(feature = "aws"))]
#[path = "no_bucket.rs"]
mod bucket;
#[cfg(feature = "aws")]
mod client;

use std::fmt;
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

use super::layout;
use super::lock::Lock;
use crate::util::files::with_path;
use bucket::Object;

#[derive(Clone)]
pub enum Place {
    Local(PathBuf),
    Bucket(Object),
}

/// Something in a folder.
#[derive(Clone)]
pub struct Entry {
    pub name: String,
    /// In a bucket, this is the object's first version. A lock does not stop anyone from covering
    /// that with a later version or a delete marker.
    pub place: Place,
    pub is_folder: bool,
    pub size: u64,
    pub later_versions: Vec<Place>,
    /// Whether a delete marker hides it from ordinary listings.
    pub is_deleted: bool,
}

impl Entry {
    pub fn local(path: PathBuf) -> Self {
        let metadata = path.metadata().ok();
        Self {
            name: path
                .file_name()
                .unwrap_or_default()
                .to_string_lossy()
                .into(),
            is_folder: metadata.as_ref().is_some_and(|found| found.is_dir()),
            size: metadata.map_or(0, |found| found.len()),
            place: Place::Local(path),
            later_versions: vec![],
            is_deleted: false,
        }
    }

    /// Hidden entries, unfinished writes and `lost+found` are never read.
    pub fn is_passed_over(&self) -> bool {
        self.name.starts_with('.')
            || self.name == "lost+found"
            || (self.name.ends_with(".tmp") && !self.is_folder)
    }
}

impl Place {
    /// Parses a path, or `s3://BUCKET/PREFIX`.
    pub fn parse(location: &Path) -> Result<Self, String> {
        match location.to_str().and_then(|url| url.strip_prefix("s3://")) {
            Some(rest) => Object::from_url(rest).map(Self::Bucket),
            None => Ok(Self::Local(location.to_owned())),
        }
    }

    pub fn path(&self) -> Option<&Path> {
        match self {
            Self::Local(path) => Some(path),
            Self::Bucket(_) => None,
        }
    }

    pub fn is_in_bucket(&self) -> bool {
        self.path().is_none()
    }

    pub fn join(&self, name: &str) -> Self {
        match self {
            Self::Local(path) => Self::Local(path.join(name)),
            Self::Bucket(object) => Self::Bucket(object.join(name)),
        }
    }

    /// The folder that this really is in, whatever links lead to it, and its name there.
    pub fn parent_and_name(&self) -> Option<(Self, String)> {
        match self {
            Self::Local(path) => {
                let path = path.canonicalize().ok()?;
                let name = path.file_name()?.to_string_lossy().into();
                Some((Self::Local(path.parent()?.to_owned()), name))
            }
            Self::Bucket(object) => {
                let (parent, name) = object.parent_and_name()?;
                Some((Self::Bucket(parent), name))
            }
        }
    }

    /// The same text for every path that leads here.
    pub fn identity(&self) -> String {
        match self.path().and_then(|path| path.canonicalize().ok()) {
            Some(path) => path.to_string_lossy().into(),
            None => self.to_string(),
        }
    }

    /// The entries of this folder, by name. A folder that does not exist has none.
    pub fn list(&self) -> io::Result<Vec<Entry>> {
        let mut entries = match self {
            Self::Local(folder) => list_folder(folder).map_err(with_path(folder))?,
            Self::Bucket(folder) => folder.list().map_err(|error| self.named(error))?,
        };
        entries.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(entries)
    }

    pub fn open(&self) -> io::Result<Box<dyn Read + Send>> {
        Ok(match self {
            Self::Local(path) => Box::new(layout::open_file(path)?),
            Self::Bucket(object) => object.open(),
        })
    }

    /// Reads the first `limit` bytes of a file.
    pub fn read(&self, limit: u64) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let read = self.open()?.take(limit).read_to_end(&mut bytes);
        read.map_err(|error| self.named(error))?;
        Ok(bytes)
    }

    /// Whether an object that has been read is locked. `None` for a local file.
    pub fn lock(&self) -> Option<Lock> {
        match self {
            Self::Local(_) => None,
            Self::Bucket(object) => Some(object.lock()),
        }
    }

    /// Downloads the small objects among `places` at once, for when they are opened.
    pub fn prefetch<'a>(places: impl IntoIterator<Item = &'a Self>) {
        let objects = places.into_iter().filter_map(|place| match place {
            Self::Local(_) => None,
            Self::Bucket(object) => Some(object),
        });
        Object::prefetch(objects.collect());
    }

    /// Adds this place's name to an error.
    pub fn named(&self, error: io::Error) -> io::Error {
        io::Error::new(error.kind(), format!("{self}: {error}"))
    }
}

/// How many files to ask [`Place::prefetch`] for at a time.
pub const PREFETCH: usize = 32;

fn list_folder(folder: &Path) -> io::Result<Vec<Entry>> {
    match std::fs::read_dir(folder) {
        Ok(entries) => entries.map(|one| Ok(Entry::local(one?.path()))).collect(),
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Ok(vec![])
        }
        Err(error) => Err(error),
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Local(path) => path.display().fmt(f),
            Self::Bucket(object) => object.fmt(f),
        }
    }
}

/// Whether an error from reading a file is about its content. Any other error means only that we
/// could not get at it.
pub fn is_damage(error: &io::Error) -> bool {
    // zstd reports bad data as `Other`, which the operating system and our S3 client never do.
    matches!(
        error.kind(),
        ErrorKind::InvalidData | ErrorKind::UnexpectedEof | ErrorKind::Other
    )
}
