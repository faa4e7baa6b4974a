//! Leaves the NULs at a file's end unread.
//!
//! On NFS a file can grow before its bytes arrive, and a logger that maps its file makes it large
//! in advance. Those zeros are filled in later. If we had read past them, the file would then look
//! rewritten. Zeros with data after them are a hole, and are read like anything else.

use std::io;
use std::time::{Duration, Instant};

use super::content::Content;

/// A mapped file may have many MiB of zeros, so they are not searched at every write.
const SEARCH_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Zeros {
    /// The last read found nothing but zeros from its end to the file's.
    pub is_trailing: bool,
    /// An offset at which data was found.
    data_at: u64,
    /// When a search last found no data, and the file's size then.
    searched: Option<(Instant, u64)>,
}

impl Zeros {
    /// How many of the `new` bytes to take. They were read at `offset` of a file of this `size`.
    pub fn length_to_take(
        &mut self,
        new: &[u8],
        offset: u64,
        size: u64,
        content: &mut Content,
    ) -> io::Result<usize> {
        self.is_trailing = false;
        let end = offset + new.len() as u64;
        if new.last() != Some(&0) || self.data_at >= end {
            return Ok(new.len());
        }
        let data_length = new
            .iter()
            .rposition(|byte| *byte != 0)
            .map_or(0, |last| last + 1);
        if end < size && data_length > 0 {
            // The next read starts at the zeros.
            return Ok(data_length);
        }
        let is_known = self.searched.is_some_and(|(at, searched_size)| {
            searched_size == size && at.elapsed() < SEARCH_INTERVAL
        });
        if end < size && !is_known {
            if let Some(data_at) = content.find_data(end)? {
                self.data_at = data_at;
                return Ok(new.len());
            }
            self.searched = Some((Instant::now(), size));
        }
        self.is_trailing = true;
        Ok(data_length)
    }
}
