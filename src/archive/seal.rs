//! The seal that ends each record, and chains it to the one before.

use std::cell::RefCell;
use std::io::{self, BufRead, Read, Write};
use std::sync::LazyLock;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE;
use jiff::Timestamp;
use memchr::memmem::Finder;
use ring::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};

use super::hex::{Hash, hex_digits};
use super::keys::SigningKey;
use crate::event::{Doc, Edits, Id, rfc3339, voice};

pub const KEY: &str = voice::SEAL;
const OPENING: &[u8] = br#""_seal":{"seq":"#;
const BEFORE_HASH: &[u8] = br#","hash":""#;
const AFTER_HASH: &[u8] = b"\"}}\n";
/// No source takes an event this long, even with its seal.
const MAX_LINE_LENGTH: u64 = 257 << 20;

/// The number and hash of a chain's last record. Both are zero for an empty chain.
#[derive(Clone, Copy, Default, PartialEq, Eq, Debug, Serialize, Deserialize)]
pub struct Head {
    pub seq: u64,
    pub hash: Hash,
}

/// What the salt in each seal is made from. A proof shows the hashes of a record's neighbours, and
/// without a salt its holder could guess at their content until a hash fits.
#[derive(Clone, Copy, Default)]
pub struct SaltSecret([u8; 16]);

impl SaltSecret {
    /// Ed25519 signatures do not vary, so the same key always gives the same secret. An event that
    /// is delivered again after a crash must be sealed to the same bytes.
    pub fn of(key: &SigningKey) -> Self {
        let hash = Hash::of(&key.sign(b"auditflow salt\n").0);
        Self(std::array::from_fn(|at| hash.0[at]))
    }

    fn salt(&self, previous: &Hash, id: Id) -> [u8; 16] {
        // This is short enough for one block of SHA-256.
        let mut input = [0; 48];
        input[..16].copy_from_slice(&self.0);
        input[16..32].copy_from_slice(&previous.0[..16]);
        input[32..].copy_from_slice(&id.0.to_le_bytes());
        let mut salt = [0; 16];
        let _ = URL_SAFE.encode_slice(&Hash::of(&input).0[..12], &mut salt);
        salt
    }
}

/// A line that ends in a well-formed seal. Whether the seal is right is another matter.
#[derive(Clone, Copy)]
pub struct Sealed<'a> {
    pub seq: u64,
    hashed: &'a [u8],
    /// The seal's members, up to its hash.
    members: &'a [u8],
    digits: &'a [u8; 64],
}

impl<'a> Sealed<'a> {
    /// `line` includes its line feed.
    pub fn parse(line: &'a [u8]) -> Option<Self> {
        let (rest, digits) = line.strip_suffix(AFTER_HASH)?.split_last_chunk()?;
        let hashed = rest.strip_suffix(BEFORE_HASH)?;
        let seal = &hashed[memchr::memrchr(b'{', hashed)?.checked_sub(KEY.len() + 3)?..];
        let members = seal.strip_prefix(OPENING)?;
        let number = members.split(|byte| *byte == b',').next()?;
        Some(Self {
            seq: str::from_utf8(number).ok()?.parse().ok()?,
            hashed,
            members,
            digits,
        })
    }

    /// The record's head, if it is unchanged and the record before it has the hash `previous`.
    pub fn head_after(self, previous: &Hash) -> Option<Head> {
        let hash = chained_hash(previous, self.hashed);
        let seq = self.seq;
        (hash.digits() == *self.digits).then_some(Head { seq, hash })
    }

    /// The head that the seal claims.
    pub fn stated_head(self) -> Option<Head> {
        let seq = self.seq;
        Hash::parse(self.digits).map(|hash| Head { seq, hash })
    }

    /// The event's id, which follows the record's number.
    pub fn id(self) -> Option<&'a str> {
        let comma = memchr::memchr(b',', self.members)?;
        let digits = self.members[comma..].strip_prefix(br#","id":""#)?;
        str::from_utf8(digits.get(..32)?).ok()
    }
}

/// The events of one read share their time, so it is mostly the same as the last.
fn write_received(time: Timestamp, out: &mut Vec<u8>) {
    thread_local! {
        static LAST: RefCell<(Option<Timestamp>, String)> = const { RefCell::new((None, String::new())) };
    }
    LAST.with_borrow_mut(|(last, text)| {
        if last.replace(time) != Some(time) {
            *text = rfc3339(time);
        }
        out.extend_from_slice(text.as_bytes());
    });
}

fn chained_hash(previous: &Hash, bytes: &[u8]) -> Hash {
    let mut context = Context::new(&SHA256);
    context.update(&previous.0);
    context.update(bytes);
    Hash::finish(context)
}

/// The next few hundred KiB of `input`, up to the end of a line. It is empty at the end.
pub fn read_lines(input: &mut dyn BufRead) -> io::Result<Vec<u8>> {
    const BLOCK_SIZE: usize = 256 << 10;
    let mut lines = Vec::with_capacity(BLOCK_SIZE + BLOCK_SIZE / 16);
    (&mut *input)
        .take(BLOCK_SIZE as u64)
        .read_to_end(&mut lines)?;
    if !lines.ends_with(b"\n") {
        read_line(input, &mut lines)?;
    }
    Ok(lines)
}

