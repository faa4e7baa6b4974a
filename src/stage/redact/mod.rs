//! `redact`: finds secrets by key, by structure and inside text, and replaces only them.
//!
//! Each event goes through three steps:
//!
//! 1. `prefilter` rules out ordinary keys and values cheaply. It may fail to rule one out, and must
//!    never rule out a secret.
//! 2. `scan` searches the rest. `keys` says what a name suggests about its value, `shape` whether a
//!    value looks like a secret, and `rules` has the regexes for known formats. The result is a
//!    list of byte ranges in the event's own text.
//! 3. This file replaces those ranges, and copies every other byte as it is.
//!
//! A mask can change how the text around it reads, so the search is repeated until it finds nothing
//! more. A string that still changes in the fourth pass is masked whole. With `replace: remove`
//! there is only one pass. The work for one event is limited, and a string that cannot be searched
//! within that limit is masked whole.

mod config;
mod found;
mod keys;
mod keywords;
mod limits;
mod pii;
mod prefilter;
mod rules;
mod scan;
mod scope;
mod shape;
#[cfg(test)]
mod tests;
mod words;

use std::collections::HashMap;
use std::sync::Arc;

use prometheus::IntCounter;
use ring::hmac;

use super::sanitize::KeyNames;
use super::{Emit, Stage};
use crate::event::path;
use crate::event::text::unescape;
use crate::event::{Doc, Edits, Event};
use crate::metrics;
use crate::util::hex;
pub use config::Config;
use config::Replace;
use found::{Found, Hit, Part};
use scan::Finder;

/// A string that still changes in this pass is masked whole, so that the next pass finds nothing in
/// it.
const PASSES_BEFORE_MASKING_WHOLE: usize = 4;
const MAX_PASSES: usize = 8;

pub struct Redact {
    name: String,
    config: Config,
    finder: Finder,
    counters: HashMap<&'static str, IntCounter>,
}

impl Redact {
    pub fn new(name: &str, config: &Config) -> Self {
        let key = config
            .key
            .as_ref()
            .map(|key| hmac::Key::new(hmac::HMAC_SHA256, key.expose().as_bytes()));
        let mut redact = Self {
            name: name.to_owned(),
            config: config.clone(),
            finder: Finder::new(config, key),
            counters: HashMap::new(),
        };
        redact.counter(scan::BY_KEY);
        redact
    }

    fn counter(&mut self, rule: &'static str) -> &IntCounter {
        self.counters
            .entry(rule)
            .or_insert_with(|| metrics::REDACTIONS.with_label_values(&[self.name.as_str(), rule]))
    }

    fn edits(&mut self, doc: &Doc, found: &[Found]) -> Edits {
        let mut edits = Edits::default();
        let mut names: HashMap<usize, KeyNames> = HashMap::new();
        for Found {
            position,
            part,
            hits,
        } in found
        {
            for hit in hits {
                self.counter(hit.rule).inc();
            }
            let value = doc.at(*position);
            match part {
                Part::Whole if self.config.replace == Replace::Remove && *position != 0 => {
                    edits.remove(value)
                }
                Part::Whole | Part::Inside => {
                    edits.set_json(value, self.replaced(doc.text(), value.span(), hits))
                }
                Part::Key { object } => {
                    let key = self.replaced(doc.text(), value.key_span().unwrap_or_default(), hits);
                    let names = names
                        .entry(*object)
                        .or_insert_with(|| KeyNames::of(doc.at(*object)));
                    edits.rename(value, &names.unique(unescape(&key[1..key.len() - 1])));
                }
            }
        }
        edits
    }

    /// Returns `text[span]` with each hit replaced. The hits must be sorted and must not overlap.
    fn replaced(&self, text: &str, span: std::ops::Range<usize>, hits: &[Hit]) -> String {
        let mut out = String::new();
        let mut copied = span.start;
        for hit in hits {
            let mask = match (self.config.replace, hit.tag) {
                (Replace::Remove, _) => String::new(),
                (_, Some(tag)) => format!("[REDACTED:{}]", hex(&tag)),
                _ => "[REDACTED]".to_owned(),
            };
            out.extend([&text[copied..hit.span.start], &hit.quote, &mask, &hit.quote]);
            copied = hit.span.end;
        }
        out + &text[copied..span.end]
    }

    /// Returns the paths of the redacted values. A key that holds a secret appears in them as
    /// `REDACTED_<position>`.
    fn paths(&mut self, doc: &Doc, found: &[Found]) -> Vec<String> {
        let mut positions: Vec<_> = found.iter().map(|found| found.position).collect();
        positions.sort_unstable();
        positions.dedup();
        let keys: Vec<_> = found
            .iter()
            .filter(|found| matches!(found.part, Part::Key { .. }))
            .collect();
        let mut edits = Edits::default();
        for Found { position, .. } in keys {
            // The position keeps such keys apart, or two of them would collapse into one.
            edits.rename(doc.at(*position), &format!("REDACTED_{position}"));
        }
        path::describe(&doc.edited(edits), &positions)
    }
}

impl Stage for Redact {
    fn process(&mut self, mut event: Event, emit: Emit) {
        // A mask can change how the text around it reads, so we go on until nothing more is found.
        // Not so when removing: the next word would then stand in the secret's place.
        let mut paths = Vec::new();
        let max_passes = if self.config.replace == Replace::Remove {
            1
        } else {
            MAX_PASSES
        };
        for pass in 1..=max_passes {
            let mut found = self.finder.in_event(&event.doc);
            if found.is_empty() {
                break;
            }
            if pass >= PASSES_BEFORE_MASKING_WHOLE {
                for found in &mut found {
                    found.cover_whole_string(&event.doc);
                }
            }
            if self.config.mark {
                paths.extend(self.paths(&event.doc, &found));
            }
            let is_whole_member = |found: &Found| {
                found.part == Part::Whole && event.doc.at(found.position).key_span().is_some()
            };
            let is_final = found.iter().all(is_whole_member);
            event.apply(self.edits(&event.doc, &found));
            if is_final {
                break;
            }
        }
        if !paths.is_empty() {
            event.doc = Arc::new(event.doc.marked("_redacted", &paths));
        }
        emit(0, event);
    }
}
