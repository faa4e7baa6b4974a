//! Reads a matched path's generations in order, and winds each one up when it is over.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::content::open_files;
use super::generation::{FileState, Generation};
use super::listing::{Identity, Stamp};
use super::session::Session;
use crate::source::frame::{Framer, Lanes, Wrapper};

/// Silence after which a last line that lacks only its newline is delivered.
const FLUSH_AFTER: Duration = Duration::from_millis(500);
/// Silence after which a deleted file is closed, so that its space is freed.
const CLOSE_DELETED_AFTER: Duration = Duration::from_secs(2);
/// Silence after which a rotated file is closed. It is opened again if it grows.
const CLOSE_ROTATED_AFTER: Duration = Duration::from_secs(5);
/// Silence after which a rotated file's unfinished line is taken to be torn.
const TORN_AFTER: Duration = Duration::from_secs(30);
/// Compressed files that may stay open past the descriptor budget, since reopening one means
/// inflating it again.
const EXTRA_COMPRESSED_FILES: usize = 8;

#[derive(Default)]
pub(super) struct Family {
    /// Oldest first.
    pub generations: Vec<Generation>,
    /// Its files at the last scan. New files are matched only once two listings agree.
    pub listed: Vec<(PathBuf, Identity)>,
    /// A rotation has not been made sense of yet, and reading on could put events out of order.
    pub has_pending_rotation: bool,
    /// A lost generation may be in a rotated file that we cannot open yet, so it is not given up.
    pub has_unreadable_sibling: bool,
}

impl Family {
    pub fn needs_scan(&self) -> bool {
        let awaits_copy = !self.has_unreadable_sibling && !self.has_deferred_file();
        self.has_pending_rotation
            || (awaits_copy && self.generations.iter().any(Generation::is_lost))
    }

    /// The folders just below the log's own that its files have been rotated into, each with the
    /// modification time of the oldest that we know there. `name` is the family's.
    pub fn rotation_folders(&self, name: &str) -> BTreeMap<&Path, u64> {
        let mut folders = BTreeMap::new();
        for generation in self.generations.iter().filter(|one| !one.checkpoint.live) {
            if let Some(folder) = generation.path.parent()
                && folder.parent() == Path::new(name).parent()
            {
                let oldest = folders.entry(folder).or_insert(u64::MAX);
                *oldest = generation.checkpoint.modified.min(*oldest);
            }
        }
        folders
    }

    /// Whether a file is waiting until we can tell if it is a copy.
    pub fn has_deferred_file(&self) -> bool {
        let is_deferred = |one: &Generation| one.is_unmatched && one.deferred_since.is_some();
        self.generations.iter().any(is_deferred)
    }

    pub fn has_unread(&self) -> bool {
        self.generations.iter().any(Generation::has_unread)
    }

    /// Does one read from the oldest generation that has unread bytes. Returns false if there is
    /// none, or if it has to wait for a scan or a free file descriptor.
    pub fn read_some(&mut self, session: &mut Session) -> bool {
        let Some(first) = self.generations.iter().position(Generation::has_unread) else {
            return false;
        };
        let waits_for_older = self.generations[..first]
            .iter()
            .any(|older| older.is_lost() && !older.is_done());
        let next = &self.generations[first];
        let is_untouched = next.length() == 0 || next.content.is_none();
        if (waits_for_older && !self.has_unreadable_sibling)
            || (self.has_pending_rotation && is_untouched)
        {
            return false;
        }
        // Newest first: if the writer has moved on to a newer file, the older ones then show their
        // final size.
        self.generations[..=first]
            .iter_mut()
            .rev()
            .for_each(Generation::refresh);
        let index = self
            .generations
            .iter()
            .position(Generation::has_unread)
            .unwrap_or(first);
        let next = &self.generations[index];
        if next.is_unmatched && next.deferred_since.is_some() {
            return false;
        }
        if self.generations[index].content.is_none()
            && open_files() > session.max_open_files + EXTRA_COMPRESSED_FILES
        {
            return false;
        }
        match self.read(index, session) {
            Ok(()) => session.readable(&self.generations[index].path),
            Err(error) if error.kind() == ErrorKind::NotFound => self.has_pending_rotation = true,
            Err(error) => {
                let generation = &mut self.generations[index];
                session.unreadable(&generation.path, &error.to_string());
                generation.postpone();
            }
        }
        self.release_carried();
        session.finish_read(&mut self.generations);
        !self.generations[index].is_unmatched
    }

    fn read(&mut self, index: usize, session: &mut Session) -> io::Result<()> {
        let generation = &mut self.generations[index];
        let stamp = Stamp::of(&generation.open()?.metadata()?);
        if session.draining {
            generation.drain_size.get_or_insert(stamp.size);
        }
        if stamp.size == 0 && generation.checkpoint.max_size_seen == 0 && generation.length() == 0 {
            generation.at_end = Some(stamp);
            generation.checkpoint.done = Some(stamp).filter(|_| !generation.checkpoint.live);
        } else if generation.needs_scan_before_read()?
            || generation.is_unmatched
            || generation.checkpoint.is_copy
        {
            generation.note(stamp);
            self.has_pending_rotation = true;
        } else {
            self.frame(index, session)?;
        }
        let generation = &mut self.generations[index];
        let inflating =
            generation.has_unread() && generation.content.as_ref().is_some_and(|c| c.is_encoded());
        if open_files() > session.max_open_files
            && generation.state == FileState::Linked
            && !inflating
        {
            close(generation, session);
        }
        Ok(())
    }

