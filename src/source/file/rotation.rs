//! Makes sense of a listing: which file is which generation, which is new, and what has been lost.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs;
use std::time::Duration;

use super::checkpoint::now_nanos;
use super::content::open_files;
use super::family::Family;
use super::generation::{FileState, Generation, TRUNCATED};
use super::listing::{self, Identity, Listed, Listing};
use super::session::Session;
use super::{adoption, copies, names, start_offset};

/// How long a copy of a lost file has to turn up before the loss is recorded.
const COPY_GRACE: Duration = Duration::from_millis(200);
/// The same, while files are coming and going under other names.
const COPY_GRACE_IN_FLUX: Duration = Duration::from_secs(2);
/// How long after its last read a file's position waits for its folder to come back.
const KEEP_DIR_MISSING: Duration = Duration::from_secs(3 * 86_400);
const MAX_FAMILIES: usize = 100_000;

pub(super) type Families = BTreeMap<String, Family>;

/// Updates every family from one listing. Known generations first claim their own files. What is
/// left is new, or a copy of a known one.
pub(super) fn reconcile(families: &mut Families, listing: &mut Listing, session: &mut Session) {
    let changes_before = session.batch.positions.len() + session.batch.entries.len();
    let mut listed = by_family(listing, families, session);
    // A rename can carry a file into another family's listing, so every claim is made before
    // anything is new.
    for generation in families
        .values_mut()
        .flat_map(|family| &mut family.generations)
    {
        locate(generation, listing, session);
    }
    for (name, family) in families.iter_mut() {
        let files = listed.remove(name).unwrap_or_default();
        let signature: Vec<_> = files
            .iter()
            .map(|file| (file.path.clone(), file.identity))
            .collect();
        family.has_pending_rotation = family.listed != signature;
        family.listed = signature;
        if family.has_pending_rotation {
            continue;
        }
        for file in files
            .iter()
            .filter(|file| listing.files.contains_key(&file.identity))
        {
            if file.live || !is_unfinished_copy(file) {
                add(family, file, session);
            }
        }
    }
    let mut all: Vec<_> = families
        .values_mut()
        .flat_map(|family| &mut family.generations)
        .collect();
    copies::match_files(&mut all, session);
    if session.source.intake.is_stuck() {
        session.announce_new(all.into_iter());
    }
    forget_lost(families, session);
    // A generation may have taken over another's file, so a restart must see all of this or none.
    if session.batch.positions.len() + session.batch.entries.len() > changes_before {
        for family in families.values_mut() {
            session.save(&mut family.generations);
        }
    }
    if session.source.intake.has_room(Duration::ZERO) {
        session.submit();
    }
    families.retain(|_, family| !family.generations.is_empty() || !family.listed.is_empty());
}

/// Each family's files, oldest first. Families that are new are added to `families`.
pub(super) fn by_family(
    listing: &Listing,
    families: &mut Families,
    session: &mut Session,
) -> HashMap<String, Vec<Listed>> {
    let mut listed: HashMap<String, Vec<Listed>> = HashMap::new();
    for file in listing.files.values() {
        listed
            .entry(file.family.clone())
            .or_default()
            .push(file.clone());
    }
    for (name, files) in &mut listed {
        if families.len() < MAX_FAMILIES {
            families.entry(name.clone()).or_default();
        } else if !families.contains_key(name) {
            session.unreadable(name.as_ref(), "this source already follows 100,000 paths");
        }
        files.sort_by_cached_key(|file| {
            let age = names::age(&file.path.to_string_lossy());
            (file.live, age, file.path.clone())
        });
    }
    listed
}

/// Finds a generation's file and takes it out of the listing.
fn locate(generation: &mut Generation, listing: &mut Listing, session: &mut Session) {
    if matches!(generation.state, FileState::Lost(TRUNCATED, _)) {
        return;
    }
    let identity = generation.checkpoint.identity;
    let listed = listing.files.get(&identity);
    if generation.state == FileState::DirMissing && listed.is_none() {
        return;
    }
    let place = listed
        .map(|file| (file.path.clone(), file.stamp))
        .or_else(|| listing::find(identity, &generation.path));
    let Some((path, stamp)) = place else {
        // A folder that we may not list says nothing about what is in it.
        let hidden = listing.problems.iter().any(|(path, _)| {
            generation.path.starts_with(path)
                || std::path::Path::new(&generation.checkpoint.family).starts_with(path)
        });
        match generation.state {
            FileState::Linked if hidden && generation.content.is_some() => generation.refresh(),
            FileState::Linked if hidden => generation.postpone(),
            _ if generation.checkpoint.is_copy => session.retire(generation),
            _ if generation.content.is_some() => generation.keep_open_only(),
            FileState::Linked => generation.lose("removed"),
            _ => {}
        }
        return;
    };
    if path != generation.path {
        tracing::debug!(
            component = session.source.name,
            "{} was renamed to {}",
            generation.path.display(),
            path.display()
        );
    }
    let shrank = stamp.size < generation.checkpoint.max_size_seen;
    // A glob such as `*.log` also matches the name that a rotation gives to `app.log`.
    let was_live_here = generation.checkpoint.live && path == generation.path;
    let is_live = listed.is_some_and(|file| {
        file.live && (file.family == generation.checkpoint.family || was_live_here)
    });
    let modified_before = generation.checkpoint.modified;
    generation.found(path, is_live, stamp);
    if generation.checkpoint.is_copy {
        if shrank {
            // It was overwritten, and is a new file.
            return session.retire(generation);
        }
    } else if shrank || generation.has_unread() {
        // An error here comes up again, and is reported, when the file is read.
        let _ = session.verify(generation);
    }
    if generation.is_lost() {
        // The file's present time is that of other content.
        generation.checkpoint.modified = modified_before;
    } else {
        listing.files.remove(&identity);
    }
}

