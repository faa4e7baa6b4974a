//! Finds the files that make up a trail.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use jiff::Timestamp;

use crate::archive::anchor::{Anchor, TIME_RULES};
use crate::archive::layout::{self, ANCHORS, Kind, Segment};
use crate::util::files::{folder_of, with_path};

const MAX_DEPTH: usize = 64;
const MAX_SERIES: usize = 100_000;

/// The earliest and the latest time, both included.
pub type Span = (Timestamp, Timestamp);

#[derive(Default)]
pub struct Trail {
    pub series: Vec<Series>,
    /// The archives that are read in full, as opposed to single channels of them.
    pub archives: Vec<PathBuf>,
    /// The number of plain files and single channels, which cannot be verified.
    pub unverifiable: usize,
    /// The times of all the events that retention has removed.
    pub purged: Option<Span>,
    /// The archives of which only channels were named.
    partial: BTreeSet<PathBuf>,
    /// The canonical paths added so far, so that a file named twice is read once.
    seen: HashSet<PathBuf>,
}

/// Files that follow one another: a channel's segments, or one plain file.
pub struct Series {
    pub channel: Option<Arc<str>>,
    pub parts: Vec<Part>,
}

#[derive(Clone)]
pub struct Part {
    pub path: PathBuf,
    pub segment: Option<Segment>,
    /// The range of event times in the file. It is known only for closed segments.
    pub span: Option<Span>,
    /// Reading starts with the first line after this many bytes.
    pub skip: u64,
}

impl Series {
    /// Returns only the end of the series, for a quick preview.
    fn tail(&self) -> Self {
        const TAIL_BYTES: u64 = 256 << 10;
        /// A compressed file must be read from its start, so larger ones are left out.
        const MAX_COMPRESSED_BYTES: u64 = 16 << 20;
        let mut parts = Vec::new();
        let mut bytes = 0;
        for part in self.parts.iter().rev() {
            let length = part.path.metadata().map_or(0, |metadata| metadata.len());
            let mut start = [0; 2];
            let is_plain = File::open(&part.path)
                .and_then(|mut file| file.read_exact(&mut start))
                .is_ok()
                && start.iter().all(|byte| (b'\n'..=b'~').contains(byte));
            if bytes >= TAIL_BYTES || (!is_plain && length > MAX_COMPRESSED_BYTES) {
                break;
            }
            let skip = if is_plain {
                length.saturating_sub(4 * TAIL_BYTES)
            } else {
                0
            };
            parts.insert(
                0,
                Part {
                    skip,
                    ..part.clone()
                },
            );
            bytes += length;
        }
        Self {
            channel: self.channel.clone(),
            parts,
        }
    }
}

impl Trail {
    /// Each path is an archive, a channel, a file, a folder of any of these, or `-` for standard
    /// input.
    pub fn open(paths: &[PathBuf]) -> io::Result<Self> {
        let mut trail = Self::default();
        for path in paths {
            let path = if path.as_os_str() == "-" {
                Path::new("/dev/stdin")
            } else {
                path.as_path()
            };
            if !path.metadata().map_err(with_path(path))?.is_dir() {
                trail.add_file(path);
            } else if !trail.add_folder(path, MAX_DEPTH)? {
                let advice = "it holds no archive and no `.ndjson`, `.jsonl`, `.json` or `.log` file; name the files";
                return Err(with_path(path)(io::Error::new(
                    io::ErrorKind::NotFound,
                    advice,
                )));
            }
        }
        Ok(trail)
    }

    /// Returns the ends of the most recently modified series. They are quick to read, and likely to
    /// hold the newest events.
    pub fn tails(&self) -> Self {
        const MAX_TAILS: usize = 8;
        let written = |series: &&Series| series.parts.last()?.path.metadata().ok()?.modified().ok();
        let mut newest: Vec<_> = self.series.iter().collect();
        newest.sort_by_cached_key(|series| std::cmp::Reverse(written(series)));
        Self {
            series: newest
                .into_iter()
                .take(MAX_TAILS)
                .map(Series::tail)
                .collect(),
            ..Self::default()
        }
    }

    /// False if some input is a pipe.
    pub fn can_be_read_again(&self) -> bool {
        self.series
            .iter()
            .flat_map(|series| &series.parts)
            .all(|part| part.segment.is_some() || part.path.is_file())
    }

    /// Records the path, and returns true if it had not been seen before.
    fn mark_seen(&mut self, path: &Path) -> bool {
        self.seen
            .insert(path.canonicalize().unwrap_or_else(|_| path.to_owned()))
    }

    pub fn contains(&self, path: &Path) -> bool {
        path.canonicalize()
            .is_ok_and(|path| self.seen.contains(&path))
    }

    fn add_file(&mut self, path: &Path) {
        if self.mark_seen(path) {
            let part = Part {
                path: path.to_owned(),
                segment: None,
                span: None,
                skip: 0,
            };
            self.unverifiable += 1;
            self.series.push(Series {
                channel: None,
                parts: vec![part],
            });
        }
    }

