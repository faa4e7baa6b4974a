//! The state of a search for secrets.

use std::ops::Range;

use foldhash::HashMap;
use regex::Regex;

use crate::event::Doc;
use crate::event::path::{self, Path};
use crate::stage::redact::config::{Config, Preset};
use crate::stage::redact::found::{Found, Hit};
use crate::stage::redact::keys::{self, Class, Key};
use crate::stage::redact::prefilter::Prefilter;
use crate::stage::redact::rule_names::{FIELD, RACK_GATEWAY};
use crate::stage::redact::scope::Scope;
use crate::stage::redact::treatment::Treatments;
use crate::stage::redact::{pii, shape};

const MAX_CACHED_KEYS: usize = 4096;
const MAX_CACHED_KEY_LENGTH: usize = 128;
/// How many bytes we look at for each byte of an event, at most, before giving a string up as
/// uninspectable.
const BUDGET_PER_BYTE: usize = 64;

pub struct Finder {
    pub patterns: Vec<Regex>,
    pub pii: Vec<pii::Kind>,
    /// Rack Gateway's rule is on: a value is also redacted if it or its key contains one of
    /// `RACK_GATEWAY_WORDS`, in any case.
    pub matches_substrings: bool,
    /// One of the user's `fields` has a space in it, so a name in text may have several words.
    pub has_phrases: bool,
    /// How many encodings deep we are.
    pub depth: usize,
    /// How many more bytes may be examined for this event.
    pub budget: usize,
    names: Vec<String>,
    fields: Vec<Path>,
    except: Vec<Path>,
    treatments: Treatments,
    keys: HashMap<Box<str>, Key>,
    pub prefilter: Prefilter,
}

impl Finder {
    pub fn new(config: &Config) -> Self {
        let treatments = Treatments::new(config);
        let pii = config.pii_kinds();
        Self {
            patterns: config
                .patterns
                .iter()
                .map(|pattern| pattern.0.clone())
                .collect(),
            matches_substrings: config.preset == Some(Preset::RackGateway)
                && treatments.is_enabled(RACK_GATEWAY),
            has_phrases: config
                .fields
                .iter()
                .filter_map(Path::bare_key)
                .any(|key| key.contains(' ')),
            depth: 0,
            budget: 0,
            names: config
                .fields
                .iter()
                .filter_map(Path::bare_key)
                .map(|key| keys::words(key).concat())
                .filter(|name| !name.is_empty())
                .collect(),
            fields: config.fields.clone(),
            except: config.except.clone(),
            treatments,
            keys: HashMap::default(),
            prefilter: Prefilter::new(config.patterns.is_empty() && pii.is_empty()),
            pii,
        }
    }

    pub fn in_event(&mut self, doc: &Doc) -> Vec<Found> {
        self.budget = BUDGET_PER_BYTE * (doc.text().len() + 1024);
        let fields = path::select(&self.fields, doc.root());
        let except = path::select(&self.except, doc.root());
        self.in_doc(
            doc,
            Scope {
                fields: &fields,
                except: &except,
            },
        )
    }

    pub fn spend(&mut self, bytes: usize) {
        self.budget = self.budget.saturating_sub(bytes);
    }

    /// Classifies a key by its name. The result is cached, because events repeat their keys.
    #[inline]
    pub fn key(&mut self, name: &str) -> Key {
        self.keys
            .get(name)
            .copied()
            .unwrap_or_else(|| self.classify_and_cache(name))
    }

    fn classify_and_cache(&mut self, name: &str) -> Key {
        let words = keys::words(name);
        let mut key = keys::classify(name, &words);
        let joined = words.concat();
        for kind in &self.pii {
            if let Some(class) = kind.class_of_key(&words).filter(|it| *it > key.class) {
                key.class = class;
                key.rule = Some(kind.rule());
            }
        }
        if self.names.contains(&joined) {
            key.class = Class::Configured;
            key.rule = Some(FIELD);
        }
        self.cache_key(name, key);
        key
    }

    pub fn cache_key(&mut self, name: &str, key: Key) {
        if self.keys.len() >= MAX_CACHED_KEYS {
            self.keys.clear();
        }
        if name.len() <= MAX_CACHED_KEY_LENGTH {
            self.keys.insert(name.into(), key);
        }
    }

    pub fn is_enabled(&self, rule: &str) -> bool {
        self.treatments.is_enabled(rule)
    }

    /// Returns a hit on `text[span]`, unless that is empty or already masked, or the rule is off.
    pub fn hit(&self, text: &str, span: Range<usize>, rule: &'static str) -> Option<Hit> {
        let span = text.floor_char_boundary(span.start)..text.ceil_char_boundary(span.end);
        let secret = text.get(span.clone())?;
        self.hit_as(span, secret, rule)
    }

    /// Like [`Self::hit`], for a secret that is written at `span` in some encoding.
    pub fn hit_as(&self, span: Range<usize>, secret: &str, rule: &'static str) -> Option<Hit> {
        if secret.is_empty() || shape::is_mask(secret) {
            return None;
        }
        Some(Hit {
            span,
            rule,
            replacement: self.treatments.replacement(secret, rule)?,
            quote: String::new(),
        })
    }
}
