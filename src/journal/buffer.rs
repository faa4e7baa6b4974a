//! The buffers of large commits are used again. Freed, they would be split for small things that
//! then pin them, and memory would creep up over a long run.

use std::ops::{Deref, DerefMut};
use std::sync::Mutex;

use crate::util::lock;

/// Enough for the commit that a full read makes.
const SIZE: usize = 320 << 10;
const MAX_SPARE: usize = 24;

static SPARE: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

#[derive(Default)]
pub struct Buffer(Vec<u8>);

impl Buffer {
    pub fn with_capacity(needed: usize, likely: usize) -> Self {
        let wanted = needed.max(likely.min(SIZE));
        Self(match (SIZE / 2..=SIZE).contains(&wanted) {
            true => lock(&SPARE)
                .pop()
                .unwrap_or_else(|| Vec::with_capacity(SIZE)),
            false => Vec::with_capacity(wanted),
        })
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.0.capacity() == SIZE
            && let mut spare = lock(&SPARE)
            && spare.len() < MAX_SPARE
        {
            self.0.clear();
            spare.push(std::mem::take(&mut self.0));
        }
    }
}

impl Deref for Buffer {
    type Target = Vec<u8>;

    fn deref(&self) -> &Vec<u8> {
        &self.0
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut Vec<u8> {
        &mut self.0
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}
