//! Compresses closed segments.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use ring::digest::{Context, SHA256};

use crate::archive::hex::Hash;
use crate::archive::layout::{self, Segment};
use crate::util::files::{Access, Unfinished, fsync_parent_dir, with_path};

/// A reader allocates one zstd window for each channel, so keep it small: 512 KiB.
const WINDOW_LOG: u32 = 19;
/// On audit events, the default level takes twice as long, and saves next to nothing.
const LEVEL: i32 = 1;

/// Writes a segment's compressed form. It gets its name only once the segment's anchor is signed.
pub struct Compressor(zstd::Encoder<'static, HashedFile>);

struct HashedFile(Unfinished, Context);

impl Write for HashedFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.0.file.write(bytes)?;
        self.1.update(&bytes[..written]);
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Compressor {
    /// `length` is that of the plain segment.
    pub fn new(folder: &Path, first: u64, length: u64, access: Access) -> io::Result<Self> {
        let file = access.begin_whole(&Segment::compressed(folder, first).path)?;
        let mut encoder = zstd::Encoder::new(HashedFile(file, Context::new(&SHA256)), LEVEL)?;
        encoder.include_checksum(true)?;
        encoder.window_log(WINDOW_LOG)?;
        encoder.set_pledged_src_size(Some(length))?;
        Ok(Self(encoder))
    }

    pub fn add(&mut self, lines: &[u8]) -> io::Result<()> {
        self.0.write_all(lines)
    }

    pub fn finish(self) -> io::Result<(Unfinished, Hash)> {
        let HashedFile(file, context) = self.0.finish()?;
        Ok((file, Hash::finish(context)))
    }
}

fn compress(folder: &Path, first: u64, access: Access) -> io::Result<Unfinished> {
    let mut source = layout::open_file(&Segment::plain(folder, first).path)?;
    let mut compressor = Compressor::new(folder, first, source.metadata()?.len(), access)?;
    io::copy(&mut source, &mut compressor.0)?;
    Ok(compressor.finish()?.0)
}

/// Replaces a closed segment with its compressed form, unless that has been done. That form may be
/// `ready`.
pub fn replace(
    folder: &Path,
    first: u64,
    access: Access,
    ready: Option<Unfinished>,
) -> io::Result<()> {
    let plain = Segment::plain(folder, first).path;
    if !plain.exists() {
        return Ok(());
    }
    let compressed = ready.map_or_else(|| compress(folder, first, access), Ok);
    let stored = compressed.and_then(Unfinished::finish);
    stored.map_err(with_path(&Segment::compressed(folder, first).path))?;
    fs::remove_file(&plain)
        .and_then(|()| fsync_parent_dir(&plain))
        .map_err(with_path(&plain))
}
