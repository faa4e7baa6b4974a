//! The writes and syncs on which durability rests. The journal, the `file` sink and the archive
//! make all of theirs through here, so that tests can put a simulated disk underneath.

#[cfg(test)]
pub mod simulated;

use std::fs::File;
use std::io::{self, ErrorKind, IoSlice, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

pub fn write_at(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    #[cfg(test)]
    if let Some(result) = simulated::write(file, Some(offset), bytes) {
        return result;
    }
    file.write_all_at(bytes, offset)
}

/// Writes `parts` end to end. The kernel gives one large write fewer and larger pages than it gives
/// many small ones.
pub fn write_parts_at(file: &File, mut offset: u64, mut parts: &mut [IoSlice]) -> io::Result<()> {
    #[cfg(test)]
    if simulated::is_active() {
        let bytes: Vec<u8> = parts.iter().flat_map(|part| part.to_vec()).collect();
        return write_at(file, offset, &bytes);
    }
    while !parts.is_empty() {
        let written = rustix::io::retry_on_intr(|| rustix::io::pwritev(file, parts, offset))?;
        if written == 0 {
            return Err(ErrorKind::WriteZero.into());
        }
        offset += written as u64;
        IoSlice::advance_slices(&mut parts, written);
    }
    Ok(())
}

/// For a file that was opened to append.
pub fn append(mut file: &File, bytes: &[u8]) -> io::Result<()> {
    #[cfg(test)]
    if let Some(result) = simulated::write(file, None, bytes) {
        return result;
    }
    file.write_all(bytes)
}

/// After a failed sync, Linux marks the pages as clean. A second sync then succeeds and proves
/// nothing, so the caller must write the bytes again.
pub fn sync(file: &File) -> io::Result<()> {
    #[cfg(test)]
    if let Some(result) = simulated::sync(file) {
        return result;
    }
    file.sync_data()
}

/// Makes the creations, renames and removals in a folder last.
pub fn sync_folder(path: &Path) -> io::Result<()> {
    #[cfg(test)]
    if let Some(result) = simulated::sync_folder(path) {
        return result;
    }
    File::open(path)?.sync_all()
}
