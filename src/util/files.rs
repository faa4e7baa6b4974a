//! Files that we create: who may read them, their names, and making them last.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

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

    pub fn create_folder(self, path: &Path) -> io::Result<()> {
        DirBuilder::new()
            .recursive(true)
            .mode(if self.group { 0o750 } else { 0o700 })
            .create(path)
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
            .and_then(|()| file.sync_all())
            .and_then(|()| fs::rename(&unfinished, path));
        written.inspect_err(|_| drop(fs::remove_file(&unfinished)))?;
        fsync_parent_dir(path)
    }
}

/// Makes the creation or removal of `path` last. A folder that we may write to is not always one
/// that we may read.
pub fn fsync_parent_dir(path: &Path) -> io::Result<()> {
    File::open(folder_of(path)).map_or(Ok(()), |folder| folder.sync_all())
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

/// Makes a field's value one harmless part of a name: never a separator, `..`, a hidden file or an
/// option.
pub fn push_name(path: &mut String, value: &str) {
    const MAX_LENGTH: usize = 64;
    let value = if value.is_empty() {
        "unknown"
    } else {
        &value[..value.floor_char_boundary(MAX_LENGTH)]
    };
    let is_safe = |at: usize, c: char| c.is_ascii_alphanumeric() || (at > 0 && "-.@".contains(c));
    path.extend(
        value
            .char_indices()
            .map(|(at, c)| if is_safe(at, c) { c } else { '_' }),
    );
}

/// For `map_err`: says which file an error is about.
pub fn with_path(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}
