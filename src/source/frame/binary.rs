//! Distinguishes binary payloads that we cannot decode from ordinary text that holds no event.

/// Only this much of a payload is looked at.
const SAMPLE_SIZE: usize = 256;
/// A control character in this many leading bytes marks a payload as binary, since binary formats
/// start with a header.
const HEADER_SIZE: usize = 4;

/// Names the archive or binary format of a file from its first bytes. Read as text, such a file
/// would appear to hold no events.
pub fn file_format(start: &[u8]) -> Option<&'static str> {
    Some(match start {
        [0xfd, b'7', b'z', b'X', ..] => "xz",
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => "bzip2",
        [0x04, 0x22, 0x4d, 0x18, ..] => "lz4",
        [b'P', b'K', 3, 4, ..] => "zip",
        [b'7', b'z', 0xbc, 0xaf, ..] => "7z",
        [b'P', b'A', b'R', b'1', ..] => "Parquet",
        _ => return None,
    })
}

/// What the payload is, if it is not text that we can read.
pub(super) fn describe(payload: &[u8]) -> Option<&'static str> {
    if is_base64_of_event(payload) {
        return Some("a payload in base64");
    }
    if !is_binary(payload) {
        return None;
    }
    Some(match payload {
        [0, 0, ..] => "a binary payload with Schema Registry's prefix, such as Avro or protobuf",
        _ => "a binary payload that is none of gzip, zlib, zstd and OTLP logs",
    })
}

fn is_binary(payload: &[u8]) -> bool {
    // C programs end a message with a NUL, and RFC 7464 starts one with a record separator.
    let end = payload
        .iter()
        .rposition(|byte| *byte != 0)
        .map_or(0, |last| last + 1);
    let sample = &payload[..end.min(SAMPLE_SIZE)];
    let sample = sample.strip_prefix(b"\x1e").unwrap_or(sample);
    let is_control = |byte: u8| byte < b' ' && !b"\t\n\r\x1b".contains(&byte);
    let mut non_text_bytes = sample.iter().filter(|byte| is_control(**byte)).count();
    if sample
        .iter()
        .take(HEADER_SIZE)
        .any(|byte| is_control(*byte))
    {
        return true;
    }
    // Text in a legacy code page has a few invalid bytes too, and the sample may end inside a
    // character.
    for (index, chunk) in sample.utf8_chunks().enumerate() {
        if index == 0 && chunk.valid().is_empty() && sample[0] < 0xc0 {
            return true;
        }
        non_text_bytes += chunk.invalid().len();
    }
    non_text_bytes > HEADER_SIZE.max(sample.len() / 8)
        || (non_text_bytes >= 2
            && sample.iter().filter(|byte| is_control(**byte)).count() * 16 > sample.len())
}

/// These are how `{"`, `[{` and gzip's header begin in base64.
fn is_base64_of_event(payload: &[u8]) -> bool {
    let payload = payload.trim_ascii();
    let payload = payload
        .strip_prefix(b"\"")
        .and_then(|rest| rest.strip_suffix(b"\""))
        .unwrap_or(payload);
    [&b"eyJ"[..], b"W3si", b"H4sI"]
        .iter()
        .any(|start| payload.starts_with(start))
        && payload
            .iter()
            .all(|byte| byte.is_ascii_alphanumeric() || b"+/=-_\r\n".contains(byte))
}
