//! A sink's place in the journal. It lives in two files that are overwritten in place, which needs
//! no new space on a full disk. The one that was last synced is never the one being written.

use std::io;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::record;
use super::scanner::{Scanner, Step};
use super::storage::{File, Storage};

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

pub struct CursorFiles {
    files: [Arc<dyn File>; 2],
    scratch: usize,
    version: u64,
    /// What the disk is sure to hold, if we know.
    synced: Option<Cursor>,
    written: Cursor,
}

impl CursorFiles {
    /// A cursor that is missing or damaged starts at `fallback`.
    pub fn open(storage: &dyn Storage, sink: &str, fallback: u64) -> io::Result<(Self, Cursor)> {
        let open = |side: &str| storage.open(&format!("cursors/{sink}.{side}"), true);
        let files = [open("a")?, open("b")?];
        let stored = [read(&files[0])?, read(&files[1])?];
        let version = |side: usize| stored[side].as_ref().map_or(0, |(version, _)| *version);
        let newest = usize::from(version(1) > version(0));
        let (version, cursor) = stored[newest].clone().unwrap_or((
            0,
            Cursor {
                at: fallback,
                ..Cursor::default()
            },
        ));
        // After a kill it may be only in the page cache, and the other file is about to be
        // overwritten.
        files[newest].sync()?;
        let synced = stored[newest].is_some().then(|| cursor.clone());
        let mut opened = Self {
            files,
            scratch: 1 - newest,
            version,
            synced,
            written: cursor.clone(),
        };
        if stored.iter().any(Option::is_none) {
            // Both get their disk space now.
            (0..2).try_for_each(|_| opened.write(&cursor, true))?;
            storage.sync_folder("cursors")?;
        }
        Ok((opened, cursor))
    }

    pub fn save(&mut self, cursor: &Cursor, sync: bool) -> io::Result<()> {
        let current = if sync {
            self.synced.as_ref() == Some(cursor) && self.written == *cursor
        } else {
            self.written == *cursor
        };
        if current {
            Ok(())
        } else {
            self.write(cursor, sync)
        }
    }

    fn write(&mut self, cursor: &Cursor, sync: bool) -> io::Result<()> {
        self.version += 1;
        let json = serde_json::to_vec(&(self.version, cursor))?;
        let mut bytes = Vec::new();
        record::write(&mut bytes, record::CURSOR, |out| {
            out.extend_from_slice(&json)
        });
        self.files[self.scratch].write_at(0, &bytes)?;
        self.written = cursor.clone();
        if sync {
            self.files[self.scratch].sync()?;
            self.scratch = 1 - self.scratch;
            self.synced = Some(cursor.clone());
        }
        Ok(())
    }
}

fn read(file: &Arc<dyn File>) -> io::Result<Option<(u64, Cursor)>> {
    const MAX_SIZE: u64 = 4 << 20;
    match Scanner::new(file.clone(), 0).next(MAX_SIZE)? {
        Some(Step::Record {
            kind: record::CURSOR,
            payload,
            ..
        }) => Ok(serde_json::from_slice(payload).ok()),
        _ => Ok(None),
    }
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
