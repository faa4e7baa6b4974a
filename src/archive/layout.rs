//! Names and lists the files of an archive.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::corruption_error;
use crate::archive::ahead::ReadAhead;
use crate::util::files::{with_ending, with_path};
use crate::util::names::{hashed_name, is_name, push_name};

pub const ANCHORS: &str = "anchors";
pub const DEFAULT_CHANNEL: &str = "default";
const BUFFER_SIZE: usize = 128 << 10;

/// What an anchor was written for. It is in the file's name, so that a reader can pick out the few
/// that it needs.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Head,
    Close,
    Purge,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Head, Self::Close, Self::Purge];
}

pub fn anchor_name(number: u64, kind: Kind) -> String {
    format!(
        "{number:012}-{}.json",
        ["head", "close", "purge"][kind as usize]
    )
}

pub fn anchor_path(dir: &Path, number: u64, kind: Kind) -> PathBuf {
    dir.join(ANCHORS).join(anchor_name(number, kind))
}

/// Turns any text into a valid channel name. Different texts give different names.
pub fn channel_name(text: &str) -> String {
    let mut name = String::new();
    match text {
        "" => name.push_str(DEFAULT_CHANNEL),
        ANCHORS => name = hashed_name(text),
        _ => push_name(&mut name, text),
    }
    name
}

pub fn is_channel_name(text: &str) -> bool {
    is_name(text) && text != ANCHORS
}

/// One file of a channel's records.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Debug)]
pub struct Segment {
    pub first: u64,
    pub is_compressed: bool,
    pub path: PathBuf,
}

impl Segment {
    pub fn plain(folder: &Path, first: u64) -> Self {
        Self {
            first,
            is_compressed: false,
            path: folder.join(format!("{first:020}.ndjson")),
        }
    }

    pub fn compressed(folder: &Path, first: u64) -> Self {
        Self {
            first,
            is_compressed: true,
            path: with_ending(&Self::plain(folder, first).path, ".zst"),
        }
    }

    /// Opens the segment, and returns whether the opened file is compressed. A running sink may
    /// have compressed the segment since it was listed.
    pub fn open(&self) -> io::Result<(File, bool)> {
        match open_file(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound && !self.is_compressed => Ok((
                open_file(&with_ending(&self.path, ".zst")).map_err(|_| error)?,
                true,
            )),
            file => Ok((file?, self.is_compressed)),
        }
    }
}

pub fn lines(
    file: impl Read + Send + 'static,
    is_compressed: bool,
) -> io::Result<Box<dyn BufRead + Send>> {
    Ok(if is_compressed {
        Box::new(ReadAhead::new(zstd::Decoder::new(file)?)?)
    } else {
        Box::new(BufReader::with_capacity(BUFFER_SIZE, file))
    })
}

/// Opens a regular file and rejects anything else, because opening a named pipe would block for
/// ever.
pub fn open_file(path: &Path) -> io::Result<File> {
    if !path.metadata().map_err(with_path(path))?.is_file() {
        return Err(corruption_error(path.display(), "this is not a plain file"));
    }
    File::open(path).map_err(with_path(path))
}

/// The sorted contents of a folder.
pub struct Listing<T> {
    pub items: Vec<T>,
    /// Up to 1,000 entries whose names are not part of the archive format. `.tmp` files, which are
    /// our own unfinished writes, are left out.
    pub unknown_files: Vec<PathBuf>,
}

fn list<T: Ord>(folder: &Path, parse: impl Fn(&str, &Path) -> Option<T>) -> io::Result<Listing<T>> {
    const MAX_UNKNOWN_FILES: usize = 1000;
    let mut listing = Listing {
        items: vec![],
        unknown_files: vec![],
    };
    let entries = match fs::read_dir(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(listing),
        entries => entries.map_err(with_path(folder))?,
    };
    for entry in entries {
        let path = entry.map_err(with_path(folder))?.path();
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        match parse(&name, &path) {
            Some(item) => listing.items.push(item),
            None if name.ends_with(".tmp") || listing.unknown_files.len() == MAX_UNKNOWN_FILES => {}
            None => listing.unknown_files.push(path),
        }
    }
    listing.items.sort();
    listing.unknown_files.sort();
    Ok(listing)
}

pub fn anchors(dir: &Path) -> io::Result<Listing<(u64, Kind)>> {
    list(&dir.join(ANCHORS), |name, _| parse_anchor_name(name))
}

pub fn parse_anchor_name(name: &str) -> Option<(u64, Kind)> {
    let number = name.split_once('-')?.0.parse().ok()?;
    Kind::ALL
        .into_iter()
        .find(|kind| anchor_name(number, *kind) == name)
        .map(|kind| (number, kind))
}

/// Whether `folder` has segments, and an archive's anchors beside it.
pub fn is_channel(folder: &Path) -> io::Result<bool> {
    Ok(folder.join("..").join(ANCHORS).is_dir() && !segments(folder)?.items.is_empty())
}

pub fn channels(dir: &Path) -> io::Result<Listing<String>> {
    let mut listing = list(dir, |name, path| {
        (is_channel_name(name) && path.is_dir()).then(|| name.to_owned())
    })?;
    listing
        .unknown_files
        .retain(|path| !path.ends_with(ANCHORS) && !path.ends_with("lost+found"));
    Ok(listing)
}

/// Lists a channel's segments in order. A segment that is being compressed appears twice, with the
/// plain file first.
pub fn segments(folder: &Path) -> io::Result<Listing<Segment>> {
    list(folder, |name, path| {
        let first = name.split_once('.')?.0.parse().ok()?;
        [
            Segment::plain(folder, first),
            Segment::compressed(folder, first),
        ]
        .into_iter()
        .find(|one| one.path == path)
    })
}
