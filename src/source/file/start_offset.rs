//! Decides where reading starts in a new file that is no copy of one that is still there, and that
//! no generation has moved into. These are steps 3 and 4 of `copies`.

use std::cmp::Reverse;
use std::io;
use std::time::{Duration, Instant};

use super::checkpoint::{Checkpoint, now_nanos};
use super::content::Content;
use super::evidence::{self, Evidence, MIN_TELLING_LENGTH, Original, Presence};
use super::fingerprint::Fingerprint;
use super::generation::{FileState, Generation};
use super::head_index::HeadIndex;
use super::listing::Stamp;
use super::names::{self, Kinship};
use super::seek;
use super::session::Session;
use crate::source::frame::Rules;
use crate::term::console::printable;

/// A file that was written this recently may be a copy that is still being made.
const STILL_WRITTEN: Duration = Duration::from_secs(1);
const MAX_DEFERRAL: Duration = Duration::from_secs(30);
const MAX_DEFERRAL_WHEN_DRAINING: Duration = Duration::from_secs(2);
/// Thousands of logs may start alike, so only this many are compared just to word a warning.
const MAX_LOOKALIKES: usize = 4;
const LOOK_FOR_EVENTS: usize = 64 << 10;

pub(super) fn is_still_written(modified: u64) -> bool {
    Duration::from_nanos(now_nanos().abs_diff(modified)) < STILL_WRITTEN
}

/// Leaves the file at `index` unmatched if it is too early to tell.
pub(super) fn decide(
    index: usize,
    all: &mut [&mut Generation],
    lookup: &HeadIndex,
    session: &mut Session,
) -> io::Result<()> {
    let mut content = all[index].inspect()?;
    let stamp = Stamp::of(&content.metadata()?);
    let known = known_files(index, all, lookup, session);
    if should_wait(all[index], &known, &mut content, session)? {
        all[index].deferred_since.get_or_insert_with(Instant::now);
        return Ok(());
    }
    let start = find_start(all[index], &known, &mut content)?;
    let lookalike = match start {
        None => find_lookalike(all[index], &known, &mut content, &session.source.rules())?,
        Some(_) => None,
    };
    let file = &mut *all[index];
    file.deferred_since = None;
    if let Some((fingerprint, evidence)) = start {
        announce_match(file, fingerprint.length, evidence, session);
        let may_be_written_to = file.checkpoint.live && !is_named_as_copy(evidence);
        if !may_be_written_to && !content.goes_past(fingerprint.length)? {
            seek::mark_as_copy(file, fingerprint, stamp);
            return Ok(());
        }
        return seek::begin_after(file, fingerprint, &mut content, session.source);
    }
    // If it was taken for a copy, it has since gone its own way, as only a log of its own would.
    seek::unmark_copy(file);
    if session.is_too_old(file) {
        return seek::skip_to_end(file, session.source);
    }
    let component = &session.source.name;
    let path = printable(&file.checkpoint.path);
    match lookalike {
        None => tracing::debug!(component, "opening {path}, which is new"),
        Some(other) => tracing::warn!(
            component,
            "{path} starts with the same bytes as {}, but may be a log of its own, so all of it is \
             read; if it is a copy, its events are repeated, and `exclude` would leave it out",
            printable(&other)
        ),
    }
    file.checkpoint.is_original = true;
    file.is_unmatched = false;
    file.is_dirty = true;
    Ok(())
}

fn is_named_as_copy(evidence: Evidence) -> bool {
    matches!(evidence, Evidence::RotatedName | Evidence::BackupName)
}

/// A match on length alone could be wrong, and would then skip events, so it is never silent.
pub(super) fn announce_match(
    file: &Generation,
    length: u64,
    evidence: Evidence,
    session: &Session,
) {
    let component = &session.source.name;
    let path = printable(&file.checkpoint.path);
    let message = format!(
        "{path} starts with {length} bytes that were read before, so it is taken for a copy and \
         reading goes on after them"
    );
    match evidence {
        Evidence::Replaced | Evidence::Moved | Evidence::Rewritten => {
            tracing::warn!(component, "{message}")
        }
        _ => tracing::debug!(component, "{message}"),
    }
}

/// A file that starts like the one being decided.
struct Known<'a> {
    original: Original<'a>,
    /// Unless it is only in the history.
    generation: Option<&'a Generation>,
}

/// The longest first.
fn known_files<'a>(
    index: usize,
    all: &'a [&mut Generation],
    lookup: &HeadIndex,
    session: &'a Session,
) -> Vec<Known<'a>> {
    let heads = &all[index].checkpoint.unread_heads;
    let original = |checkpoint: &'a Checkpoint, presence| Original {
        checkpoint,
        presence,
        length: checkpoint.fingerprint.length,
        is_distinctive: checkpoint.is_distinctive(),
    };
    let mut known = Vec::new();
    for other in lookup.find(heads) {
        let generation = &*all[other];
        let presence = match generation.state {
            FileState::Linked => Presence::There,
            FileState::OpenOnly | FileState::Lost(..) => Presence::JustGone,
            FileState::DirMissing => Presence::LongGone,
            FileState::Discarded => continue,
        };
        if other != index && !generation.is_unmatched && heads.agree_with(generation.known_heads())
        {
            known.push(Known {
                original: original(&generation.checkpoint, presence),
                generation: Some(generation),
            });
        }
    }
    for checkpoint in session.history.iter() {
        if heads.agree_with(&checkpoint.fingerprint.heads) {
            known.push(Known {
                original: original(checkpoint, Presence::LongGone),
                generation: None,
            });
        }
    }
    known.sort_by_key(|known| Reverse(known.original.length));
    known
}

