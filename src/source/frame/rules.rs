//! What a source keeps, and the byte search that lets it pass over most lines without parsing them.

use jiff::tz::TimeZone;
use memchr::memmem::Finder;
use schemars::JsonSchema;
use serde::Deserialize;

use super::marks::{self, UPPERCASE_MARK_WORD};
use super::prefix::Prefix;
use super::scan::Scan;
use super::wrapper::Framing;
use crate::event::condition::{Condition, MARK_WORD};
use crate::event::facts::{Fact, Facts};
use crate::event::path::Path;
use crate::event::text::hex4;
use crate::event::{Field, Value, producer};

/// Each word costs a pass over the input. With more words than this, parsing every line is as fast.
const MAX_WORDS: usize = 8;

/// What happens to a wrapped app's lines that are not events.
#[derive(Clone, Copy, Default, PartialEq, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Passthrough {
    /// They go on unchanged.
    #[default]
    Keep,
    /// They go on with their secrets redacted.
    Redact,
    /// They go nowhere.
    Drop,
}

pub struct Rules {
    pub keep: Condition,
    pub framing: Framing,
    pub prefix: Option<Prefix>,
    pub unwrap: Option<Path>,
    pub max_event_size: usize,
    pub timezone: Option<TimeZone>,
    /// Paths at which an audit mark is not reported as a near miss.
    pub ignored_marks: Vec<Path>,
    pub adds_origin: bool,
    pub passthrough: Passthrough,
    /// Whether events may use auditflow's reserved actions and fields. `None` leaves it to each
    /// message's headers.
    pub trusted: Option<bool>,
    /// Whether the user set no `keep`, so that events are selected by the audit mark.
    pub is_default_keep: bool,
    /// Everything that is sent to this source is meant as an event, so text that is not JSON is
    /// undecodable.
    pub expects_only_json: bool,
    /// Whether an audit mark in a skipped line is a near miss. It is if `keep` tests the mark or
    /// takes everything.
    pub(super) reports_near_misses: bool,
    /// The marks that `keep` asks for by name.
    named_marks: Vec<Field>,
    /// Set when a stored trail is read back. Every truncated line is then a loss, whatever it
    /// holds.
    pub(super) reads_trail: bool,
    is_selective: bool,
    /// The words for the byte search, one of which every kept line must hold. `None` if any line
    /// may match.
    words: Option<Vec<Finder<'static>>>,
    escape: Finder<'static>,
}

impl Rules {
    /// Creates rules with every other option turned off.
    pub fn new(keep: Condition, framing: Framing, max_event_size: usize) -> Self {
        let mut fields = Vec::new();
        keep.fields(&mut fields);
        let is_mark = |field: &&Field| match field {
            Field::Path(path) => path.last_key().is_some_and(marks::is_mark_key),
            other => **other == Field::Mark,
        };
        let named_marks: Vec<Field> = fields.into_iter().filter(is_mark).cloned().collect();
        let mut words = keep.required_words();
        // A near miss may spell the mark in another case than `keep` does.
        if let Some(words) = &mut words
            && words.iter().any(|word| marks::is_mark_word(word))
        {
            words.retain(|word| !marks::is_mark_word(word));
            words.extend([MARK_WORD, UPPERCASE_MARK_WORD].map(String::from));
        }
        Self {
            reports_near_misses: !named_marks.is_empty() || keep.is_always_true(),
            named_marks,
            is_selective: words.is_some(),
            words: finders(words),
            keep,
            framing,
            prefix: None,
            unwrap: None,
            max_event_size,
            timezone: None,
            ignored_marks: Vec::new(),
            adds_origin: false,
            passthrough: Passthrough::Keep,
            trusted: None,
            is_default_keep: false,
            expects_only_json: false,
            reads_trail: false,
            escape: Finder::new(br"\u00"),
        }
    }

    /// Creates rules for reading a stored trail. They keep every object, up to the largest size
    /// that a source allows. With `words`, lines that hold none of them are skipped.
    pub fn reading(words: Option<Vec<String>>) -> Self {
        let all = Self::new(Condition::All(vec![]), Framing::Auto, 257 << 20);
        Self {
            reads_trail: true,
            reports_near_misses: false,
            words: finders(words),
            ..all
        }
    }

    /// Whether `keep` asks for something to be there, unlike `all` or `not`, which an envelope may
    /// match by chance.
    pub(super) fn is_selective(&self) -> bool {
        self.is_selective
    }

    /// Whether a line that starts as text may be an event.
    pub(super) fn reads_text(&self) -> bool {
        self.prefix.is_some() || self.framing == Framing::Logfmt
    }

