//! What a sink itself may do with its cursor.

use std::io;
use std::sync::Arc;

use super::Journal;
use super::state::Slot;
use crate::util::lock;

/// Reads and stores the state that a sink keeps with its cursor. Only the [`super::Reader`] can
/// move the cursor.
#[derive(Clone)]
pub struct CursorHandle {
    pub(super) journal: Arc<Journal>,
    pub(super) slot: usize,
    pub(super) name: Arc<str>,
}

impl CursorHandle {
    /// The sink's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn with_slot<T>(&self, act: impl FnOnce(&mut Slot) -> T) -> T {
        act(&mut lock(&self.journal.state).slots[self.slot])
    }

    pub fn checkpoint_state(&self) -> Option<String> {
        self.with_slot(|slot| slot.cursor.checkpoint_state.clone())
    }

    /// Stores the sink's checkpoint state with the present cursor, and waits for the disk.
    pub fn save_checkpoint_state(&self, checkpoint_state: String) -> io::Result<()> {
        self.with_slot(|slot| slot.cursor.checkpoint_state = Some(checkpoint_state));
        self.journal.save_cursor(self.slot, true)
    }
}
