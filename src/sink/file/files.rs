//! The files that one sink writes, and how a batch is shared out among them.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap, VecDeque};
use std::io;
use std::path::{Path, PathBuf};

use super::Config;
use super::output::{Mark, Output};
use super::rotate::looks_rotated;
use crate::journal::{CursorHandle, Entry};
use crate::term::console::printable;
use crate::util::files::{folder_of, fsync_parent_dir};
use crate::util::names::{hashed_name, push_name};

/// How many files stay open and locked.
const MAX_OPEN: usize = 64;
/// How many files a batch may touch, and how many marks are kept from one batch to the next.
const MAX_FILES: usize = 2048;

#[derive(Default)]
pub struct Files {
    outputs: HashMap<String, Output>,
    /// Marks from the journal, for files that we have not opened since.
    stored: HashMap<String, Mark>,
    /// The paths of the open outputs, least recently opened first.
    open: VecDeque<String>,
    batches: u64,
    /// Until we have stored the marks ourselves, they may be from an attempt whose sync failed.
    are_marks_durable: bool,
}

/// One file's part of a batch.
struct Group<'a> {
    path: Cow<'a, str>,
    /// Events that are in the file's tail already, with their offsets.
    rewrites: Vec<(u64, &'a [u8])>,
    appends: Vec<&'a [u8]>,
    /// How many more bytes fit before a rotation. `None` until the file is ready for appending.
    room: Option<u64>,
}

impl Files {
    pub fn load(cursor: &CursorHandle) -> Self {
        let json = cursor.checkpoint_state().unwrap_or_default();
        let marks: Vec<Mark> = serde_json::from_str(&json).unwrap_or_default();
        let by_path = marks.into_iter().map(|mark| (mark.path.clone(), mark));
        Self {
            stored: by_path.collect(),
            ..Self::default()
        }
    }

    pub fn checkpoint_state(&self) -> String {
        let current = self.outputs.values().map(|output| &output.mark);
        let mut marks: Vec<&Mark> = self.stored.values().chain(current).collect();
        marks.sort_by_key(|mark| &mark.path);
        serde_json::to_string(&marks).unwrap_or_default()
    }

    /// Writes as much of `batch` as can go before a rotation, and returns how many events that is.
    pub fn write(
        &mut self,
        batch: &[Entry],
        config: &Config,
        cursor: &CursorHandle,
    ) -> io::Result<usize> {
        self.batches += 1;
        let groups = self.share_out(batch, config, cursor)?;
        self.store_moved_marks(cursor)?;
        // With this many files, one sync of their file system costs less than one for each.
        let syncs_together = groups.len() > MAX_OPEN;
        let mut file_systems = HashMap::new();
        let mut count = 0;
        for group in &groups {
            let with_path = |error| cannot_write(&group.path, &error);
            let output = self.get(&group.path, config)?;
            // A sync reports the errors that came after its descriptor was opened.
            if syncs_together && !file_systems.contains_key(&output.device) {
                file_systems.insert(output.device, output.reopen_to_read().map_err(with_path)?);
            }
            let written = output.write(&group.rewrites, &group.appends, !syncs_together);
            written.map_err(with_path)?;
            count += group.rewrites.len() + group.appends.len();
        }
        for file in file_systems.values() {
            rustix::fs::syncfs(file)?;
        }
        self.forget_least_used();
        Ok(count)
    }

    /// For when the journal has no more events, so that no tail will be matched any further.
    pub fn cut_torn_tails(&mut self, config: &Config) -> io::Result<()> {
        let stored = self.stored.values().filter(|mark| mark.has_tail());
        let open = self.outputs.values().filter(|output| output.has_tail());
        let marks = stored.chain(open.map(|output| &output.mark));
        let paths: Vec<String> = marks.map(|mark| mark.path.clone()).collect();
        for path in paths {
            self.get(&path, config)?.cut_torn_part()?;
        }
        Ok(())
    }

