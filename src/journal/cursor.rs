//! A sink's place in the journal, and the files that it is stored in.

use std::io;

use serde::{Deserialize, Serialize};

use super::record;
use super::segment::MAX_ADDRESS;
use super::storage::Storage;
use super::twin::TwinFiles;

#[derive(Clone, Default, PartialEq, Debug, Serialize, Deserialize)]
pub struct Cursor {
    /// Everything for the sink before this address is acked.
    pub at: u64,
    /// Whatever the sink needs to remember with it.
    #[serde(rename = "memo")]
    pub checkpoint_state: Option<String>,
    /// Backlog that was given up, and that the sink has yet to be told about.
    pub dropped: Option<Dropped>,
}

#[derive(Clone, PartialEq, Debug, Serialize, Deserialize)]
pub struct Dropped {
    /// The id of the gap event.
    pub id: String,
    pub events: u64,
    pub bytes: u64,
    /// When the first and the last were received, in microseconds since the epoch.
    pub from: i64,
    pub to: i64,
}

/// What was found where a sink's cursor is stored.
#[derive(Clone, Copy, PartialEq)]
pub enum Found {
    Cursor,
    Nothing,
    Damage,
}

pub struct CursorFiles {
    files: TwinFiles,
    /// What the page cache holds, and what the disk is sure to hold, if we know.
    written: Option<Cursor>,
    synced: Option<Cursor>,
    pub found: Found,
}

impl CursorFiles {
    /// A cursor that is missing or damaged starts at `fallback`.
    pub fn open(storage: &dyn Storage, sink: &str, fallback: u64) -> io::Result<(Self, Cursor)> {
        let stem = format!("cursors/{sink}.");
        let version_of = |payload: &[u8]| parse(payload).map(|(version, _)| version);
        let (files, loaded) = TwinFiles::open(storage, &stem, record::CURSOR, version_of)?;
        let stored = loaded.payload.as_deref().and_then(parse);
        let stored = stored.map(|(_, cursor)| cursor);
        let cursor = stored.clone().unwrap_or(Cursor {
            at: fallback,
            ..Cursor::default()
        });
        let mut opened = Self {
            files,
            found: match stored {
                Some(_) => Found::Cursor,
                None if loaded.empty_files > 0 => Found::Nothing,
                None => Found::Damage,
            },
            written: stored.clone(),
            synced: stored,
        };
        if opened.found != Found::Cursor || loaded.empty_files > 0 {
            // Both files get their disk space now.
            opened.write(&cursor, true)?;
            opened.write(&cursor, true)?;
        }
        storage.sync_folder("cursors")?;
        Ok((opened, cursor))
    }

    pub fn save(&mut self, cursor: &Cursor, sync: bool) -> io::Result<()> {
        let is_written = self.written.as_ref() == Some(cursor);
        let is_synced = self.synced.as_ref() == Some(cursor);
        if is_written && (is_synced || !sync) {
            return Ok(());
        }
        self.write(cursor, sync)
    }

    fn write(&mut self, cursor: &Cursor, sync: bool) -> io::Result<()> {
        let json = serde_json::to_vec(&(self.files.next_version(), cursor))?;
        self.written = None;
        self.files.write(&json, sync)?;
        self.written = Some(cursor.clone());
        if sync {
            self.synced = Some(cursor.clone());
        }
        Ok(())
    }
}

fn parse(payload: &[u8]) -> Option<(u64, Cursor)> {
    let (version, cursor): (u64, Cursor) = serde_json::from_slice(payload).ok()?;
    (cursor.at < MAX_ADDRESS).then_some((version, cursor))
}

/// The sinks that have a cursor.
pub fn sinks(storage: &dyn Storage) -> io::Result<Vec<String>> {
    let name = |(file, _): (String, u64)| {
        Some(
            file.strip_prefix("cursors/")?
                .rsplit_once('.')?
                .0
                .to_owned(),
        )
    };
    let mut names: Vec<_> = storage
        .list("cursors")?
        .into_iter()
        .filter_map(name)
        .collect();
    names.sort();
    names.dedup();
    Ok(names)
}
