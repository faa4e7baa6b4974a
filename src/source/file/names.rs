//! The names that rotation gives to a log's older files.

use std::cmp::Reverse;
use std::path::Path;

/// Words by which a file or folder says that it holds copies.
const BACKUP_WORDS: [&str; 17] = [
    "archive", "archived", "archives", "bak", "backup", "backups", "bkp", "copy", "old", "orig",
    "prev", "previous", "restored", "rotated", "save", "saved", "snapshot",
];

/// `name` without the ending of a compression that we read.
pub(super) fn uncompressed(name: &str) -> &str {
    name.strip_suffix(".gz")
        .or(name.strip_suffix(".zst"))
        .unwrap_or(name)
}

pub(super) fn is_compressed(name: &str) -> bool {
    uncompressed(name) != name
}

/// The names that `name` could be a rotated copy of, shortest first.
pub(super) fn originals(name: &str) -> Vec<String> {
    let plain = uncompressed(name);
    let splits = plain
        .match_indices(['.', '-', '_'])
        .map(|(at, _)| plain.split_at(at));
    let mut names: Vec<String> = splits
        .filter(|(_, suffix)| is_suffix(suffix))
        .map(|(base, _)| base.into())
        .collect();
    names.extend(without_lumberjack_time(plain));
    names.extend((plain != name).then(|| plain.to_owned()));
    names.retain(|name| !name.is_empty());
    names
}

/// The name that `name` is a rotated copy of, if the rotation kept the extension last: `app.1.log`
/// or `app-2026-01-02-1.log`. Live logs are named so too, so this counts only for a name that no
/// glob matches.
pub(super) fn original_by_extension(name: &str) -> Option<String> {
    let (stem, extension) = uncompressed(name).rsplit_once('.')?;
    for (at, _) in stem
        .match_indices(['.', '-', '_'])
        .filter(|(at, _)| *at > 0)
    {
        let (base, infix) = stem.split_at(at);
        // `app-2.log` is more likely a second worker's, unless it is compressed.
        let is_rotation = is_counter(infix) && (infix.starts_with('.') || is_compressed(name));
        if is_rotation || is_date(infix) {
            return Some(format!("{base}.{extension}"));
        }
    }
    None
}

/// A separator and up to three digits. More would be a process id.
fn is_counter(infix: &str) -> bool {
    let digits = infix.strip_prefix(['.', '-', '_']).unwrap_or_default();
    (1..=3).contains(&digits.len()) && digits.bytes().all(|byte| byte.is_ascii_digit())
}

fn is_date(infix: &str) -> bool {
    let digits = infix.bytes().filter(u8::is_ascii_digit).count();
    infix.starts_with(['.', '-', '_']) && is_suffix(infix) && digits >= 8
}

/// What one path's name says about its being a copy of another. The order is from the most telling.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug)]
pub(super) enum Kinship {
    /// `app.log.1`, `app-2026-01-02.log` or `app.log.gz`.
    Rotated,
    /// `app.log.bak` or `backup/app.log`.
    Backup,
    /// `app-2.log`, which may as well be a live log.
    Numbered,
    None,
}

pub(super) fn kinship(copy: &str, original: &str) -> Kinship {
    let (copy_folder, copy_name) = copy.rsplit_once('/').unwrap_or(("", copy));
    let (folder, name) = original.rsplit_once('/').unwrap_or(("", original));
    let plain = uncompressed(name);
    let (stem, extension) = plain.split_at(plain.rfind('.').unwrap_or(plain.len()));
    let Some(rest) = uncompressed(copy_name).strip_prefix(stem) else {
        return Kinship::None;
    };
    if backup_folders(copy_folder) > backup_folders(folder) {
        return Kinship::Backup;
    }
    // Another pod's folder has files with the same names.
    if !Path::new(copy_folder).starts_with(folder) {
        return Kinship::None;
    }
    let is_separated = !rest.starts_with(|character: char| character.is_ascii_alphanumeric());
    if is_separated && name_has_backup_word(rest) && !name_has_backup_word(extension) {
        return Kinship::Backup;
    }
    let is_repacked = rest == extension && is_compressed(copy_name) != is_compressed(name);
    let suffix = rest.strip_prefix(extension).unwrap_or_default();
    let infix = rest.strip_suffix(extension).unwrap_or_default();
    if is_repacked
        || (suffix.starts_with(['.', '-', '_']) && is_suffix(suffix))
        || original_by_extension(copy_name).is_some_and(|found| found == plain)
    {
        Kinship::Rotated
    } else if is_counter(infix) {
        Kinship::Numbered
    } else {
        Kinship::None
    }
}

/// Whether the path says anywhere that it is a backup.
pub(super) fn has_backup_word(path: &str) -> bool {
    let (folder, name) = path.rsplit_once('/').unwrap_or(("", path));
    backup_folders(folder) > 0 || name_has_backup_word(name)
}

pub(super) fn name_has_backup_word(name: &str) -> bool {
    name.ends_with('~') || words(name).any(is_backup_word)
}

/// Counts folders such as `backup` or `old-2026`. `archive-service` is an app's.
fn backup_folders(folder: &str) -> usize {
    let is_backup = |name: &&str| words(name).next().is_some() && words(name).all(is_backup_word);
    folder.split('/').filter(is_backup).count()
}

fn words(name: &str) -> impl Iterator<Item = &str> {
    let parts = name.split(|character: char| !character.is_ascii_alphabetic());
    parts.filter(|word| !word.is_empty())
}

fn is_backup_word(word: &str) -> bool {
    BACKUP_WORDS
        .iter()
        .any(|one| one.eq_ignore_ascii_case(word))
}

