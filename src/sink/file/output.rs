//! One file that the sink appends to.

use std::fs::{self, File, Metadata, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::tail;
use crate::journal::Entry;
use crate::util::disk;
use crate::util::files::{Access, folder_of};

pub const LOCKED: &str = "another process is writing to the file; give each its own `path`";
const WRITE_SIZE: usize = 256 << 10;

/// How far a file is known to hold acknowledged events. This is stored with the sink's cursor.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Mark {
    pub path: String,
    inode: u64,
    pub length: u64,
}

impl Mark {
    pub fn has_tail(&self) -> bool {
        find_with_tail(self).is_some()
    }
}

pub struct Output {
    pub mark: Mark,
    /// The stored mark no longer leads here, and must be replaced before anything is written.
    pub has_moved: bool,
    pub device: u64,
    /// The number of the last batch that used it.
    pub last_batch: u64,
    /// `None` while it is closed to spare a descriptor.
    file: Option<File>,
    /// Where the file is. It differs from the mark's path if it was rotated with a tail in it.
    location: PathBuf,
    /// What lay beyond the mark when we opened the file, less what has been matched since.
    tail: Range<u64>,
    /// Not a device or a pipe.
    is_regular: bool,
    access: Access,
}

impl Output {
    pub fn open(path: &str, mark: Option<Mark>, access: Access) -> io::Result<Self> {
        let Some(location) = mark.as_ref().and_then(find_with_tail) else {
            access.create_folder(folder_of(path.as_ref()))?;
            let mut output = Self::at(path.into(), path, access)?;
            let is_unchanged =
                |old: Mark| (old.inode, old.length) == (output.mark.inode, output.mark.length);
            output.has_moved = !mark.is_some_and(is_unchanged);
            return Ok(output);
        };
        let mut output = Self::at(location, path, access)?;
        let start = mark.map_or(0, |mark| mark.length);
        output.tail = start..output.mark.length;
        output.mark.length = start;
        output.has_moved = false;
        Ok(output)
    }

    /// Opens or creates the file at `location`, with the mark at its end.
    fn at(location: PathBuf, path: &str, access: Access) -> io::Result<Self> {
        let is_regular = fs::metadata(&location).map_or(true, |metadata| metadata.is_file());
        let mut options = access.options();
        options.read(is_regular).append(true).create(true);
        let file = options.open(&location)?;
        // Two writers would rotate and compress the file from under each other. A file system that
        // has no locks is no reason to refuse.
        if is_regular && matches!(file.try_lock(), Err(TryLockError::WouldBlock)) {
            return Err(io::Error::new(ErrorKind::WouldBlock, LOCKED));
        }
        let metadata = file.metadata()?;
        Ok(Self {
            mark: Mark {
                path: path.to_owned(),
                inode: metadata.ino(),
                length: metadata.len(),
            },
            has_moved: true,
            device: metadata.dev(),
            last_batch: 0,
            file: Some(file),
            location,
            tail: 0..0,
            is_regular,
            access,
        })
    }

    pub fn is_open(&self) -> bool {
        self.file.is_some()
    }

    pub fn close(&mut self) {
        self.file = None;
    }

    /// If another file has taken the name meanwhile, [`Self::follow_path`] will notice.
    pub fn reopen(&mut self) -> io::Result<()> {
        self.access.create_folder(folder_of(&self.location))?;
        self.file = Self::at(self.location.clone(), &self.mark.path, self.access)?.file;
        Ok(())
    }

    /// A descriptor that does not share our lock.
    pub fn reopen_to_read(&self) -> io::Result<File> {
        File::open(&self.location)
    }

    fn file(&self) -> io::Result<&File> {
        self.file.as_ref().ok_or(ErrorKind::NotConnected.into())
    }

    pub fn has_tail(&self) -> bool {
        !self.tail.is_empty()
    }

    /// Where in the tail `entry` is. The search for the next one then starts after it.
    pub fn find_in_tail(&mut self, entry: &Entry) -> io::Result<Option<u64>> {
        if !self.has_tail() {
            return Ok(None);
        }
        let found = tail::find(self.file()?, self.tail.clone(), &entry.text)?;
        // A gap that the journal made up may have been appended after events that are still due.
        if let Some(offset) = found.filter(|offset| !entry.synthetic || *offset == self.tail.start)
        {
            self.tail.start = offset + entry.text.len() as u64 + 1;
        }
        Ok(found)
    }

    /// Cuts off what a crash has torn, once no event is due that would mend it. It was of a gap or
    /// of events that have since been dropped.
    pub fn cut_torn_part(&mut self) -> io::Result<()> {
        if !self.has_tail() {
            return Ok(());
        }
        let file = self.file()?;
        if let Some(from) = tail::torn_part(file, self.tail.clone())? {
            file.set_len(from)?;
            disk::sync(file)?;
            self.tail.end = from;
        }
        Ok(())
    }

