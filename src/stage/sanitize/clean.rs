//! What is stripped from actors, from keys and from other text.

use crate::event::facts::BLANK_ACTOR;
use crate::event::text::is_invisible;
use crate::event::word_break::BREAK;

pub(super) const MAX_ACTOR_LENGTH: usize = 256;

/// The cleaned actor, and whether it had to be cut.
pub(super) fn actor(text: &str, convox: bool) -> (String, bool) {
    let stripped = if convox {
        strip(text, false, |c, _, _| convox_drops(c))
    } else {
        strip(text, true, |c, _, _| c.is_control() || is_invisible(c))
    };
    let mut actor = stripped.unwrap_or_else(|| text.to_owned());
    let mut was_truncated = false;
    if let Some((at, _)) = actor.char_indices().nth(MAX_ACTOR_LENGTH) {
        actor.truncate(at);
        was_truncated = true;
    }
    if actor.trim().is_empty() {
        actor = BLANK_ACTOR.into();
    }
    (actor, was_truncated)
}

fn convox_drops(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{feff}')
}

/// Strips deceptive characters and terminal sequences. Where such characters were all that parted
/// two words, one [`BREAK`] is left. Returns `None` if there is nothing to strip.
pub(super) fn text(text: &str) -> Option<String> {
    let is_dropped =
        |c, before: &str, after: &str| is_deceptive(c, before, after) && !parts_words(c);
    let stripped = strip(text, true, is_dropped);
    let text = stripped.as_deref().unwrap_or(text);
    let mut cleaned = String::new();
    let mut has_breaks = false;
    let mut is_after_break = false;
    for (at, c) in text.char_indices() {
        if parts_words(c) && !text[at..].starts_with("\r\n") {
            has_breaks = true;
            is_after_break = true;
            continue;
        }
        let is_inside_line = !cleaned.is_empty() && !cleaned.ends_with('\n') && !"\r\n".contains(c);
        if std::mem::take(&mut is_after_break) && is_inside_line {
            // A break reads as a space, so it takes the place of one that is beside it.
            let has_replaced_space = cleaned.ends_with(' ');
            if has_replaced_space {
                cleaned.pop();
            }
            cleaned.push(BREAK);
            if c == ' ' && !has_replaced_space {
                continue;
            }
        }
        cleaned.push(c);
    }
    if has_breaks { Some(cleaned) } else { stripped }
}

/// NUL, and the controls that count as white space.
fn parts_words(c: char) -> bool {
    matches!(
        c,
        '\0' | '\r' | '\x0b' | '\x0c' | '\x1c'..='\x1f' | '\u{85}'
    )
}

/// Keys are names, so they lose invisible characters too, except where a script or an emoji needs
/// one.
pub(super) fn key(key: &str) -> Option<String> {
    strip(key, true, |c, before, after| {
        let shapes_script = matches!(c, '\u{200c}' | '\u{200d}' | '\u{fe0f}')
            && before.ends_with(|c: char| !c.is_ascii());
        is_deceptive(c, before, after) || (is_invisible(c) && !shapes_script)
    })
}

fn is_deceptive(c: char, before: &str, after: &str) -> bool {
    match c {
        '\n' | '\t' => false,
        // Alone, it lets what follows overwrite the line on a terminal.
        '\r' => !after.starts_with('\n'),
        '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => true,
        // Unicode tag characters can spell hidden ASCII. They are kept only in the short run after
        // a flag emoji, as in Scotland's flag.
        '\u{e0000}'..='\u{e007f}' => {
            before
                .chars()
                .rev()
                .take(7)
                .find(|c| !('\u{e0000}'..='\u{e007f}').contains(c))
                != Some('\u{1f3f4}')
        }
        _ => c.is_control(),
    }
}

/// Removes the characters that `should_drop` selects, or returns `None` if there are none.
/// `should_drop` gets a character, the text kept before it and the text after it. Printable ASCII
/// is not passed to it.
fn strip(
    text: &str,
    strip_sequences: bool,
    should_drop: impl Fn(char, &str, &str) -> bool,
) -> Option<String> {
    let mut kept: Option<String> = None;
    let mut at = 0;
    while let Some(c) = text[at..].chars().next() {
        let next = at + c.len_utf8();
        if !matches!(c, ' '..='~')
            && should_drop(c, kept.as_deref().unwrap_or(&text[..at]), &text[next..])
        {
            kept.get_or_insert_with(|| text[..at].to_owned());
            at = next;
            if strip_sequences {
                at += sequence_length(c, &text[next..]);
            }
        } else {
            if let Some(kept) = &mut kept {
                kept.push(c);
            }
            at = next;
        }
    }
    kept
}

/// How much of `rest` belongs to the terminal sequence that `opener` begins. A sequence that is not
/// finished takes nothing with it, so that a stray ESC cannot make evidence vanish.
fn sequence_length(opener: char, rest: &str) -> usize {
    let length = match (opener, rest.as_bytes()) {
        ('\x1b', [b'[', ..]) => control_sequence(&rest[1..]).map(|length| length + 1),
        ('\x1b', [b']' | b'P' | b'X' | b'^' | b'_', ..]) => {
            control_string(&rest[1..]).map(|length| length + 1)
        }
        ('\x1b', [b'(' | b')', b'A' | b'B' | b'0'..=b'2', ..]) => Some(2),
        ('\u{9b}', [b'0'..=b'?', ..]) => control_sequence(rest),
        ('\u{90}' | '\u{9d}'..='\u{9f}', _) => control_string(rest),
        _ => None,
    };
    length.unwrap_or(0)
}

fn control_sequence(rest: &str) -> Option<usize> {
    let parameters = rest
        .bytes()
        .take_while(|byte| (b'0'..=b'?').contains(byte))
        .count();
    matches!(rest.as_bytes().get(parameters), Some(b'@'..=b'~')).then_some(parameters + 1)
}

fn control_string(rest: &str) -> Option<usize> {
    let end = rest.find(char::is_control)?;
    ["\x07", "\x1b\\", "\u{9c}"]
        .iter()
        .find(|stop| rest[end..].starts_with(**stop))
        .map(|stop| end + stop.len())
}
