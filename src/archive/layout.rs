//! Names and lists the files of an archive.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::corruption_error;
use crate::util::files::{with_ending, with_path};
use crate::util::names::{hashed_name, is_name, push_name};

pub const ANCHORS: &str = "anchors";
pub const DEFAULT_CHANNEL: &str = "default";
/// The file, among the anchors, that an idle sink keeps replacing.
pub const HEARTBEAT: &str = "heartbeat";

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
}

/// The number of a segment's first record, and whether the file is compressed.
pub fn parse_segment_name(name: &str) -> Option<(u64, bool)> {
    let (first, ending) = split_number(name)?;
    match ending {
        "ndjson" => Some((first, false)),
        "ndjson.zst" => Some((first, true)),
        _ => None,
    }
}

pub fn summary_name(first: u64) -> String {
    format!("{first:020}.summary")
}

pub fn parse_summary_name(name: &str) -> Option<u64> {
    let (first, ending) = split_number(name)?;
    (ending == "summary").then_some(first)
}

fn split_number(name: &str) -> Option<(u64, &str)> {
    let (digits, ending) = name.split_once('.')?;
    let is_number = digits.len() == 20 && digits.bytes().all(|byte| byte.is_ascii_digit());
    Some((digits.parse().ok().filter(|_| is_number)?, ending))
}

/// Opens a regular file and rejects anything else, because opening a named pipe would block for
/// ever.
pub fn open_file(path: &Path) -> io::Result<File> {
    if !path.metadata().map_err(with_path(path))?.is_file() {
        return Err(corruption_error(path.display(), "this is not a plain file"));
    }
    File::open(path).map_err(with_path(path))
}

/// The entries of a folder that `parse` knows, sorted.
fn list<T: Ord>(folder: &Path, parse: impl Fn(&str, &Path) -> Option<T>) -> io::Result<Vec<T>> {
    let mut items = Vec::new();
    let entries = match fs::read_dir(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(items),
        entries => entries.map_err(with_path(folder))?,
    };
    for entry in entries {
        let path = entry.map_err(with_path(folder))?.path();
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        items.extend(parse(&name, &path));
    }
    items.sort();
    Ok(items)
}

pub fn anchors(dir: &Path) -> io::Result<Vec<(u64, Kind)>> {
    list(&dir.join(ANCHORS), |name, _| parse_anchor_name(name))
}

pub fn parse_anchor_name(name: &str) -> Option<(u64, Kind)> {
    let number = name.split_once('-')?.0.parse().ok()?;
    Kind::ALL
        .into_iter()
        .find(|kind| anchor_name(number, *kind) == name)
        .map(|kind| (number, kind))
}

pub fn channels(dir: &Path) -> io::Result<Vec<String>> {
    list(dir, |name, path| {
        (is_channel_name(name) && path.is_dir()).then(|| name.to_owned())
    })
}

/// Lists a channel's segments in order. A segment that is being compressed appears twice, with the
/// plain file first.
pub fn segments(folder: &Path) -> io::Result<Vec<Segment>> {
    list(folder, |name, path| {
        let (first, is_compressed) = parse_segment_name(name)?;
        Some(Segment {
            first,
            is_compressed,
            path: path.to_owned(),
        })
    })
}
