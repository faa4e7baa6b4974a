//! What a source keeps, and the byte search that lets it pass over most lines without parsing them.

use memchr::memmem::Finder;

use super::wrapper::Framing;
use crate::event::condition::Condition;
use crate::event::path::Path;
use crate::event::text::hex4;

/// Each word costs a pass over the input; past this many, parsing is no dearer.
const MOST_WORDS: usize = 8;

pub struct Rules {
    pub keep: Condition,
    pub framing: Framing,
    pub unwrap: Option<Path>,
    pub max_event_size: usize,
    /// A trail is being read back, so what is left of a torn line matters whatever it says.
    pub(super) is_reading: bool,
    /// `None` when any line may match.
    words: Option<Vec<Finder<'static>>>,
    escape: Finder<'static>,
}

impl Rules {
    pub fn new(keep: Condition, framing: Framing, unwrap: Option<Path>, max_event_size: usize) -> Self {
        Self::with_words(keep.required_words(), keep, framing, unwrap, max_event_size)
    }

    /// For reading a trail back: every object, of any size that a source allows, which may hold one of `words`.
    pub fn reading(words: Option<Vec<String>>) -> Self {
        Self { is_reading: true, ..Self::with_words(words, Condition::All(vec![]), Framing::Auto, None, 257 << 20) }
    }

    fn with_words(
        words: Option<Vec<String>>,
        keep: Condition,
        framing: Framing,
        unwrap: Option<Path>,
        max_event_size: usize,
    ) -> Self {
        let mut words = words.unwrap_or_default();
        words.sort();
        words.dedup();
        let words = Some(words).filter(|words| (1..=MOST_WORDS).contains(&words.len()));
        let words = words.map(|words| words.iter().map(|word| Finder::new(word).into_owned()).collect());
        Self { keep, framing, unwrap, max_event_size, is_reading: false, words, escape: Finder::new(br"\u00") }
    }

    /// Searches a whole buffer for places where a kept event could be.
    pub(super) fn search(&self, buffer: &[u8]) -> Hits {
        let Some(words) = &self.words else { return Hits(None) };
        let mut places = Vec::new();
        for word in words {
            let mut from = 0;
            while let Some(found) = word.find(&buffer[from..]) {
                places.push(from + found);
                // One hit makes a line a candidate.
                from = memchr::memchr(b'\n', &buffer[from + found..]).map_or(buffer.len(), |end| from + found + end);
            }
        }
        places.extend(self.disguises(buffer));
        places.sort_by(|a, b| b.cmp(a));
        Hits(Some(places))
    }

    /// The same search, for a buffer that is taken or skipped whole.
    pub fn may_hold_event(&self, buffer: &[u8]) -> bool {
        self.words.as_ref().is_none_or(|words| {
            words.iter().any(|word| word.find(buffer).is_some()) || self.disguises(buffer).next().is_some()
        })
    }

    /// Escapes that could spell part of a word, or the backslash of another escape.
    fn disguises<'a>(&'a self, buffer: &'a [u8]) -> impl Iterator<Item = usize> + 'a {
        // One byte is quicker to find than four, and most logs have few backslashes.
        let first = memchr::memchr(b'\\', buffer).unwrap_or(buffer.len());
        self.escape.find_iter(&buffer[first..]).map(move |at| first + at).filter(|at| {
            hex4(&buffer[at + 2..]).is_some_and(|code| {
                code == u32::from(b'\\')
                    || self.words.iter().flatten().any(|word| word.needle().contains(&(code as u8)))
            })
        })
    }

    /// Whether text that cannot be parsed may have been an event to keep.
    pub(super) fn looks_kept(&self, text: &[u8]) -> bool {
        self.keep.may_match(text) || self.disguises(text).next().is_some()
    }
}

/// The places that a search found, last first.
pub(super) struct Hits(Option<Vec<usize>>);

impl Hits {
    /// Whether there is a hit before `end` that an earlier call has not seen.
    #[inline]
    pub fn take_before(&mut self, end: usize) -> bool {
        let Some(places) = &mut self.0 else { return true };
        let before = places.len();
        while places.pop_if(|place| *place < end).is_some() {}
        places.len() != before
    }
}
