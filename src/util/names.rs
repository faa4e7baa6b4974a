//! Makes a field's value one harmless part of a file's name: never a separator, `..`, a hidden file
//! or an option. Different values give different names.

use ring::digest::{SHA256, digest};

use super::hex;

const MAX_LENGTH: usize = 64;
/// No value that keeps its name has this in it, so none can pose as one that was changed.
const SEPARATOR: char = '~';
/// Enough that nobody can make up a value which shares another's name.
const HASH_BYTES: usize = 12;
const MAX_READABLE_LENGTH: usize = MAX_LENGTH - 1 - 2 * HASH_BYTES;

fn is_safe(at: usize, character: char) -> bool {
    character.is_ascii_alphanumeric() || character == '_' || (at > 0 && "-.@".contains(character))
}

fn needs_no_change(value: &str) -> bool {
    (1..=MAX_LENGTH).contains(&value.len()) && value.char_indices().all(|(at, c)| is_safe(at, c))
}

pub fn push_name(path: &mut String, value: &str) {
    if value.is_empty() {
        path.push_str("unknown");
    } else if needs_no_change(value) {
        path.push_str(value);
    } else {
        path.push_str(&hashed_name(value));
    }
}

/// The start of `value` with its unsafe characters replaced, and a hash of all of it.
pub fn hashed_name(value: &str) -> String {
    let mut name = String::new();
    for (at, character) in value.char_indices().take(MAX_READABLE_LENGTH) {
        name.push(if is_safe(at, character) {
            character
        } else {
            '_'
        });
    }
    let hash = digest(&SHA256, value.as_bytes());
    format!("{name}{SEPARATOR}{}", hex(&hash.as_ref()[..HASH_BYTES]))
}

/// Whether [`push_name`] could have made `name`.
pub fn is_name(name: &str) -> bool {
    let Some((start, hash)) = name.split_once(SEPARATOR) else {
        return needs_no_change(name);
    };
    let is_hash = hash.len() == 2 * HASH_BYTES && hash.bytes().all(|byte| byte.is_ascii_hexdigit());
    is_hash && needs_no_change(start) && name.len() <= MAX_LENGTH
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(value: &str) -> String {
        let mut name = String::new();
        push_name(&mut name, value);
        name
    }

    #[test]
    fn safe_values_keep_their_names_and_no_others_share_one() {
        assert_eq!(name("acme_eu-1.b@x"), "acme_eu-1.b@x");
        // The hash is the start of `printf a/b | sha256sum`.
        assert_eq!(name("a/b"), "a_b~c14cddc033f64b9dea80ea67");
        let long = "x".repeat(64);
        let values = [
            "山川",
            "海空",
            "__",
            "a/b",
            "a_b",
            &name("a/b"),
            &long,
            &format!("{long}y"),
        ];
        let names: std::collections::BTreeSet<_> = values.iter().map(|value| name(value)).collect();
        assert_eq!(names.len(), values.len());
        assert!(names.iter().all(|name| is_name(name)));
    }
}
