//! The seal that ends each record, and chains it to the one before.

use std::io::{self, BufRead, Write};

use jiff::Timestamp;
use memchr::{memchr, memmem};
use ring::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};

use super::hex::Hash;
use crate::event::{Doc, Edits, Id, voice};

pub const KEY: &str = voice::SEAL;
const OPENING: &[u8] = br#""_seal":{"seq":"#;
const BEFORE_HASH: &[u8] = br#","hash":""#;
const AFTER_HASH: &[u8] = b"\"}}\n";
/// Every seal is shorter than this.
const MAX_SEAL_LENGTH: usize = 256;

/// The number and hash of a chain's last record. Both are zero for an empty chain.
#[derive(Clone, Copy, Default, PartialEq, Eq, Debug, Serialize, Deserialize)]
pub struct Head {
    pub seq: u64,
    pub hash: Hash,
}

/// The result of reading and checking one line of a segment.
#[derive(PartialEq, Eq, Debug)]
pub enum Found {
    /// The next record, of this many bytes.
    Next(u64),
    End,
    /// The input ends in the middle of a line.
    Unfinished,
    /// The line does not end in a well-formed seal.
    Unsealed,
    /// A record with this number, which is not the next.
    OutOfSequence(u64),
    /// The record's content does not match its hash.
    Altered,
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
        let _ = write!(
            out,
            r#"{},"id":"{id}","received":"{received:.3}""#,
            self.seq
        );
        if let Some(time) = source_time {
            let _ = write!(out, r#","time":"{time:.6}""#);
        }
        let mut context = self.context();
        context.update(&out[start..]);
        self.hash = Hash::finish(context);
        out.extend_from_slice(BEFORE_HASH);
        out.extend_from_slice(&self.hash.digits());
        out.extend_from_slice(AFTER_HASH);
    }

    /// Reads one line, and advances the head if the line is the valid next record. The line is
    /// hashed as it is read, so memory use does not depend on its length.
    pub fn follow(&mut self, input: &mut dyn BufRead) -> io::Result<Found> {
        let mut context = self.context();
        let mut tail = Vec::new();
        let mut length = 0;
        loop {
            let buffer = input.fill_buf()?;
            if buffer.is_empty() {
                return Ok(if length == 0 {
                    Found::End
                } else {
                    Found::Unfinished
                });
            }
            let end = memchr(b'\n', buffer).map(|newline| newline + 1);
            let part = &buffer[..end.unwrap_or(buffer.len())];
            let taken = part.len();
            let is_whole = length == 0 && end.is_some();
            length += taken as u64;
            if !is_whole {
                // Hash all but the last bytes, which may turn out to be the seal.
                let hashable = tail.len().saturating_sub(MAX_SEAL_LENGTH);
                context.update(&tail[..hashable]);
                tail.drain(..hashable);
                tail.extend_from_slice(part);
            }
            if end.is_some() {
                let found = self.check(context, if is_whole { part } else { &tail }, length);
                input.consume(taken);
                return Ok(found);
            }
            input.consume(taken);
        }
    }

    /// Checks a line's seal, and advances the head if it is valid. `context` has already hashed the
    /// part of the line before `ending`.
    fn check(&mut self, mut context: Context, ending: &[u8], length: u64) -> Found {
        let Some((hashed, seq, digits)) = split_seal(ending) else {
            return Found::Unsealed;
        };
        if Some(seq) != self.seq.checked_add(1) {
            return Found::OutOfSequence(seq);
        }
        context.update(hashed);
        let hash = Hash::finish(context);
        if hash.digits() != *digits {
            return Found::Altered;
        }
        *self = Self { seq, hash };
        Found::Next(length)
    }

    fn context(&self) -> Context {
        let mut context = Context::new(&SHA256);
        context.update(&self.hash.0);
        context
    }
}

/// Splits a line into the hashed bytes, the record's number, and the hex digits of its hash.
fn split_seal(line: &[u8]) -> Option<(&[u8], u64, &[u8; 64])> {
    let (rest, digits) = line.strip_suffix(AFTER_HASH)?.split_last_chunk()?;
    let hashed = rest.strip_suffix(BEFORE_HASH)?;
    let seal = &hashed[memchr::memrchr(b'{', hashed)?.checked_sub(KEY.len() + 3)?..];
    let number = seal
        .strip_prefix(OPENING)?
        .split(|byte| *byte == b',')
        .next()?;
    Some((hashed, str::from_utf8(number).ok()?.parse().ok()?, digits))
}

/// If the event already has a `_seal` key, returns a copy in which that key is `_seal_`. Keys such
/// as `_seal_` gain an underscore too, so that none collide.
fn rename_existing_seal(event: &[u8]) -> Option<Doc> {
    memmem::find(event, KEY.as_bytes()).or_else(|| memmem::find(event, br"\u00"))?;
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
                &mut lines,
            );
        }
        let text = str::from_utf8(&lines).unwrap();
        assert_eq!(text.matches("{\"_seal\":{\"seq\":").count(), 2);
        assert!(text.contains(r#"{"_seal_":{"seq":9},"_seal__":2,"_seal":{"seq":3,"#));
        for capacity in [1, 7, 255, 256, 257, 1000, 10_000] {
            let mut head = Head::default();
            let mut input = io::BufReader::with_capacity(capacity, &lines[..]);
            while matches!(head.follow(&mut input).unwrap(), Found::Next(_)) {}
            assert_eq!(head, written);
        }
    }
}
