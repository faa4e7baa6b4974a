//! One channel's open segment.
//!
//! After a crash the file may end in *unacked bytes*, which were written but not checkpointed in
//! the journal. They stay only if the redelivered events produce the same bytes. Otherwise they are
//! moved to an `.aside` file.

use std::fs::{self, File};
use std::io::{self, BufRead, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use jiff::Timestamp;

use super::config::Rotate;
use crate::archive::anchor::{Extent, TIME_RULES};
use crate::archive::layout::{self, Segment};
use crate::archive::seal::{Found, Head};
use crate::archive::{corruption_error, event_time, restore_source_time};
use crate::event::facts::Facts;
use crate::event::{Doc, Id};
use crate::util::disk;
use crate::util::files::{Access, fsync_parent_dir, with_path};

/// Late in the year 9999. It stands in for a time that is not known.
const LAST_TIME: Timestamp = Timestamp::constant(253_400_000_000, 0);

pub struct Channel {
    folder: PathBuf,
    access: Access,
    /// The last sealed record, even if it has not been flushed yet.
    pub head: Head,
    /// The channel's head in the newest anchor.
    pub signed: Head,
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
    pub fn open(folder: PathBuf, signed: Head, head: Head, access: Access) -> io::Result<Self> {
        let open = layout::segments(&folder)?
            .items
            .pop()
            .filter(|last| !last.is_compressed);
        let first = open.as_ref().map_or(signed.seq + 1, |open| open.first);
        let started_at = SystemTime::now();
        let sealed = vec![];
        let mut channel = Self {
            folder,
            access,
            head,
            signed,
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
        Ok(channel)
    }

    fn check(&mut self, path: &Path) -> io::Result<()> {
        let file = layout::open_file(path)?;
        let metadata = file.metadata()?;
        let mut lines = layout::lines(file, false)?;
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
        while found.seq < self.head.seq {
            let Found::Next(length) = found.follow(&mut lines)? else {
                return Err(changed(format!(
                    "record {} is not as we wrote it",
                    found.seq + 1
                )));
            };
            self.length += length;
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
        self.head
            .seal(event, id, received, source_time, &mut self.sealed);
    }

    /// Whether the segment has reached its size limit. It does not count as full until new records
    /// cover all of its unacked bytes, because it cannot be closed before then.
    pub fn is_full(&self, rotate: &Rotate) -> bool {
        let pending = self.sealed.len() as u64;
        self.length + pending >= rotate.size.0 && pending >= self.unacked_bytes
    }

    /// Returns when the segment is due for rotation by time, or `None` if it is empty or has
    /// unacked bytes.
    pub fn ends_at(&self, rotate: &Rotate) -> Option<SystemTime> {
        (self.length > 0 && self.unacked_bytes == 0)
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

    /// Closes the segment and returns its extent. The next record starts a new segment. `start` is
    /// the head just before the segment's first record.
    pub fn close(&mut self, start: Head) -> io::Result<Extent> {
        // Readers skip segments by these times, so we trust the file's times only if its records
        // hash to the head that we hold in memory. Otherwise we sign the widest range.
        let (from, to) = self.times(start)?.unwrap_or_else(|| {
            tracing::error!(
                "{} was changed by someone else; run `auditflow verify`",
                self.path().display()
            );
            (Timestamp::UNIX_EPOCH, LAST_TIME)
        });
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
        Ok(extent)
    }

    fn times(&self, mut head: Head) -> io::Result<Option<(Timestamp, Timestamp)>> {
        let mut lines = layout::lines(layout::open_file(&self.path())?.take(self.length), false)?;
        let mut from = Timestamp::MAX;
        let mut to = Timestamp::MIN;
        let mut line = Vec::new();
        while lines.read_until(b'\n', &mut line)? > 0 {
            let Found::Next(_) = head.follow(&mut &line[..])? else {
                break;
            };
            let time = Doc::parse(&line).ok().and_then(|mut record| {
                restore_source_time(&mut record);
                event_time(&Facts::without_overrides(record.root()))
            });
            from = from.min(time.unwrap_or(Timestamp::UNIX_EPOCH));
            to = to.max(time.unwrap_or(LAST_TIME));
            line.clear();
        }
        Ok((head == self.head).then_some((from, to)))
    }

    pub fn is_in_first_segment(&self) -> bool {
        self.first == 1
    }
}

/// Replaces a closed segment with its compressed form, unless that has been done.
pub fn compress(folder: &Path, first: u64, access: Access) -> io::Result<()> {
    // A reader allocates one zstd window for each channel, so keep it small: 512 KiB.
    const WINDOW_LOG: u32 = 19;
    let plain = Segment::plain(folder, first).path;
    let compressed = Segment::compressed(folder, first).path;
    if !plain.exists() {
        return Ok(());
    }
    let write = |file: &mut File| {
        let mut encoder = zstd::Encoder::new(file, zstd::DEFAULT_COMPRESSION_LEVEL)?;
        let mut source = layout::open_file(&plain)?;
        encoder.include_checksum(true)?;
        encoder.window_log(WINDOW_LOG)?;
        encoder.set_pledged_src_size(Some(source.metadata()?.len()))?;
        io::copy(&mut source, &mut encoder)?;
        encoder.finish().map(drop)
    };
    access
        .write_whole(&compressed, write)
        .map_err(with_path(&compressed))?;
    fs::remove_file(&plain)
        .and_then(|()| fsync_parent_dir(&plain))
        .map_err(with_path(&plain))
}
