//! Moves a generation whose file is gone into another file that holds its bytes. It keeps its id
//! and its offset, so nothing is repeated and its unread end is not lost.

use std::cmp::Reverse;
use std::io;

use super::content::{Content, open_files};
use super::evidence::{self, Evidence, Original, Presence};
use super::generation::{FileState, Generation, TRUNCATED};
use super::listing::{self, Identity, Stamp};
use super::session::Session;
use super::start_offset::announce_match;
use super::{names, seek};
use crate::source::frame::Framer;

/// `new_files` are the indices in `all` of the files that were unmatched when this scan began.
pub(super) fn adopt_copies(
    all: &mut [&mut Generation],
    new_files: &[usize],
    session: &mut Session,
) {
    let is_orphan = |one: &Generation| match one.state {
        FileState::Lost(..) | FileState::DirMissing => true,
        FileState::OpenOnly => !one.is_unmatched && one.checkpoint.max_size_seen > 0,
        FileState::Linked | FileState::Discarded => false,
    };
    let mut orphans: Vec<usize> = (0..all.len())
        .filter(|index| is_orphan(all[*index]))
        .collect();
    if orphans.is_empty() {
        return;
    }
    // A longer match is a surer one.
    orphans.sort_by_key(|index| Reverse(all[*index].length()));
    let mut files = new_files.to_vec();
    files.extend((0..all.len()).filter(|index| all[*index].checkpoint.is_copy));
    files.sort_unstable();
    files.dedup();
    for orphan in orphans {
        let candidates = rank_candidates(all, orphan, &files, new_files);
        // A file that cannot be read now is reported by `copies`, and tried at the next scan.
        for allows_shorter in [false, true] {
            let mut adopt = |&(file, evidence): &(usize, Evidence)| {
                let Ok([orphan, file]) = all.get_disjoint_mut([orphan, file]) else {
                    return false;
                };
                try_adopt(orphan, file, evidence, allows_shorter, session).unwrap_or(false)
            };
            if candidates.iter().any(&mut adopt) {
                break;
            }
        }
    }
}

/// The files that `orphan` could be in, the likeliest first.
fn rank_candidates(
    all: &[&mut Generation],
    orphan: usize,
    files: &[usize],
    new_files: &[usize],
) -> Vec<(usize, Evidence)> {
    let orphan = &*all[orphan];
    let mut candidates = Vec::new();
    for &index in files {
        let file = &*all[index];
        // A copy's bytes are another generation's to read, so a lost one must find nothing new in
        // it. An open one is compared whole, and so is that other generation.
        let is_own_copy = orphan.state == FileState::OpenOnly
            || (!file.checkpoint.is_provisional && file.length() <= orphan.length());
        let is_free = if file.checkpoint.is_copy {
            is_own_copy
        } else {
            file.is_unmatched
        };
        // Its folder may be gone for days, and old copies have been compared with it already.
        let is_news = orphan.state != FileState::DirMissing || new_files.contains(&index);
        if is_free
            && file.is_readable()
            && is_news
            && file.known_heads().agree_with(orphan.known_heads())
            && let Some(evidence) = evidence::weigh(&file.checkpoint, as_original(orphan))
        {
            candidates.push((index, evidence));
        }
    }
    // If little was read, several rotations may match, and the oldest is next in order. Of backups,
    // the longest has the most of what is unread.
    candidates.sort_by_cached_key(|(index, evidence)| {
        let file = &all[*index].checkpoint;
        let age = (*evidence == Evidence::RotatedName).then(|| names::age(&file.path));
        (*evidence, file.is_copy, age, Reverse(file.max_size_seen))
    });
    candidates
}

fn as_original(orphan: &Generation) -> Original<'_> {
    let checkpoint = &orphan.checkpoint;
    // An open file is compared whole, and what is unread in it may hold events.
    let length = match orphan.state {
        FileState::OpenOnly => checkpoint.max_size_seen.max(orphan.length()),
        _ => orphan.length(),
    };
    Original {
        checkpoint,
        presence: match orphan.state {
            FileState::DirMissing => Presence::LongGone,
            _ => Presence::JustGone,
        },
        length,
        is_distinctive: checkpoint.is_distinctive() || length > orphan.length(),
    }
}

/// Returns whether `orphan` has moved into `file`.
fn try_adopt(
    orphan: &mut Generation,
    file: &mut Generation,
    evidence: Evidence,
    allows_shorter: bool,
    session: &mut Session,
) -> io::Result<bool> {
    let mut content = file.inspect()?;
    let holds_it = if allows_shorter {
        evidence == Evidence::RotatedName && rewind_to_copy(orphan, file, &mut content, session)?
    } else {
        holds_all_of(orphan, evidence, &mut content)?
    };
    if !holds_it {
        return Ok(false);
    }
    if orphan.is_lost() && orphan.length() == 0 {
        // There is no offset to carry over, and the file's own name says best when to read it.
        file.checkpoint.is_original = true;
        file.is_unmatched = false;
        file.is_dirty = true;
        session.discard(orphan);
        return Ok(true);
    }
    announce_match(file, orphan.length(), evidence, session);
    if !allows_shorter {
        record_shortfall(orphan, &mut content, session)?;
    }
    let is_live = file.checkpoint.live
        && evidence != Evidence::RotatedName
        && evidence != Evidence::BackupName;
    let remnant = if is_live {
        remnant_of(orphan, file.id, session)?
    } else {
        None
    };
    orphan.adopt(file, content, is_live)?;
    if open_files() > session.max_open_files && file.state == FileState::Linked {
        orphan.content = None;
    }
    if is_live {
        // The log goes on in this file, so the generation takes the file's place in its family.
        std::mem::swap(&mut orphan.checkpoint.family, &mut file.checkpoint.family);
        std::mem::swap(&mut orphan.checkpoint.rank, &mut file.checkpoint.rank);
        std::mem::swap(orphan, file);
        match remnant {
            Some(remnant) => *orphan = remnant,
            None => session.discard(orphan),
        }
    } else {
        session.discard(file);
    }
    Ok(true)
}

