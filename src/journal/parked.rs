//! Dead letters: events that a sink's receiver would not take, each with the reason.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use jiff::Timestamp;

use super::record::{self, StoredEvent, Tag};
use super::scanner::{Scanner, Step};
use super::storage::{File, Storage};
use super::{Commit, Entry, Journal, Origin};
use crate::event::{Event, Gap, Id};
use crate::metrics;
use crate::options::units::MIB;
use crate::util::lock;

pub struct Letter<'a> {
    pub sink: &'a str,
    pub parked: Timestamp,
    pub reason: &'a str,
    pub event: StoredEvent<'a>,
}

/// The file that each sink is filling, and its length. A new run starts new files, so none is
/// written after a tear.
#[derive(Default)]
pub struct OpenFiles(HashMap<String, (Arc<dyn File>, u64)>);

/// Each file's name and sink, oldest first.
fn files(storage: &dyn Storage) -> io::Result<Vec<(String, String, u64)>> {
    let with_sink = |(name, size): (String, u64)| {
        Some((
            name.clone(),
            name.split_once('-')?.1.strip_suffix(".seg")?.to_owned(),
            size,
        ))
    };
    Ok(storage
        .list("parked")?
        .into_iter()
        .filter_map(with_sink)
        .collect())
}

/// Returns how many bytes were damaged.
fn read_file(
    storage: &dyn Storage,
    (name, sink, size): &(String, String, u64),
    visit: &mut dyn FnMut(Letter) -> io::Result<()>,
) -> io::Result<u64> {
    let mut scanner = Scanner::new(storage.open(name, false)?);
    let mut damaged = 0;
    while let Some(step) = scanner.next(*size)? {
        match step {
            Step::Record { payload, .. } => parse(sink, payload).map_or(Ok(()), &mut *visit)?,
            // At the very end it is a write that never finished, and the event is still in the
            // journal.
            Step::Damage(span) if span.end == *size => {}
            Step::Damage(span) => damaged += span.end - span.start,
        }
    }
    Ok(damaged)
}

fn parse<'a>(sink: &'a str, payload: &'a [u8]) -> Option<Letter<'a>> {
    let (parked, rest) = record::read_time(payload)?;
    let (reason, event) = record::read_field(rest)?;
    Some(Letter {
        sink,
        parked,
        reason: str::from_utf8(reason).ok()?,
        event: StoredEvent::read(event)?,
    })
}

