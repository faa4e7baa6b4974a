//! Finds runs of base64 that decode to text. Random ids are in the same alphabet, so the first few
//! characters of a run must rule nearly all of them out.

use std::ops::Range;

use super::extent::until;
use super::shape;

/// This many characters are decoded to tell text from random bytes. Shorter runs are passed over.
const PROBE_LENGTH: usize = 12;
/// PEM and MIME break their lines at 64 and 76 characters.
const WRAPPED_LINE_LENGTHS: [usize; 2] = [64, 76];
const NOT_BASE64: u8 = 0xff;

/// The six bits that each character stands for, in the standard and in the URL-safe alphabet.
const SEXTETS: [u8; 256] = {
    let mut sextets = [NOT_BASE64; 256];
    let mut index = 0;
    while index < 256 {
        sextets[index] = match index as u8 {
            byte @ b'A'..=b'Z' => byte - b'A',
            byte @ b'a'..=b'z' => byte - b'a' + 26,
            byte @ b'0'..=b'9' => byte - b'0' + 52,
            b'+' | b'-' => 62,
            b'/' | b'_' => 63,
            _ => NOT_BASE64,
        };
        index += 1;
    }
    sextets
};

fn sextet(byte: u8) -> u8 {
    SEXTETS[usize::from(byte)]
}

/// The start of the first run from `at` on. A run starts where a word does.
pub fn find_start(text: &[u8], mut at: usize) -> Option<usize> {
    while let Some(probe) = text.get(at..)?.first_chunk() {
        if decodes_to_text(probe) {
            return Some(at);
        }
        at = until(text, at, |_, byte| sextet(byte) >= 62) + 1;
    }
    None
}

#[inline]
fn decodes_to_text(probe: &[u8; PROBE_LENGTH]) -> bool {
    // Printable ASCII starts with 8 to 31, a newline or a zero with less, and other UTF-8 with 48 to
    // 59.
    if !matches!(sextet(probe[0]), 0 | 2 | 8..32 | 48..60) {
        return false;
    }
    let mut bits = 0u128;
    for byte in probe {
        if sextet(*byte) == NOT_BASE64 {
            return false;
        }
        bits = bits << 6 | u128::from(sextet(*byte));
    }
    let decoded = &bits.to_be_bytes()[size_of::<u128>() - PROBE_LENGTH / 4 * 3..];
    // The probe may end inside a character.
    let is_utf8 = str::from_utf8(decoded).map_or_else(|it| it.error_len().is_none(), |_| true);
    // Zeros are half of UTF-16, and part the fields of a command line or a SASL login.
    is_utf8
        && decoded
            .iter()
            .all(|byte| *byte >= b' ' || b"\0\t\n\r".contains(byte))
}

/// The run that begins at `start`, with its padding and any wrapped lines.
pub fn run_from(text: &[u8], start: usize) -> Range<usize> {
    let mut line = start;
    loop {
        let end = until(text, line, |_, byte| sextet(byte) == NOT_BASE64);
        let next = until(text, end, |at, byte| {
            at > end + 1 || !b"\r\n".contains(&byte)
        });
        let continues = text.get(next).is_some_and(|it| sextet(*it) != NOT_BASE64);
        if !continues || !WRAPPED_LINE_LENGTHS.contains(&(end - line)) {
            return start..until(text, end, |at, byte| at > end + 1 || byte != b'=');
        }
        line = next;
    }
}

/// Decodes a run. It may have been cut off, or have other words joined to its end.
pub fn decode(run: &str) -> String {
    let mut encoded = run
        .replace(['\r', '\n', '='], "")
        .replace('-', "+")
        .replace('_', "/");
    let whole_groups = encoded.len() / 4 * 4;
    let bytes = shape::decode_base64(&encoded).or_else(|| {
        encoded.truncate(whole_groups);
        shape::decode_base64(&encoded)
    });
    let bytes = bytes.unwrap_or_default();
    // PowerShell encodes a command as UTF-16.
    if let [_, 0, _, 0, ..] = bytes[..] {
        let (pairs, _) = bytes.as_chunks();
        let units: Vec<u16> = pairs.iter().copied().map(u16::from_le_bytes).collect();
        return String::from_utf16_lossy(&units);
    }
    String::from_utf8_lossy(&bytes).into_owned()
}
