//! Spare buffers for documents. A batch is freed all at once, which an allocator's own small caches
//! do not absorb.

use std::cell::RefCell;

use super::index::Node;

const MAX_POOL_BYTES: usize = 1 << 20;
const MAX_ENTRY_BYTES: usize = 32 << 10;

pub(super) type Buffers = (String, Vec<Node>);

thread_local! {
    /// With the bytes that they hold.
    static SPARE: RefCell<(Vec<Buffers>, usize)> = const { RefCell::new((Vec::new(), 0)) };
}

fn size((text, nodes): &Buffers) -> usize {
    text.capacity() + nodes.capacity() * size_of::<Node>()
}

/// Both are empty. `length` is that of the text to come, if it is known.
pub(super) fn take(length: usize) -> Buffers {
    let spare = SPARE
        .with_borrow_mut(|(spare, bytes)| spare.pop().inspect(|buffers| *bytes -= size(buffers)));
    spare.unwrap_or_else(|| {
        // With a little to spare, since the next text in it may be longer.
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