fn holds_all_of(
    orphan: &Generation,
    evidence: Evidence,
    content: &mut Content,
) -> io::Result<bool> {
    if orphan.state == FileState::OpenOnly {
        return orphan.inspect()?.is_start_of(content);
    }
    if orphan.length() == 0 {
        let is_rotation = matches!(evidence, Evidence::RotatedName | Evidence::Restored);
        let heads = &orphan.checkpoint.unread_heads;
        let is_likely = is_rotation || !heads.is_empty();
        return Ok(is_likely && !orphan.is_done() && content.heads()?.start_with(heads));
    }
    content.starts_with(&orphan.checkpoint.fingerprint)
}

/// We may have read on between copytruncate's copy and its truncation, and so be past the copy's
/// end. If so, this rewinds `orphan` to that end and returns true.
fn rewind_to_copy(
    orphan: &mut Generation,
    file: &Generation,
    content: &mut Content,
    session: &mut Session,
) -> io::Result<bool> {
    let born = file.checkpoint.identity.born.unwrap_or(u64::MAX);
    let was_read_after_copy = born.min(file.checkpoint.modified) <= orphan.checkpoint.read_at;
    if !matches!(orphan.state, FileState::Lost(TRUNCATED, _)) || !was_read_after_copy {
        return Ok(false);
    }
    let fingerprint = content.fingerprint()?;
    if !fingerprint.may_begin(&orphan.checkpoint.fingerprint) {
        return Ok(false);
    }
    record_shortfall(orphan, content, session)?;
    session.with_framer(orphan, Framer::finish);
    orphan.checkpoint.resume_offset = fingerprint.length;
    orphan.checkpoint.fingerprint = fingerprint;
    orphan.framer = None;
    orphan.is_evicted = false;
    orphan.carried_offset = None;
    Ok(true)
}

/// Records a gap for bytes that we saw in the original, did not read, and that the copy lacks.
fn record_shortfall(
    orphan: &Generation,
    copy: &mut Content,
    session: &mut Session,
) -> io::Result<()> {
    let seen = orphan.checkpoint.max_size_seen;
    let FileState::Lost(reason, _) = orphan.state else {
        return Ok(());
    };
    // Until something is read, there is no telling which content a size was of. The size of a
    // compressed or wide file is not its text's.
    let is_plain = !names::is_compressed(&orphan.checkpoint.path) && !copy.is_wide();
    if is_plain
        && orphan.length() > 0
        && !orphan.is_done()
        && seen > orphan.length()
        && !copy.goes_past(seen - 1)?
        && !copy.is_wide()
    {
        let end = copy.fingerprint()?.length.max(orphan.length());
        orphan.push_gap(
            reason,
            end,
            seen.saturating_sub(end),
            session.source,
            &mut session.batch,
        );
    }
    Ok(())
}

/// When a live file is replaced, its writer may stay on the old one. This makes a generation that
/// reads whatever is written there from now on.
fn remnant_of(orphan: &Generation, id: u128, session: &Session) -> io::Result<Option<Generation>> {
    if orphan.state != FileState::OpenOnly {
        return Ok(None);
    }
    let mut content = orphan.inspect()?;
    let mut remnant = Generation::load(id, orphan.checkpoint.clone());
    remnant.path = orphan.path.clone();
    remnant.state = FileState::OpenOnly;
    let fingerprint = content.fingerprint()?;
    seek::begin_after(&mut remnant, fingerprint, &mut content, session.source)?;
    // The copy has all of this, so nothing is lost if the remnant is.
    remnant.checkpoint.resume_offset = remnant.length();
    remnant.checkpoint.done = Some(Stamp::of(&content.metadata()?));
    remnant.checkpoint.live = false;
    remnant.checkpoint.carried = false;
    remnant.checkpoint.has_events = false;
    remnant.content = Some(content);
    Ok(Some(remnant))
}

/// Looks for a lost generation's bytes in files that `paths` does not match, as when a logger
/// compresses into a folder of its own. Returns whether it has moved into one.
pub(super) fn adopt_unlisted_copy(
    orphan: &mut Generation,
    is_known: impl Fn(Identity) -> bool,
    session: &mut Session,
) -> bool {
    if orphan.length() == 0 || orphan.is_done() {
        return false;
    }
    let checkpoint = &orphan.checkpoint;
    let mut files = listing::namesakes(&orphan.path, &checkpoint.family, checkpoint.read_at);
    files.sort_by_key(|file| Reverse(file.stamp.size));
    for listed in files.iter().filter(|file| !is_known(file.identity)) {
        // A plain file that no glob matches may be another app's log.
        let path = listed.path.to_string_lossy();
        let is_named_as_copy =
            names::kinship(&path, &orphan.checkpoint.family) <= names::Kinship::Backup;
        if !is_named_as_copy && !names::is_compressed(&path) {
            continue;
        }
        let mut file = Generation::new(listed);
        if try_adopt(orphan, &mut file, Evidence::RotatedName, false, session).unwrap_or(false) {
            return true;
        }
    }
    false
}
