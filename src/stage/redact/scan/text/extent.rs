//! Where a value in text ends.

use std::ops::Range;

pub(super) fn is_name_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-' | b'.')
}

pub(super) fn is_quote(byte: u8) -> bool {
    matches!(byte, b'"' | b'\'' | b'`')
}

/// The first place from `start` at which `stop` holds, or the end.
pub(super) fn until(bytes: &[u8], start: usize, stop: impl Fn(usize, u8) -> bool) -> usize {
    (start..bytes.len())
        .find(|at| stop(*at, bytes[*at]))
        .unwrap_or(bytes.len())
}

pub(super) fn after_blanks(bytes: &[u8], start: usize) -> usize {
    until(bytes, start, |_, byte| byte != b' ' && byte != b'\t')
}

pub(super) fn line_end(bytes: &[u8], start: usize) -> usize {
    until(bytes, start, |_, byte| byte == b'\n' || byte == b'\r')
}

/// Returns the range inside the quotes that open at `open`. If they never close, the text is taken
/// to be truncated and the range runs to its end.
pub(super) fn quoted(bytes: &[u8], open: usize) -> Range<usize> {
    let quote = bytes[open];
    let mut at = open + 1;
    while let Some(&byte) = bytes.get(at) {
        // SQL and YAML double a quote to escape it.
        let doubled = byte == quote && at > open + 1 && bytes.get(at + 1) == Some(&quote);
        if byte == quote && !doubled {
            break;
        }
        at += if byte == b'\\' || doubled { 2 } else { 1 };
    }
    open + 1..at.min(bytes.len())
}

/// The bracket that closes the one at `open`, or the end.
pub(super) fn closing(bytes: &[u8], open: usize) -> usize {
    let mut depth = 0usize;
    let mut at = open;
    while let Some(&byte) = bytes.get(at) {
        match byte {
            b'{' | b'[' | b'(' => depth += 1,
            b'}' | b']' | b')' if depth <= 1 => return at,
            b'}' | b']' | b')' => depth -= 1,
            b'"' | b'\'' => at = quoted(bytes, at).end,
            _ => {}
        }
        at += 1;
    }
    bytes.len()
}

/// The end of the lines after `start` that are indented by more than `indent`.
pub(super) fn block_end(bytes: &[u8], start: usize, indent: usize) -> usize {
    let mut end = line_end(bytes, start);
    loop {
        let line = until(bytes, end, |_, byte| byte != b'\n' && byte != b'\r');
        if line == bytes.len() || after_blanks(bytes, line) - line <= indent {
            return end;
        }
        end = line_end(bytes, line);
    }
}

/// Whether `name=` starts at `start`.
pub(super) fn starts_assignment(bytes: &[u8], start: usize, spaces: bool) -> bool {
    let rest = bytes.get(start..).unwrap_or_default().iter().take(64);
    let length = rest
        .take_while(|b| is_name_byte(**b) || b"[]%".contains(b) || (spaces && **b == b' '))
        .count();
    length > 0 && bytes.get(start + length) == Some(&b'=')
}

/// The end of an unquoted value. `&`, `;` and `,` may be part of a password, so they end it only
/// before a new name.
pub(super) fn word_end(bytes: &[u8], start: usize, enclosing: u8) -> usize {
    until(bytes, start, |at, byte| match byte {
        b' ' | b'\t' => !is_quote(enclosing) && bytes[at - 1] != b'\\',
        b'\n' | b'\r' => true,
        b'&' => {
            enclosing == b'&'
                || starts_assignment(bytes, at + 1, false)
                || bytes[at..].starts_with(b"&amp;")
        }
        b';' | b',' => {
            starts_assignment(bytes, at + 1, byte == b';')
                || matches!(bytes.get(at + 1), None | Some(b' ' | b'\n'))
        }
        b'"' | b'\'' => {
            byte == enclosing
                || bytes
                    .get(at + 1)
                    .is_none_or(|next| b" ,;)]}>\r\n".contains(next))
        }
        b'<' => bytes.get(at + 1) == Some(&b'/'),
        _ => false,
    })
}
