//! Files that we create: who may read them, their names, and making them last.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::disk;

/// Who besides the owner may read what we create.
#[derive(Clone, Copy, Default, Debug)]
pub struct Access {
    pub group: bool,
}

impl Access {
    pub fn options(self) -> OpenOptions {
        let mut options = OpenOptions::new();
        options.mode(if self.group { 0o640 } else { 0o600 });
        options
    }

    /// Creates `path` and whatever is missing above it, so that they survive a power cut.
    pub fn create_folder(self, path: &Path) -> io::Result<()> {
        if path.is_dir() {
            return Ok(());
        }
        if folder_of(path) != path {
            self.create_folder(folder_of(path))?;
        }
        let mode = if self.group { 0o750 } else { 0o700 };
        match DirBuilder::new().mode(mode).create(path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists && !path.is_dir() => {
                Err(ErrorKind::NotADirectory.into())
            }
            Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
            _ => fsync_parent_dir(path),
        }
    }

    /// Makes `path` appear whole or not at all, whenever the power fails.
    pub fn write_whole(
        self,
        path: &Path,
        write: impl FnOnce(&mut File) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut unfinished = self.begin_whole(path)?;
        write(&mut unfinished.file)?;
        unfinished.finish()
    }

    /// The same in two steps.
    pub fn begin_whole(self, path: &Path) -> io::Result<Unfinished> {
        let temporary = with_ending(path, ".tmp");
        // What a crash left may have another mode, or be a link that someone planted.
        let _ = fs::remove_file(&temporary);
        let mut options = self.options();
        Ok(Unfinished {
            file: options.write(true).create_new(true).open(&temporary)?,
            path: path.to_owned(),
            temporary: Some(temporary),
        })
    }
}

/// A file that is written under another name. It is removed if it is dropped.
pub struct Unfinished {
    pub file: File,
    path: PathBuf,
    temporary: Option<PathBuf>,
}

impl Unfinished {
    pub fn finish(mut self) -> io::Result<()> {
        disk::sync(&self.file)?;
        if let Some(temporary) = &self.temporary {
            fs::rename(temporary, &self.path)?;
        }
        self.temporary = None;
        fsync_parent_dir(&self.path)
    }
}

impl Drop for Unfinished {
    fn drop(&mut self) {
        if let Some(temporary) = &self.temporary {
            let _ = fs::remove_file(temporary);
        }
    }
}

/// Makes the creation or removal of `path` last. A folder that we may write to is not always one
/// that we may read.
pub fn fsync_parent_dir(path: &Path) -> io::Result<()> {
    match disk::sync_folder(folder_of(path)) {
        // Some file systems, and read-only ones, cannot sync a folder.
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::PermissionDenied
                    | ErrorKind::NotFound
                    | ErrorKind::InvalidInput
                    | ErrorKind::Unsupported
                    | ErrorKind::ReadOnlyFilesystem
            ) =>
        {
            Ok(())
        }
        result => result,
    }
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(".".as_ref())
}

pub fn with_ending(path: &Path, ending: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(ending);
    name.into()
}

/// For `map_err`: says which file an error is about.
pub fn with_path(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}