    /// Whether an object in the middle of text is an event that was missed. Much text quotes some
    /// JSON, so where `keep` would take nearly anything, the object must also say who did what.
    pub(super) fn would_keep_from_text(&self, object: Value) -> bool {
        let has_actor_and_action = || {
            let facts = Facts::of(object);
            producer::is_marked(object)
                || (facts.get(Fact::Actor).is_some() && facts.get(Fact::Action).is_some())
        };
        self.keep.matches(object) && (self.is_selective || has_actor_and_action())
    }

    /// Whether the object has an audit mark that the user's `keep` names. If `keep` still rejects
    /// it, another condition did so on purpose, and it is not a near miss.
    pub(super) fn is_excluded_by_keep(&self, object: Value) -> bool {
        let has_other_parts = !self.is_default_keep;
        has_other_parts
            && self.named_marks.iter().any(|mark| match mark {
                Field::Path(path) => path.any(object, |value| value.to_text() == "true"),
                _ => producer::is_marked(object),
            })
    }

    /// Searches a whole buffer for places where a kept event could be.
    pub(super) fn search(&self, buffer: &[u8], scan: &Scan) -> Hits {
        let Some(words) = &self.words else {
            return Hits(None);
        };
        let is_scanned = |word: &Finder| word.needle() == UPPERCASE_MARK_WORD.as_bytes();
        let mut offsets = if words.iter().any(is_scanned) {
            scan.uppercase_marks.clone()
        } else {
            Vec::new()
        };
        for word in words.iter().filter(|word| !is_scanned(word)) {
            let mut from = 0;
            while let Some(found) = word.find(&buffer[from..]) {
                offsets.push(from + found);
                // One hit makes a line a candidate.
                from = memchr::memchr(b'\n', &buffer[from + found..])
                    .map_or(buffer.len(), |end| from + found + end);
            }
        }
        if scan.has_backslash {
            offsets.extend(self.suspect_escapes(buffer));
        }
        offsets.sort_by(|a, b| b.cmp(a));
        Hits(Some(offsets))
    }

    /// The same search, for a buffer that is taken or skipped whole.
    pub fn may_hold_event(&self, buffer: &[u8]) -> bool {
        self.words.as_ref().is_none_or(|words| {
            words.iter().any(|word| word.find(buffer).is_some())
                || self.suspect_escapes(buffer).next().is_some()
        })
    }

    /// Finds `\u00XX` escapes that could hide a word from the byte search, by encoding one of its
    /// letters or a backslash.
    fn suspect_escapes<'a>(&'a self, buffer: &'a [u8]) -> impl Iterator<Item = usize> + 'a {
        // One byte is quicker to find than four, and most logs have few backslashes.
        let first = memchr::memchr(b'\\', buffer).unwrap_or(buffer.len());
        self.escape
            .find_iter(&buffer[first..])
            .map(move |at| first + at)
            .filter(|at| hex4(&buffer[at + 2..]).is_some_and(|code| self.may_hide_word(code)))
    }

    /// Whether the character `code` is a backslash or part of a search word.
    fn may_hide_word(&self, code: u32) -> bool {
        let mut words = self.words.iter().flatten();
        code == u32::from(b'\\') || words.any(|word| word.needle().contains(&(code as u8)))
    }

    /// Whether text that cannot be parsed may have been an event to keep.
    pub(super) fn looks_kept(&self, text: &[u8]) -> bool {
        self.keep.may_match(text) || self.suspect_escapes(text).next().is_some()
    }

    /// Like [`Self::looks_kept`], for text in which the event may be inside a JSON string, with its
    /// quotes escaped.
    pub(super) fn looks_kept_when_unescaped(&self, text: &[u8]) -> bool {
        let unescaped: Vec<u8> = text.iter().copied().filter(|byte| *byte != b'\\').collect();
        self.looks_kept(&unescaped)
    }
}

fn finders(words: Option<Vec<String>>) -> Option<Vec<Finder<'static>>> {
    let mut words = words?;
    words.sort();
    words.dedup();
    let finders = words.iter().map(|word| Finder::new(word).into_owned());
    (1..=MAX_WORDS)
        .contains(&words.len())
        .then(|| finders.collect())
}

/// The offsets that the byte search found, in descending order. `None` makes every line a
/// candidate.
pub(super) struct Hits(Option<Vec<usize>>);

impl Hits {
    /// Whether there is a hit before `end` that an earlier call has not seen.
    #[inline]
    pub fn take_before(&mut self, end: usize) -> bool {
        let Some(offsets) = &mut self.0 else {
            return true;
        };
        let before = offsets.len();
        while offsets.pop_if(|offset| *offset < end).is_some() {}
        offsets.len() != before
    }
}