/// The files that were at `file`'s path before it, and could be told from another.
fn predecessors<'a>(
    file: &'a Generation,
    known: &'a [Known],
) -> impl Iterator<Item = &'a Known<'a>> {
    known.iter().filter(|known| {
        let original = known.original;
        original.checkpoint.path == file.checkpoint.path && original.is_distinctive
    })
}

/// Whether `file` may be a copy that is only partly written.
fn should_wait(
    file: &Generation,
    known: &[Known],
    content: &mut Content,
    session: &Session,
) -> io::Result<bool> {
    let limit = if session.draining {
        MAX_DEFERRAL_WHEN_DRAINING
    } else {
        MAX_DEFERRAL
    };
    let has_waited = file
        .deferred_since
        .is_some_and(|since| since.elapsed() > limit);
    if has_waited || !is_still_written(file.checkpoint.modified) {
        return Ok(false);
    }
    if names::is_compressed(&file.checkpoint.path) && !content.goes_past(0)? {
        return Ok(true);
    }
    // Between the two steps of copytruncate, a short copy cannot be told from a second worker's log.
    for Known {
        original,
        generation,
    } in known
    {
        if original.checkpoint.live
            && generation.is_some()
            && evidence::kinship(&file.checkpoint, original.checkpoint) == Kinship::Rotated
            && file.checkpoint.max_size_seen < MIN_TELLING_LENGTH
            && file.checkpoint.live
        {
            return Ok(true);
        }
    }
    match predecessors(file, known).next() {
        Some(longest) if longest.original.length >= MIN_TELLING_LENGTH => {
            Ok(!content.goes_past(longest.original.length - 1)?)
        }
        _ => Ok(false),
    }
}

/// The fingerprint of as much of `file` as was read before, or is about to be read elsewhere.
fn find_start(
    file: &Generation,
    known: &[Known],
    content: &mut Content,
) -> io::Result<Option<(Fingerprint, Evidence)>> {
    for Known {
        original,
        generation,
    } in known
    {
        let fingerprint = &original.checkpoint.fingerprint;
        // One that is still being read will go on past its fingerprint.
        let is_final = generation.is_none_or(|one| one.is_done() || !one.is_readable())
            && !original.checkpoint.is_provisional;
        if is_final
            && fingerprint.length > file.length()
            && let Some(evidence) = evidence::weigh(&file.checkpoint, *original)
            && content.starts_with(fingerprint)?
        {
            return Ok(Some((fingerprint.clone(), evidence)));
        }
    }
    if file.checkpoint.max_size_seen >= MIN_TELLING_LENGTH {
        for predecessor in predecessors(file, known) {
            if is_older_backup(file, predecessor, content)? {
                return Ok(Some((content.fingerprint()?, Evidence::Replaced)));
            }
        }
    }
    Ok(None)
}

/// Whether `file` is a shorter, earlier state of the file that it replaced.
fn is_older_backup(file: &Generation, known: &Known, content: &mut Content) -> io::Result<bool> {
    if let Some(open) = known
        .generation
        .filter(|one| one.state == FileState::OpenOnly)
    {
        return content.is_start_of(&mut open.inspect()?);
    }
    // We have checksums only for the start of it, so the file must also be from before our last
    // read.
    let checkpoint = known.original.checkpoint;
    let has_gone_back = file.checkpoint.modified < checkpoint.modified;
    Ok(
        (has_gone_back || evidence::is_older_than_its_file(&file.checkpoint))
            && file.checkpoint.modified <= checkpoint.read_at
            && content.fingerprint()?.may_begin(&checkpoint.fingerprint),
    )
}

/// The path of a known file that `file` could be a copy of, though there is too little evidence.
fn find_lookalike(
    file: &Generation,
    known: &[Known],
    content: &mut Content,
    rules: &Rules,
) -> io::Result<Option<String>> {
    let comparable = known.iter().filter(|known| {
        let heads = known.generation.map(Generation::known_heads);
        !file.checkpoint.unread_heads.is_empty()
            && !heads
                .unwrap_or(&known.original.checkpoint.fingerprint.heads)
                .is_empty()
    });
    for Known {
        original,
        generation,
    } in comparable.take(MAX_LOOKALIKES)
    {
        let checkpoint = original.checkpoint;
        let is_rotation = evidence::kinship(checkpoint, &file.checkpoint) == Kinship::Rotated;
        let is_alike = match generation {
            _ if checkpoint.has_events && content.starts_with(&checkpoint.fingerprint)? => true,
            Some(other) if other.is_readable() && !is_rotation => {
                let has_same_size = checkpoint.max_size_seen == file.checkpoint.max_size_seen;
                let mut compare = || content.is_start_of(&mut other.inspect()?);
                // Reading a banner twice repeats nothing.
                has_same_size
                    && compare().unwrap_or(false)
                    && rules.may_hold_event(&content.bytes(0, LOOK_FOR_EVENTS)?)
            }
            _ => {
                checkpoint.has_events
                    && checkpoint.path == file.checkpoint.path
                    && file.checkpoint.unread_heads.is_complete()
            }
        };
        if is_alike {
            return Ok(Some(checkpoint.path.clone()));
        }
    }
    Ok(None)
}
