//! A proof that one record is in a signed tree, in the format of c2sp.org/tlog-proof.
//!
//! The format leaves a line of extra data to the application. Ours is the hash of the record before,
//! the record's own line, and then any key changes, one JSON object to a line. None of it is
//! trusted: the record must lead to the signed root, and each key change has its own signatures.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::checkpoint::{Checkpoint, decode_hash, is_whole_note};
use super::hex::{Hash, Hex};
use super::keys::{KeyChange, PublicKey, with_successors};
use super::merkle::root_by_path;
use super::seal::Sealed;

const FIRST_LINE: &str = "c2sp.org/tlog-proof@v1";
const MAX_KEY_CHANGES: usize = 1000;

pub struct Proof {
    pub previous: Hash,
    /// With its line feed.
    pub record: Vec<u8>,
    pub key_changes: Vec<KeyChange>,
    pub index: u64,
    pub path: Vec<Hash>,
    pub note: String,
}

/// What a valid proof shows.
pub struct Proved {
    pub checkpoint: Checkpoint,
    pub seq: u64,
    /// The key that signed the checkpoint.
    pub key: PublicKey,
}

impl Proof {
    pub fn to_text(&self) -> String {
        let mut extra = [&self.previous.0[..], &self.record].concat();
        for change in &self.key_changes {
            extra.extend(serde_json::to_vec(change).unwrap_or_default());
            extra.push(b'\n');
        }
        let mut text = format!(
            "{FIRST_LINE}\nextra {}\nindex {}\n",
            STANDARD.encode(extra),
            self.index
        );
        for hash in &self.path {
            text += &STANDARD.encode(hash.0);
            text.push('\n');
        }
        format!("{text}\n{}", self.note)
    }

    /// A proof is often mailed or pasted, so other line endings and indents are put right.
    pub fn parse(text: &str) -> Option<Self> {
        let mut lines = text.trim().split('\n').map(str::trim);
        lines.next().filter(|line| *line == FIRST_LINE)?;
        let extra = STANDARD
            .decode(lines.next()?.strip_prefix("extra ")?)
            .ok()?;
        let index = lines.next()?.strip_prefix("index ")?.parse().ok()?;
        let hashes = lines.by_ref().take_while(|line| !line.is_empty());
        let path = hashes.map(decode_hash).collect::<Option<_>>()?;
        let (previous, rest) = extra.split_first_chunk()?;
        let mut extra_lines = rest.split_inclusive(|byte| *byte == b'\n');
        let record = extra_lines.next()?.to_vec();
        let changes = extra_lines.take(MAX_KEY_CHANGES);
        let changes = changes.map(|line| serde_json::from_slice(line).ok());
        let note: String = lines.flat_map(|line| [line, "\n"]).collect();
        // Anything after the signatures, such as a second proof, would seem to have been checked.
        if !is_whole_note(&note) {
            return None;
        }
        Some(Self {
            previous: Hex(*previous),
            record,
            key_changes: changes.collect::<Option<_>>()?,
            index,
            path,
            note,
        })
    }

    /// Checks the proof against `keys`, and any that the proof shows to have succeeded them.
    pub fn check(&self, keys: &[PublicKey]) -> Result<Proved, &'static str> {
        let checkpoint = Checkpoint::parse(&self.note).ok_or("its checkpoint is malformed")?;
        let key = with_successors(keys, &self.key_changes)
            .into_iter()
            .find(|key| checkpoint.is_signed_by(&self.note, key))
            .ok_or("its checkpoint is not signed with the given key: the key is wrong, or the proof is forged")?;
        let head = Sealed::parse(&self.record)
            .and_then(|sealed| sealed.head_after(&self.previous))
            .ok_or("its record does not fit its hash, so it was changed")?;
        let root = root_by_path(&head.hash, self.index, checkpoint.size, &self.path);
        if root != Some(checkpoint.root)
            || checkpoint.first.checked_add(self.index) != Some(head.seq)
        {
            return Err("its record is not in the tree that was signed");
        }
        let seq = head.seq;
        Ok(Proved {
            checkpoint,
            seq,
            key,
        })
    }
}
