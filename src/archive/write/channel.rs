//! One channel's open segment.
//!
//! After a crash the file may end in *unacked bytes*, which were written but not checkpointed in
//! the journal. They stay only if the redelivered events produce the same bytes. Otherwise they are
//! moved to an `.aside` file.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use jiff::Timestamp;

use super::compress::Compressor;
use super::config::{Rotate, Settings};
use super::index::{Contents, LAST_TIME};
use super::signing::News;
use super::tree::Tree;
use crate::archive::anchor::{Extent, Index, TIME_RULES};
use crate::archive::corruption_error;
use crate::archive::layout::{self, Kind, Segment};
use crate::archive::seal::{Head, SaltSecret, read_line};
use crate::event::Id;
use crate::util::disk;
use crate::util::files::{Access, fsync_parent_dir, with_path};

pub struct Channel {
    folder: PathBuf,
    access: Access,
    salt_secret: SaltSecret,
    /// The last sealed record, even if it has not been flushed yet.
    pub head: Head,
    /// The channel's head in the newest anchor.
    pub signed: Head,
    pub tree: Tree,
    /// The number of the first record in the open segment. Its file may not exist yet.
    first: u64,
    length: u64,
    /// How many bytes the file holds beyond `length`, left over from before a crash.
    pub unacked_bytes: u64,
    started_at: SystemTime,
    sealed: Vec<u8>,
}

impl Channel {
    /// Opens the channel, and checks that the records on disk form a valid chain from `signed` (the
    /// head in the newest anchor) to `head` (the head in the journal's checkpoint).
    pub fn open(
        folder: PathBuf,
        signed: Head,
        head: Head,
        tree: Tree,
        settings: &Settings,
    ) -> io::Result<Self> {
        let open = layout::segments(&folder)?
            .pop()
            .filter(|last| !last.is_compressed);
        let first = open.as_ref().map_or(signed.seq + 1, |open| open.first);
        let started_at = SystemTime::now();
        let sealed = vec![];
        let mut channel = Self {
            folder,
            access: settings.access,
            salt_secret: settings.salt_secret,
            head,
            signed,
            tree,
            first,
            length: 0,
            unacked_bytes: 0,
            started_at,
            sealed,
        };
        match open {
            Some(open) if first > 0 && first - 1 <= signed.seq => channel.check(&open.path)?,
            Some(open) => {
                return Err(corruption_error(
                    open.path.display(),
                    "this segment is not one that we began",
                ));
            }
            None if head == signed => {}
            None => {
                return Err(corruption_error(
                    channel.path().display(),
                    "the segment with the unsigned records is gone",
                ));
            }
        }
        channel.catch_up()?;
        Ok(channel)
    }

    /// Brings the tree up to the head, if it can be. Nothing may be waiting to be flushed.
    fn catch_up(&mut self) -> io::Result<()> {
        if !self.tree.catch_up(&self.folder, self.head)? {
            self.report_change();
        }
        Ok(())
    }

    fn report_change(&self) {
        let path = self.path();
        tracing::error!(
            "{} was changed by someone else; run `auditflow verify`",
            path.display()
        );
    }

    /// Reads the oldest segment that has no index yet, and returns its index if it is intact.
    pub fn index_next(&mut self, name: &str) -> io::Result<Option<Index>> {
        let index = self.tree.index_next(name, &self.folder, self.access)?;
        self.catch_up()?;
        Ok(index)
    }

    fn check(&mut self, path: &Path) -> io::Result<()> {
        let file = layout::open_file(path)?;
        let metadata = file.metadata()?;
        let mut lines = BufReader::with_capacity(128 << 10, file);
        let changed = |what: String| {
            corruption_error(
                path.display(),
                format!("{what}, so it was changed while we were stopped"),
            )
        };
        for _ in self.first..=self.signed.seq {
            match lines.skip_until(b'\n')? {
                0 => {
                    return Err(changed(format!(
                        "it ends before record {}",
                        self.signed.seq
                    )));
                }
                length => self.length += length as u64,
            }
        }
        let mut found = self.signed;
        let mut line = Vec::new();
        while found.seq < self.head.seq {
            line.clear();
            let length = read_line(&mut lines, &mut line)?;
            if !found.follow(&line) {
                return Err(changed(format!(
                    "record {} is not as we wrote it",
                    found.seq + 1
                )));
            }
            self.length += length as u64;
        }
        if found != self.head {
            return Err(changed(format!(
                "records {} to {} are not as we wrote them",
                self.signed.seq + 1,
                found.seq
            )));
        }
        self.started_at = metadata.modified()?;
        self.unacked_bytes = metadata.len().saturating_sub(self.length);
        Ok(())
    }

    fn path(&self) -> PathBuf {
        Segment::plain(&self.folder, self.first).path
    }

    pub fn seal(
        &mut self,
        event: &[u8],
        id: Id,
        received: Timestamp,
        source_time: Option<Timestamp>,
    ) {
        self.head.seal(
            event,
            id,
            received,
            source_time,
            &self.salt_secret,
            &mut self.sealed,
        );
        self.tree.push(self.head);
    }