/// Needs no lock, so it works beside a running process.
pub fn list(
    storage: &dyn Storage,
    visit: &mut dyn FnMut(Letter) -> io::Result<()>,
) -> io::Result<()> {
    for file in files(storage)? {
        match read_file(storage, &file, visit) {
            Ok(0) => {}
            Ok(damaged) => tracing::warn!("{damaged} bytes of {} are damaged", file.0),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// What to do with one sink's dead letters.
pub enum Fate {
    Keep,
    /// Queue them for this sink.
    Replay(Tag),
    /// Replace them with a gap event for these sinks.
    Drop(Vec<Tag>),
}

impl Journal {
    /// Returns once the entries are on disk.
    pub fn park(
        &self,
        sink: &str,
        entries: &[(&Entry, &str)],
        whole_backlog: bool,
    ) -> io::Result<()> {
        let mut bytes = Vec::new();
        for (entry, reason) in entries {
            record::write(&mut bytes, record::PARKED, |out| {
                out.extend_from_slice(&Timestamp::now().as_microsecond().to_le_bytes());
                record::write_field(out, reason.as_bytes());
                StoredEvent::new(entry.id, entry.received, entry.source_time, entry.json())
                    .write(out, &[]);
            });
        }
        let mut open = lock(&self.parked);
        let state = lock(&self.state);
        // A removed sink that holds the oldest segments may park past `max_size`, because parking
        // lets those segments be deleted.
        let frees_as_much = whole_backlog
            && state.slots.iter().any(|slot| {
                slot.name == sink
                    && slot.cursor.at < state.segments.get(1).map_or(u64::MAX, |second| second.end)
            });
        if state.used() + bytes.len() as u64 > state.max_size
            && state.parked_bytes > 0
            && !frees_as_much
        {
            return Err(io::Error::other(
                "the journal has no room for more dead letters; replay or drop them, or raise `max_size`",
            ));
        }
        let largest = state.share(MIB);
        drop(state);
        let (file, length) = match open.0.remove(sink).filter(|(_, length)| *length < largest) {
            Some(current) => current,
            None => (self.new_parked_file(sink)?, 0),
        };
        if let Err(error) = file.write_at(length, &bytes).and_then(|()| file.sync()) {
            if file.truncate(length).is_ok() {
                open.0.insert(sink.to_owned(), (file, length));
            }
            return Err(error);
        }
        open.0
            .insert(sink.to_owned(), (file, length + bytes.len() as u64));
        lock(&self.state).parked_bytes += bytes.len() as u64;
        metrics::PARKED_NOW
            .with_label_values(&[sink])
            .add(entries.len() as i64);
        Ok(())
    }

    /// Counts what earlier runs left. Call it before any sink starts.
    pub fn count_parked(&self) -> io::Result<()> {
        list(&*self.storage, &mut |letter| {
            metrics::PARKED_NOW.with_label_values(&[letter.sink]).inc();
            Ok(())
        })
    }

    fn new_parked_file(&self, sink: &str) -> io::Result<Arc<dyn File>> {
        let number = |(name, ..): &(String, String, u64)| {
            name.strip_prefix("parked/")?
                .split_once('-')?
                .0
                .parse::<u64>()
                .ok()
        };
        let next = files(&*self.storage)?
            .iter()
            .filter_map(number)
            .max()
            .map_or(0, |last| last.saturating_add(1));
        let file = self
            .storage
            .open(&format!("parked/{next:012}-{sink}.seg"), true)?;
        self.storage.sync_folder("parked")?;
        Ok(file)
    }

    /// Deals with the dead letters that are there now. Returns how many went, and how many were
    /// kept.
    pub fn unpark(&self, fate: impl Fn(&str) -> Fate) -> io::Result<(u64, u64)> {
        // Whatever is parked again from here on goes to new files.
        let mut open = lock(&self.parked);
        open.0.clear();
        let files = files(&*self.storage)?;
        drop(open);
        let mut gone = 0;
        let mut kept = 0;
        for file in &files {
            let fate = fate(&file.1);
            let mut commit = Commit::new(Origin::Stored);
            let mut gap = Gap {
                events: Some(0),
                ..Gap::new(&file.1, "parked_dropped", 0)
            };
            let damaged = read_file(&*self.storage, file, &mut |Letter { event, .. }| {
                gap.from = gap.from.min(event.received);
                gap.bytes += event.text.len() as u64;
                gap.events = gap.events.map(|events| events + 1);
                if let Fate::Replay(tag) = fate {
                    commit.push_stored(&event, &[tag]);
                }
                Ok(())
            })?;
            let count = gap.events.unwrap_or(0);
            match fate {
                Fate::Keep => {
                    kept += count;
                    continue;
                }
                Fate::Replay(tag) if damaged > 0 => push_gap(
                    &mut commit,
                    &Gap::new(&file.1, "journal_damage", damaged),
                    &[tag],
                ),
                Fate::Drop(tags) if count + damaged > 0 => push_gap(
                    &mut commit,
                    &Gap {
                        bytes: gap.bytes + damaged,
                        ..gap
                    },
                    &tags,
                ),
                _ => {}
            }
            self.replace_file(file, commit)?;
            metrics::PARKED_NOW
                .with_label_values(&[&file.1])
                .sub(count as i64);
            gone += count;
        }
        Ok((gone, kept))
    }

    /// The file goes only once `commit` is durable, so a crash in between repeats events and loses
    /// none.
    fn replace_file(
        &self,
        (name, _, size): &(String, String, u64),
        mut commit: Commit,
    ) -> io::Result<()> {
        let (sender, durable) = std::sync::mpsc::channel();
        commit.on_durable = Some(Box::new(move |_| sender.send(()).unwrap_or(())));
        commit.unparks = true;
        self.append(commit, "", vec![]);
        durable.recv().map_err(io::Error::other)?;
        self.storage.remove(name)?;
        self.storage.sync_folder("parked")?;
        let mut state = lock(&self.state);
        state.parked_bytes = state.parked_bytes.saturating_sub(*size);
        Ok(())
    }
}

fn push_gap(commit: &mut Commit, gap: &Gap, tags: &[Tag]) {
    metrics::note_gap(gap);
    commit.push(&Event::new(gap.to_doc(), Id::random(), gap.to), tags);
}