    /// Groups the first events of `batch` by file, and gets those files ready. No mark advances
    /// here, so the marks still belong with the journal's cursor.
    fn share_out<'a>(
        &mut self,
        batch: &'a [Entry],
        config: &'a Config,
        cursor: &CursorHandle,
    ) -> io::Result<Vec<Group<'a>>> {
        let mut groups: Vec<Group> = Vec::new();
        let mut indices: HashMap<String, usize> = HashMap::new();
        for entry in batch {
            let (path, index) = match config.path.fixed() {
                Some(path) => (Cow::Borrowed(path), 0),
                None => {
                    let path = config.path.render(entry.doc().root(), push_value);
                    let index = *indices.entry(path.clone()).or_insert(groups.len());
                    (Cow::Owned(path), index)
                }
            };
            if index == MAX_FILES {
                break;
            }
            if index == groups.len() {
                groups.push(Group {
                    path,
                    rewrites: Vec::new(),
                    appends: Vec::new(),
                    room: None,
                });
            }
            if !self.add(&mut groups[index], entry, config, cursor)? {
                break;
            }
        }
        Ok(groups)
    }

    /// Returns false if `entry` has to wait for the next batch.
    fn add<'a>(
        &mut self,
        group: &mut Group<'a>,
        entry: &'a Entry,
        config: &Config,
        cursor: &CursorHandle,
    ) -> io::Result<bool> {
        let length = entry.text.len() as u64 + 1;
        if group.room.is_none() {
            let output = self.get(&group.path, config)?;
            let found = output.find_in_tail(entry);
            if let Some(offset) = found.map_err(|error| cannot_write(&group.path, &error))? {
                group.rewrites.push((offset, &entry.text));
                return Ok(true);
            }
            // The file may have to be rotated next, so what was found in it is finished first.
            if !group.rewrites.is_empty() || !group.appends.is_empty() {
                return Ok(false);
            }
            output
                .cut_torn_part()
                .map_err(|error| cannot_write(&group.path, &error))?;
            // A gap that the journal made up at this start comes before the events in the tail, and
            // says nothing about them.
            if entry.synthetic && output.has_tail() {
                group.appends.push(&entry.text);
                return Ok(true);
            }
            group.room = Some(self.prepare(&group.path, length, config, cursor)?);
        }
        let room = group.room.unwrap_or(0);
        if length > room && !group.appends.is_empty() {
            return Ok(false);
        }
        group.room = Some(room.saturating_sub(length));
        group.appends.push(&entry.text);
        Ok(true)
    }

    /// Gets the file at `path` ready for a line of `length` bytes, and returns how many bytes it
    /// has room for.
    fn prepare(
        &mut self,
        path: &str,
        length: u64,
        config: &Config,
        cursor: &CursorHandle,
    ) -> io::Result<u64> {
        let with_path = |error| cannot_write(path, &error);
        let metadata = self.get(path, config)?.follow_path().map_err(with_path)?;
        if config.rotate.is_due(&metadata, length) {
            // Once the file is compressed, it can no longer show what is in it already.
            self.store_moved_marks(cursor)?;
            cursor.save_checkpoint_state(self.checkpoint_state())?;
            config.rotate.rename(path.as_ref()).map_err(with_path)?;
            self.get(path, config)?.follow_path().map_err(with_path)?;
            // We hold the new file's lock now, so no other process is tidying too.
            config.rotate.tidy(path.as_ref());
        }
        Ok(config.rotate.room(self.get(path, config)?.mark.length))
    }

    /// A file is written only once the journal has a mark that leads to it, and its name is durable.
    fn store_moved_marks(&mut self, cursor: &CursorHandle) -> io::Result<()> {
        let mut synced: BTreeSet<PathBuf> = BTreeSet::new();
        for output in self.outputs.values_mut() {
            if !std::mem::take(&mut output.has_moved) {
                continue;
            }
            self.are_marks_durable = false;
            // We may have created the folders too, in an attempt that failed.
            let path = Path::new(&output.mark.path);
            for name in path.ancestors().filter(|name| name.file_name().is_some()) {
                if synced.insert(folder_of(name).to_owned()) {
                    fsync_parent_dir(name)
                        .map_err(|error| cannot_write(&output.mark.path, &error))?;
                }
            }
        }
        if !self.are_marks_durable {
            cursor.save_checkpoint_state(self.checkpoint_state())?;
            self.are_marks_durable = true;
        }
        Ok(())
    }

    /// The output for `path`, open and locked.
    fn get(&mut self, path: &str, config: &Config) -> io::Result<&mut Output> {
        let with_path = |error| cannot_write(path, &error);
        if !self.outputs.get(path).is_some_and(Output::is_open) {
            if self.open.len() == MAX_OPEN
                && let Some(oldest) = self.open.pop_front()
                && let Some(output) = self.outputs.get_mut(&oldest)
            {
                output.close();
            }
            if let Some(output) = self.outputs.get_mut(path) {
                output.reopen().map_err(with_path)?;
            } else {
                let mark = self.stored.remove(path);
                let output = Output::open(path, mark, config.access()).map_err(with_path)?;
                if !output.has_tail() {
                    config.rotate.tidy(path.as_ref());
                }
                self.outputs.insert(path.to_owned(), output);
            }
            self.open.push_back(path.to_owned());
        }
        let output = self.outputs.get_mut(path).ok_or(io::ErrorKind::NotFound)?;
        output.last_batch = self.batches;
        Ok(output)
    }

    fn forget_least_used(&mut self) {
        if self.stored.len() + self.outputs.len() > MAX_FILES {
            self.stored.retain(|_, mark| mark.has_tail());
        }
        if self.outputs.len() <= MAX_FILES {
            return;
        }
        let mut ages: Vec<u64> = self
            .outputs
            .values()
            .map(|output| output.last_batch)
            .collect();
        ages.sort_unstable();
        let oldest_kept = ages[ages.len() - MAX_FILES];
        self.outputs
            .retain(|_, output| output.last_batch >= oldest_kept || output.has_tail());
        self.open.retain(|path| self.outputs.contains_key(path));
    }
}

/// A value that ends like a rotated file's name would have its file expired as another value's.
fn push_value(path: &mut String, value: &str) {
    if looks_rotated(value) {
        path.push_str(&hashed_name(value));
    } else {
        push_name(path, value);
    }
}

fn cannot_write(path: &str, error: &io::Error) -> io::Error {
    let message = format!("cannot write {}: {error}", printable(path));
    io::Error::new(error.kind(), message)
}
