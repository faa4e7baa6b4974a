//! `sanitize`: takes out characters that could make an event read as something it is not.

mod clean;

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, LazyLock};

use memchr::memmem::Finder;
use prometheus::IntCounter;
use schemars::JsonSchema;
use serde::Deserialize;

use super::{Emit, Stage};
use crate::event::facts::Facts;
use crate::event::path::{self, Path};
use crate::event::text::is_invisible;
use crate::event::{Doc, Edits, Event, Kind, Value, voice, word_break};
use crate::metrics;

#[derive(Clone, Copy, PartialEq, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
enum Preset {
    Convox,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Config {
    /// The fields that name who acted, in place of the built-in list.
    actors: Option<Vec<Path>>,
    /// `convox` cleans actors exactly as Convox does.
    preset: Option<Preset>,
    /// List the changed paths in `_sanitized`.
    mark: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            actors: None,
            preset: None,
            mark: true,
        }
    }
}

pub struct Sanitize {
    /// If `None`, the producers' table says which fields name actors.
    actors: Option<Vec<Path>>,
    convox: bool,
    mark: bool,
    truncations: IntCounter,
}

impl Sanitize {
    pub fn new(name: &str, config: &Config) -> Self {
        Self {
            actors: config.actors.clone(),
            convox: config.preset == Some(Preset::Convox),
            mark: config.mark,
            truncations: metrics::TRUNCATIONS.with_label_values(&[name]),
        }
    }

    /// Returns the sorted positions of the values that name actors.
    fn actor_positions(&self, doc: &Doc) -> Vec<usize> {
        if let Some(paths) = &self.actors {
            return path::select(paths, doc.root());
        }
        let mut positions: Vec<_> = Facts::of(doc.root())
            .people()
            .into_iter()
            .map(Value::position)
            .collect();
        positions.sort_unstable();
        positions
    }

    fn clean_values(&self, doc: &Doc, changed: &mut Vec<usize>) -> Edits {
        let mut actors = None;
        let mut edits = Edits::default();
        for value in doc.values().filter(|value| may_change(*value)) {
            let text = value.to_text();
            let mut cleaned = clean::text(&text);
            let (as_actor, was_truncated) = clean::actor(&text, self.convox);
            // Finding the actors costs more than cleaning both ways, and mostly both give the same.
            if as_actor != cleaned.as_deref().unwrap_or(&text) {
                let actors = actors.get_or_insert_with(|| self.actor_positions(doc));
                if actors.binary_search(&value.position()).is_ok() {
                    self.truncations.inc_by(was_truncated.into());
                    cleaned = (as_actor != text).then_some(as_actor);
                }
            }
            if let Some(cleaned) = cleaned {
                edits.set_json(value, word_break::quote(&cleaned));
                changed.push(value.position());
            }
        }
        edits
    }
}

impl Stage for Sanitize {
    fn process(&mut self, mut event: Event, emit: Emit) {
        if has_anything_to_clean(&event.doc) {
            // Keys go first, since a cleaned key may turn out to name an actor. No edit here moves
            // a position.
            let mut changed = Vec::new();
            event.apply(clean_keys(&event.doc, &mut changed));
            event.apply(self.clean_values(&event.doc, &mut changed));
            changed.sort_unstable();
            changed.dedup();
            if self.mark && !changed.is_empty() {
                let paths = path::describe(&event.doc, &changed);
                event.doc = Arc::new(event.doc.marked("_sanitized", &paths));
            }
        }
        emit(0, event);
    }
}

fn has_anything_to_clean(doc: &Doc) -> bool {
    static BLANK_START: LazyLock<Finder> = LazyLock::new(|| Finder::new("\" "));
    // In plain text only an actor can change, and only a blank or overlong one. Lengths are cheaper
    // to read than text.
    let has_usual_length =
        |value: Value| (3..=clean::MAX_ACTOR_LENGTH).contains(&value.span().len());
    let is_usual = doc.is_plain()
        && doc
            .values()
            .all(|value| has_usual_length(value) | (value.kind() != Kind::String))
        && BLANK_START.find(doc.text().as_bytes()).is_none();
    !is_usual
        && doc
            .values()
            .any(|value| !value.key_is_plain() || may_change(value))
}

/// A string needs a look only if it has a hidden character, or could be a blank or overlong actor.
#[inline(always)]
fn may_change(value: Value) -> bool {
    let is_usual = value.is_plain() && value.second_byte() > b'"';
    value.kind() == Kind::String
        && (value.span().len() > clean::MAX_ACTOR_LENGTH
            || (!is_usual && is_blank_or_has_hidden_chars(value)))
}

#[inline(never)]
fn is_blank_or_has_hidden_chars(value: Value) -> bool {
    let text = value.to_text();
    text.trim().is_empty()
        || text.contains(|c: char| c.is_control() || (!c.is_ascii() && is_invisible(c)))
}

fn clean_keys(doc: &Doc, changed: &mut Vec<usize>) -> Edits {
    let mut edits = Edits::default();
    for object in doc.values().filter(|value| value.kind() == Kind::Object) {
        let mut names = None;
        for member in object.children().filter(|member| !member.key_is_plain()) {
            if let Some(key) = clean::key(&member.key()) {
                let names = names.get_or_insert_with(|| KeyNames::of(object));
                edits.rename(member, &names.unique(key));
                changed.push(member.position());
            }
        }
    }
    edits
}

/// Gives out keys that an object does not have yet, so that a changed key never replaces a real one.
pub(super) struct KeyNames {
    /// Hashes take far less room than keys. If two collide, a key only gets a suffix that it did not
    /// need.
    taken: HashSet<u64>,
    hasher: RandomState,
    suffix: usize,
}

impl KeyNames {
    pub(super) fn of(object: Value) -> Self {
        let hasher = RandomState::new();
        let keys = object
            .children()
            .map(|member| hasher.hash_one(&*member.key()));
        let mut taken: HashSet<_> = keys.collect();
        // Reserve our own top-level keys, or cleaning `_sanit\u200bized` would forge one.
        if object.position() == 0 {
            taken.extend(
                voice::MARKS
                    .into_iter()
                    .chain([voice::SEAL])
                    .map(|key| hasher.hash_one(key)),
            );
        }
        Self {
            taken,
            hasher,
            suffix: 1,
        }
    }

    pub(super) fn unique(&mut self, wanted: String) -> String {
        let mut key = wanted.clone();
        while !self.taken.insert(self.hasher.hash_one(&*key)) {
            self.suffix += 1;
            key = format!("{wanted}_{}", self.suffix);
        }
        key
    }
}
