//! The filters that select events from a trail.

use std::sync::Arc;

use jiff::Timestamp;
use regex::{Regex, RegexBuilder};

use super::{Item, Record, Unverified};
use crate::archive::read::Wanted;
use crate::archive::summary::{Lookup, Term};
use crate::archive::{SEAL_KEY, event_time, restore_source_time};
use crate::event::condition::{Condition, glob, longest_word, most_selective, union};
use crate::event::facts::{CLAIMED, Fact, Facts, Overrides, plain_outcome};
use crate::event::{Doc, Id, Value, time};
use crate::options::units::Period;
use crate::source::Rules;

/// An event must pass every filter. For `texts` and `conditions` it must match every entry, and for
/// the other lists any one entry. An empty list matches all events.
#[derive(Clone, Default)]
pub struct Query {
    pub actors: Vec<Glob>,
    pub actions: Vec<Glob>,
    pub outcomes: Vec<String>,
    pub tenants: Vec<Glob>,
    pub resources: Vec<Glob>,
    pub addresses: Vec<Glob>,
    pub request_ids: Vec<Glob>,
    /// The ids in records' seals.
    pub ids: Vec<Id>,
    pub range: Range,
    /// Each of these must occur in the event.
    pub texts: Vec<Text>,
    pub conditions: Vec<Condition>,
}

#[derive(Clone, Copy, Default)]
pub struct Range {
    pub since: Option<Timestamp>,
    /// The exclusive end of the range.
    pub until: Option<Timestamp>,
}

impl Range {
    /// Whether any time from `from` to `to` is in it.
    pub fn overlaps(self, from: Timestamp, to: Timestamp) -> bool {
        self.since.is_none_or(|since| to >= since) && self.until.is_none_or(|until| from < until)
    }
}

/// Parses a timestamp, a date, or a duration such as `7d`, which means that long ago.
pub fn parse_time(text: &str) -> Result<Timestamp, String> {
    let text = text.trim();
    if let Ok(period) = Period::try_from(text.to_owned())
        && let Ok(time) = Timestamp::now().checked_sub(period.0)
    {
        return Ok(time);
    }
    // `7`, `20260102` or `20260102030405` would pass for a time since 1970, which nobody means.
    let is_epoch = |digits: usize| matches!(digits, 9 | 10 | 13 | 16 | 19);
    let whole = text.split('.').next().unwrap_or_default();
    let is_number = whole.bytes().all(|byte| byte.is_ascii_digit());
    if (!is_number || is_epoch(whole.len()))
        && let Some(time) = time::parse_utc(text)
    {
        return Ok(time);
    }
    let advice = "write it like `2026-01-02`, `2026-01-02T03:04:05Z` or `7d`";
    Err(format!("`{text}` is not a time; {advice}"))
}

pub fn parse_id(text: &str) -> Result<Id, String> {
    Id::parse(&text.trim().to_ascii_lowercase())
        .ok_or_else(|| "an event's id is the 32 hex digits in its `_seal.id`".into())
}

#[derive(Clone)]
pub struct Glob {
    text: String,
    pattern: Option<Regex>,
}

impl Glob {
    pub fn parse(text: &str) -> Result<Self, String> {
        Ok(Self {
            text: text.to_owned(),
            pattern: text.contains(['*', '?']).then(|| glob(text)).transpose()?,
        })
    }

    /// Matches `text` literally, even if it contains `*` or `?`.
    pub fn exact(text: &str) -> Self {
        Self {
            text: text.to_owned(),
            pattern: None,
        }
    }

    pub fn matches(&self, text: &str) -> bool {
        self.pattern
            .as_ref()
            .map_or_else(|| text == self.text, |pattern| pattern.is_match(text))
    }
}

/// Text to find in any value, in any case.
#[derive(Clone)]
pub struct Text(Regex);

impl Text {
    pub fn parse(text: &str) -> Result<Self, String> {
        let pattern = RegexBuilder::new(&regex::escape(text))
            .case_insensitive(true)
            .build();
        pattern
            .map(Self)
            .map_err(|_| "the text is too long to search for".into())
    }

    /// One for each word of `text`. Words in double quotes stay together.
    pub fn parse_words(text: &str) -> Result<Vec<Self>, String> {
        const MAX_WORDS: usize = 32;
        let mut words = Vec::new();
        for (index, part) in text.split('"').enumerate() {
            if index % 2 == 0 {
                words.extend(part.split_whitespace());
            } else if !part.is_empty() {
                words.push(part);
            }
        }
        if words.len() > MAX_WORDS {
            return Err(format!("search for up to {MAX_WORDS} words"));
        }
        if words.is_empty() {
            words.push(text);
        }
        words.into_iter().map(Self::parse).collect()
    }

