//! Bounds the space that we keep in use by holding deleted logs open.
//!
//! While the journal is full, a log that is rotated away can be read later only through our
//! descriptor. But its blocks are not freed, so a long outage would fill the app's disk.

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use super::generation::{FileState, Generation};
use super::rotation::Families;
use super::session::Session;
use crate::options::units::GIB;
use crate::term::console::printable;

/// The reason in the gap for a file that we let go of.
const RELEASED: &str = "released";
/// While we can read, a deleted file gets this long whatever its size.
const GRACE: Duration = Duration::from_secs(1);

struct Held<'a> {
    generation: &'a mut Generation,
    size: u64,
}

/// Lets go of the oldest deleted files on each volume, until they take up no more than
/// `max_deleted_size`, and no more than is left free.
pub(super) fn enforce_limit(families: &mut Families, session: &mut Session) {
    let mut volumes: HashMap<u64, Vec<Held>> = HashMap::new();
    for generation in families
        .values_mut()
        .flat_map(|family| &mut family.generations)
    {
        if generation.state == FileState::OpenOnly
            && let Some(Ok(metadata)) = generation.content.as_ref().map(|file| file.metadata())
            && metadata.nlink() == 0
        {
            let size = metadata.blocks() * 512;
            volumes
                .entry(metadata.dev())
                .or_default()
                .push(Held { generation, size });
        }
    }
    let max_size = session.config.max_deleted_size.map_or(GIB, |size| size.0);
    for mut files in volumes.into_values() {
        files.sort_by_key(|file| file.generation.unlinked_at);
        let content = files[0].generation.content.as_ref();
        let mut free = content
            .and_then(|file| file.free_space().ok())
            .unwrap_or(u64::MAX);
        let mut held: u64 = files.iter().map(|file| file.size).sum();
        let can_read = session.source.intake.has_room(Duration::ZERO);
        for Held { generation, size } in files {
            if held <= max_size.min(free) {
                break;
            }
            // One that is read to its end is closed shortly, with nothing lost.
            if generation.has_unread() {
                if can_read && generation.unlinked_at.elapsed() < GRACE {
                    continue;
                }
                release(generation, session);
            }
            held -= size;
            free = free.saturating_add(size);
        }
    }
}

fn release(generation: &mut Generation, session: &Session) {
    session.source.warn(&format!(
        "let go of {}, which was deleted before it was read, so as not to fill its volume; see \
         `max_deleted_size`",
        printable(&generation.checkpoint.path)
    ));
    generation.lose(RELEASED);
}