    /// Gives up on the tail, and takes account of whatever someone else has done to the file:
    /// rotated, removed, truncated or written to it.
    pub fn follow_path(&mut self) -> io::Result<Metadata> {
        self.tail = 0..0;
        let is_ours = |metadata: &Metadata| metadata.ino() == self.mark.inode;
        let Some(metadata) = fs::metadata(&self.mark.path).ok().filter(is_ours) else {
            let last_batch = self.last_batch;
            self.close();
            *self = Self::open(&self.mark.path.clone(), None, self.access)?;
            self.last_batch = last_batch;
            return self.file()?.metadata();
        };
        if self.is_regular && metadata.len() != self.mark.length {
            self.has_moved |= metadata.len() < self.mark.length;
            self.mark.length = metadata.len();
        }
        Ok(metadata)
    }

    /// Writes `rewrites` at their offsets and `appends` at the end, and moves the mark past them.
    /// Without `sync`, the caller must sync before it stores the mark.
    pub fn write(
        &mut self,
        rewrites: &[(u64, &[u8])],
        appends: &[&[u8]],
        sync: bool,
    ) -> io::Result<()> {
        if self.file()?.metadata()?.ino() != self.mark.inode {
            return Err(io::Error::other("it was replaced while we were writing"));
        }
        if !rewrites.is_empty() {
            self.rewrite(rewrites)?;
        }
        if !appends.is_empty() {
            self.append(appends)?;
        }
        let file = self.file()?;
        if sync && self.is_regular {
            disk::sync(file)?;
        }
        self.mark.length = if self.has_tail() {
            self.tail.start
        } else {
            file.metadata()?.len()
        };
        Ok(())
    }

    /// Even a line that looks whole is written again, since after a failed sync it may be only in
    /// the page cache.
    fn rewrite(&mut self, lines: &[(u64, &[u8])]) -> io::Result<()> {
        // Through a descriptor that appends, Linux ignores the offset.
        let file = OpenOptions::new()
            .read(true)
            .write(true)
            .open(&self.location)?;
        if file.metadata()?.ino() != self.mark.inode {
            return Err(io::Error::other("it was replaced while we were writing"));
        }
        for (offset, line) in lines {
            disk::write_at(&file, *offset, &[line, &b"\n"[..]].concat())?;
        }
        Ok(())
    }

    /// Each write ends with a whole line, for whoever else reads or appends.
    fn append(&self, lines: &[&[u8]]) -> io::Result<()> {
        let file = self.file()?;
        let size: usize = lines.iter().map(|line| line.len() + 1).sum();
        let mut buffer = Vec::with_capacity(WRITE_SIZE.min(size + 1));
        // Someone else's unfinished line must not swallow our first one.
        if self.ends_mid_line()? {
            buffer.push(b'\n');
        }
        for line in lines {
            if buffer.len() + line.len() >= WRITE_SIZE {
                disk::append(file, &buffer)?;
                buffer.clear();
            }
            buffer.extend_from_slice(line);
            buffer.push(b'\n');
        }
        disk::append(file, &buffer)
    }

    fn ends_mid_line(&self) -> io::Result<bool> {
        let file = self.file()?;
        let length = file.metadata()?.len();
        let mut last = [b'\n'];
        if self.is_regular && length > 0 {
            file.read_at(&mut last, length - 1)?;
        }
        Ok(last != *b"\n")
    }
}

/// The marked file, if it has grown past the mark. It may have been renamed since.
fn find_with_tail(mark: &Mark) -> Option<PathBuf> {
    let fits = |path: &PathBuf| {
        fs::metadata(path)
            .is_ok_and(|m| m.is_file() && m.ino() == mark.inode && m.len() > mark.length)
    };
    let path = PathBuf::from(&mark.path);
    if fs::metadata(&path).is_ok_and(|metadata| metadata.ino() == mark.inode) {
        return Some(path).filter(fits);
    }
    // Only a rotated name will do: an unrelated file may have been given a deleted one's inode.
    let stem = path.file_stem()?.to_string_lossy().into_owned();
    let is_ours = |entry: &fs::DirEntry| {
        entry.ino() == mark.inode
            && entry
                .file_name()
                .to_string_lossy()
                .strip_prefix(&stem)
                .is_some_and(|rest| !rest.ends_with(".gz"))
    };
    fs::read_dir(folder_of(&path))
        .ok()?
        .flatten()
        .filter(is_ours)
        .map(|entry| entry.path())
        .find(fits)
}
