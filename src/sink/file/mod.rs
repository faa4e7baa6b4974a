//! `file`: NDJSON, each event exactly once. Each file's length is stored with the cursor; after a
//! crash, whatever lies beyond it is compared with the events that are due, and not written again.

mod output;
mod rotate;

use std::cell::RefCell;
use std::io;
use std::path::PathBuf;

use futures_util::future::LocalBoxFuture;
use schemars::JsonSchema;
use serde::Deserialize;

use super::Options;
use super::api::{Failure, Limits, Reply, Sink, Verdict};
use crate::event::Doc;
use crate::event::template::Template;
use crate::journal::{Entry, Reader};
use crate::options::ConfigError;
use crate::options::secret::Scrubber;
use crate::term::console::printable;
use crate::util::files::{Access, push_name};
use output::{Mark, Output};
use rotate::Rotate;

/// How many files a batch may touch, and how many stay open.
const MAX_OPEN: usize = 32;
/// How many files' lengths are remembered.
const MAX_MARKS: usize = 256;

#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct Config {
    /// It may hold fields, like `/var/log/audit/{{ tenant }}.ndjson`.
    path: Template,
    /// When to start a new file; never by default.
    #[serde(default)]
    rotate: Rotate,
    /// Let the file's group read it too.
    #[serde(default)]
    group_readable: bool,
}

impl Config {
    pub fn sample_path(&self) -> PathBuf {
        self.path
            .render(Doc::trusted("{}".into()).root(), push_name)
            .into()
    }

    fn path_of(&self, entry: &Entry) -> String {
        self.path.render(entry.doc().root(), push_name)
    }
}

impl Options for Config {
    fn accepts_non_json(&self) -> bool {
        true
    }

    fn build(&self, _: &mut Scrubber) -> Result<Box<dyn Sink>, ConfigError> {
        let path = self.sample_path();
        if path.file_name().is_none() || path.to_string_lossy().ends_with('/') || path.is_dir() {
            return Err(ConfigError::new(
                "path",
                "`path` must name a file, like `/var/log/audit/audit.ndjson`",
            ));
        }
        self.rotate.check()?;
        Ok(Box::new(FileSink {
            config: self.clone(),
            files: RefCell::new(None),
        }))
    }
}

struct FileSink {
    config: Config,
    /// `None` at first and after an error, when only the stored marks can be trusted.
    files: RefCell<Option<Files>>,
}

#[derive(Default)]
struct Files {
    /// Least recently used first, as are `closed`.
    open: Vec<Output>,
    closed: Vec<Mark>,
}

impl Files {
    fn load(journal: &Reader) -> Self {
        Self {
            open: vec![],
            closed: journal
                .checkpoint_state()
                .and_then(|checkpoint_state| serde_json::from_str(&checkpoint_state).ok())
                .unwrap_or_default(),
        }
    }

    fn checkpoint_state(&self) -> String {
        let marks: Vec<_> = self
            .closed
            .iter()
            .chain(self.open.iter().map(|output| &output.mark))
            .collect();
        serde_json::to_string(&marks).unwrap_or_default()
    }

    fn get(&mut self, path: &str, config: &Config) -> io::Result<&mut Output> {
        let output = match self.open.iter().position(|output| output.mark.path == path) {
            Some(index) => self.open.remove(index),
            None => {
                let mark = self
                    .closed
                    .iter()
                    .position(|mark| mark.path == path)
                    .map(|index| self.closed.remove(index));
                let output = Output::open(
                    path,
                    mark,
                    Access {
                        group: config.group_readable,
                    },
                )
                .map_err(|error| about(path, &error))?;
                config.rotate.tidy(path.as_ref());
                output
            }
        };
        if self.open.len() == MAX_OPEN {
            self.closed.push(self.open.remove(0).close()?);
            self.closed
                .drain(..self.closed.len().saturating_sub(MAX_MARKS));
        }
        let last = self.open.len();
        self.open.push(output);
        Ok(&mut self.open[last])
    }

    /// Counts the first events of `batch` that a crash left written but unacknowledged.
    fn already_written(&mut self, batch: &[Entry], config: &Config) -> io::Result<usize> {
        let mut count = 0;
        while let Some(entry) = batch.get(count)
            && self
                .get(&config.path_of(entry), config)?
                .holds_next(&entry.text)?
        {
            count += 1;
        }
        if count > 0 {
            self.open.iter().try_for_each(Output::sync)?;
        }
        Ok(count)
    }