    fn frame(&mut self, index: usize, session: &mut Session) -> io::Result<()> {
        let generation = &self.generations[index];
        if generation.framer.is_none() {
            let carried = (generation.length() == 0 || generation.checkpoint.carried)
                .then(|| self.carry_into(index, session))
                .flatten();
            let generation = &mut self.generations[index];
            generation.checkpoint.carried = carried.is_some();
            generation.restore(carried, session.source, &mut session.buffer)?;
        }
        let generation = &mut self.generations[index];
        if generation.is_lost() {
            Ok(())
        } else {
            session.read(generation)
        }
    }

    /// Takes over the unfinished CRI or Docker lines of the generation before `index`. A runtime
    /// may rotate between two pieces of one line.
    fn carry_into(&mut self, index: usize, session: &mut Session) -> Option<Lanes> {
        let before = self.generations[..index]
            .iter_mut()
            .rfind(|generation| generation.length() > 0 && !generation.checkpoint.is_copy)?;
        session.restore_if_evicted(before);
        let framer = before.framer.as_mut()?;
        let resume_offset = framer.resume_offset();
        let lanes = framer.take_open_lanes()?;
        before.carried_offset = Some(resume_offset);
        before.is_dirty = true;
        Some(lanes)
    }

    /// Once every carried line has ended, a restart no longer needs the earlier files for it.
    fn release_carried(&mut self) {
        let needed = |generation: &Generation| {
            generation.checkpoint.carried
                && generation
                    .framer
                    .as_ref()
                    .is_none_or(|framer| framer.lanes().any_carried())
        };
        if !self.generations.iter().any(needed) {
            for generation in self
                .generations
                .iter_mut()
                .filter(|g| g.checkpoint.carried || g.carried_offset.is_some())
            {
                generation.checkpoint.carried = false;
                generation.carried_offset = None;
                generation.is_dirty = true;
            }
        }
    }

    /// Flushes partial lines and closes idle files. `last` says that we are about to exit, so
    /// nothing waits for its timeout.
    pub fn maintain(&mut self, last: bool, session: &mut Session) {
        let once = last && session.source.once;
        let newest_read = self
            .generations
            .iter()
            .rposition(|generation| generation.length() > 0 && !generation.checkpoint.is_copy);
        for (index, generation) in self.generations.iter_mut().enumerate() {
            if !generation.is_flushed
                && generation.quiet_for(if last { Duration::ZERO } else { FLUSH_AFTER })
            {
                generation.is_flushed = true;
                session.with_framer(generation, Framer::flush_idle);
            }
            let open = generation
                .framer
                .as_ref()
                .filter(|framer| framer.resume_offset() < generation.length());
            let may_be_split = if generation.is_evicted {
                wrapper_splits_lines(generation.checkpoint.wrapper)
            } else {
                open.is_some_and(|open| {
                    wrapper_splits_lines(open.wrapper()) && !open.lanes().is_empty()
                })
            };
            let awaits_next = newest_read == Some(index) && may_be_split;
            let timeout = if open.is_some() || generation.is_evicted {
                TORN_AFTER
            } else {
                CLOSE_ROTATED_AFTER
            };
            let over = generation.quiet_for(if once { Duration::ZERO } else { timeout });
            if over && generation.state == FileState::Linked && generation.content.is_some() {
                let compressed = check_compressed(generation, session);
                if compressed || !generation.checkpoint.live {
                    generation.content = None;
                }
                if (compressed || !generation.checkpoint.live) && !awaits_next {
                    session.with_framer(generation, Framer::finish);
                }
            }
        }
        self.retire_unlinked(last, session);
        session.commit(&mut self.generations);
    }

    /// Forgets each file that we only had open, once it has been read to its end and has stayed
    /// idle.
    pub fn retire_unlinked(&mut self, last: bool, session: &mut Session) {
        self.generations.retain_mut(|generation| {
            if generation.state != FileState::OpenOnly {
                return true;
            }
            generation.refresh();
            let timeout = if generation.is_unlinked() {
                CLOSE_DELETED_AFTER
            } else {
                TORN_AFTER
            };
            let over = generation.quiet_for(if last { Duration::ZERO } else { timeout });
            if over {
                check_compressed(generation, session);
            }
            !over || session.finish_or_keep(generation)
        });
    }
}

fn wrapper_splits_lines(wrapper: Option<Wrapper>) -> bool {
    matches!(wrapper, Some(Wrapper::Cri | Wrapper::Docker))
}

fn close(generation: &mut Generation, session: &mut Session) {
    if generation.at_end.is_some() {
        check_compressed(generation, session);
    }
    generation.content = None;
}

/// Reports a compressed file that stopped short. Returns whether the file is compressed at all.
fn check_compressed(generation: &mut Generation, session: &mut Session) -> bool {
    let Some(whole) = generation
        .content
        .as_mut()
        .and_then(|content| content.finish_compressed())
    else {
        return false;
    };
    if !whole && !generation.checkpoint.damaged {
        generation.push_gap(
            "bad_gzip",
            generation.length(),
            0,
            session.source,
            &mut session.batch,
        );
    }
    generation.checkpoint.damaged = !whole;
    generation.checkpoint.done = generation.at_end;
    generation.is_dirty = true;
    true
}
