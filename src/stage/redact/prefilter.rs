//! Cheaply rules out ordinary keys and values that no rule could match. A check may fail to rule
//! out harmless text, but must never rule out a secret. A property test compares it with the full
//! search.

use std::hash::BuildHasher;

use super::keywords::{KEYWORDS, Keywords};
use super::limits::{MIN_CARD_LENGTH, MIN_TOKEN_LENGTH};
use super::{base64_text, shape};

/// A byte that can begin an assignment, markup, JSON or an encoding. `@` matters only after a `:`.
const TRIGGER: u8 = 1;
const LETTER: u8 = 2;
const DOT: u8 = 4;
/// Any other byte that no plain id has. `-` and `_` are of no kind.
const SIGN: u8 = 8;
const DIGIT: u8 = 16;
const KINDS: [u8; 256] = {
    let mut kinds = [0; 256];
    let mut byte = 0;
    while byte < 256 {
        kinds[byte] = match byte as u8 {
            b'=' | b':' | b'<' | b'{' | b'[' | b'%' | b'\\' | b'&' | ..b' ' | 0x7f.. => TRIGGER,
            b'a'..=b'z' | b'A'..=b'Z' => LETTER,
            b'0'..=b'9' => DIGIT,
            b'-' | b'_' => 0,
            b'.' => DOT,
            _ => SIGN,
        };
        byte += 1;
    }
    kinds
};

pub(super) struct Prefilter {
    /// False if `patterns` or `pii` is set. Those could match any text, so only the caches can rule
    /// text out.
    has_only_built_in_rules: bool,
    keywords: &'static Keywords,
    /// Values in which no secret was found. Host names, actions and user agents repeat often.
    pub harmless: SeenCache<VALUE_SLOTS>,
    /// The same for text with a `=`, which is read differently as an array item. A command whose
    /// secret has been masked is searched again, and is then often the same as before.
    pub harmless_as_member: SeenCache<OTHER_SLOTS>,
    /// Keys, as they are written, that say nothing about their values.
    pub ordinary_keys: SeenCache<KEY_SLOTS>,
}

impl Prefilter {
    pub fn new(has_only_built_in_rules: bool) -> Self {
        Self {
            has_only_built_in_rules,
            keywords: &KEYWORDS,
            harmless: SeenCache::new(),
            harmless_as_member: SeenCache::new(),
            ordinary_keys: SeenCache::new(),
        }
    }

    /// Whether a search of `text` is sure to find nothing.
    #[inline(always)]
    pub fn is_harmless(&mut self, text: &[u8]) -> bool {
        (self.has_only_built_in_rules && shape::is_uuid(text))
            || self.harmless.has(text)
            || self.check_uncached(text)
    }

    /// Whether the text has no trigger byte, command flag or keyword, and no run of digits that
    /// could be a card number, and no base64 of text.
    #[inline(never)]
    fn check_uncached(&mut self, text: &[u8]) -> bool {
        if !self.has_only_built_in_rules || text.starts_with(b"-") {
            return false;
        }
        let kinds = text
            .iter()
            .fold(0, |kinds, byte| kinds | KINDS[usize::from(*byte)]);
        // Most of what never repeats is numbers, addresses and short ids.
        let is_number = kinds & (LETTER | SIGN) == 0;
        let is_short_id = kinds & !DIGIT == LETTER && text.len() < MIN_TOKEN_LENGTH;
        if kinds & TRIGGER != 0
            || (!is_number && !is_short_id && self.keywords.any_in(text))
            || has_room_for_card(text)
            || (!is_number && base64_text::find_start(text, 0).is_some())
        {
            return false;
        }
        // These are quickly checked again, and would push dearer values out of the cache.
        let is_likely_unique = kinds & DIGIT != 0 && (is_number || is_short_id) && text.len() > 8;
        if !is_likely_unique {
            self.harmless.add(text);
        }
        true
    }
}

fn has_room_for_card(text: &[u8]) -> bool {
    let is_in_card = |byte: &u8| matches!(byte, b'0'..=b'9' | b' ' | b'-');
    text.windows(MIN_CARD_LENGTH)
        .any(|bytes| matches!(bytes[0], b'2'..=b'6') && bytes.iter().all(is_in_card))
}

