//! The snapshot of all source positions and stage state.
//!
//! Each commit logs its changes to them beside its events, which is what makes a commit atomic. The
//! snapshot is kept in files of its own, and sums up that log as far as one address. Before that
//! address, segments are needed only for their events.

use std::io;

use super::record::{self, Positions};
use super::segment::MAX_ADDRESS;
use super::storage::Storage;
use super::twin::TwinFiles;
use crate::util::tables::Tables;

const FOLDER: &str = "checkpoints";

#[derive(Default)]
pub struct Checkpoints {
    pub positions: Positions,
    pub stage_state: Tables,
}

impl Checkpoints {
    /// Applies one record of the log. Kinds that say nothing about checkpoints are ignored.
    pub fn apply(&mut self, kind: u8, payload: &[u8]) {
        match kind {
            record::COMMIT => record::apply_positions(&mut self.positions, payload),
            record::STAGE_STATE => self.stage_state.apply(payload),
            record::SNAPSHOT => {
                self.positions.clear();
                record::apply_positions(&mut self.positions, payload);
            }
            _ => {}
        }
    }
}

#[derive(Default)]
pub struct Snapshot {
    pub checkpoints: Checkpoints,
    /// It sums up the log before this address, all of which had reached the disk.
    pub address: u64,
    /// It was taken at a clean stop, so `address` is the journal's end.
    pub is_final: bool,
}

pub struct SnapshotFiles {
    files: TwinFiles,
    is_folder_synced: bool,
    /// The size of the last snapshot.
    pub size: u64,
}

impl SnapshotFiles {
    pub fn open(storage: &dyn Storage) -> io::Result<(Self, Option<Snapshot>)> {
        let version_of = |payload: &[u8]| record::read_number(payload).map(|(version, _)| version);
        let stem = format!("{FOLDER}/");
        let (files, loaded) = TwinFiles::open(storage, &stem, record::CHECKPOINTS, version_of)?;
        let files = Self {
            files,
            is_folder_synced: false,
            size: 0,
        };
        Ok((files, loaded.payload.as_deref().and_then(parse)))
    }

    pub fn save(
        &mut self,
        storage: &dyn Storage,
        checkpoints: &Checkpoints,
        address: u64,
        is_final: bool,
    ) -> io::Result<()> {
        if !self.is_folder_synced {
            storage.sync_folder(FOLDER)?;
            self.is_folder_synced = true;
        }
        let mut positions = Vec::new();
        for (key, value) in &checkpoints.positions {
            record::write_position(&mut positions, key, value);
        }
        let mut payload = Vec::new();
        payload.extend_from_slice(&self.files.next_version().to_le_bytes());
        payload.extend_from_slice(&address.to_le_bytes());
        payload.push(is_final.into());
        record::write_field(&mut payload, &positions);
        payload.extend_from_slice(checkpoints.stage_state.snapshot().as_bytes());
        self.size = payload.len() as u64;
        self.files.write(&payload, true)
    }
}

fn parse(payload: &[u8]) -> Option<Snapshot> {
    let (_version, rest) = record::read_number(payload)?;
    let (address, rest) = record::read_number(rest)?;
    let (is_final, rest) = rest.split_first()?;
    let (positions, stage_state) = record::read_field(rest)?;
    let mut checkpoints = Checkpoints::default();
    checkpoints.apply(record::COMMIT, positions);
    checkpoints.apply(record::STAGE_STATE, stage_state);
    (address < MAX_ADDRESS).then_some(Snapshot {
        checkpoints,
        address,
        is_final: *is_final != 0,
    })
}
