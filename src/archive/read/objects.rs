//! Checks on an archive's files that need no knowledge of their content.

use std::io::{self, Read};

use ring::digest::{Context, SHA256};

use crate::archive::findings::Findings;
use crate::archive::hex::Hash;
use crate::archive::place::{Entry, Place};

/// An entry that the format has no place for is a fault if another tool, such as `jq`, could take
/// it for part of the archive. Any other is only listed.
pub fn check_unknown(entry: &Entry, findings: &mut Findings) {
    let name = entry.name.to_lowercase();
    let looks_like_data = [".json", ".ndjson", ".jsonl", ".zst", ".gz"]
        .iter()
        .any(|ending| name.ends_with(ending));
    if looks_like_data || (entry.is_folder && !entry.is_passed_over()) {
        let why = "no archive has anything of this name, so it was added or renamed";
        findings.fault(&entry.place, why);
    } else if !name.ends_with(".tmp") && name != "lost+found" {
        findings.ignore(&entry.place);
    }
}

/// We read an object's first version. Anyone who uses other tools gets its last, so it is a fault
/// if that is something else.
pub fn check_versions(entry: &Entry, findings: &mut Findings) {
    if entry.is_deleted {
        let why = "it was deleted; the bucket still has its version, and that was read";
        findings.fault(&entry.place, why);
    }
    match has_other_content(entry) {
        Ok(false) => {}
        Ok(true) => {
            let why = "it was overwritten with something else; its first version was read";
            findings.fault(&entry.place, why);
        }
        Err(error) => findings.failed(&entry.place.named(error)),
    }
}

fn has_other_content(entry: &Entry) -> io::Result<bool> {
    let mut first = None;
    for later in &entry.later_versions {
        if first.is_none() {
            first = Some(digest(&entry.place)?);
        }
        if first != Some(digest(later)?) {
            return Ok(true);
        }
    }
    Ok(false)
}

fn digest(place: &Place) -> io::Result<Hash> {
    let mut file = place.open()?;
    let mut context = Context::new(&SHA256);
    let mut buffer = vec![0; 64 << 10];
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(Hash::finish(context)),
            length => context.update(&buffer[..length]),
        }
    }
}