/// Values have more slots than keys, since they include every user's name.
const VALUE_SLOTS: usize = 4096;
const KEY_SLOTS: usize = 1024;
const OTHER_SLOTS: usize = 256;
const MAX_CACHED_LENGTH: usize = 192;

/// A fixed-size cache of strings. Each string hashes to one slot, and evicts whatever was there.
/// `SLOTS` is a power of two.
pub(super) struct SeenCache<const SLOTS: usize> {
    /// For each slot, eight bits of the hash of the string that was last added to it. Ids and times
    /// never repeat, so a look-up for one usually ends at this table, which is small enough to stay
    /// in the CPU's cache.
    tags: Box<[u8; SLOTS]>,
    short: Box<[Packed; SLOTS]>,
    long: Vec<Vec<u8>>,
    hasher: foldhash::fast::RandomState,
}

impl<const SLOTS: usize> SeenCache<SLOTS> {
    fn new() -> Self {
        Self {
            tags: Box::new([0; SLOTS]),
            short: Box::new([(0, 0, usize::MAX); SLOTS]),
            long: vec![Vec::new(); SLOTS],
            hasher: Default::default(),
        }
    }

    #[inline(always)]
    pub fn has(&self, text: &[u8]) -> bool {
        if let Some((hash, packed)) = pack(text) {
            let (slot, tag) = slot_and_tag::<SLOTS>(hash);
            return self.tags[slot] == tag && self.short[slot] == packed;
        }
        let Some(hash) = self.long_hash(text) else {
            return false;
        };
        let (slot, tag) = slot_and_tag::<SLOTS>(hash);
        self.tags[slot] == tag && self.long[slot] == text
    }

    /// Caches a string on its second sighting, so that unique ids stay out.
    #[inline]
    pub fn add(&mut self, text: &[u8]) {
        let short = pack(text);
        let hash = match short {
            Some((hash, _)) => Some(hash),
            None => self.long_hash(text),
        };
        let Some(hash) = hash else {
            return;
        };
        let (slot, tag) = slot_and_tag::<SLOTS>(hash);
        if self.tags[slot] != tag {
            self.tags[slot] = tag;
            return;
        }
        match short {
            Some((_, packed)) => self.short[slot] = packed,
            None => text.clone_into(&mut self.long[slot]),
        }
    }

    #[inline(always)]
    fn long_hash(&self, text: &[u8]) -> Option<u64> {
        (text.len() <= MAX_CACHED_LENGTH).then(|| self.hasher.hash_one(text))
    }
}

/// Splits a hash into a slot index and a tag. It uses the high bits, which a multiplication mixes
/// best.
#[inline(always)]
fn slot_and_tag<const SLOTS: usize>(hash: u64) -> (usize, u8) {
    let slot_bits = SLOTS.ilog2();
    (
        (hash >> (64 - slot_bits)) as usize,
        (hash >> (56 - slot_bits)) as u8,
    )
}

/// A string's first and last bytes, which overlap or meet, and its length. Equal strings and no
/// others pack the same.
type Packed = (u64, u64, usize);

/// Returns the hash and the packed form of `text`, or `None` if it is longer than 16 bytes.
#[inline(always)]
fn pack(text: &[u8]) -> Option<(u64, Packed)> {
    let (head, tail) = match text.len() {
        17.. => return None,
        8.. => (
            u64::from_le_bytes(*text.first_chunk()?),
            u64::from_le_bytes(*text.last_chunk()?),
        ),
        4.. => (
            u32::from_le_bytes(*text.first_chunk()?).into(),
            u32::from_le_bytes(*text.last_chunk()?).into(),
        ),
        1.. => (
            u64::from(text[0]) << 8 | u64::from(text[text.len() / 2]),
            text[text.len() - 1].into(),
        ),
        0 => (0, 0),
    };
    let hash = (head ^ tail.rotate_left(29)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    Some((hash, (head, tail, text.len())))
}
