//! Keeps an app from speaking as auditflow.
//!
//! Sinks and readers take two things for ours: an action that starts with `auditflow.`, and the
//! top-level marks that stages add. An event that brings either of its own is *demoted*. It stays
//! in the trail as evidence, with its action prefixed, its marks renamed, and `_demoted` listing
//! what was changed.

use std::collections::HashSet;

use super::facts::{CLAIMED, Fact, Facts, looks_like_own_action};
use super::{Doc, Edits, Value, path};

pub const DEMOTED: &str = "_demoted";
pub const SEAL: &str = "_seal";
/// What a reader adds to an event that no signature covers.
pub const UNVERIFIED: &str = "_unverified";

/// The top-level keys that sources, stages and readers add.
pub const MARKS: [&str; 9] = [
    "_sanitized",
    "_redacted",
    "_truncated",
    "_omitted",
    "_invalid",
    "_kubernetes",
    "_origin",
    DEMOTED,
    UNVERIFIED,
];

/// A flat key such as `_origin.file` counts too, since a path finds it as it would the nested one.
fn is_reserved_key(key: &str) -> bool {
    let first_step = key.split('.').next().unwrap_or(key);
    key == SEAL || MARKS.contains(&first_step)
}

/// The event with nothing in it that passes for ours. `None` if there was nothing.
#[inline]
pub fn demote(doc: &Doc) -> Option<Doc> {
    if !any_suspect(doc, |value| {
        is_reserved_key(&value.key()) || poses_as_action(value)
    }) {
        return None;
    }
    let mut edits = Edits::default();
    let mut changed = rename_marks(doc, is_reserved_key, &mut edits);
    // The archive's format says that an event's own seal is renamed and nothing more.
    changed.retain(|position| !doc.at(*position).has_key(SEAL));
    changed.extend(prefix_actions(doc, &mut edits));
    finish(doc, edits, &changed)
}

/// The same for the action alone, once stages have added marks of their own.
pub fn demote_action(doc: &Doc) -> Option<Doc> {
    if !any_suspect(doc, poses_as_action) {
        return None;
    }
    let mut edits = Edits::default();
    let changed = prefix_actions(doc, &mut edits);
    finish(doc, edits, &changed)
}

fn finish(doc: &Doc, edits: Edits, changed: &[usize]) -> Option<Doc> {
    let edited = (!edits.is_empty()).then(|| doc.edited(edits))?;
    Some(if changed.is_empty() {
        edited
    } else {
        edited.marked(DEMOTED, &path::describe(doc, changed))
    })
}

/// Whether `test` holds for any value that could be a mark or one of our actions. Every event is
/// asked, so a look at a byte or two rules out most values.
#[inline]
fn any_suspect(doc: &Doc, test: impl Fn(Value) -> bool) -> bool {
    let is_suspect = |value: &Value| {
        value.key_bytes().first() == Some(&b'_')
            || !value.key_is_plain()
            || !value.is_plain()
            || may_be_action(*value)
    };
    doc.values().filter(is_suspect).any(test)
}

/// In plain text, our actions have the `f` of `auditflow` in its place, or start with a space.
#[inline]
fn may_be_action(value: Value) -> bool {
    match value.second_byte() | 0x20 {
        b'a' => matches!(value.raw().as_bytes().get(6), Some(b'f' | b'F')),
        other => other == b' ',
    }
}

#[inline(never)]
fn poses_as_action(value: Value) -> bool {
    matches!(value.second_byte(), b'a' | b'A' | b'\\' | b' ' | 0x80..)
        && value
            .as_str()
            .is_some_and(|text| looks_like_own_action(&text))
}

fn prefix_actions(doc: &Doc, edits: &mut Edits) -> Vec<usize> {
    // A producer's row may look for the action elsewhere, but receivers look in `action` all the
    // same.
    let mut actions = Facts::of(doc.root()).fields(Fact::Action);
    actions.extend(doc.root().get("action"));
    let mut changed = Vec::new();
    for action in actions
        .into_iter()
        .filter(|action| poses_as_action(*action))
    {
        if !changed.contains(&action.position()) {
            edits.set_text(action, &format!("{CLAIMED}{}", action.to_text()));
            changed.push(action.position());
        }
    }
    changed
}

/// Each top-level key that `is_mark` gains an underscore, and so does each key that it could then
/// clash with. Returns the positions of the marks.
pub fn rename_marks(doc: &Doc, is_mark: impl Fn(&str) -> bool, edits: &mut Edits) -> Vec<usize> {
    let mut positions = Vec::new();
    // A set, because an event may have any number of flat keys such as `_origin.a`.
    let mut stems = HashSet::new();
    for member in doc.root().children() {
        let key = member.key();
        if is_mark(&key) {
            positions.push(member.position());
            stems.insert(key.trim_end_matches('_').to_owned());
        }
    }
    for member in doc.root().children() {
        let key = member.key();
        if stems.contains(key.trim_end_matches('_')) {
            edits.rename(member, &format!("{key}_"));
        }
    }
    positions
}

#[cfg(test)]
mod tests {
    use super::*;

    fn demoted(event: &str) -> Option<String> {
        demote(&Doc::parse(event.as_bytes()).unwrap()).map(|doc| doc.text().to_owned())
    }

    #[test]
    fn actions_and_marks_are_demoted_however_they_are_spelled() {
        assert_eq!(
            demoted(r#"{"action":"\u0061uditflow.gap","\u005fsanitized":["a"],"_sanitized_":1,"_demoted":2}"#).unwrap(),
            r#"{"action":"claimed:auditflow.gap","_sanitized_":["a"],"_sanitized__":1,"_demoted_":2,"_demoted":["_sanitized","_demoted","action"]}"#
        );
        assert_eq!(
            demoted(r#"{"level":"info","message":{"Action":" AuditFlow.alert"}}"#).unwrap(),
            r#"{"level":"info","message":{"Action":"claimed: AuditFlow.alert"},"_demoted":["message.Action"]}"#
        );
    }

    #[test]
    fn a_flat_key_and_an_invisible_character_are_no_disguise() {
        let event =
            demoted(r#"{"action":"audit\u200bflow.gap","_kubernetes.namespace":"x"}"#).unwrap();
        assert!(
            event.starts_with(r#"{"action":"claimed:audit"#) && event.contains("namespace_\":"),
            "{event}"
        );
    }

    #[test]
    fn an_event_that_only_mentions_us_is_left_alone() {
        assert_eq!(
            demoted(
                r#"{"action":"file.edit","resource":"auditflow.yaml","a":{"_seal":1},"_id":2}"#
            ),
            None
        );
    }
}
