//! A per-thread pool of buffers for documents. A whole batch is freed at once, which would overflow
//! the allocator's own small caches.

use std::cell::RefCell;

use super::index::Node;

const MAX_POOL_BYTES: usize = 1 << 20;
const MAX_ENTRY_BYTES: usize = 32 << 10;

pub(super) type Buffers = (String, Vec<Node>);

thread_local! {
    /// The free buffers, and their total capacity in bytes.
    static SPARE: RefCell<(Vec<Buffers>, usize)> = const { RefCell::new((Vec::new(), 0)) };
}

fn size((text, nodes): &Buffers) -> usize {
    text.capacity() + nodes.capacity() * size_of::<Node>()
}

/// Returns empty buffers. `length` is the expected length of the text, or zero if unknown. It is
/// used only when the pool is empty.
pub(super) fn take(length: usize) -> Buffers {
    let spare = SPARE.with_borrow_mut(|(spare, bytes)| {
        let buffers = spare.pop()?;
        *bytes -= size(&buffers);
        Some(buffers)
    });
    spare.unwrap_or_else(|| {
        // Allocate a little extra, since the buffer will be reused for text that may be longer.
        (
            String::with_capacity(length + (length / 4).min(256)),
            Vec::with_capacity((length / 16).min(256)),
        )
    })
}

pub(super) fn release(mut buffers: Buffers) {
    buffers.0.clear();
    buffers.1.clear();
    let _ = SPARE.try_with(|spare| {
        let (spare, bytes) = &mut *spare.borrow_mut();
        if size(&buffers) <= MAX_ENTRY_BYTES && *bytes < MAX_POOL_BYTES {
            *bytes += size(&buffers);
            spare.push(buffers);
        }
    });
}
