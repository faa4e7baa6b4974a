//! Decodes one layer of percent-encoding, backslash escapes, entities and hidden characters, and
//! maps hits in the decoded text back to the original.

use super::found::Hit;
use crate::event::text::{escape_into, is_invisible, unescape_one};

const ENTITIES: [(&str, char); 5] = [
    ("&quot;", '"'),
    ("&apos;", '\''),
    ("&amp;", '&'),
    ("&lt;", '<'),
    ("&gt;", '>'),
];
/// The most digits in a numeric entity such as `&#64;`.
const MAX_ENTITY_DIGITS: usize = 7;

/// The character that the encoded sequence at `at` stands for, and the sequence's length. A control
/// or invisible character stands for none, so decoding drops it.
pub fn sequence_at(text: &str, at: usize) -> Option<(Option<char>, usize)> {
    let rest = text.get(at..)?;
    let (character, length) = match rest.as_bytes() {
        [b'%', ..] => percent(rest.as_bytes())?,
        [b'\\', b'\'', ..] => ('\'', 2),
        // Python writes the NULs between a command's arguments so.
        [b'\\', b'x', b'0', b'0', ..] => ('\0', 4),
        [b'\\', ..] => unescape_one(rest.as_bytes())?,
        [b'&', ..] => entity(rest)?,
        [b' '..=b'~' | b'\t' | b'\n' | b'\r', ..] => return None,
        _ => match rest.chars().next()? {
            // Chinese and Japanese text has its own forms of these signs.
            sign @ '：' => (':', sign.len_utf8()),
            sign @ '＝' => ('=', sign.len_utf8()),
            space @ ('\u{a0}' | '\u{202f}') => (' ', space.len_utf8()),
            hidden if hidden.is_control() || is_invisible(hidden) => {
                return Some((None, hidden.len_utf8()));
            }
            _ => return None,
        },
    };
    Some((Some(character), length))
}

/// Decodes the `%C3%A9` at the start of `bytes`, and returns its length too.
pub fn percent(bytes: &[u8]) -> Option<(char, usize)> {
    let mut utf8 = [0; 4];
    for (index, escape) in bytes.chunks_exact(3).take(utf8.len()).enumerate() {
        let digit = |at: usize| char::from(escape[at]).to_digit(16);
        if escape[0] != b'%' {
            return None;
        }
        utf8[index] = (digit(1)? << 4 | digit(2)?) as u8;
        if let Ok(decoded) = str::from_utf8(&utf8[..=index]) {
            return Some((decoded.chars().next()?, 3 * (index + 1)));
        }
    }
    None
}

fn entity(text: &str) -> Option<(char, usize)> {
    let Some(number) = text.strip_prefix("&#") else {
        let (name, character) = ENTITIES.iter().find(|(name, _)| text.starts_with(name))?;
        return Some((*character, name.len()));
    };
    let length = number
        .bytes()
        .take(MAX_ENTITY_DIGITS + 1)
        .position(|byte| byte == b';')?;
    let code = match number[..length].strip_prefix(['x', 'X']) {
        Some(hex) => u32::from_str_radix(hex, 16),
        None => number[..length].parse(),
    };
    Some((char::from_u32(code.ok()?)?, length + "&#;".len()))
}

/// Each character of the decoded text, with the length of what it was written as.
fn decoded_chars(text: &str) -> impl Iterator<Item = (Option<char>, usize)> {
    let mut at = 0;
    std::iter::from_fn(move || {
        let plain = text[at..].chars().next()?;
        let (character, length) = sequence_at(text, at).unwrap_or((Some(plain), plain.len_utf8()));
        at += length;
        Some((character, length))
    })
}

pub fn layer(text: &str) -> String {
    decoded_chars(text)
        .filter_map(|(character, _)| character)
        .collect()
}

/// Moves hits in `layer(text)` to where they are in `text`.
pub fn to_encoded(hits: &mut [Hit], text: &str) {
    remap(hits, decoded_chars(text), 0);
    // We cannot tell how a quote would have to be encoded here, so none is added.
    for hit in hits {
        hit.quote.clear();
    }
}

/// Moves hits in a JSON string's value to where they are in its document. `raw` has its quotes and
/// begins at `start`.
pub fn to_raw(hits: &mut [Hit], raw: &str, start: usize) {
    let mut rest = &raw[1..raw.len() - 1];
    let decoded_chars = std::iter::from_fn(|| {
        let plain = rest.chars().next()?;
        let escaped = if plain == '\\' {
            unescape_one(rest.as_bytes())
        } else {
            None
        };
        let (character, length) = escaped.unwrap_or((plain, plain.len_utf8()));
        rest = &rest[length..];
        Some((Some(character), length))
    });
    remap(hits, decoded_chars, start + 1);
    for hit in hits {
        let quote = std::mem::take(&mut hit.quote);
        escape_into(&mut hit.quote, &quote);
    }
}

/// Moves sorted hits from decoded text to the text that it was decoded from, which begins at
/// `written`.
pub fn remap(
    hits: &mut [Hit],
    mut decoded_chars: impl Iterator<Item = (Option<char>, usize)>,
    mut written: usize,
) {
    let mut decoded = 0;
    for edge in hits
        .iter_mut()
        .flat_map(|hit| [&mut hit.span.start, &mut hit.span.end])
    {
        while decoded < *edge
            && let Some((character, length)) = decoded_chars.next()
        {
            decoded += character.map_or(0, char::len_utf8);
            written += length;
        }
        *edge = written;
    }
}
