//! Everything that the journal asks of a disk. Memory stands in for one under `storage: memory`,
//! and tests put a disk here that fails and forgets.

use std::collections::BTreeMap;
use std::fs::{self, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, IoSlice};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use crate::util::files::{Access, fsync_parent_dir};
use crate::util::{disk, lock};

pub const FOLDERS: [&str; 5] = ["journal", "checkpoints", "cursors", "parked", "damaged"];
const FORMAT_NAME: &str = "auditflow data format ";
/// Each format only adds files and kinds of record. So a folder in an older one is valid in this
/// one as it is, and migrating it takes nothing but a new number.
const FORMAT: u32 = 3;
const OLDEST_FORMAT: u32 = 1;

/// Names are `folder/file`.
pub trait Storage: Send + Sync {
    /// Names and sizes, sorted.
    fn list(&self, folder: &str) -> io::Result<Vec<(String, u64)>>;
    fn open(&self, name: &str, create: bool) -> io::Result<Arc<dyn File>>;
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Replaces `to` if it exists.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Makes the folder's creations and removals last.
    fn sync_folder(&self, folder: &str) -> io::Result<()>;
}

pub trait File: Send + Sync {
    fn size(&self) -> io::Result<u64>;
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize>;
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Writes `parts` end to end.
    fn write_parts_at(&self, mut offset: u64, parts: &mut [IoSlice]) -> io::Result<()> {
        for part in parts {
            self.write_at(offset, part)?;
            offset += part.len() as u64;
        }
        Ok(())
    }
    fn truncate(&self, size: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

pub struct Folder {
    root: PathBuf,
    _lock: Option<fs::File>,
}

#[derive(Debug)]
pub enum OpenError {
    InUse(String),
    Other(String),
}

impl std::fmt::Display for OpenError {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let (Self::InUse(message) | Self::Other(message)) = self;
        f.write_str(message)
    }
}

impl Folder {
    /// Takes `root` for this process alone, creating it if need be. A refusal changes nothing in
    /// it.
    pub fn open_locked(root: &Path) -> Result<Self, OpenError> {
        let failed = |error: io::Error| {
            OpenError::Other(format!(
                "cannot use data_dir {}: {error}; point `data_dir` at a folder that this user can write",
                root.display()
            ))
        };
        Access::default().create_folder(root).map_err(failed)?;
        let lock = fs::File::open(root).map_err(failed)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::Error(error)) => return Err(failed(error)),
            Err(TryLockError::WouldBlock) => {
                let advice = "stop it, or give this pipeline a `data_dir` of its own";
                return Err(OpenError::InUse(format!(
                    "data_dir {} is in use by another auditflow process; {advice}",
                    root.display()
                )));
            }
        }
        let format = check_format(root)?;
        let folder = Self {
            root: root.to_owned(),
            _lock: Some(lock),
        };
        for name in FOLDERS {
            let created = Access::default().create_folder(&root.join(name));
            created.map_err(failed)?;
        }
        // An older release would misread what we are about to write, and the new number makes it
        // refuse instead.
        if format != Some(FORMAT) {
            folder.write_format().map_err(failed)?;
        }
        // An earlier start may have been killed before it synced what it had created.
        folder.sync_folder("").map_err(failed)?;
        fsync_parent_dir(root).map_err(failed)?;
        Ok(folder)
    }

    /// For reading only, beside a process that may be running.
    pub fn open_read_only(root: &Path) -> Result<Self, OpenError> {
        check_format(root)?;
        Ok(Self {
            root: root.to_owned(),
            _lock: None,
        })
    }

    fn write_format(&self) -> io::Result<()> {
        let file = self.open("format.new", true)?;
        file.truncate(0)?;
        file.write_at(0, format!("{FORMAT_NAME}{FORMAT}\n").as_bytes())?;
        file.sync()?;
        self.rename("format.new", "format")
    }
}

