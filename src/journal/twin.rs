//! One value in two files that are overwritten in place, which needs no new space on a full disk.
//!
//! The file that was last synced is never the one being written, so a power cut leaves at least the
//! earlier value. Each file holds its record twice, so one bad byte costs nothing.

use std::io;
use std::sync::Arc;

use super::record;
use super::scanner::{Scanner, Step};
use super::storage::{File, Storage};

pub struct TwinFiles {
    files: [Arc<dyn File>; 2],
    kind: u8,
    /// The index of the file to write next.
    scratch: usize,
    version: u64,
}

pub struct Loaded {
    /// The valid payload with the highest version.
    pub payload: Option<Vec<u8>>,
    /// How many of the two files are empty.
    pub empty_files: usize,
}

impl TwinFiles {
    /// Opens `{stem}a` and `{stem}b`. `version_of` reads the version from a payload.
    pub fn open(
        storage: &dyn Storage,
        stem: &str,
        kind: u8,
        version_of: fn(&[u8]) -> Option<u64>,
    ) -> io::Result<(Self, Loaded)> {
        let open = |side: &str| storage.open(&format!("{stem}{side}"), true);
        let mut twin = Self {
            files: [open("a")?, open("b")?],
            kind,
            scratch: 0,
            version: 0,
        };
        let mut loaded = Loaded {
            payload: None,
            empty_files: 0,
        };
        for (side, file) in twin.files.iter().enumerate() {
            let size = file.size()?;
            loaded.empty_files += usize::from(size == 0);
            let mut scanner = Scanner::salvaging(file.clone());
            while let Some(step) = scanner.next(size)? {
                if let Step::Record { payload, .. } = step
                    && let Some(version) = version_of(payload)
                    && version > twin.version
                {
                    twin.version = version;
                    twin.scratch = 1 - side;
                    loaded.payload = Some(payload.to_vec());
                }
            }
        }
        if let Some(payload) = &loaded.payload {
            // After a kill or a failed sync it may be only in the page cache, and the other file is
            // about to be overwritten. The bytes are the same, so tearing this write does no harm.
            let newest = &twin.files[1 - twin.scratch];
            let _ = newest.write_at(0, &twin.records(payload));
            newest.sync()?;
        }
        Ok((twin, loaded))
    }

    /// The version that the next payload must have.
    pub fn next_version(&self) -> u64 {
        self.version.saturating_add(1)
    }

    pub fn write(&mut self, payload: &[u8], sync: bool) -> io::Result<()> {
        self.version = self.next_version();
        let file = &self.files[self.scratch];
        file.write_at(0, &self.records(payload))?;
        if sync {
            file.sync()?;
            self.scratch = 1 - self.scratch;
        }
        Ok(())
    }

    fn records(&self, payload: &[u8]) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(2 * (record::HEADER + payload.len()));
        record::write(&mut bytes, self.kind, |out| out.extend_from_slice(payload));
        bytes.extend_from_within(..);
        bytes
    }
}
