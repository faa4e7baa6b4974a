//! One run of a log's content, from its first byte until it is rotated away, under whatever name it has now.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::content::{Content, Print};
use super::listing::{Identity, Listed, Stamp};
use crate::event::{Gap, Id};
use crate::source::frame::{Framer, Lanes, Output, Wrapper};
use crate::source::intake::{Batch, Link};

/// What a restart needs. This is the stored form of a file position; see `docs/storage.md`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Saved {
    pub family: String,
    /// Orders a family's generations, oldest first.
    pub rank: u64,
    pub path: String,
    pub identity: Identity,
    pub live: bool,
    /// Everything under the print has been framed, and its events are in the journal.
    pub print: Print,
    /// Where the first line or object that is still open begins.
    pub hold: u64,
    pub wrapper: Option<Wrapper>,
    /// Lines that were open at the end of the generation before go on in this one.
    pub carried: bool,
    /// The largest size seen.
    pub seen: u64,
    /// The file's stamp when it had been rotated and was read to its end.
    pub done: Option<Stamp>,
    /// It is compressed and stops short, and a gap has said so.
    pub damaged: bool,
    /// See [`Home::Away`].
    pub away: bool,
    /// When it was last read, in nanoseconds since the epoch.
    pub read_at: u64,
}

/// Where a generation's bytes are.
#[derive(Clone, Copy, PartialEq, Debug)]
pub(super) enum Home {
    Named,
    /// It has no name that we can find, but we hold it open.
    Held,
    /// It was truncated or removed at this time, and a copy may yet turn up.
    Lost(&'static str, Instant),
    /// Its whole folder went, and may come back, as a volume does. The position is kept for that case.
    Away,
}

pub(super) struct Generation {
    /// Random; the base of its events' ids.
    pub id: u128,
    pub saved: Saved,
    pub path: PathBuf,
    pub home: Home,
    pub content: Option<Content>,
    pub framer: Option<Framer>,
    /// The stamp at which there was nothing more to read.
    pub at_end: Option<Stamp>,
    /// The hold from before its open lines were carried into the next generation.
    pub lent: Option<u64>,
    /// The size to stop at, when we are not following.
    pub goal: Option<u64>,
    pub last_change: Instant,
    /// What a live file held before we began to read it, and whether a scan has come since. It may have been filled,
    /// copied and truncated unseen; a scan that follows this content has found every copy that precedes it.
    pub preview: Option<(Print, bool)>,
    pub settled: bool,
    pub unsaved: bool,
}

pub(super) fn now_nanos() -> u64 {
    u64::try_from(Timestamp::now().as_nanosecond()).unwrap_or(0)
}

impl Generation {
    pub fn new(file: &Listed) -> Self {
        let saved = Saved {
            family: file.family.clone(),
            rank: 0,
            path: file.path.to_string_lossy().into_owned(),
            identity: file.identity,
            live: file.live,
            print: Print::default(),
            hold: 0,
            wrapper: None,
            carried: false,
            seen: 0,
            done: None,
            damaged: false,
            away: false,
            read_at: now_nanos(),
        };
        Self { path: file.path.clone(), unsaved: true, ..Self::load(Id::random().0, saved) }
    }

    pub fn load(id: u128, saved: Saved) -> Self {
        Self {
            id,
            path: PathBuf::from(&saved.path),
            home: if saved.away { Home::Away } else { Home::Named },
            content: None,
            framer: None,
            at_end: saved.done.filter(|_| saved.hold == saved.print.length),
            lent: None,
            goal: None,
            last_change: Instant::now(),
            preview: None,
            settled: false,
            unsaved: false,
            saved,
        }
    }

    pub fn length(&self) -> u64 {
        self.saved.print.length
    }

    /// Whether it was read to its end after it had been rotated, so that nothing is lost when it goes.
    pub fn is_done(&self) -> bool {
        self.saved.done.is_some_and(|done| done.size >= self.saved.seen)
    }

    pub fn is_lost(&self) -> bool {
        matches!(self.home, Home::Lost(..))
    }

    pub fn has_unread(&self) -> bool {
        self.at_end.is_none() && matches!(self.home, Home::Named | Home::Held)
    }

    pub fn lag(&self) -> u64 {
        if self.has_unread() { self.saved.seen.saturating_sub(self.length()) } else { 0 }
    }

    pub fn quiet_for(&self, time: Duration) -> bool {
        self.at_end.is_some() && self.last_change.elapsed() >= time
    }

    pub fn is_unlinked(&self) -> bool {
        self.content.as_ref().is_some_and(|content| content.metadata().is_ok_and(|metadata| metadata.nlink() == 0))
    }

    pub fn open(&mut self) -> io::Result<&mut Content> {
        let content = match self.content.take() {
            Some(content) => content,
            None => Content::open(&self.path, self.saved.identity)?,
        };
        Ok(self.content.insert(content))
    }

    /// Records where a scan found the file.
    pub fn found(&mut self, path: PathBuf, live: bool, stamp: Stamp) {
        if self.path != path || self.saved.live != live {
            (self.saved.path, self.saved.live) = (path.to_string_lossy().into_owned(), live);
            (self.path, self.last_change, self.unsaved) = (path, Instant::now(), true);
            self.at_end = self.saved.done.filter(|done| *done == stamp && self.saved.hold == self.length());
        }
        self.unsaved |= std::mem::take(&mut self.saved.away);
        self.home = Home::Named;
        self.preview.iter_mut().for_each(|(_, scanned)| *scanned = true);
        self.note(stamp);
    }

