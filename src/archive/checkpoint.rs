//! A checkpoint signs the size and root of a channel's Merkle tree. It is a signed note, as
//! c2sp.org/tlog-checkpoint and c2sp.org/signed-note define them.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::anchor::ChainId;
use super::hex::{Hash, Hex};
use super::keys::{PublicKey, SigningKey, is_valid_signature};
use super::layout::is_channel_name;

/// The byte that stands for Ed25519 in a note's key.
const ED25519: u8 = 1;
const BEFORE_SIGNATURE: &str = "\u{2014} ";

#[derive(Clone, PartialEq, Debug)]
pub struct Checkpoint {
    pub chain: ChainId,
    pub channel: String,
    /// The number of the record that is the tree's first leaf. It is 1 unless earlier records were
    /// gone before the channel had a tree.
    pub first: u64,
    pub size: u64,
    pub root: Hash,
}

impl Checkpoint {
    /// The name of the log, which is also the name of its key.
    pub fn origin(&self) -> String {
        format!("auditflow/{}/{}/{}", self.chain, self.channel, self.first)
    }

    /// The number of the last record in the tree.
    pub fn last(&self) -> u64 {
        self.first - 1 + self.size
    }

    fn text(&self) -> String {
        let root = STANDARD.encode(self.root.0);
        format!("{}\n{}\n{root}\n", self.origin(), self.size)
    }

    fn key_id(&self, key: &PublicKey) -> [u8; 4] {
        let named = [self.origin().as_bytes(), &[b'\n', ED25519], &key.0].concat();
        let [a, b, c, d, ..] = Hash::of(&named).0;
        [a, b, c, d]
    }

    /// The key in the form that other transparency-log tools take.
    pub fn verifier_key(&self, key: &PublicKey) -> String {
        let encoded = STANDARD.encode([&[ED25519][..], &key.0].concat());
        format!("{}+{}+{encoded}", self.origin(), Hex(self.key_id(key)))
    }

    pub fn sign(&self, key: &SigningKey) -> String {
        let text = self.text();
        let signature = key.sign(text.as_bytes());
        let encoded = STANDARD.encode([&self.key_id(&key.public())[..], &signature.0].concat());
        format!("{text}\n{BEFORE_SIGNATURE}{} {encoded}\n", self.origin())
    }

    /// Reads a note's text. Its signatures are left to [`Self::is_signed_by`].
    pub fn parse(note: &str) -> Option<Self> {
        let mut lines = note.split('\n');
        let origin: Vec<_> = lines.next()?.split('/').collect();
        let ["auditflow", chain, channel, first] = origin[..] else {
            return None;
        };
        let checkpoint = Self {
            chain: Hex::parse(chain.as_bytes())?,
            channel: is_channel_name(channel).then(|| channel.to_owned())?,
            first: first.parse().ok().filter(|first| *first > 0)?,
            size: lines.next()?.parse().ok().filter(|size| *size > 0)?,
            root: decode_hash(lines.next()?)?,
        };
        checkpoint.first.checked_add(checkpoint.size)?;
        // Writing it again rules out other spellings of the numbers.
        note.starts_with(&(checkpoint.text() + "\n"))
            .then_some(checkpoint)
    }

    /// Whether `note`, which this was parsed from, has a good signature by `key`. Signatures by
    /// others, such as witnesses, are passed over.
    pub fn is_signed_by(&self, note: &str, key: &PublicKey) -> bool {
        let text = self.text();
        let start = format!("{BEFORE_SIGNATURE}{} ", self.origin());
        let signature_in = |line: &str| {
            let bytes = STANDARD.decode(line.strip_prefix(&start)?).ok()?;
            Some(Hex(bytes
                .strip_prefix(&self.key_id(key))?
                .try_into()
                .ok()?))
        };
        note.split('\n')
            .filter_map(signature_in)
            .any(|signature| is_valid_signature(key, text.as_bytes(), &signature))
    }
}

/// Whether `note` is some text, an empty line, and nothing else but signatures.
pub fn is_whole_note(note: &str) -> bool {
    let signatures = note
        .split_once("\n\n")
        .map_or("", |(_, signatures)| signatures);
    !signatures.is_empty()
        && signatures
            .lines()
            .all(|line| line.starts_with(BEFORE_SIGNATURE))
}

pub fn decode_hash(base64: &str) -> Option<Hash> {
    STANDARD.decode(base64).ok()?.try_into().ok().map(Hex)
}
