//! Reads arguments that their producer kept apart inside one string.

use std::ops::Range;

use super::word::Word;
use crate::stage::redact::decode;
use crate::stage::redact::extent::until;

/// The most arguments that are read as one command. The rest start another.
pub const MAX_WORDS: usize = 65_536;

/// Splits text at each NUL, as in `/proc/PID/cmdline`.
pub fn nul_separated(text: &str) -> impl Iterator<Item = Word<'_>> {
    // Python prints such bytes as `b'…'`.
    let inside = text
        .strip_prefix("b'")
        .and_then(|rest| rest.strip_suffix('\''));
    let mut start = inside.map_or(0, |_| "b'".len());
    inside.unwrap_or(text).split('\0').map(move |field| {
        let word = Word::verbatim(field, start);
        start += field.len() + 1;
        word
    })
}

/// The commands in the `command=a&command=b` parameters of Kubernetes' exec URLs.
pub fn exec_urls(text: &str) -> Vec<Vec<Word<'static>>> {
    const PARAMETER: &str = "command=";
    let bytes = text.as_bytes();
    let mut commands: Vec<Vec<Word>> = Vec::new();
    let mut previous_end = 0;
    for (name, _) in text.match_indices(PARAMETER) {
        if name <= previous_end || !b"?&".contains(&bytes[name - 1]) {
            continue;
        }
        let start = name + PARAMETER.len();
        let end = until(bytes, start, |_, byte| {
            byte <= b' ' || b"&\"".contains(&byte)
        });
        let is_same_url = !text[previous_end..name].contains([' ', '?']);
        let word = form_value(text, start..end);
        match commands.last_mut() {
            Some(words) if is_same_url && words.len() < MAX_WORDS => words.push(word),
            _ => commands.push(vec![word]),
        }
        previous_end = end;
    }
    commands
}

/// Decodes a value in a query or a form, where `+` is a space.
pub fn form_value(text: &str, span: Range<usize>) -> Word<'static> {
    let mut word = Word::default();
    let mut at = span.start;
    while let Some(written) = text[at..span.end].chars().next() {
        let (character, length) = match written {
            '+' => (' ', 1),
            '%' => decode::percent(&text.as_bytes()[at..span.end]).unwrap_or(('%', 1)),
            _ => (written, written.len_utf8()),
        };
        word.push(character.encode_utf8(&mut [0; 4]), at..at + length);
        at += length;
    }
    word
}

/// The commands in auditd's `a0="ls" a1=2D6C` fields. It writes an argument in hex if it has a
/// space or a quote, and a long one in parts named `a1[0]`, `a1[1]`.
pub fn auditd(text: &str) -> Vec<Vec<Word<'static>>> {
    let bytes = text.as_bytes();
    let mut commands: Vec<Vec<Word>> = Vec::new();
    let mut previous_end = 0;
    for (name, _) in text.match_indices('a') {
        if name < previous_end || (name > 0 && bytes[name - 1] > b' ') {
            continue;
        }
        let number_end = until(bytes, name + 1, |_, byte| !byte.is_ascii_digit());
        let sign = until(bytes, number_end, |_, byte| {
            !byte.is_ascii_digit() && !b"[]".contains(&byte)
        });
        if number_end == name + 1 || bytes.get(sign) != Some(&b'=') {
            continue;
        }
        let is_full = commands.last().is_none_or(|it| it.len() >= MAX_WORDS);
        if is_full || &text[name..sign] == "a0" {
            commands.push(Vec::new());
        }
        let Some(words) = commands.last_mut() else {
            continue;
        };
        let continues_word = sign > number_end && &text[number_end..sign] != "[0]";
        let mut word = words.pop_if(|_| continues_word).unwrap_or_default();
        if bytes.get(sign + 1) == Some(&b'"') {
            previous_end = until(bytes, sign + 2, |_, byte| byte == b'"');
            word.push(&text[sign + 2..previous_end], sign + 2..previous_end);
        } else {
            previous_end = until(bytes, sign + 1, |_, byte| byte <= b' ');
            push_maybe_hex(&mut word, text, sign + 1..previous_end);
        }
        words.push(word);
    }
    commands
}

/// Appends `text[span]`, decoded if it is text in upper-case hex.
pub fn push_maybe_hex(word: &mut Word, text: &str, span: Range<usize>) {
    let written = &text[span.clone()];
    let Some(decoded) = decode_hex(written) else {
        return word.push(written, span);
    };
    for (at, character) in decoded.char_indices() {
        let start = span.start + 2 * at;
        let length = character.len_utf8();
        word.push(&decoded[at..at + length], start..start + 2 * length);
    }
}

fn decode_hex(text: &str) -> Option<String> {
    let digit = |byte: u8| match byte {
        b'0'..=b'9' => Some(byte - b'0'),
        b'A'..=b'F' => Some(byte - b'A' + 10),
        _ => None,
    };
    let (pairs, []) = text.as_bytes().as_chunks::<2>() else {
        return None;
    };
    let mut bytes = Vec::new();
    for [high, low] in pairs {
        bytes.push(digit(*high)? << 4 | digit(*low)?);
    }
    // auditd cuts a title at 128 bytes, even inside a character. `?` keeps the offsets right.
    let mut decoded = String::new();
    for chunk in bytes.utf8_chunks() {
        decoded.push_str(chunk.valid());
        decoded.extend(chunk.invalid().iter().map(|_| '?'));
    }
    Some(decoded)
}