    /// For each archive of which only some channels were named, adds the remaining channels.
    /// Returns the number of series that there were before.
    pub(super) fn add_other_channels(&mut self) -> io::Result<usize> {
        let named = self.series.len();
        for dir in std::mem::take(&mut self.partial) {
            self.add_channels(&dir, layout::channels(&dir)?.items)?;
        }
        Ok(named)
    }

    /// Returns whether there was anything to read.
    fn add_folder(&mut self, folder: &Path, depth: usize) -> io::Result<bool> {
        let canonical = folder.canonicalize().map_err(with_path(folder))?;
        // A link may lead back to a folder that we are in.
        if !self.seen.insert(canonical.clone()) {
            return Ok(true);
        }
        if layout::is_channel(&canonical)? {
            let name = canonical
                .file_name()
                .unwrap_or_default()
                .to_string_lossy()
                .into_owned();
            self.unverifiable += 1;
            self.partial.insert(folder_of(&canonical).to_owned());
            self.add_channels(folder_of(&canonical), vec![name])?;
            return Ok(true);
        }
        let has_anchors = folder.join(ANCHORS).is_dir();
        let channels = if has_anchors {
            layout::channels(folder)?.items
        } else {
            vec![]
        };
        // A folder that cannot be listed is treated as a channel, so that reading it reports the
        // error.
        if !channels
            .iter()
            .any(|name| layout::is_channel(&folder.join(name)).unwrap_or(true))
        {
            let before = self.series.len();
            let found = self.add_contents(folder, depth)?;
            // Anchors with nothing beside them are an archive that has no records.
            if !has_anchors || self.series.len() > before {
                return Ok(found);
            }
        }
        self.archives.push(folder.to_owned());
        self.add_channels(folder, channels)?;
        Ok(true)
    }

    fn add_contents(&mut self, folder: &Path, depth: usize) -> io::Result<bool> {
        let too_deep = || {
            with_path(folder)(io::Error::other(
                "it lies too deep; name a folder further in",
            ))
        };
        let depth = depth.checked_sub(1).ok_or_else(too_deep)?;
        let entries = std::fs::read_dir(folder)
            .map_err(with_path(folder))?
            .map(|entry| Ok(entry?.path()));
        let mut paths = entries.collect::<io::Result<Vec<_>>>()?;
        paths.sort();
        let mut found = false;
        for path in paths {
            let name = path
                .file_name()
                .unwrap_or_default()
                .to_string_lossy()
                .to_lowercase();
            if self.series.len() > MAX_SERIES {
                return Err(io::Error::other(format!(
                    "there are more than {MAX_SERIES} files; name fewer"
                )));
            } else if path.is_dir() && !name.starts_with('.') && name != "lost+found" {
                found |= self.add_folder(&path, depth)?;
            } else if layout::parse_anchor_name(&name).is_some() {
                // An anchor is JSON but not an event, so it is not read.
                found = true;
            } else if path.is_file() && is_log(&name) {
                self.add_file(&path);
                found = true;
            }
        }
        Ok(found)
    }

    fn add_channels(&mut self, dir: &Path, names: Vec<String>) -> io::Result<()> {
        let mut spans = BTreeMap::new();
        for (number, kind) in layout::anchors(dir)?
            .items
            .into_iter()
            .filter(|(_, kind)| *kind != Kind::Head)
        {
            // Skip a damaged anchor. Its segment then has no known times, so every query reads it.
            let Ok(Anchor {
                channel,
                segment: Some(extent),
                ..
            }) = Anchor::read(&layout::anchor_path(dir, number, kind))
            else {
                continue;
            };
            if kind == Kind::Purge {
                let (from, to) = self.purged.unwrap_or((extent.from, extent.to));
                self.purged = Some((from.min(extent.from), to.max(extent.to)));
            }
            if extent.time_rules == TIME_RULES {
                spans.insert((channel, extent.first), (extent.from, extent.to));
            }
        }
        for name in names {
            let mut segments = layout::segments(&dir.join(&name))?.items;
            segments.dedup_by_key(|segment| segment.first);
            segments.retain(|segment| self.mark_seen(&segment.path));
            let part = |segment: Segment| Part {
                path: segment.path.clone(),
                span: spans.get(&(name.clone(), segment.first)).copied(),
                segment: Some(segment),
                skip: 0,
            };
            self.series.push(Series {
                parts: segments.into_iter().map(part).collect(),
                channel: Some(name.into()),
            });
        }
        Ok(())
    }
}

/// Whether the name has a log extension. Suffixes from rotation or compression may follow it, as in
/// `app.log.1.gz`.
fn is_log(name: &str) -> bool {
    let mut endings = name.split(['.', '-']).skip(1);
    !name.starts_with('.')
        && !name.ends_with(".tmp")
        && endings.any(|one| ["ndjson", "jsonl", "json", "log"].contains(&one))
}