    /// Whether the segment has reached its size limit. It does not count as full until new records
    /// cover all of its unacked bytes, because it cannot be closed before then.
    pub fn is_full(&self, rotate: &Rotate) -> bool {
        let pending = self.sealed.len() as u64;
        self.length + pending >= rotate.size.0 && pending >= self.unacked_bytes
    }

    /// Whether the open segment has records, and no unacked bytes after them.
    pub fn can_close(&self) -> bool {
        self.length > 0 && self.unacked_bytes == 0
    }

    /// Returns when the segment is due for rotation by time, if it can be closed.
    pub fn ends_at(&self, rotate: &Rotate) -> Option<SystemTime> {
        self.can_close()
            .then(|| rotate.every.next_after(self.started_at))
    }

    /// Writes and syncs what was sealed.
    pub fn flush(&mut self) -> io::Result<()> {
        let sealed = std::mem::take(&mut self.sealed);
        let path = self.path();
        if sealed.is_empty() {
            Ok(())
        } else {
            self.write(&path, &sealed).map_err(with_path(&path))
        }
    }

    fn write(&mut self, path: &Path, sealed: &[u8]) -> io::Result<()> {
        let is_new = self.length == 0;
        if is_new {
            self.access.create_folder(&self.folder)?;
            self.started_at = SystemTime::now();
        }
        let file = self
            .access
            .options()
            .read(true)
            .write(true)
            .create(is_new)
            .open(path)?;
        if file.metadata()?.len() != self.length + self.unacked_bytes {
            return Err(io::Error::other("something else has changed its length"));
        }
        let mut on_disk = vec![0; self.unacked_bytes.min(sealed.len() as u64) as usize];
        file.read_exact_at(&mut on_disk, self.length)?;
        if sealed.starts_with(&on_disk) {
            self.unacked_bytes -= on_disk.len() as u64;
        } else {
            self.copy_aside(&file)?;
        }
        disk::write_at(&file, self.length, sealed)?;
        self.length += sealed.len() as u64;
        self.finish_write(&file)?;
        if is_new {
            fsync_parent_dir(path)?;
            fsync_parent_dir(&self.folder)?;
        }
        Ok(())
    }

    /// Moves the unacked bytes to an `.aside` file. Call this when the journal has no more events
    /// that could reproduce them.
    pub fn move_unacked_aside(&mut self) -> io::Result<()> {
        if self.unacked_bytes == 0 {
            return Ok(());
        }
        let path = self.path();
        let file = self
            .access
            .options()
            .read(true)
            .write(true)
            .open(&path)
            .map_err(with_path(&path))?;
        self.copy_aside(&file)
            .and_then(|()| self.finish_write(&file))
            .map_err(with_path(&path))
    }

    fn finish_write(&self, file: &File) -> io::Result<()> {
        if file.metadata()?.len() > self.length + self.unacked_bytes {
            file.set_len(self.length + self.unacked_bytes)?;
        }
        disk::sync(file)
    }

    fn copy_aside(&mut self, mut file: &File) -> io::Result<()> {
        let name = format!("{}.aside", Timestamp::now().strftime("%Y%m%d-%H%M%S%.6f"));
        file.seek(SeekFrom::Start(self.length))?;
        let copy = |aside: &mut File| io::copy(&mut file.take(self.unacked_bytes), aside).map(drop);
        self.access.write_whole(&self.folder.join(&name), copy)?;
        let bytes = std::mem::take(&mut self.unacked_bytes);
        tracing::warn!(
            "an archive had {bytes} unsigned bytes that the journal cannot vouch for; they are now in {name}"
        );
        Ok(())
    }

    /// Closes the segment, and returns what its anchor is to say. The next record starts a new
    /// segment.
    pub fn close(&mut self, name: &str) -> io::Result<News> {
        let start = self.tree.closed_through;
        let mut contents = None;
        if start.seq + 1 == self.first {
            let compressor = Compressor::new(&self.folder, self.first, self.length, self.access);
            let compressor = Some(compressor.map_err(with_path(&self.folder))?);
            contents = Contents::read(
                &self.folder,
                start,
                self.head,
                self.tree.first(),
                compressor,
            )?;
        }
        if contents.is_none() {
            self.report_change();
        }
        // Readers skip segments by these times, so if the file cannot be trusted we sign the widest
        // range.
        let widest = (Timestamp::UNIX_EPOCH, LAST_TIME);
        let (from, to) = contents.as_ref().map_or(widest, |contents| contents.times);
        let extent = Extent {
            first: self.first,
            last: self.head.seq,
            hash: self.head.hash,
            from,
            to,
            time_rules: TIME_RULES,
        };
        self.first = self.head.seq + 1;
        self.length = 0;
        // Segments get their indexes in order, so behind a backlog this one must wait its turn.
        let is_next = self.tree.backlog() == 0;
        self.tree.note_closed(&extent);
        let mut news = News {
            segment: Some((Kind::Close, name.to_owned(), extent)),
            compressed: contents
                .as_mut()
                .and_then(|contents| contents.compressed.take()),
            ..News::default()
        };
        match contents {
            Some(contents) if is_next => {
                let stored = contents.store(name, &self.folder, self.access)?;
                self.tree.note_index(&stored);
                news.indexes.push(stored);
            }
            None if is_next => self.tree.skip_segment(),
            _ => {}
        }
        self.catch_up()?;
        Ok(news)
    }
}