    /// Writes as much of `batch` as can go before a rotation, and returns how many events that is.
    fn write(&mut self, batch: &[Entry], config: &Config, journal: &Reader) -> io::Result<usize> {
        let mut groups: Vec<Group> = Vec::new();
        for entry in batch {
            let rendered = config.path.fixed().is_none().then(|| config.path_of(entry));
            let path = rendered
                .as_deref()
                .or(config.path.fixed())
                .unwrap_or_default();
            let index = groups
                .iter()
                .position(|group| group.path == path)
                .unwrap_or(groups.len());
            if index == groups.len() {
                if index == MAX_OPEN - 1 || self.get(path, config)?.has_tail() {
                    break;
                }
                let room = self.prepare(path, entry, config, journal)?;
                groups.push(Group {
                    path: path.to_owned(),
                    entries: vec![],
                    room,
                });
            }
            let group = &mut groups[index];
            let length = entry.text.len() as u64 + 1;
            if length > group.room && !group.entries.is_empty() {
                break;
            }
            group.room = group.room.saturating_sub(length);
            group.entries.push(entry);
        }
        if self.open.iter_mut().fold(false, |moved, output| {
            std::mem::take(&mut output.moved) | moved
        }) {
            journal.save_checkpoint_state(self.checkpoint_state())?;
        }
        for Group { path, entries, .. } in &groups {
            self.get(path, config)?
                .append(entries.iter().map(|entry| &entry.text[..]))
                .map_err(|error| about(path, &error))?;
        }
        Ok(groups.iter().map(|group| group.entries.len()).sum())
    }

    /// Gets the file at `path` ready for `next`, and returns how many bytes it has room for.
    fn prepare(
        &mut self,
        path: &str,
        next: &Entry,
        config: &Config,
        journal: &Reader,
    ) -> io::Result<u64> {
        let metadata = self
            .get(path, config)?
            .follow_path()
            .map_err(|error| about(path, &error))?;
        if config.rotate.is_due(&metadata, next.text.len() as u64 + 1) {
            // Once the file is compressed, it can no longer show what is in it already.
            journal.save_checkpoint_state(self.checkpoint_state())?;
            config
                .rotate
                .rotate(path.as_ref())
                .map_err(|error| about(path, &error))?;
            self.get(path, config)?
                .follow_path()
                .map_err(|error| about(path, &error))?;
        }
        Ok(config.rotate.room(self.get(path, config)?.mark.length))
    }
}

struct Group<'a> {
    path: String,
    entries: Vec<&'a Entry>,
    room: u64,
}

fn about(path: &str, error: &io::Error) -> io::Error {
    io::Error::new(
        error.kind(),
        format!("cannot write {}: {error}", printable(path)),
    )
}

impl FileSink {
    fn write(&self, batch: &[Entry], journal: &Reader) -> io::Result<usize> {
        let mut files = self.files.take().unwrap_or_else(|| Files::load(journal));
        let count = match files.already_written(batch, &self.config)? {
            0 => files.write(batch, &self.config, journal)?,
            count => count,
        };
        self.files.replace(Some(files));
        Ok(count)
    }
}

impl Sink for FileSink {
    fn limits(&self) -> Limits {
        Limits {
            events: 8192,
            bytes: 1 << 20,
        }
    }

    fn send<'a>(&'a self, batch: &'a [Entry], journal: &'a Reader) -> LocalBoxFuture<'a, Reply> {
        use io::ErrorKind::{InvalidFilename, IsADirectory, NotADirectory};
        let reply = match self.write(batch, journal) {
            Ok(count) if count == batch.len() => Reply::All(Verdict::Delivered),
            Ok(count) => Reply::Each(vec![Verdict::Delivered; count]),
            // One event's fields can make a name that cannot be used, and must not hold up the
            // rest.
            Err(error)
                if self.config.path.fixed().is_none()
                    && matches!(error.kind(), InvalidFilename | IsADirectory | NotADirectory) =>
            {
                Reply::All(Verdict::BadRequest(Failure {
                    detail: error.to_string(),
                    ..Failure::new("`path` gives a name that cannot be used")
                }))
            }
            // A name made from fields is event content, which logs never hold.
            Err(error) if self.config.path.fixed().is_none() => {
                Err(format!("cannot write under `path`: {}", error.kind())).into()
            }
            Err(error) => Err(error.to_string()).into(),
        };
        Box::pin(async { reply })
    }

    fn checkpoint_state(&self) -> Option<String> {
        self.files.borrow().as_ref().map(Files::checkpoint_state)
    }
}
