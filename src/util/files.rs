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
        let unfinished = with_ending(path, ".tmp");
        // What a crash left may have another mode, or be a link that someone planted.
        let _ = fs::remove_file(&unfinished);
        let mut file = self
            .options()
            .write(true)
            .create_new(true)
            .open(&unfinished)?;
        let written = write(&mut file)
            .and_then(|()| disk::sync(&file))
            .and_then(|()| fs::rename(&unfinished, path));
        written.inspect_err(|_| drop(fs::remove_file(&unfinished)))?;
        fsync_parent_dir(path)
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