/// The format of `root`, if it has one yet. It is one that we can read.
fn check_format(root: &Path) -> Result<Option<u32>, OpenError> {
    let path = root.join("format");
    let text = match fs::read(&path) {
        Ok(bytes) => String::from_utf8_lossy(&bytes).into_owned(),
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        Err(error) => {
            return Err(OpenError::Other(format!(
                "cannot read {}: {error}",
                path.display()
            )));
        }
    };
    let problem = match text
        .trim()
        .strip_prefix(FORMAT_NAME)
        .and_then(|number| number.parse::<u32>().ok())
    {
        Some(known @ OLDEST_FORMAT..=FORMAT) => return Ok(Some(known)),
        Some(newer) if newer > FORMAT => format!(
            "holds format {newer}, from a newer release; this one reads format {FORMAT}. Run the newer release, or use another `data_dir`"
        ),
        _ => format!(
            "has a `format` file that is not ours; if it was damaged, write \"{FORMAT_NAME}{FORMAT}\" in it"
        ),
    };
    Err(OpenError::Other(format!(
        "data_dir {} {problem}",
        root.display()
    )))
}

impl Storage for Folder {
    fn list(&self, folder: &str) -> io::Result<Vec<(String, u64)>> {
        let entries = match fs::read_dir(self.root.join(folder)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(vec![]),
            entries => entries?.collect::<io::Result<Vec<_>>>()?,
        };
        let describe = |entry: &fs::DirEntry| {
            Some((
                format!("{folder}/{}", entry.file_name().to_str()?),
                entry.metadata().ok()?.len(),
            ))
        };
        let mut files: Vec<_> = entries.iter().filter_map(describe).collect();
        files.sort();
        Ok(files)
    }

    fn open(&self, name: &str, create: bool) -> io::Result<Arc<dyn File>> {
        let writes = self._lock.is_some();
        Ok(Arc::new(
            OpenOptions::new()
                .read(true)
                .write(writes)
                .create(create)
                .truncate(false)
                .mode(0o600)
                .open(self.root.join(name))?,
        ))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.root.join(name)).or_else(|error| {
            if error.kind() == ErrorKind::NotFound {
                Ok(())
            } else {
                Err(error)
            }
        })
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.root.join(from), self.root.join(to))
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        disk::sync_folder(&self.root.join(folder))
    }
}

impl File for fs::File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        FileExt::read_at(self, buffer, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        disk::write_at(self, offset, bytes)
    }

    fn write_parts_at(&self, offset: u64, parts: &mut [IoSlice]) -> io::Result<()> {
        disk::write_parts_at(self, offset, parts)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        disk::sync(self)
    }
}

#[derive(Default)]
pub struct Memory(Mutex<BTreeMap<String, Arc<Mutex<Vec<u8>>>>>);

impl Storage for Memory {
    fn list(&self, folder: &str) -> io::Result<Vec<(String, u64)>> {
        let files = lock(&self.0);
        let inside = files.iter().filter(|(name, _)| {
            name.split_once('/')
                .is_some_and(|(parent, _)| parent == folder)
        });
        Ok(inside
            .map(|(name, bytes)| (name.clone(), lock(bytes).len() as u64))
            .collect())
    }

    fn open(&self, name: &str, create: bool) -> io::Result<Arc<dyn File>> {
        let mut files = lock(&self.0);
        if !create && !files.contains_key(name) {
            return Err(ErrorKind::NotFound.into());
        }
        Ok(files.entry(name.to_owned()).or_default().clone())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        lock(&self.0).remove(name);
        Ok(())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut files = lock(&self.0);
        let file = files.remove(from).ok_or(ErrorKind::NotFound)?;
        files.insert(to.to_owned(), file);
        Ok(())
    }

    fn sync_folder(&self, _: &str) -> io::Result<()> {
        Ok(())
    }
}

impl File for Mutex<Vec<u8>> {
    fn size(&self) -> io::Result<u64> {
        Ok(lock(self).len() as u64)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        io::Read::read(
            &mut lock(self).get(offset as usize..).unwrap_or_default(),
            buffer,
        )
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut content = lock(self);
        let mut cursor = io::Cursor::new(&mut *content);
        cursor.set_position(offset);
        io::Write::write_all(&mut cursor, bytes)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        lock(self).resize(size as usize, 0);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
