//! Makes sense of a listing: which file is which generation, which is only a copy, and what has
//! been lost.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, ErrorKind};
use std::time::Duration;

use super::content::{Content, open_files};
use super::family::Family;
use super::generation::{FileState, Generation, now_nanos};
use super::listing::{self, Identity, Listed, Listing};
use super::names;
use super::session::Session;
use crate::source::frame::Framer;

/// How long a copy of a lost file has to turn up before the loss is recorded.
const COPY_GRACE: Duration = Duration::from_millis(200);
/// How long after its last read a file's position waits for its folder to come back.
const KEEP_DIR_MISSING: Duration = Duration::from_secs(3 * 86_400);
const MAX_FAMILIES: usize = 100_000;

/// Updates every family from one listing. Known generations first claim their own files. What is
/// left is new, or a copy of a known one.
pub(super) fn reconcile(
    families: &mut BTreeMap<String, Family>,
    listing: &mut Listing,
    session: &mut Session,
) {
    let mut listed: HashMap<String, Vec<Listed>> = HashMap::new();
    for file in listing.files.values() {
        listed
            .entry(file.family.clone())
            .or_default()
            .push(file.clone());
    }
    for name in listed.keys() {
        if families.len() < MAX_FAMILIES {
            families.entry(name.clone()).or_default();
        } else if !families.contains_key(name) {
            session.unreadable(name.as_ref(), "this source already follows 100,000 paths");
        }
    }
    // A rename can carry a file into another family's listing, so every claim is made before
    // anything is new.
    for generation in families
        .values_mut()
        .flat_map(|family| &mut family.generations)
    {
        locate(generation, listing, session);
    }
    for (name, family) in families.iter_mut() {
        let before = session.batch.positions.len() + session.batch.entries.len();
        let mut files = listed.remove(name).unwrap_or_default();
        files.sort_by_cached_key(|file| {
            (
                file.live,
                names::age(&file.path.to_string_lossy()),
                file.path.clone(),
            )
        });
        let signature: Vec<_> = files
            .iter()
            .map(|file| (file.path.clone(), file.identity))
            .collect();
        family.has_pending_rotation =
            std::mem::replace(&mut family.listed, signature) != family.listed;
        if !family.has_pending_rotation {
            family.has_pending_rotation =
                match_rotated(family, &files, &listing.files, session).is_err();
        }
        // If this added a gap or changed a checkpoint, store the family's other changed checkpoints
        // in the same commit, so that a restart sees one consistent state.
        if session.batch.positions.len() + session.batch.entries.len() > before {
            session.save(&mut family.generations);
        }
    }
    if session.source.intake.has_room(Duration::ZERO) {
        session.submit();
    }
    families.retain(|_, family| !family.generations.is_empty() || !family.listed.is_empty());
}

/// Finds a generation's file and takes it out of the listing.
fn locate(generation: &mut Generation, listing: &mut Listing, session: &mut Session) {
    if matches!(generation.state, FileState::Lost("truncated", _)) {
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
    generation.found(path, listed.is_some_and(|file| file.live), stamp);
    if shrank || generation.has_unread() {
        // An error here comes up again, and is reported, when the file is read.
        let _ = verify(generation, session);
    }
    if !generation.is_lost() {
        listing.files.remove(&identity);
    }
}

fn verify(generation: &mut Generation, session: &Session) -> io::Result<()> {
    let was_open = generation.content.is_some();
    let result = generation.verify();
    if !was_open && open_files() > session.max_open_files {
        generation.content = None;
    }
    result
}

/// Matches the files that no generation has claimed: each is a copy of a lost generation or a new
/// generation. Then gives up on lost generations that have no copy. Fails if a file moved while we
/// looked, in which case the next scan starts over.
fn match_rotated(
    family: &mut Family,
    files: &[Listed],
    unclaimed: &HashMap<Identity, Listed>,
    session: &mut Session,
) -> io::Result<()> {
    let live = files.iter().find(|file| file.live);
    family.has_unreadable_sibling = false;
    for file in files
        .iter()
        .filter(|file| !file.live && unclaimed.contains_key(&file.identity))
    {
        match place_sibling(family, file, files, live, session) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                session.unreadable(&file.path, &error.to_string());
                family.has_unreadable_sibling = true;
            }
            result => result?,
        }
    }
    if !family.has_unreadable_sibling {
        family
            .generations
            .retain_mut(|generation| !give_up(generation, session));
    }
    if let Some(file) = live.filter(|file| unclaimed.contains_key(&file.identity)) {
        add(family, file, session);
    }
    Ok(())
}

