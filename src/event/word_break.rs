//! The space that `sanitize` leaves where a NUL or a similar control parted two words.
//!
//! `redact` must tell it from an ordinary space: `pass<NUL>word=x` is one name, and
//! `--password<NUL>two words` is one argument. So it is written as the JSON escape `\u0020`. Every
//! reader of the event sees a space, and stages that copy a value keep the escape.

use std::borrow::Cow;

use super::Value;
use super::text::{escape_into, unescape};

/// Stands for the break in decoded text.
pub const BREAK: char = '\0';
const ESCAPE: &str = "\\u0020";

/// `text` as a JSON string, with each [`BREAK`] as an escaped space.
pub fn quote(text: &str) -> String {
    let mut out = String::from('"');
    for (index, part) in text.split(BREAK).enumerate() {
        if index > 0 {
            out.push_str(ESCAPE);
        }
        escape_into(&mut out, part);
    }
    out + "\""
}

/// Like [`Value::to_text`], with a [`BREAK`] for each escaped space. The offsets are the same.
#[inline]
pub fn text_of(value: Value<'_>) -> Cow<'_, str> {
    let raw = value.raw();
    if value.is_plain() || !raw.starts_with('"') || !raw.contains(ESCAPE) {
        return value.to_text();
    }
    // An escaped backslash may stand before `u0020`, so those are taken out of the way first.
    let parts = raw[1..raw.len() - 1].split("\\\\");
    let parts: Vec<_> = parts
        .map(|part| unescape(&part.replace(ESCAPE, "\0")))
        .collect();
    Cow::Owned(parts.join("\\"))
}