    fn is_in(&self, doc: &Doc) -> bool {
        if !self.0.is_match(doc.text()) && !doc.text().contains('\\') {
            return false;
        }
        let seal = doc
            .root()
            .get(SEAL_KEY)
            .map(Value::positions)
            .unwrap_or_default();
        let mut values = doc
            .values()
            .filter(|value| !value.is_container() && !seal.contains(&value.position()));
        values.any(|value| self.0.is_match(&value.to_text()))
    }
}

impl Query {
    /// Builds the byte search that skips most non-matching lines without parsing them.
    pub(super) fn rules(&self) -> Rules {
        let lists = [
            &self.actors,
            &self.actions,
            &self.tenants,
            &self.request_ids,
        ];
        let lists = lists.into_iter().filter(|globs| !globs.is_empty());
        let words = lists.map(|globs| {
            union(
                globs
                    .iter()
                    .map(|glob| longest_word(&glob.text.replace(CLAIMED, "*"))),
            )
        });
        let ids = (!self.ids.is_empty()).then(|| self.ids.iter().map(Id::to_string).collect());
        let conditions = self.conditions.iter().map(Condition::required_words);
        Rules::reading(most_selective(words.chain(conditions).chain([ids])))
    }

    /// Says which closed segments need not be read. Their times and summaries were made without
    /// the user's overrides, so those rule nothing out where an override applies.
    pub(super) fn wanted(&self) -> Wanted {
        let overrides = Overrides::current().unwrap_or_default();
        let mut wanted = Wanted::default();
        if !overrides.affects_time() {
            wanted.since = self.range.since;
            wanted.until = self.range.until;
        }
        let ids = self
            .ids
            .iter()
            .map(|id| Term::new(Lookup::Id, &id.to_string()));
        wanted.terms.push(ids.collect());
        for (globs, lookup) in [
            (&self.actors, Lookup::Actor),
            (&self.tenants, Lookup::Tenant),
            (&self.request_ids, Lookup::RequestId),
        ] {
            if overrides.paths.is_empty() && globs.iter().all(|glob| glob.pattern.is_none()) {
                let terms = globs.iter().map(|glob| Term::new(lookup, &glob.text));
                wanted.terms.push(terms.collect());
            }
        }
        wanted.terms.retain(|terms| !terms.is_empty());
        wanted
    }

    pub(super) fn select(
        &self,
        mut doc: Doc,
        channel: &Option<Arc<str>>,
        unverified: Option<Unverified>,
    ) -> Option<Item> {
        if let Some(unverified) = unverified {
            let source_time = doc.source_time;
            doc = unverified.mark(&doc);
            doc.source_time = source_time;
        }
        restore_source_time(&mut doc);
        if !self
            .conditions
            .iter()
            .all(|condition| condition.matches(doc.root()))
        {
            return None;
        }
        if !self.texts.iter().all(|text| text.is_in(&doc)) {
            return None;
        }
        let facts = Facts::of(doc.root());
        if !self.matches(&facts) {
            return None;
        }
        let time = event_time(&facts);
        match time {
            Some(time) if !self.range.overlaps(time, time) => None,
            None if self.range.since.or(self.range.until).is_some() => Some(Item::Undated),
            _ => Some(Item::Event(Record {
                doc,
                time,
                channel: channel.clone(),
                unverified,
            })),
        }
    }

    fn has_id(&self, root: Value) -> bool {
        let id = root
            .get(SEAL_KEY)
            .and_then(|seal| Id::parse(&seal.get("id")?.as_str()?));
        id.is_some_and(|id| self.ids.contains(&id))
    }

    fn matches(&self, facts: &Facts) -> bool {
        let any = |globs: &[Glob], text: &str| globs.iter().any(|glob| glob.matches(text));
        let fits = |globs: &[Glob], fact| {
            globs.is_empty() || facts.get(fact).is_some_and(|text| any(globs, &text))
        };
        fits(&self.actions, Fact::Action)
            && (self.actors.is_empty()
                || facts
                    .actor_aliases()
                    .iter()
                    .any(|name| any(&self.actors, name)))
            && fits(&self.tenants, Fact::Tenant)
            && fits(&self.resources, Fact::Resource)
            && fits(&self.addresses, Fact::Address)
            && (self.ids.is_empty() || self.has_id(facts.root()))
            && fits(&self.request_ids, Fact::RequestId)
            && (self.outcomes.is_empty() || self.has_outcome(facts))
    }

    /// A word such as `failure` also matches its synonyms. A numeric status matches only itself, so
    /// 404 does not match 500.
    fn has_outcome(&self, facts: &Facts) -> bool {
        let Some(outcome) = facts.get(Fact::Outcome) else {
            return false;
        };
        self.outcomes
            .iter()
            .any(|wanted| match wanted.parse::<u16>() {
                Ok(_) => facts
                    .fields(Fact::Outcome)
                    .iter()
                    .any(|stated| stated.to_text() == *wanted),
                Err(_) => plain_outcome(wanted.into()).eq_ignore_ascii_case(&outcome),
            })
    }
}
