//! Decides what each new file is, by comparing its content with every file that the source knows.
//!
//! A new file gets a generation at once, which holds it open, but is *unmatched* and is not read.
//! Each scan then takes these steps, with `evidence` to say whether a match counts:
//!
//! 1. A file that only repeats the start of one that is still there is marked as a *copy*. The
//!    mark is provisional, and checked at each scan, until the original has been read that far.
//! 2. A generation whose file is gone moves into an unmatched file or a copy that holds its bytes.
//!    `adoption` does that.
//! 3. A file that starts with bytes which were read earlier is read from where those end.
//! 4. Anything else is new. If it looks like a known file all the same, we warn.
//!
//! `start_offset` takes the last two steps.

use std::cmp::Reverse;
use std::io::{self, ErrorKind};

use super::content::Content;
use super::evidence::{self, Original, Presence};
use super::fingerprint::Fingerprint;
use super::generation::{FileState, Generation};
use super::head_index::HeadIndex;
use super::listing::Stamp;
use super::session::Session;
use super::start_offset::decide;
use super::{adoption, names, seek};
use crate::term::console::printable;

/// `all` are the generations of every family.
pub(super) fn match_files(all: &mut [&mut Generation], session: &mut Session) {
    if all
        .iter()
        .any(|generation| generation.checkpoint.is_provisional)
    {
        check_unread_heads(all);
    }
    for index in 0..all.len() {
        if all[index].checkpoint.is_provisional && all[index].is_readable() {
            recheck_copy(index, all);
        }
    }
    let mut new_files = Vec::new();
    for (index, generation) in all.iter_mut().enumerate() {
        if generation.is_undecided() {
            let looked = generation.look();
            if report_error(looked, generation, session).is_some() && generation.is_undecided() {
                new_files.push(index);
            }
        }
    }
    // Of two files with the same bytes, the one that comes first here is the one that is read.
    new_files.sort_by_cached_key(|index| {
        let file = &all[*index].checkpoint;
        let is_backup = names::has_backup_word(&file.path);
        let is_compressed = names::is_compressed(&file.path);
        (
            is_backup,
            !file.live,
            is_compressed,
            Reverse(file.max_size_seen),
            file.path.len(),
        )
    });
    let mut may_be_original: Vec<bool> = all.iter().map(|one| !one.is_unmatched).collect();
    if new_files.is_empty() {
        return adoption::adopt_copies(all, &[], session);
    }
    check_unread_heads(all);
    let lookup = HeadIndex::of(all);
    new_files.retain(|&index| {
        let mut others = Vec::new();
        if evidence::looks_derived(&all[index].checkpoint) {
            others.extend(
                lookup
                    .find(&all[index].checkpoint.unread_heads)
                    .filter(|other| may_be_original[*other]),
            );
        }
        let result = mark_if_copy(index, all, &others, session);
        may_be_original[index] = true;
        report_error(result, all[index], session).is_some()
    });
    // A file that was no copy may be what a log held until a moment ago.
    check_unread_heads(all);
    adoption::adopt_copies(all, &new_files, session);
    // Adoption may have moved generations to other places in `all`.
    let lookup = HeadIndex::of(all);
    for index in new_files {
        if all[index].is_unmatched && all[index].is_readable() {
            let result = decide(index, all, &lookup, session);
            report_error(result, all[index], session);
        }
    }
}

fn check_unread_heads(all: &mut [&mut Generation]) {
    for generation in all {
        generation.check_unread_heads();
    }
}

/// After an error the file stays unmatched, and the next scan tries again.
fn report_error<T>(
    result: io::Result<T>,
    file: &mut Generation,
    session: &mut Session,
) -> Option<T> {
    match result {
        Ok(value) => return Some(value),
        // It was renamed while we looked.
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        Err(error) => {
            session.unreadable(&file.path, &error.to_string());
            file.postpone();
        }
    }
    None
}

