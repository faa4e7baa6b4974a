//! Decodes one layer of percent-encoding, backslash escapes, entities and hidden characters, and
//! maps hits in the decoded text back to the original.

use crate::event::text::{escape_into, is_invisible, unescape_one};
use crate::stage::redact::found::Hit;

const ENTITIES: [(&str, char); 7] = [
    ("&quot;", '"'),
    ("&#34;", '"'),
    ("&#39;", '\''),
    ("&apos;", '\''),
    ("&amp;", '&'),
    ("&lt;", '<'),
    ("&gt;", '>'),
];

pub(super) struct Decoded {
    /// `None` for a control or invisible character, which decoding drops.
    character: Option<char>,
    length: usize,
    /// Whether this sequence shows that the text is encoded. `\n` does not, because Windows paths
    /// contain it too.
    pub proves_encoding: bool,
}

pub(super) fn decode_one(text: &str, at: usize) -> Option<Decoded> {
    let rest = text.get(at..)?;
    let proves_encoding = |character, length| Decoded {
        character,
        length,
        proves_encoding: true,
    };
    match rest.as_bytes() {
        [b'%', high @ b'0'..=b'7', low, ..] => {
            let code = char::from(*high).to_digit(16)? << 4 | char::from(*low).to_digit(16)?;
            Some(proves_encoding(char::from_u32(code), 3))
        }
        [b'\\', b'\'', ..] => Some(proves_encoding(Some('\''), 2)),
        [b'\\', kind, ..] => {
            let (character, length) = unescape_one(rest.as_bytes())?;
            Some(Decoded {
                character: Some(character),
                length,
                proves_encoding: b"\"u/".contains(kind),
            })
        }
        [b'&', ..] => ENTITIES
            .iter()
            .find(|(name, _)| rest.starts_with(name))
            .map(|(name, c)| proves_encoding(Some(*c), name.len())),
        [b' '..=b'~' | b'\t' | b'\n' | b'\r', ..] => None,
        _ => rest
            .chars()
            .next()
            .filter(|c| c.is_control() || is_invisible(*c))
            .map(|c| proves_encoding(None, c.len_utf8())),
    }
}

/// Each character of the decoded text, with the length of what it was written as.
fn decoded_chars(text: &str) -> impl Iterator<Item = (Option<char>, usize)> {
    let mut at = 0;
    std::iter::from_fn(move || {
        let plain = text[at..].chars().next()?;
        let (character, length) = match decode_one(text, at) {
            Some(found) => (found.character, found.length),
            None => (Some(plain), plain.len_utf8()),
        };
        at += length;
        Some((character, length))
    })
}

pub(super) fn decode(text: &str) -> String {
    decoded_chars(text)
        .filter_map(|(character, _)| character)
        .collect()
}

/// Moves hits in `decode(text)` to where they are in `text`.
pub(super) fn to_encoded(hits: &mut [Hit], text: &str) {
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

fn remap(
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
