//! The files and channels that make up a trail.

use std::io::{self, Read};
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use crate::archive::findings::Findings;
use crate::archive::place::{Entry, Place};
use crate::archive::read::{Archive, Channel, Discovery, Fleet, Piece, Selection, Trust};
use crate::util::lock;

pub struct Trail {
    pub series: Vec<Series>,
    pub fleet: Arc<Fleet>,
    pub discovery: Arc<Discovery>,
    /// Whether there is an archive or a key, so that someone could take any event for a sealed one.
    /// The events of plain files are then marked too.
    pub(super) marks_events: bool,
    pub(super) read_so_far: Mutex<Reading>,
}

/// What came up while the trail was read.
#[derive(Clone, Default)]
pub struct Reading {
    pub findings: Findings,
    /// Whether some file of an archive could not be read to its end.
    pub is_incomplete: bool,
}

/// Events that follow one another: a channel's, or one plain file's.
#[derive(Clone)]
pub enum Series {
    File {
        file: Entry,
        /// Reading starts with the first line after this many bytes.
        skip: u64,
    },
    Channel {
        channel: Arc<Channel>,
        pieces: Range<usize>,
    },
}

impl Series {
    fn whole(channel: &Arc<Channel>) -> Self {
        Self::Channel {
            channel: channel.clone(),
            pieces: 0..channel.pieces.len(),
        }
    }

    pub(super) fn files(&self) -> Vec<&Entry> {
        match self {
            Self::File { file, .. } => vec![file],
            Self::Channel { channel, pieces } => {
                let segments = channel.pieces[pieces.clone()]
                    .iter()
                    .filter_map(Piece::segment);
                segments.map(|segment| &segment.file).collect()
            }
        }
    }

    fn modified(&self) -> Option<SystemTime> {
        self.files()
            .last()?
            .place
            .path()?
            .metadata()
            .ok()?
            .modified()
            .ok()
    }

    /// Returns only the end of the series, for a quick preview.
    fn tail(&self) -> Option<Self> {
        const TAIL_BYTES: u64 = 1 << 20;
        /// A segment or a compressed file must be read from its start, so larger ones are left out.
        const MAX_PLAIN_BYTES: u64 = 96 << 20;
        const MAX_COMPRESSED_BYTES: u64 = 16 << 20;
        match self {
            Self::File { file, .. } => {
                let mut start = [0; 2];
                let read = file
                    .place
                    .open()
                    .and_then(|mut file| file.read_exact(&mut start));
                let is_plain =
                    read.is_ok() && start.iter().all(|byte| (b'\n'..=b'~').contains(byte));
                let skip = file.size.saturating_sub(TAIL_BYTES);
                (is_plain || file.size <= MAX_COMPRESSED_BYTES).then(|| Self::File {
                    file: file.clone(),
                    skip: if is_plain { skip } else { 0 },
                })
            }
            Self::Channel { channel, pieces } => {
                let last = pieces.clone().last()?;
                let segment = channel.pieces[last].segment()?;
                let limit = if segment.is_compressed {
                    MAX_COMPRESSED_BYTES
                } else {
                    MAX_PLAIN_BYTES
                };
                // The open segment is empty, or nearly so, just after one was closed.
                let is_small = segment.file.size < TAIL_BYTES / 16 && last > pieces.start;
                (segment.file.size <= limit).then(|| Self::Channel {
                    channel: channel.clone(),
                    pieces: last - usize::from(is_small)..pieces.end,
                })
            }
        }
    }
}

impl Trail {
    /// Each place is an archive, a channel, a file, or a folder of any of these.
    pub fn open(places: &[Place], trust: &Trust) -> io::Result<Self> {
        let discovery = Discovery::of(places)?;
        let fleet = Fleet::open(&discovery, trust);
        let mut series = Vec::new();
        for archive in &fleet.archives {
            for channel in &archive.channels {
                series.extend(selected(channel, archive.only.as_deref()));
            }
        }
        let files = discovery.files.iter().cloned();
        series.extend(files.map(|file| Series::File { file, skip: 0 }));
        let reading = Reading {
            findings: fleet.all_findings(),
            is_incomplete: fleet.archives.len() < discovery.archives.len(),
        };
        Ok(Self {
            series,
            marks_events: !discovery.archives.is_empty() || !trust.keys.is_empty(),
            read_so_far: Mutex::new(reading),
            fleet: Arc::new(fleet),
            discovery: Arc::new(discovery),
        })
    }

    pub fn reading(&self) -> Reading {
        lock(&self.read_so_far).clone()
    }

    /// Returns the ends of the most recently modified series. They are quick to read, and likely to
    /// hold the newest events.
    pub fn tails(&self) -> Self {
        const MAX_TAILS: usize = 8;
        let mut newest: Vec<_> = self
            .series
            .iter()
            .filter(|series| series.modified().is_some())
            .collect();
        newest.sort_by_cached_key(|series| std::cmp::Reverse(series.modified()));
        Self {
            series: newest
                .into_iter()
                .take(MAX_TAILS)
                .filter_map(Series::tail)
                .collect(),
            fleet: self.fleet.clone(),
            discovery: self.discovery.clone(),
            marks_events: self.marks_events,
            read_so_far: Mutex::new(self.reading()),
        }
    }

    /// False if some input is a pipe.
    pub fn can_be_read_again(&self) -> bool {
        let mut files = self.discovery.files.iter();
        files.all(|file| file.place.path().is_none_or(|path| path.is_file()))
    }

    /// For each archive of which only some channels were named, adds the remaining channels.
    /// Returns the number of series that there were before.
    pub(super) fn add_other_channels(&mut self) -> usize {
        let named = self.series.len();
        for Archive { only, channels, .. } in &self.fleet.archives {
            let is_left_out =
                |channel: &&Arc<Channel>| selected(channel, only.as_deref()).is_empty();
            self.series
                .extend(channels.iter().filter(is_left_out).map(Series::whole));
        }
        named
    }
}

/// The parts of a channel that were named.
fn selected(channel: &Arc<Channel>, only: Option<&[Selection]>) -> Vec<Series> {
    let is_selected = |segment: Option<u64>| {
        only.is_none_or(|only| {
            only.iter()
                .any(|one| one.channel == channel.name && one.segment == segment)
        })
    };
    if is_selected(None) {
        return vec![Series::whole(channel)];
    }
    let mut series = Vec::new();
    for (index, piece) in channel.pieces.iter().enumerate() {
        if piece
            .segment()
            .is_some_and(|segment| is_selected(Some(segment.first)))
        {
            series.push(Series::Channel {
                channel: channel.clone(),
                pieces: index..index + 1,
            });
        }
    }
    series
}