/// Step 1.
fn mark_if_copy(
    index: usize,
    all: &mut [&mut Generation],
    others: &[usize],
    session: &Session,
) -> io::Result<()> {
    for &other in others {
        let Ok([file, original]) = all.get_disjoint_mut([index, other]) else {
            continue;
        };
        if !original.is_readable()
            || original.checkpoint.is_provisional
            || !could_be_copy(file, original)
        {
            continue;
        }
        let mut content = file.inspect()?;
        let stamp = Stamp::of(&content.metadata()?);
        let mut original_content = match original.inspect() {
            Err(error) if error.kind() != ErrorKind::NotFound => continue,
            opened => opened?,
        };
        if content.goes_past(0)? && content.is_start_of(&mut original_content)? {
            let component = &session.source.name;
            let path = printable(&file.checkpoint.path);
            let other = printable(&original.checkpoint.path);
            // A glob asks for a live file by name, so passing it over is worth telling.
            if file.checkpoint.live && !names::has_backup_word(&file.checkpoint.path) {
                tracing::warn!(
                    component,
                    "skipped {path}, which is a copy of {other} so far; it is read whole if it goes its own way"
                );
            } else if file.checkpoint.live {
                tracing::info!(component, "skipped {path}, which is a copy of {other}");
            } else {
                tracing::debug!(component, "skipped {path}, which is a copy of {other}");
            }
            let fingerprint = content.fingerprint()?;
            let is_read = has_read(original, &fingerprint, &mut original_content)?;
            seek::mark_as_copy(file, fingerprint, stamp);
            file.checkpoint.is_provisional = !is_read;
            return Ok(());
        }
        // If the original was truncated after the listing, it must be marked as lost now, so that it
        // can move into this file.
        if original.state == FileState::Linked && original.checkpoint.live {
            session.verify(original)?;
        }
    }
    Ok(())
}

/// Whether `original`, whose `content` starts with the bytes of `copy`, has been read past them.
fn has_read(original: &Generation, copy: &Fingerprint, content: &mut Content) -> io::Result<bool> {
    let checkpoint = &original.checkpoint;
    if original.is_done() && !original.has_unread() {
        return Ok(true);
    }
    Ok(original.length() >= copy.length && content.starts_with(&checkpoint.fingerprint)?)
}

/// Confirms a provisional copy, or leaves it unmatched if no other file has its bytes any more. A
/// log that is truncated and grows again can look unchanged for as far as we have read it.
fn recheck_copy(index: usize, all: &mut [&mut Generation]) {
    let copy = all[index].checkpoint.fingerprint.clone();
    if all[index].is_unmatched {
        return seek::unmark_copy(all[index]);
    }
    let mut has_original = false;
    for other in all.iter().filter(|other| !other.checkpoint.is_provisional) {
        let read = &other.checkpoint.fingerprint;
        if !copy.heads.agree_with(other.known_heads())
            || evidence::weigh(&all[index].checkpoint, still_there(other, copy.length)).is_none()
        {
            continue;
        }
        let compare = || -> io::Result<(bool, bool)> {
            let mut content = other.inspect()?;
            let holds_it = content.starts_with(&copy)?;
            Ok((holds_it, holds_it && has_read(other, &copy, &mut content)?))
        };
        let (holds_it, is_read) = match other.state {
            // If it cannot be opened now, the next scan will know more.
            FileState::Linked | FileState::OpenOnly => compare().unwrap_or((true, false)),
            _ => (false, *read == copy || copy.may_begin(read)),
        };
        if is_read {
            all[index].checkpoint.is_provisional = false;
            all[index].is_dirty = true;
            return;
        }
        has_original |= holds_it;
    }
    if !has_original {
        seek::unmark_copy(all[index]);
    }
}

fn still_there(original: &Generation, length: u64) -> Original<'_> {
    Original {
        checkpoint: &original.checkpoint,
        presence: Presence::There,
        length,
        is_distinctive: true,
    }
}

/// Goes by all but the bytes themselves.
fn could_be_copy(file: &Generation, original: &Generation) -> bool {
    let copy = &file.checkpoint;
    let known = &original.checkpoint;
    if !file
        .checkpoint
        .unread_heads
        .agree_with(original.known_heads())
        || copy.path == known.path
    {
        return false;
    }
    if known.live && !names::is_compressed(&known.path) {
        // An earlier rotation of a log that says the same each time is no copy of the present one.
        let births = copy.identity.born.zip(known.identity.born);
        let is_older = births.is_some_and(|(copy, known)| copy < known);
        let was_rewritten =
            copy.max_size_seen == known.max_size_seen && copy.modified < known.modified;
        if (is_older || was_rewritten) && !evidence::has_same_time(copy, known) {
            return false;
        }
        if is_older && !evidence::is_older_than_its_file(copy) {
            return false;
        }
    }
    let length = copy
        .max_size_seen
        .max(file.checkpoint.unread_heads.min_length());
    evidence::weigh(copy, still_there(original, length)).is_some()
}
