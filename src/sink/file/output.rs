//! One file that the sink appends to.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::util::files::{Access, folder_of, fsync_parent_dir};

/// How far a file is known to hold acknowledged events. This is stored with the sink's cursor.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Mark {
    pub path: String,
    inode: u64,
    pub length: u64,
}

pub struct Output {
    pub mark: Mark,
    /// The stored mark no longer leads here, and must be replaced before anything is written.
    pub moved: bool,
    file: File,
    /// Reads what lies beyond the mark.
    tail: Option<BufReader<File>>,
    /// Not a device or a pipe.
    is_regular: bool,
    access: Access,
}

impl Output {
    pub fn open(path: &str, mark: Option<Mark>, access: Access) -> io::Result<Self> {
        let Some((mark, found)) =
            mark.and_then(|mark| find_with_tail(&mark).map(|found| (mark, found)))
        else {
            return Self::create(path, access);
        };
        let mut tail = BufReader::new(File::open(&found)?);
        tail.seek(SeekFrom::Start(mark.length))?;
        let file = OpenOptions::new().read(true).append(true).open(&found)?;
        Ok(Self {
            mark,
            moved: false,
            file,
            tail: Some(tail),
            is_regular: true,
            access,
        })
    }

    fn create(path: &str, access: Access) -> io::Result<Self> {
        access.create_folder(folder_of(path.as_ref()))?;
        let is_regular = fs::metadata(path).map_or(true, |metadata| metadata.is_file());
        let file = access
            .options()
            .read(is_regular)
            .append(true)
            .create(true)
            .open(path)?;
        let metadata = file.metadata()?;
        let mark = Mark {
            path: path.to_owned(),
            inode: metadata.ino(),
            length: metadata.len(),
        };
        let mut output = Self {
            mark,
            moved: true,
            file,
            tail: None,
            is_regular,
            access,
        };
        if is_regular {
            let _ = fsync_parent_dir(path.as_ref());
            output.start_fresh_line()?;
        }
        Ok(output)
    }

    pub fn close(self) -> io::Result<Mark> {
        self.sync().map(|()| self.mark)
    }

    pub fn sync(&self) -> io::Result<()> {
        if self.is_regular {
            self.file.sync_data()
        } else {
            Ok(())
        }
    }

    pub fn has_tail(&self) -> bool {
        self.tail.is_some()
    }

    /// Whether `event` is in the tail already. If the file ends in a torn start of it, the line is
    /// completed. Lines that are not ours are passed over, and left as they are.
    pub fn holds_next(&mut self, event: &[u8]) -> io::Result<bool> {
        let Some(mut tail) = self.tail.take() else {
            return Ok(false);
        };
        loop {
            let start = tail.stream_position()?;
            let mut line = Vec::new();
            (&mut tail)
                .take(event.len() as u64 + 1)
                .read_until(b'\n', &mut line)?;
            if line.strip_suffix(b"\n") == Some(event) {
                self.mark.length = start + line.len() as u64;
                self.tail = Some(tail);
                return Ok(true);
            }
            if line.ends_with(b"\n") {
                continue;
            }
            // After a power cut, the part of a write that never reached the disk reads as NULs.
            let written = line
                .iter()
                .rposition(|byte| *byte != 0)
                .map_or(0, |last| last + 1);
            if !line.is_empty()
                && event.starts_with(&line[..written])
                && only_nuls_remain(&mut tail)?
            {
                self.file.set_len(start + written as u64)?;
                self.append([&event[written..]])?;
                return Ok(true);
            }
            if tail.skip_until(b'\n')? == 0 {
                self.start_fresh_line()?;
                return Ok(false);
            }
        }
    }

    /// Someone else's unfinished line must not swallow our next one.
    fn start_fresh_line(&mut self) -> io::Result<()> {
        let length = self.file.metadata()?.len();
        let mut last = [b'\n'];
        if length > 0 {
            self.file.read_at(&mut last, length - 1)?;
        }
        self.moved |= length < self.mark.length;
        self.mark.length = length;
        if last == *b"\n" {
            Ok(())
        } else {
            self.append([&[][..]])
        }
    }

    /// Takes account of whatever someone else has done to the file: rotated, removed, truncated or
    /// written to it.
    pub fn follow_path(&mut self) -> io::Result<Metadata> {
        match fs::metadata(&self.mark.path) {
            Ok(metadata) if metadata.ino() != self.mark.inode => {
                *self = Self::create(&self.mark.path, self.access)?
            }
            Ok(metadata) if self.is_regular && metadata.len() != self.mark.length => {
                self.start_fresh_line()?
            }
            Ok(metadata) => return Ok(metadata),
            Err(_) => *self = Self::create(&self.mark.path, self.access)?,
        }
        self.file.metadata()
    }

    /// Each write ends with a whole line, for whoever else reads or appends.
    pub fn append<'a>(&mut self, lines: impl IntoIterator<Item = &'a [u8]>) -> io::Result<()> {
        const WRITE: usize = 256 << 10;
        let mut waiting = Vec::with_capacity(WRITE);
        for line in lines {
            if waiting.len() + line.len() >= WRITE {
                self.file.write_all(&waiting)?;
                waiting.clear();
            }
            waiting.extend_from_slice(line);
            waiting.push(b'\n');
        }
        self.file.write_all(&waiting)?;
        self.sync()?;
        self.mark.length = self.file.metadata()?.len();
        Ok(())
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

fn only_nuls_remain(tail: &mut BufReader<File>) -> io::Result<bool> {
    loop {
        let bytes = tail.fill_buf()?;
        if bytes.is_empty() || bytes.iter().any(|byte| *byte != 0) {
            return Ok(bytes.is_empty());
        }
        let length = bytes.len();
        tail.consume(length);
    }
}