/// Whether a rotated file is still empty, or is being compressed from a file beside it.
fn is_unfinished_copy(file: &Listed) -> bool {
    let path = file.path.to_string_lossy();
    if file.stamp.size == 0 {
        return true;
    }
    if !names::is_compressed(&path) || !start_offset::is_still_written(file.stamp.modified) {
        return false;
    }
    let plain = fs::metadata(names::uncompressed(&path));
    plain.is_ok_and(|plain| Identity::of(&plain).born < file.identity.born)
}

/// Forgets the generations that were discarded, and those that are lost for good.
fn forget_lost(families: &mut Families, session: &mut Session) {
    let all = || families.values().flat_map(|family| &family.generations);
    let is_in_flux = families.values().any(|family| family.has_pending_rotation)
        || all().any(Generation::is_undecided);
    let grace = if is_in_flux {
        COPY_GRACE_IN_FLUX
    } else {
        COPY_GRACE
    };
    let mut known = HashSet::new();
    if all().any(Generation::is_lost) {
        known.extend(
            all()
                .filter(|one| one.is_readable())
                .map(|one| one.checkpoint.identity),
        );
    }
    for family in families.values_mut() {
        let generations = &mut family.generations;
        generations.retain(|generation| generation.state != FileState::Discarded);
        let mut undecided = generations.iter().filter(|one| one.is_undecided());
        // One that could not be opened was postponed, and so has nothing to read for now.
        family.has_unreadable_sibling = undecided
            .clone()
            .any(|one| !one.checkpoint.live && !one.has_unread());
        let may_hold_a_copy = undecided.any(|one| !one.checkpoint.live || one.has_unread());
        if !family.has_pending_rotation && !may_hold_a_copy {
            let had_lost = generations.iter().any(Generation::is_lost);
            generations.retain_mut(|generation| !give_up(generation, grace, &known, session));
            // One may have turned up in a folder where later rotations are too.
            family.has_pending_rotation = had_lost;
        }
    }
}

/// Records the loss of a generation that no copy has turned up for. Returns whether it can be
/// forgotten.
fn give_up(
    generation: &mut Generation,
    grace: Duration,
    known: &HashSet<Identity>,
    session: &mut Session,
) -> bool {
    if generation.state == FileState::DirMissing
        && Duration::from_nanos(now_nanos().saturating_sub(generation.checkpoint.read_at))
            > KEEP_DIR_MISSING
    {
        return !session.finish_or_keep(generation);
    }
    let FileState::Lost(reason, since) = generation.state else {
        return false;
    };
    if since.elapsed() < grace
        || adoption::adopt_unlisted_copy(generation, |file| known.contains(&file), session)
    {
        return false;
    }
    let offset = if generation.framer.is_some() {
        generation.length()
    } else {
        generation.checkpoint.resume_offset
    };
    // Of a file that was still being written, we cannot know that we had seen the end.
    if !generation.is_done() || offset < generation.length() {
        let bytes = generation.checkpoint.max_size_seen.max(generation.length()) - offset;
        generation.push_gap(reason, offset, bytes, session.source, &mut session.batch);
        session.has_lost_to_truncation |= reason == TRUNCATED;
    }
    !session.finish_or_keep(generation)
}

/// Starts a generation for `file`, and puts it in its place in the reading order.
pub(super) fn add(family: &mut Family, file: &Listed, session: &Session) {
    let mut generation = Generation::new(file);
    // Held open from now, it can be read even if it is deleted before its turn.
    if open_files() < session.max_open_files {
        let _ = generation.open();
    }
    let rank = family
        .generations
        .iter()
        .map(|generation| generation.checkpoint.rank + 1)
        .max()
        .unwrap_or(0);
    // A live file goes last. A rotated file goes ahead of the live one, and ahead of unread files
    // with newer names.
    let is_newer = |other: &&Generation| {
        let is_unread = other.length() == 0;
        match other.state {
            _ if file.live => false,
            FileState::Linked if other.checkpoint.live => true,
            FileState::Linked => {
                is_unread
                    && names::age(&other.checkpoint.path) > names::age(&generation.checkpoint.path)
            }
            // It has no name to go by.
            FileState::OpenOnly => is_unread && other.checkpoint.modified >= file.stamp.modified,
            _ => false,
        }
    };
    let place =
        family.generations.len() - family.generations.iter().rev().take_while(is_newer).count();
    let newer = family.generations.split_off(place);
    for (rank, mut generation) in (rank..).zip([generation].into_iter().chain(newer)) {
        generation.checkpoint.rank = rank;
        generation.is_dirty = true;
        family.generations.push(generation);
    }
}
