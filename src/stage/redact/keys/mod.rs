//! What a key's name says about its value. The last word that is not neutral counts most:
//! `api_token` is a token, `token_name` is a name.

mod key;
pub mod languages;
mod role;
mod split;
mod vocabulary;

use super::rule_names;
use crate::util::words::in_list;
pub use key::{Class, Content, Key, Role};
pub use split::words;
use vocabulary::*;

fn ends_with_any(list: &str, word: &str) -> bool {
    list.split_ascii_whitespace()
        .any(|known| word.ends_with(known))
}

/// `words` are those of `name`.
pub fn classify(name: &str, words: &[String]) -> Key {
    let words: Vec<&str> = words.iter().map(String::as_str).collect();
    let joined = words.concat();
    let last = words.last().copied().unwrap_or_default();
    let class = class(&words);
    let about_cards = words.iter().any(|word| in_list("card cc pan", word));
    // In `order_number`, the word before the last one says that it is an id.
    let id_words = if in_list("number no num", last) { 2 } else { 1 };
    let mut last_words = words.iter().rev().take(id_words);
    let is_card_number = ends_with_any("cardnumber ccnumber cardnum ccnum cardno ccno", &joined);
    let (role, is_explicit) = role::of(name, &words, &joined);
    Key {
        class,
        rule: is_card_number.then_some(rule_names::CARD),
        role,
        is_explicit,
        content: content(&words, class, role),
        is_id: !about_cards && last_words.any(|word| in_list(IDS, word)),
        may_end_phrase: class == Class::Weak || languages::ends_phrase(&joined),
        is_clean: false,
    }
}

fn content(words: &[&str], class: Class, role: Role) -> Content {
    let Some(last) = words.last().filter(|_| class == Class::Plain) else {
        return Content::Unknown;
    };
    let is_known =
        |word: &&str| in_list(METADATA, word) || last_word_class(&[word]) != Class::Plain;
    if in_list(METADATA_ENDINGS, last) || words.iter().all(is_known) {
        Content::Metadata
    } else if role == Role::Value || words.iter().all(|word| in_list(NEUTRAL, word)) {
        Content::Secret
    } else if [METADATA, LOCATIONS, CONTEXT]
        .iter()
        .any(|list| in_list(list, last))
    {
        Content::Context
    } else {
        Content::Unknown
    }
}

fn class(all: &[&str]) -> Class {
    let of_password = all.iter().any(|word| ends_with_any(PASSWORDS, word));
    let is_significant =
        |word: &&str| !(in_list(NEUTRAL, word) || (of_password && in_list(HASHES, word)));
    let words = &all[..all
        .iter()
        .rposition(is_significant)
        .map_or(0, |last| last + 1)];
    let Some((last, before)) = words.split_last() else {
        return Class::Plain;
    };
    // `pAssWord` and `pass_word` split in the wrong places.
    let class = if ends_with_any(PASSWORDS, &words.concat()) {
        Class::Password
    } else {
        last_word_class(words)
    };
    if class != Class::Plain {
        return match before.first() {
            Some(&"checksum") => Class::Plain,
            // A token is long enough that its hash cannot be guessed. A password is not.
            Some(&"hashed") if !of_password => Class::Plain,
            Some(first) if in_list(FLAG_PREFIXES, first) => class.min(Class::Suspect),
            _ => class,
        };
    }
    if [METADATA, LOCATIONS, HASHES]
        .iter()
        .any(|list| in_list(list, last))
    {
        return Class::Plain;
    }
    if let Some(class) = languages::class(all) {
        return class;
    }
    let earlier = (1..words.len()).map(|end| match last_word_class(&words[..end]) {
        class if class >= Class::Secret && in_list("for of", words[end]) => class,
        class if class >= Class::Plural => Class::Suspect,
        _ => Class::Plain,
    });
    earlier.max().unwrap_or_default()
}

/// Classifies a name by its last word and the word before it, so that `api_key` differs from
/// `sort_key`.
fn last_word_class(words: &[&str]) -> Class {
    let (last, before) = match words {
        [.., before, last] => (*last, *before),
        [last] => (*last, ""),
        [] => return Class::Plain,
    };
    let is_compound = |ending: &str, owners: &str| {
        last.strip_suffix(ending)
            .is_some_and(|owner| !owner.is_empty() && ends_with_any(owners, owner))
    };
    match last {
        _ if ends_with_any(PASSWORDS, last) || in_list(CARD_FIELDS, last) => Class::Password,
        "pass" if in_list(HARMLESS_PASS_PREFIXES, before) => Class::Suspect,
        "pass" | "pw" | "pin" => Class::Abbreviation,
        _ if last.ends_with("pwd")
            || is_compound("pass", PASSWORD_PREFIXES)
            || is_compound("pw", PASSWORD_PREFIXES) =>
        {
            Class::Abbreviation
        }
        "token"
            if in_list(HARMLESS_TOKEN_PREFIXES, before)
                || words.ends_with(&["client", "request", "token"]) =>
        {
            Class::Plain
        }
        "secret" | "secrets" if in_list("pull existing", before) => Class::Weak,
        "key" | "keys" if in_list(HARMLESS_KEY_PREFIXES, before) => Class::Plain,
        "key" if in_list(SECRET_KEY_PREFIXES, before) => Class::Secret,
        "keys" if in_list(SECRET_KEY_PREFIXES, before) => Class::Plural,
        "code" if before == "security" => Class::Password,
        "code" | "codes" if in_list(SECRET_CODE_PREFIXES, before) => Class::Secret,
        "number" | "num" | "no" if in_list("card cc", before) => Class::Secret,
        "phrase" if in_list("seed recovery secret", before) => Class::Password,
        "answer" if in_list("security secret", before) => Class::Password,
        "login" if before.ends_with("sonar") => Class::Suspect,
        "response" if before == "saml" => Class::Secret,
        "id" if words.ends_with(&["external", "session", "id"]) => Class::Plain,
        "id" if in_list("session sess", before) => Class::Weak,
        "auth" if in_list("basic proxy", before) => Class::Suspect,
        "secrets" | "tokens" | "apikeys" => Class::Plural,
        _ if is_compound("token", HARMLESS_TOKEN_PREFIXES) => Class::Plain,
        _ if ends_with_any(SECRETS, last)
            || in_list(SHORT_SECRETS, last)
            || is_compound("key", SECRET_KEY_PREFIXES) =>
        {
            Class::Secret
        }
        _ if in_list(WEAK, last) || ends_with_any("sessionid sessid", last) => Class::Weak,
        _ => Class::Plain,
    }
}
