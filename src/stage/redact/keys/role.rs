//! The part that a name plays in a structure, such as a change record or a command.

use super::key::Role;
use super::vocabulary::*;
use crate::util::words::in_list;

/// Returns the role, and whether it is beyond doubt.
pub fn of(name: &str, words: &[&str], joined: &str) -> (Role, bool) {
    let last = words.last().copied().unwrap_or_default();
    let role = match joined {
        _ if name == "a1" => Role::FirstArgument,
        // Kubernetes and ECS say by this where a value is kept.
        _ if name == "valueFrom" => Role::None,
        "data" | "stringdata" => Role::Data,
        "requestobject" | "responseobject" | "items" => Role::Body,
        "objectref" | "involvedobject" | "methodname" => Role::Target,
        "sig" | "ticket" | "hmac" => Role::Parameter,
        "code" => Role::Code,
        "secretid" => Role::SecretId,
        "clienttoken" => Role::ClientToken,
        "entrypoint" => Role::Entrypoint,
        "kty" => Role::KeyType,
        "proctitle" => Role::Title,
        _ if last == "signature" => Role::Parameter,
        _ if in_list("args argv arguments", last) => Role::Arguments,
        _ if in_list("credentials credential creds cookies cookie secrets", last) => Role::Store,
        _ if in_list("changes change diff diffs delta changeset", last) => Role::Changes,
        _ if is_field_name(words, joined) => return (Role::Name, true),
        _ if in_list(LOOSE_FIELD_NAMES, joined) => Role::Name,
        _ if is_value(words, joined) => return (Role::Value, true),
        _ if is_loose_value(words) => Role::Value,
        _ if in_list(NAME_LISTS, last) => Role::Names,
        _ => Role::None,
    };
    (role, false)
}

fn is_field_name(words: &[&str], joined: &str) -> bool {
    let without_ending = ["name", "path", "key"]
        .iter()
        .find_map(|it| joined.strip_suffix(it));
    let qualified = match words {
        [.., noun, "name" | "path" | "key"] | [.., noun] => *noun,
        [] => "",
    };
    in_list(FIELD_NAMES, without_ending.unwrap_or(joined)) || in_list(FIELD_NAMES, qualified)
}

fn is_value(words: &[&str], joined: &str) -> bool {
    match words {
        [.., last] if in_list(VALUES, last) && (last.len() > 1 || words.len() == 1) => true,
        ["value", when] => in_list(LOOSE_VALUES, when) || in_list(VALUE_TYPES, when),
        [_] => joined.ends_with("value") || joined.ends_with("values"),
        _ => false,
    }
}

fn is_loose_value(words: &[&str]) -> bool {
    match words {
        [word] | ["changed", word] => in_list(LOOSE_VALUES, word),
        [word, kind] => in_list(LOOSE_VALUES, word) && in_list(VALUE_TYPES, kind),
        _ => false,
    }
}
