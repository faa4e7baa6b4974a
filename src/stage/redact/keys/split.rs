//! Splits a name into its words.

use crate::event::text::is_invisible;

/// Only the end of a longer name is read, because the last words count most.
const MAX_LENGTH: usize = 256;

/// Splits a name in snake, kebab or camel case into lower-case words. Digits and punctuation
/// separate words, and hidden characters are ignored.
pub fn words(name: &str) -> Vec<String> {
    let mut letters: Vec<char> = name
        .chars()
        .rev()
        .filter(|c| !is_invisible(*c) && !c.is_control())
        .take(MAX_LENGTH)
        .map(fullwidth_to_ascii)
        .collect();
    letters.reverse();
    let mut words = vec![String::new()];
    for (at, c) in letters.iter().enumerate() {
        let is = |at: usize, test: fn(char) -> bool| letters.get(at).copied().is_some_and(test);
        let before = at.wrapping_sub(1);
        let starts_camel_word = c.is_uppercase()
            && (is(before, char::is_lowercase)
                || (is(at + 1, char::is_lowercase) && is(at + 2, char::is_lowercase)));
        if starts_camel_word || !c.is_alphabetic() {
            words.push(String::new());
        }
        if let Some(word) = words.last_mut() {
            // The Turkish `İ` becomes an `i` and a dot, which is no letter.
            word.extend(c.to_lowercase().filter(|c| c.is_alphabetic()).map(fold));
        }
    }
    words.retain(|word| !word.is_empty());
    words
}

fn fullwidth_to_ascii(c: char) -> char {
    if ('！'..='～').contains(&c) {
        char::from((c as u32 - 0xfee0) as u8)
    } else {
        c
    }
}

/// These letters share their capital with another, so a name in capitals cannot tell them apart.
fn fold(c: char) -> char {
    match c {
        'ς' => 'σ',
        'ı' => 'i',
        _ => c,
    }
}
