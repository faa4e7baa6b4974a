//! Whether a file whose bytes match a known file's is a copy of it, or a log of its own that happens
//! to say the same.
//!
//! Equal bytes alone do not settle that. Two replicas may log the same lines, and so may two runs
//! of one job. Taking those for copies would lose events, so a match counts only together with a
//! telling name, time or place.

use super::checkpoint::Checkpoint;
use super::names::{self, Kinship};

/// A shorter match may be chance.
pub(super) const MIN_TELLING_LENGTH: u64 = 1024;

/// Where the known file is now.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Presence {
    There,
    /// It has just been removed, replaced or truncated.
    JustGone,
    LongGone,
}

/// The file that a new one may be a copy of.
#[derive(Clone, Copy)]
pub(super) struct Original<'a> {
    pub checkpoint: &'a Checkpoint,
    pub presence: Presence,
    /// How many bytes the two would have in common.
    pub length: u64,
    /// See [`Checkpoint::is_distinctive`].
    pub is_distinctive: bool,
}

/// Why a match would count. The order is from the strongest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug)]
pub(super) enum Evidence {
    /// It has taken the original's place, with its modification time or its inode.
    Restored,
    /// It has taken the original's place, and has only a long match to show for it.
    Replaced,
    RotatedName,
    BackupName,
    /// It has the original's modification time, which is older than the file itself.
    PreservedTime,
    /// It came as the original went.
    Moved,
    /// The original was truncated, and then came to start with the same bytes again.
    Rewritten,
}

pub(super) fn kinship(copy: &Checkpoint, original: &Checkpoint) -> Kinship {
    if copy.family == original.family && !copy.live {
        return Kinship::Rotated;
    }
    let by_path = names::kinship(&copy.path, &original.path);
    by_path.min(names::kinship(&copy.path, &original.family))
}

/// Whether both are rotations of one log that keep its extension, as `app.3.log.gz` and `app.1.log`
/// are.
fn is_renumbered(copy: &Checkpoint, original: &Checkpoint) -> bool {
    let log = names::original_by_extension(&copy.path);
    log.is_some() && log == names::original_by_extension(&original.path)
}

/// `cp -p`, `tar`, `rsync` and `gzip` give a copy its original's time, some only to the second.
pub(super) fn has_same_time(copy: &Checkpoint, original: &Checkpoint) -> bool {
    const SECOND: u64 = 1_000_000_000;
    let time = match original.modified {
        0 => original.done.map_or(0, |done| done.modified),
        time => time,
    };
    time != 0 && [time, time - time % SECOND].contains(&copy.modified)
}

pub(super) fn is_older_than_its_file(copy: &Checkpoint) -> bool {
    copy.identity.born.is_some_and(|born| copy.modified < born)
}

/// Whether anything about `file` could count as evidence against a file that is still there. Most
/// new files are ruled out by this.
pub(super) fn looks_derived(file: &Checkpoint) -> bool {
    let name = file.path.rsplit('/').next().unwrap_or_default();
    !file.live
        || is_older_than_its_file(file)
        || names::has_backup_word(&file.path)
        || !names::originals(name).is_empty()
        || names::original_by_extension(name).is_some()
}

/// `None` if the file is to be read even though its bytes match.
pub(super) fn weigh(copy: &Checkpoint, original: Original) -> Option<Evidence> {
    let known = original.checkpoint;
    let is_telling = original.length >= MIN_TELLING_LENGTH && original.is_distinctive;
    let is_just_gone = original.presence == Presence::JustGone;
    let has_same_time = has_same_time(copy, known);
    if copy.path == known.path && original.presence != Presence::There {
        if copy.identity.differs_only_by_device(known.identity) {
            return Some(Evidence::Restored);
        }
        // Two writes in one tick of the clock have the same time too.
        if copy.identity == known.identity {
            return is_telling.then_some(Evidence::Rewritten);
        }
        if has_same_time && (copy.identity.born.is_none() || is_older_than_its_file(copy)) {
            return Some(Evidence::Restored);
        }
        if is_telling {
            return Some(Evidence::Replaced);
        }
    }
    let is_compressed = names::is_compressed(&copy.path);
    let is_repacked = is_compressed != names::is_compressed(&known.path)
        && (is_just_gone || names::uncompressed(&copy.path) == names::uncompressed(&known.path));
    let is_being_rotated = match original.presence {
        // A name such as `app.1.log` that a glob matches may as well be a second worker's.
        Presence::There => known.live && (!copy.live || kinship(copy, known) == Kinship::Backup),
        Presence::JustGone => known.live || known.done.is_none(),
        Presence::LongGone => false,
    };
    let name_is_enough = is_being_rotated || is_repacked || is_telling;
    match kinship(copy, known) {
        Kinship::Rotated if name_is_enough => Some(Evidence::RotatedName),
        Kinship::Backup if name_is_enough => Some(Evidence::BackupName),
        Kinship::Numbered if name_is_enough && is_just_gone => Some(Evidence::RotatedName),
        _ if is_just_gone && is_repacked && is_renumbered(copy, known) => {
            Some(Evidence::RotatedName)
        }
        _ if has_same_time && is_older_than_its_file(copy) => Some(Evidence::PreservedTime),
        // A rotated file of another log is that log's, but nobody writes to one of these.
        _ if is_telling && copy.live && is_compressed => Some(Evidence::BackupName),
        _ if is_telling && is_compressed && names::has_backup_word(&copy.path) => {
            Some(Evidence::BackupName)
        }
        _ if is_telling && is_just_gone && (copy.live || is_compressed) => Some(Evidence::Moved),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn file(path: &str, inode: u64, device: u64) -> Checkpoint {
        serde_json::from_value(json!({
            "family": path, "rank": 0, "path": path, "live": true,
            "identity": {"inode": inode, "device": device},
            "print": {"length": 0, "heads": [], "tail": 0},
            "hold": 0, "carried": false, "seen": 0, "damaged": false, "away": false, "read_at": 0,
        }))
        .unwrap()
    }

    #[test]
    fn a_short_match_counts_under_a_new_device_number_but_not_in_a_new_file() {
        let known = file("/l/app.log", 1, 1);
        let original = |length, presence| Original {
            checkpoint: &known,
            presence,
            length,
            is_distinctive: true,
        };
        let short = original(50, Presence::JustGone);
        let long = original(5000, Presence::JustGone);
        assert_eq!(
            weigh(&file("/l/app.log", 1, 2), short),
            Some(Evidence::Restored)
        );
        assert_eq!(weigh(&file("/l/app.log", 2, 1), short), None);
        assert_eq!(
            weigh(&file("/l/app.log", 2, 1), long),
            Some(Evidence::Replaced)
        );
        assert_eq!(
            weigh(&file("/l/web.log", 2, 1), original(5000, Presence::There)),
            None
        );
    }
}
