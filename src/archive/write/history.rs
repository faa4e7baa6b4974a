//! What a sink must know of the anchors that came before it started.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;

use super::retention::{Retention, RetentionQueue};
use super::tree::Tree;
use crate::archive::anchor::{self, Anchor};
use crate::archive::checkpoint::Checkpoint;
use crate::archive::keys::KeyChange;
use crate::archive::layout::Kind;
use crate::archive::statement::Statement;

#[derive(Default)]
pub struct History {
    pub trees: BTreeMap<String, Tree>,
    /// The newest statement, and the key changes that came with it.
    pub statement: Option<(Statement, Vec<KeyChange>)>,
    /// `None` if nothing is to be purged.
    pub retention_queue: Option<RetentionQueue>,
}

impl History {
    /// Reads the chain of anchors, which must end at `newest`.
    pub fn read(dir: &Path, newest: &Anchor, retention: Option<&Retention>) -> io::Result<Self> {
        let retention = retention.filter(|retention| !retention.hold);
        let mut history = Self {
            retention_queue: retention.map(RetentionQueue::new),
            ..Self::default()
        };
        let mut purged = Vec::new();
        anchor::walk(dir, None, newest, |anchor| {
            history.add(anchor);
            if anchor.kind == Kind::Purge
                && let Some(segment) = anchor.segment.filter(|_| retention.is_some())
            {
                purged.push((dir.join(&anchor.channel), segment.first));
            }
        })?;
        // Finish any purge that was signed but not carried out, as happens when `hold` is set
        // between the two steps.
        for (folder, first) in purged {
            super::retention::remove(&folder, first)?;
        }
        Ok(history)
    }

    fn add(&mut self, anchor: &Anchor) {
        if let Some(queue) = &mut self.retention_queue {
            queue.record_anchor(anchor);
        }
        if let Some(statement) = &anchor.statement {
            self.statement = Some((statement.clone(), anchor.key_changes.clone()));
        }
        if let (Kind::Close, Some(extent)) = (anchor.kind, &anchor.segment) {
            self.tree(&anchor.channel).note_closed(extent);
        }
        for index in &anchor.indexes {
            self.tree(&index.channel).note_index(index);
        }
        for checkpoint in anchor
            .checkpoints
            .values()
            .filter_map(|note| Checkpoint::parse(note))
        {
            self.tree(&checkpoint.channel).checkpointed = checkpoint.last();
        }
    }

    fn tree(&mut self, channel: &str) -> &mut Tree {
        self.trees.entry(channel.to_owned()).or_default()
    }
}