/// Decides what a rotated file that we have not seen before is.
fn place_sibling(
    family: &mut Family,
    file: &Listed,
    files: &[Listed],
    live: Option<&Listed>,
    session: &mut Session,
) -> io::Result<()> {
    let being_compressed = |plain: &str| {
        files
            .iter()
            .any(|other| !other.live && other.path.as_os_str() == plain)
    };
    if file.stamp.size == 0
        || file
            .path
            .to_string_lossy()
            .strip_suffix(".gz")
            .is_some_and(being_compressed)
    {
        tracing::debug!(
            component = session.source.name,
            "skipped {}, which is empty or still being compressed",
            file.path.display()
        );
        return Ok(());
    }
    let mut content = Content::open(&file.path, file.identity)?;
    if let Some(live) = live
        && awaits_truncation(file, &mut content, live)?
    {
        tracing::debug!(
            component = session.source.name,
            "skipped {}, which only repeats the start of the live file",
            file.path.display()
        );
        return Ok(());
    }
    // Check the live file again. If it was truncated after the listing, its generation must be
    // marked as lost now, so that it can match this copy.
    for generation in family
        .generations
        .iter_mut()
        .filter(|g| g.checkpoint.live && g.state == FileState::Linked)
    {
        verify(generation, session)?;
    }
    for generation in family
        .generations
        .iter_mut()
        .filter(|generation| generation.is_lost() || generation.state == FileState::OpenOnly)
    {
        if is_copy_of(generation, file, &mut content, session)? {
            tracing::debug!(
                component = session.source.name,
                "{} is a copy of {}, so reading goes on there at byte {}",
                file.path.display(),
                generation.path.display(),
                generation.length()
            );
            generation.adopt(file, content);
            return Ok(());
        }
    }
    add(family, file, session);
    Ok(())
}

/// Whether `copy` only repeats the start of the live file, as it does between the two steps of
/// copytruncate.
fn awaits_truncation(copy: &Listed, content: &mut Content, live: &Listed) -> io::Result<bool> {
    let predates =
        matches!((copy.identity.born, live.identity.born), (Some(copy), Some(live)) if copy < live);
    let rewritten = live.stamp.size == copy.stamp.size && live.stamp.modified > copy.stamp.modified;
    Ok(!predates
        && !rewritten
        && content.is_start_of(&mut Content::open(&live.path, live.identity)?)?)
}

/// Whether `file` holds the content of `generation`. If it is a copy that ends before our read
/// offset, the generation is also rewound to the end of that copy.
fn is_copy_of(
    generation: &mut Generation,
    file: &Listed,
    content: &mut Content,
    session: &mut Session,
) -> io::Result<bool> {
    let checkpoint = &generation.checkpoint;
    // A file that was finished and has since expired must not claim a newer one that happens to
    // start alike.
    let compressed_since =
        file.path.extension() == Some("gz".as_ref()) && !checkpoint.path.ends_with(".gz");
    if generation.is_done() && !compressed_since && file.path != generation.path {
        return Ok(false);
    }
    if checkpoint.fingerprint.matches(content)? {
        return Ok(true);
    }
    // We may have read on between the copy and the truncation, and so be past the copy's end.
    let copied_at = file
        .identity
        .born
        .unwrap_or(u64::MAX)
        .min(file.stamp.modified);
    if !matches!(generation.state, FileState::Lost("truncated", _))
        || copied_at > checkpoint.read_at
    {
        return Ok(false);
    }
    let fingerprint = content.fingerprint()?;
    if !fingerprint.may_begin(&checkpoint.fingerprint) {
        return Ok(false);
    }
    session.with_framer(generation, Framer::finish);
    generation.checkpoint.resume_offset = fingerprint.length;
    generation.framer = None;
    generation.carried_offset = None;
    generation.checkpoint.fingerprint = fingerprint;
    Ok(true)
}

/// Records the loss of a generation that no copy has turned up for. Returns whether it can be
/// forgotten.
fn give_up(generation: &mut Generation, session: &mut Session) -> bool {
    if generation.state == FileState::DirMissing
        && Duration::from_nanos(now_nanos().saturating_sub(generation.checkpoint.read_at))
            > KEEP_DIR_MISSING
    {
        return !session.finish_or_keep(generation);
    }
    let FileState::Lost(reason, since) = generation.state else {
        return false;
    };
    if since.elapsed() < COPY_GRACE {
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
    }
    !session.finish_or_keep(generation)
}

/// Starts a generation for `file`, and puts it in its place in the reading order.
fn add(family: &mut Family, file: &Listed, session: &Session) {
    tracing::debug!(
        component = session.source.name,
        "opening {}, which is new",
        file.path.display()
    );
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
        let is_later = other.length() == 0
            && names::age(&other.checkpoint.path) > names::age(&generation.checkpoint.path);
        !file.live && other.state == FileState::Linked && (other.checkpoint.live || is_later)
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
