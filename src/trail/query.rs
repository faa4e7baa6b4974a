//! Which events a reader is after.

use std::sync::{Arc, LazyLock};

use jiff::Timestamp;
use regex::{Regex, RegexBuilder};

use super::Record;
use super::parts::Part;
use crate::archive::{SEAL_KEY, event_time};
use crate::common::units::Period;
use crate::event::condition::{Condition, glob, longest_word, most_telling, union};
use crate::event::facts::{self, Fact};
use crate::event::path::Path;
use crate::event::{Doc, Value};
use crate::source::Rules;

/// Other names for the same actor.
static ALIASES: LazyLock<Vec<Path>> = LazyLock::new(|| Path::list("actor.email user_name api_token_name"));

/// An event must pass every part, and of a list, any one.
#[derive(Clone, Default)]
pub struct Query {
    pub actors: Vec<Glob>,
    pub actions: Vec<Glob>,
    pub outcomes: Vec<String>,
    pub tenants: Vec<Glob>,
    pub request_ids: Vec<Glob>,
    pub range: Range,
    /// Each of these must be there.
    pub texts: Vec<Text>,
    pub conditions: Vec<Condition>,
}

#[derive(Clone, Copy, Default)]
pub struct Range {
    pub since: Option<Timestamp>,
    /// Not included.
    pub until: Option<Timestamp>,
}

impl Range {
    /// Whether any time from `from` to `to` is in it.
    pub fn meets(self, from: Timestamp, to: Timestamp) -> bool {
        self.since.is_none_or(|since| to >= since) && self.until.is_none_or(|until| from < until)
    }
}

/// A time as events write it, a date, or how long ago.
pub fn moment(text: &str) -> Result<Timestamp, String> {
    let text = text.trim();
    let ago = || Timestamp::now().checked_sub(Period::try_from(text.to_owned()).ok()?.0).ok();
    // `7`, `20260102` or `20260102030405` would pass for a time since 1970, which nobody means.
    let is_epoch = |digits: usize| matches!(digits, 9 | 10 | 13 | 16 | 19);
    let whole = text.split('.').next().filter(|whole| whole.bytes().all(|byte| byte.is_ascii_digit()));
    let stated = || facts::parse_time(text).filter(|_| whole.is_none_or(|whole| is_epoch(whole.len())));
    let advice = "write it like `2026-01-02`, `2026-01-02T03:04:05Z` or `7d`";
    ago().or_else(stated).ok_or_else(|| format!("`{text}` is not a time; {advice}"))
}

#[derive(Clone)]
pub struct Glob {
    text: String,
    pattern: Option<Regex>,
}

impl Glob {
    pub fn parse(text: &str) -> Result<Self, String> {
        Ok(Self { text: text.to_owned(), pattern: text.contains(['*', '?']).then(|| glob(text)).transpose()? })
    }

    /// With no wildcards.
    pub fn exact(text: &str) -> Self {
        Self { text: text.to_owned(), pattern: None }
    }

    pub fn matches(&self, text: &str) -> bool {
        self.pattern.as_ref().map_or_else(|| text == self.text, |pattern| pattern.is_match(text))
    }
}

/// Text to find in any value, in any case.
#[derive(Clone)]
pub struct Text(Regex);

impl Text {
    pub fn parse(text: &str) -> Result<Self, String> {
        let pattern = RegexBuilder::new(&regex::escape(text)).case_insensitive(true).build();
        pattern.map(Self).map_err(|_| "the text is too long to search for".into())
    }

    fn is_in(&self, doc: &Doc) -> bool {
        if !self.0.is_match(doc.text()) && !doc.text().contains('\\') {
            return false;
        }
        let seal = doc.root().get(SEAL_KEY).map(Value::positions).unwrap_or_default();
        let mut values = doc.values().filter(|value| !value.is_container() && !seal.contains(&value.position()));
        values.any(|value| self.0.is_match(&value.to_text()))
    }
}

impl Query {
    /// The byte search that passes over most lines unparsed.
    pub(super) fn rules(&self) -> Rules {
        let lists = [&self.actors, &self.actions, &self.tenants, &self.request_ids];
        let lists = lists.into_iter().filter(|globs| !globs.is_empty());
        let words = lists.map(|globs| union(globs.iter().map(|glob| longest_word(&glob.text))));
        Rules::reading(most_telling(words.chain(self.conditions.iter().map(Condition::required_words))))
    }

    pub(super) fn may_be_in(&self, part: &Part) -> bool {
        part.span.is_none_or(|(from, to)| self.range.meets(from, to))
    }

    pub(super) fn select(&self, doc: Doc, channel: &Option<Arc<str>>) -> Option<Record> {
        let time = self.matches(&doc).then(|| event_time(doc.root()))?;
        let is_open = self.range.since.is_none() && self.range.until.is_none();
        time.map_or(is_open, |time| self.range.meets(time, time)).then(|| Record {
            doc,
            time,
            channel: channel.clone(),
        })
    }

    fn matches(&self, doc: &Doc) -> bool {
        let root = doc.root();
        let any = |globs: &[Glob], text: &str| globs.iter().any(|glob| glob.matches(text));
        let fits = |globs: &[Glob], fact: Fact| globs.is_empty() || fact.of(root).is_some_and(|text| any(globs, &text));
        let is_alias = || ALIASES.iter().filter_map(|path| path.text(root)).any(|text| any(&self.actors, &text));
        fits(&self.actions, Fact::Action)
            && (fits(&self.actors, Fact::Actor) || fits(&self.actors, Fact::ActorId) || is_alias())
            && fits(&self.tenants, Fact::Tenant)
            && fits(&self.request_ids, Fact::RequestId)
            && (self.outcomes.is_empty() || self.outcomes.iter().any(|wanted| has_outcome(root, wanted)))
            && self.conditions.iter().all(|condition| condition.matches(root))
            && self.texts.iter().all(|text| text.is_in(doc))
    }
}

/// A word stands for all that mean the same, but a status only for itself: 404 is not 500.
fn has_outcome(root: Value, wanted: &str) -> bool {
    if wanted.parse::<u16>().is_ok() {
        return Fact::Outcome.of(root).is_some_and(|stated| stated == wanted);
    }
    facts::outcome(root).is_some_and(|outcome| facts::plain_outcome(wanted.into()).eq_ignore_ascii_case(&outcome))
}