/// `.1`, `.20260101-000001` or `-2026-01-01`.
fn is_suffix(suffix: &str) -> bool {
    let (separator, rest) = suffix.split_at(1);
    let digits = rest.bytes().filter(u8::is_ascii_digit).count();
    rest.starts_with(|c: char| c.is_ascii_digit())
        && rest
            .bytes()
            .all(|byte| byte.is_ascii_digit() || b".-_:T".contains(&byte))
        && (separator == "." || digits >= 8)
}

/// `audit-2026-01-02T03-04-05.678.log` to `audit.log`, as the Kubernetes API server rotates.
fn without_lumberjack_time(name: &str) -> Option<String> {
    const SHAPE: &str = "-0000-00-00T00-00-00.000";
    let (stem, extension) = name.rsplit_once('.')?;
    let (base, time) = stem.split_at_checked(stem.len().checked_sub(SHAPE.len())?)?;
    let fits = time
        .chars()
        .map(|c| if c.is_ascii_digit() { '0' } else { c })
        .eq(SHAPE.chars());
    fits.then(|| format!("{base}.{extension}"))
}

/// The rotated name within `name`, if that is the kubelet's half-made `.gz` or in a compression that
/// we cannot read.
pub(super) fn without_unreadable_ending(name: &str) -> Option<&str> {
    let (rest, ending) = name.rsplit_once('.')?;
    (["tmp", "xz", "bz2"].contains(&ending) && !originals(rest).is_empty()).then_some(rest)
}

/// Sorts rotated names oldest first: dates and the numbers after them rise, and counters fall.
pub(super) fn age(name: &str) -> (Reverse<u32>, String) {
    let plain = uncompressed(name);
    (
        Reverse(counter(plain).unwrap_or(u32::MAX)),
        with_padded_numbers(plain),
    )
}

/// The 2 of `app.log.2` or `app.2.log`, unless it follows a date.
fn counter(plain: &str) -> Option<u32> {
    let (stem, ending) = plain.rsplit_once('.')?;
    let (before, digits) = match ending.parse::<u32>() {
        Ok(_) => (stem, ending),
        Err(_) => stem.rsplit_once('.')?,
    };
    let mut separators = before.match_indices(['.', '-', '_']);
    let follows_date = separators.any(|(at, _)| is_date(&before[at..]));
    digits
        .parse()
        .ok()
        .filter(|_| digits.len() < 6 && !follows_date)
}

/// So that `-10` sorts after `-9`.
fn with_padded_numbers(name: &str) -> String {
    let mut padded = String::new();
    let bytes = name.as_bytes();
    for run in bytes.chunk_by(|one, next| one.is_ascii_digit() == next.is_ascii_digit()) {
        if run[0].is_ascii_digit() {
            padded.extend(std::iter::repeat_n('0', 20_usize.saturating_sub(run.len())));
        }
        padded.push_str(&String::from_utf8_lossy(run));
    }
    padded
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rotations_that_keep_the_extension() {
        for name in [
            "app.1.log",
            "app-2026-01-02-1.log.gz",
            "app.2026-01-02.0.log",
            "app-7.log.zst",
        ] {
            assert_eq!(original_by_extension(name).unwrap(), "app.log", "{name}");
        }
        for name in ["app-2.log", "app.12345.log", "app.log", ".1.log"] {
            assert_eq!(original_by_extension(name), None, "{name}");
        }
        let mut names = [
            "a.1.log",
            "a-2026-01-02-10.log",
            "a.10.log.gz",
            "a-2026-01-02-9.log.gz",
        ];
        names.sort_by_key(|name| age(name));
        assert_eq!(
            names,
            [
                "a-2026-01-02-9.log.gz",
                "a-2026-01-02-10.log",
                "a.10.log.gz",
                "a.1.log"
            ]
        );
    }

    #[test]
    fn what_a_name_says_about_being_a_copy() {
        for (copy, wanted) in [
            ("/l/a/app.log.1", Kinship::Rotated),
            ("/l/a/app.log.zst", Kinship::Rotated),
            ("/l/a/2026/app-2026-01-02.log", Kinship::Rotated),
            ("/l/a/app.log.bak", Kinship::Backup),
            ("/l/a/app (Copy).log", Kinship::Backup),
            ("/l/backup/app.log", Kinship::Backup),
            ("/l/a/app-2.log", Kinship::Numbered),
            ("/l/b/app.log.1", Kinship::None),
            ("/l/archive-service/app.log", Kinship::None),
            ("/l/a/save.log", Kinship::None),
            ("/l/a/b/app.log", Kinship::None),
            ("/l/a/application.log", Kinship::None),
        ] {
            assert_eq!(kinship(copy, "/l/a/app.log"), wanted, "{copy}");
        }
    }

    #[test]
    fn rotated_names() {
        let rotated = [
            "app.log.1",
            "app.log.12.gz",
            "app.log.gz",
            "app.log-20260101",
            "app.log.20260101-000001.gz",
        ];
        for name in rotated
            .into_iter()
            .chain(["app-2026-01-02T03-04-05.678.log.gz"])
        {
            assert_eq!(originals(name)[0], "app.log", "{name}");
        }
        for name in [
            "app.log",
            "app.log.bak",
            "app.log-2",
            "app-2.log",
            "app.log.1x",
        ] {
            assert!(originals(name).is_empty(), "{name}");
        }
        let mut names = ["a.1", "a.10.gz", "a.20260102", "a.2", "a.20260101.gz"];
        names.sort_by_key(|name| age(name));
        assert_eq!(
            names,
            ["a.20260101.gz", "a.20260102", "a.10.gz", "a.2", "a.1"]
        );
    }
}
