//! Where a value in text ends.

use std::ops::Range;

use super::limits::MAX_NAME_LENGTH;

/// Chinese and Japanese have no spaces, so these end a value.
const WIDE_PUNCTUATION: [&str; 5] = ["，", "。", "、", "；", "）"];

pub fn is_name_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-' | b'.')
}

/// Whether the character can be part of a name, in any script. Outside ASCII that is all but spaces
/// and punctuation, because some scripts need marks that are no letters.
pub fn is_name_char(c: char) -> bool {
    match u8::try_from(c) {
        Ok(byte) => is_name_byte(byte) || byte >= 0xc0,
        Err(_) => !matches!(c,
            '،' | '؛' | '।' | '\u{2000}'..='\u{2bff}' | '\u{3000}'..='\u{303f}' | '！'..='／' | '：'..='＠'
            | '\u{fff0}'..),
    }
}

/// The start of the name that ends at `end`. It is `end` if there is none.
pub fn name_start(text: &str, end: usize) -> usize {
    let bytes = text.as_bytes();
    let earliest = end.saturating_sub(MAX_NAME_LENGTH);
    let mut start = end;
    while start > earliest && is_name_byte(bytes[start - 1]) {
        start -= 1;
    }
    if start == earliest || bytes[start - 1].is_ascii() {
        return start;
    }
    for c in text.get(..start).unwrap_or_default().chars().rev() {
        if start <= earliest || !is_name_char(c) {
            break;
        }
        start -= c.len_utf8();
    }
    start
}

pub fn is_quote(byte: u8) -> bool {
    matches!(byte, b'"' | b'\'' | b'`')
}

/// The first place from `start` at which `stop` holds, or the end.
pub fn until(bytes: &[u8], start: usize, stop: impl Fn(usize, u8) -> bool) -> usize {
    (start..bytes.len())
        .find(|at| stop(*at, bytes[*at]))
        .unwrap_or(bytes.len())
}

pub fn after_blanks(bytes: &[u8], start: usize) -> usize {
    until(bytes, start, |_, byte| byte != b' ' && byte != b'\t')
}

pub fn line_end(bytes: &[u8], start: usize) -> usize {
    until(bytes, start, |_, byte| byte == b'\n' || byte == b'\r')
}

/// Returns the range inside the quotes that open at `open`. If they never close, the text is taken
/// to be truncated and the range runs to its end.
pub fn quoted(bytes: &[u8], open: usize) -> Range<usize> {
    let quote = bytes[open];
    let mut at = open + 1;
    while let Some(&byte) = bytes.get(at) {
        // A shell writes a quote inside single quotes in one of these ways.
        let shell_quotes = [&br"'\''"[..], br#"'"'"'"#];
        if let Some(written) = shell_quotes.iter().find(|it| bytes[at..].starts_with(it))
            && byte == quote
        {
            at += written.len();
            continue;
        }
        // SQL and YAML double a quote to escape it.
        let doubled = byte == quote && at > open + 1 && bytes.get(at + 1) == Some(&quote);
        if byte == quote && !doubled {
            break;
        }
        at += if byte == b'\\' || doubled { 2 } else { 1 };
    }
    open + 1..at.min(bytes.len())
}

/// What is inside each pair of quotes in a message. An apostrophe opens none.
pub fn quotations(text: &str) -> impl Iterator<Item = Range<usize>> {
    let bytes = text.as_bytes();
    let mut at = 0;
    std::iter::from_fn(move || {
        let opens = |at: usize, byte| is_quote(byte) && (at == 0 || !is_name_byte(bytes[at - 1]));
        let open = until(bytes, at, opens);
        if open == bytes.len() {
            return None;
        }
        let inside = quoted(bytes, open);
        at = inside.end + 1;
        Some(inside)
    })
}

/// The bracket that closes the one at `open`, or the end.
pub fn closing(bytes: &[u8], open: usize) -> usize {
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
pub fn block_end(bytes: &[u8], start: usize, indent: usize) -> usize {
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
pub fn starts_assignment(bytes: &[u8], start: usize, spaces: bool) -> bool {
    let rest = bytes.get(start..).unwrap_or_default().iter().take(64);
    let length = rest
        .take_while(|b| is_name_byte(**b) || b"[]%".contains(b) || (spaces && **b == b' '))
        .count();
    length > 0 && bytes.get(start + length) == Some(&b'=')
}

/// The end of an unquoted value. `&`, `;` and `,` may be part of a password, so they end it only
/// before a new name.
pub fn word_end(bytes: &[u8], start: usize, enclosing: u8) -> usize {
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
        b'\\' => is_escaped_line_break(&bytes[at..]) || bytes[at..].starts_with(b"\\x00"),
        0xe3 | 0xef => WIDE_PUNCTUATION
            .iter()
            .any(|it| bytes[at..].starts_with(it.as_bytes())),
        _ => false,
    })
}

/// Whether text starts with a `\n` that plainly ends a line, rather than being part of a password.
fn is_escaped_line_break(bytes: &[u8]) -> bool {
    let Some(next_line) = bytes.strip_prefix(b"\\n") else {
        return bytes.starts_with(b"\\r\\n");
    };
    let name_end = until(next_line, 0, |at, byte| at == 64 || !is_name_byte(byte));
    match next_line[name_end..] {
        [b'=', ..] | [b':', b' ', ..] => name_end > 0,
        [b' ', b' ', ..] => name_end == 0,
        _ => false,
    }
}