    fn note(&mut self, stamp: Stamp) {
        if stamp.size > self.saved.seen {
            (self.saved.seen, self.unsaved) = (stamp.size, true);
        }
        let reached_goal = self.goal.is_some_and(|goal| self.at_end.is_some_and(|end| end.size >= goal));
        if self.at_end != Some(stamp) && !(reached_goal && self.saved.live) {
            self.at_end = None;
        }
    }

    /// Looks at an open file's size again.
    pub fn refresh(&mut self) {
        if let Some(Ok(metadata)) = self.content.as_ref().map(Content::metadata) {
            self.note(Stamp::of(&metadata));
        }
    }

    /// The file has lost its name, so the descriptor is all that is left of it.
    pub fn hold_open(&mut self) {
        if self.home != Home::Held {
            (self.home, self.last_change) = (Home::Held, Instant::now());
        }
        self.refresh();
    }

    /// Leaves a file that cannot be read until the next scan, whose stamp will differ from this one.
    pub fn postpone(&mut self) {
        self.at_end = Some(Stamp { size: u64::MAX, modified: 0 });
        self.last_change = Instant::now();
        if self.home == Home::Named {
            self.content = None;
        }
    }

    pub fn lose(&mut self, reason: &'static str) {
        (self.home, self.content) = (Home::Lost(reason, Instant::now()), None);
    }

    /// Checks that a plain file still begins with what we read. A compressed one is checked as it is read.
    pub fn verify(&mut self) -> io::Result<()> {
        let (print, seen) = (self.saved.print.clone(), self.saved.seen);
        let content = self.open()?;
        let intact = content.metadata()?.len() >= seen && (content.judge()? || print.matches(content)?);
        if !intact {
            self.lose("truncated");
        }
        Ok(())
    }

    /// Moves to a copy of the file.
    pub fn adopt(&mut self, file: &Listed, content: Content) {
        (self.saved.identity, self.saved.seen, self.content) = (file.identity, 0, Some(content));
        (self.saved.done, self.goal, self.unsaved) = (None, None, true);
        self.found(file.path.clone(), false, file.stamp);
        self.at_end = None;
    }

    /// Whether a scan must come before the first read.
    pub fn needs_vetting(&mut self) -> io::Result<bool> {
        if self.length() > 0 || !self.saved.live || self.home != Home::Named || self.open()?.judge()? {
            return Ok(false);
        }
        if self.preview.is_none() {
            self.preview = Some((self.open()?.print()?, false));
        }
        Ok(matches!(self.preview, Some((_, false))))
    }

    /// Rebuilds the framer as it was when the position was saved. What that finds is already in the journal.
    pub fn restore(&mut self, carried: Option<Lanes>, link: &Link, buffer: &mut [u8]) -> io::Result<()> {
        let (mut offset, end) = (self.saved.hold, self.length());
        let mut framer = Framer::new(link.rules(), offset, self.saved.wrapper);
        framer.carry_in(carried.unwrap_or_default());
        while offset < end {
            let wanted = buffer.len().min((end - offset) as usize);
            let read = self.open()?.read_at(offset, &mut buffer[..wanted])?;
            if read == 0 {
                self.lose("truncated");
                return Ok(());
            }
            framer.feed(&buffer[..read], &mut Output::default());
            offset += read as u64;
        }
        self.framer = Some(framer);
        Ok(())
    }

    /// The next stretch of the file, if there is any. It counts as read, so it must be framed.
    pub fn read<'a>(&mut self, buffer: &'a mut [u8]) -> io::Result<&'a [u8]> {
        let mut print = self.saved.print.clone();
        let start = print.window_start();
        let preview = self.preview.take().filter(|_| self.saved.live);
        let content = self.open()?;
        let stamp = Stamp::of(&content.metadata()?);
        content.note_progress(start);
        let read = content.read_at(start, buffer)?;
        if let Some((preview, _)) = preview
            && !preview.matches(content)?
        {
            return Ok(&[]);
        }
        let encoded = content.is_encoded();
        let intact = encoded || print.head_matches(content)?;
        let Some(new) = print.new_part(&buffer[..read]).filter(|_| intact && stamp.size >= self.saved.seen) else {
            self.lose("truncated");
            return Ok(&[]);
        };
        self.note(stamp);
        if !new.is_empty() {
            print.advance(start, &buffer[..read]);
            (self.saved.print, self.saved.read_at, self.saved.done) = (print, now_nanos(), None);
            (self.last_change, self.settled, self.unsaved) = (Instant::now(), false, true);
        }
        let all_read = read < buffer.len() && (encoded || self.length() >= stamp.size || stamp.size < 4);
        if all_read || (!encoded && self.goal.is_some_and(|goal| self.length() >= goal)) {
            self.at_end = Some(stamp);
        }
        if all_read && !self.saved.live && self.saved.done != Some(stamp) {
            (self.saved.done, self.unsaved) = (Some(stamp), true);
        }
        Ok(new)
    }

    pub fn push_gap(&self, reason: &'static str, offset: u64, bytes: u64, link: &Link, batch: &mut Batch) {
        let from = Timestamp::from_nanosecond(self.saved.read_at.into()).unwrap_or_default();
        let id = Id::derive(&[&self.id.to_le_bytes(), reason.as_bytes(), &self.length().to_le_bytes()]);
        batch.push_gap(Gap { from, ..link.gap(reason, &self.saved.path, offset, bytes) }, id);
    }

    /// The position to store.
    pub fn save(&mut self) -> Vec<u8> {
        if let Some(framer) = &self.framer {
            self.saved.hold = if self.saved.carried { 0 } else { self.lent.unwrap_or(framer.hold()) };
            self.saved.wrapper = framer.wrapper();
        }
        self.unsaved = false;
        serde_json::to_vec(&self.saved).unwrap_or_default()
    }
}