/// Each whole line, with its line feed.
pub fn lines_of(block: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut start = 0;
    memchr::memchr_iter(b'\n', block)
        .map(move |end| &block[std::mem::replace(&mut start, end + 1)..=end])
}

/// Appends the next line to `lines`, and returns its length, which is 0 at the end of the input.
/// The line lacks its line feed if the input ends there, or if it is too long to be a record.
pub fn read_line(input: &mut dyn BufRead, lines: &mut Vec<u8>) -> io::Result<usize> {
    let buffer = input.fill_buf()?;
    // This search is several times as fast as the one in `read_until`.
    let Some(newline) = memchr::memchr(b'\n', buffer) else {
        return input.take(MAX_LINE_LENGTH).read_until(b'\n', lines);
    };
    lines.extend_from_slice(&buffer[..=newline]);
    input.consume(newline + 1);
    Ok(newline + 1)
}

impl Head {
    /// Appends `event`, a JSON object, to `out` as a sealed line, and advances the head to that
    /// record.
    pub fn seal(
        &mut self,
        event: &[u8],
        id: Id,
        received: Timestamp,
        source_time: Option<Timestamp>,
        secret: &SaltSecret,
        out: &mut Vec<u8>,
    ) {
        let renamed = rename_existing_seal(event);
        let event = renamed.as_ref().map_or(event, |doc| doc.text().as_bytes());
        let start = out.len();
        let open = event.strip_suffix(b"}").unwrap_or(b"{");
        if open.trim_ascii_end() == b"{" {
            out.push(b'{');
        } else {
            out.extend_from_slice(open);
            out.push(b',');
        }
        self.seq += 1;
        out.extend_from_slice(OPENING);
        let _ = write!(out, "{}", self.seq);
        out.extend_from_slice(br#","id":""#);
        out.extend_from_slice(&hex_digits::<16, 32>(&id.0.to_be_bytes()));
        out.extend_from_slice(br#"","received":""#);
        write_received(received, out);
        out.push(b'"');
        if let Some(time) = source_time {
            let _ = write!(out, r#","time":"{time:.6}""#);
        }
        out.extend_from_slice(br#","salt":""#);
        out.extend_from_slice(&secret.salt(&self.hash, id));
        out.push(b'"');
        self.hash = chained_hash(&self.hash, &out[start..]);
        out.extend_from_slice(BEFORE_HASH);
        out.extend_from_slice(&self.hash.digits());
        out.extend_from_slice(AFTER_HASH);
    }

    /// Advances the head and returns true, if `line` is the valid next record.
    pub fn follow(&mut self, line: &[u8]) -> bool {
        let next = Sealed::parse(line)
            .filter(|sealed| Some(sealed.seq) == self.seq.checked_add(1))
            .and_then(|sealed| sealed.head_after(&self.hash));
        *self = next.unwrap_or(*self);
        next.is_some()
    }
}

/// If the event already has a `_seal` key, returns a copy in which that key is `_seal_`. Keys such
/// as `_seal_` gain an underscore too, so that none collide.
fn rename_existing_seal(event: &[u8]) -> Option<Doc> {
    static SIGNS: LazyLock<[Finder; 2]> = LazyLock::new(|| [KEY, r"\u00"].map(Finder::new));
    SIGNS.iter().find_map(|sign| sign.find(event))?;
    let doc = Doc::trusted(String::from_utf8_lossy(event).into_owned());
    doc.root().get(KEY)?;
    let mut edits = Edits::default();
    voice::rename_marks(&doc, |key| key == KEY, &mut edits);
    Some(doc.edited(edits))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_sealed_can_be_followed_through_a_buffer_of_any_size() {
        let long = format!(r#"{{"a":"{}","hash":"x"}}"#, "y".repeat(3000));
        let mut written = Head::default();
        let mut lines = Vec::new();
        for event in ["{}", "{ }", r#"{"\u005fseal":{"seq":9},"_seal_":2}"#, &long] {
            written.seal(
                event.as_bytes(),
                Id(1),
                Timestamp::UNIX_EPOCH,
                Some(Timestamp::UNIX_EPOCH),
                &SaltSecret::default(),
                &mut lines,
            );
        }
        let text = str::from_utf8(&lines).unwrap();
        assert_eq!(text.matches("{\"_seal\":{\"seq\":").count(), 2);
        assert!(text.contains(r#"{"_seal_":{"seq":9},"_seal__":2,"_seal":{"seq":3,"#));
        for capacity in [1, 7, 255, 256, 257, 1000, 10_000] {
            let mut head = Head::default();
            let mut input = io::BufReader::with_capacity(capacity, &lines[..]);
            let mut line = Vec::new();
            while read_line(&mut input, &mut line).unwrap() > 0 {
                assert!(head.follow(&line));
                line.clear();
            }
            assert_eq!(head, written);
        }
    }
}
