//! The names that rotation gives to a log's older files.

use std::cmp::Reverse;

/// The names that `name` could be a rotated copy of, shortest first.
pub(super) fn originals(name: &str) -> Vec<String> {
    let plain = name.strip_suffix(".gz").unwrap_or(name);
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

/// The kubelet's half-made `.gz`, or a compression that we cannot read.
pub(super) fn is_unreadable_copy(name: &str) -> bool {
    name.rsplit_once('.').is_some_and(|(rest, ending)| {
        ["tmp", "zst", "xz", "bz2"].contains(&ending) && !originals(rest).is_empty()
    })
}

/// Sorts rotated names oldest first: dates rise, and counters fall.
pub(super) fn age(name: &str) -> (Reverse<u32>, String) {
    let plain = name.strip_suffix(".gz").unwrap_or(name);
    let counter = plain
        .rsplit_once('.')
        .filter(|(_, digits)| digits.len() < 6)
        .and_then(|(_, n)| n.parse().ok());
    let dated = originals(plain)
        .first()
        .is_some_and(|base| plain.len() - base.len() > 6);
    (
        Reverse(counter.filter(|_| !dated).unwrap_or(u32::MAX)),
        plain.to_owned(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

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
