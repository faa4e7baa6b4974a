//! One pass over JSON text that checks it and records where every key and value lies.

use super::text::hex4;

pub const MAX_DEPTH: usize = 128;

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Kind {
    Object,
    Array,
    String,
    Number,
    Bool,
    Null,
}

/// The string holds an escape, so its raw text is not its value.
pub(super) const ESCAPED: u8 = 1;
/// The string holds a byte outside printable ASCII.
pub(super) const UNUSUAL: u8 = 2;
/// Not strictly JSON, though its meaning is plain: a raw control, an unknown escape, a lone surrogate, `NaN`.
pub(super) const FLAWED: u8 = 4;

/// A value, in document order. A container's children follow it directly.
#[derive(Clone, Copy, Debug)]
pub(super) struct Node {
    pub kind: Kind,
    pub flags: u8,
    pub key_flags: u8,
    /// The member's key, inside its quotes. Zero where there is none.
    pub key_start: u32,
    pub key_end: u32,
    pub start: u32,
    pub end: u32,
    /// The first node that is not inside this one.
    pub next: u32,
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Fault {
    /// The text stops being JSON at this byte.
    Malformed(usize),
    TooDeep(usize),
}

pub(super) struct Index {
    pub nodes: Vec<Node>,
    /// The text has a flaw or a line break, so it cannot leave as it is.
    pub untidy: bool,
    /// Objects that may hold a key twice.
    pub suspects: Vec<u32>,
}

/// Indexes the value at the start of `text`, and ignores whatever follows it.
pub(super) fn index(text: &str, max_depth: usize) -> Result<Index, Fault> {
    if u32::try_from(text.len()).is_err() {
        return Err(Fault::Malformed(0));
    }
    let index = Index { nodes: Vec::with_capacity((text.len() / 16).clamp(4, 256)), untidy: false, suspects: vec![] };
    let mut indexer = Indexer { bytes: text.as_bytes(), at: 0, index };
    indexer.value(Quoted::default(), max_depth)?;
    Ok(indexer.index)
}

#[derive(Clone, Copy, Default)]
struct Quoted {
    start: u32,
    end: u32,
    flags: u8,
}

struct Indexer<'a> {
    bytes: &'a [u8],
    at: usize,
    index: Index,
}

impl Indexer<'_> {
    #[inline(always)]
    fn value(&mut self, key: Quoted, depth_left: usize) -> Result<(), Fault> {
        let first = self.peek();
        let start = self.at as u32;
        let (kind, flags) = match first {
            b'"' => (Kind::String, self.string()?.flags),
            b'{' | b'[' => return self.container(key, depth_left),
            b't' => self.word("true", Kind::Bool, 0)?,
            b'f' => self.word("false", Kind::Bool, 0)?,
            b'n' => self.word("null", Kind::Null, 0)?,
            _ => self.number()?,
        };
        self.push(kind, flags, key, start);
        Ok(())
    }

    #[inline(always)]
    fn push(&mut self, kind: Kind, flags: u8, key: Quoted, start: u32) {
        let (end, next) = (self.at as u32, self.index.nodes.len() as u32 + 1);
        self.index.untidy |= (flags | key.flags) & FLAWED != 0;
        let (key_start, key_end, key_flags) = (key.start, key.end, key.flags);
        self.index.nodes.push(Node { kind, flags, key_flags, key_start, key_end, start, end, next });
    }

    fn container(&mut self, key: Quoted, depth_left: usize) -> Result<(), Fault> {
        let depth_left = depth_left.checked_sub(1).ok_or(Fault::TooDeep(self.at))?;
        let (kind, close) = if self.peek() == b'{' { (Kind::Object, b'}') } else { (Kind::Array, b']') };
        let own = self.index.nodes.len();
        self.push(kind, 0, key, self.at as u32);
        self.at += 1;
        let mut seen = SeenKeys::default();
        if self.peek() != close {
            loop {
                let key = if kind == Kind::Object { self.key(&mut seen)? } else { Quoted::default() };
                self.value(key, depth_left)?;
                if self.peek() != b',' {
                    break;
                }
                self.at += 1;
            }
        }
        self.expect(close)?;
        if seen.collided {
            self.index.suspects.push(own as u32);
        }
        let next = self.index.nodes.len() as u32;
        let node = &mut self.index.nodes[own];
        (node.end, node.next) = (self.at as u32, next);
        Ok(())
    }

    #[inline(always)]
    fn key(&mut self, seen: &mut SeenKeys) -> Result<Quoted, Fault> {
        if self.peek() != b'"' {
            return Err(Fault::Malformed(self.at));
        }
        let key = self.string()?;
        seen.note(&self.bytes[key.start as usize..key.end as usize], key.flags);
        self.expect(b':')?;
        Ok(key)
    }

    #[inline(always)]
    fn expect(&mut self, byte: u8) -> Result<(), Fault> {
        if self.peek() != byte {
            return Err(Fault::Malformed(self.at));
        }
        self.at += 1;
        Ok(())
    }

    /// The next byte that is not white space, or zero at the end.
    #[inline(always)]
    fn peek(&mut self) -> u8 {
        loop {
            match self.bytes.get(self.at) {
                Some(&byte) if byte > b' ' => return byte,
                Some(b' ' | b'\t') => {}
                Some(b'\n' | b'\r') => self.index.untidy = true,
                _ => return 0,
            }
            self.at += 1;
        }
    }

    #[inline(always)]
    fn string(&mut self) -> Result<Quoted, Fault> {
        let (start, mut flags) = (self.at + 1, 0);
        let mut at = start;
        loop {
            at = skip_plain(self.bytes, at);
            let (length, found) = match self.bytes.get(at) {
                Some(b'"') => break,
                Some(b'\\') => escape(&self.bytes[at..]),
                Some(0x7f..) => (1, UNUSUAL),
                Some(_) => (1, UNUSUAL | FLAWED),
                None => return Err(Fault::Malformed(self.bytes.len())),
            };
            (at, flags) = (at + length, flags | found);
        }
        self.at = at + 1;
        Ok(Quoted { start: start as u32, end: at as u32, flags })
    }

    fn word(&mut self, word: &str, kind: Kind, flags: u8) -> Result<(Kind, u8), Fault> {
        if !self.bytes[self.at..].starts_with(word.as_bytes()) {
            return Err(Fault::Malformed(self.at));
        }
        self.at += word.len();
        Ok((kind, flags))
    }

    fn number(&mut self) -> Result<(Kind, u8), Fault> {
        self.take(b"-");
        match self.bytes.get(self.at) {
            // Python writes these by default.
            Some(b'N') => return self.word("NaN", Kind::Number, FLAWED),
            Some(b'I') => return self.word("Infinity", Kind::Number, FLAWED),
            Some(b'0') => self.at += 1,
            _ => self.digits()?,
        }
        if self.take(b".") {
            self.digits()?;
        }
        if self.take(b"eE") {
            self.take(b"+-");
            self.digits()?;
        }
        Ok((Kind::Number, 0))
    }

    #[inline(always)]
    fn take(&mut self, any_of: &[u8]) -> bool {
        let found = self.bytes.get(self.at).is_some_and(|byte| any_of.iter().any(|wanted| wanted == byte));
        self.at += usize::from(found);
        found
    }

    fn digits(&mut self) -> Result<(), Fault> {
        let count = self.bytes[self.at..].iter().take_while(|byte| byte.is_ascii_digit()).count();
        self.at += count;
        if count == 0 { Err(Fault::Malformed(self.at)) } else { Ok(()) }
    }
}

/// The length and flags of the escape at the start of `bytes`.
fn escape(bytes: &[u8]) -> (usize, u8) {
    let unit = |at: usize| bytes.get(at..)?.strip_prefix(b"\\u").and_then(hex4);
    match (bytes.get(1), unit(0)) {
        (Some(b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't'), _) => (2, ESCAPED),
        (_, Some(0xd800..0xdc00)) if matches!(unit(6), Some(0xdc00..0xe000)) => (12, ESCAPED),
        (_, Some(0xd800..0xe000)) => (6, ESCAPED | FLAWED),
        (_, Some(_)) => (6, ESCAPED),
        _ => (1, ESCAPED | FLAWED),
    }
}

/// Skips printable ASCII other than `"` and `\`, eight bytes at a time.
#[inline(always)]
fn skip_plain(bytes: &[u8], mut at: usize) -> usize {
    const ONES: u64 = u64::MAX / 255;
    while let Some(chunk) = bytes.get(at..).and_then(|rest| rest.first_chunk()) {
        let word = u64::from_le_bytes(*chunk);
        let below = |word: u64, limit: u64| word.wrapping_sub(ONES * limit) & !word;
        let quote = below(word ^ (ONES * 0x22), 1);
        let backslash = below(word ^ (ONES * 0x5c), 1);
        // A carry can mark a later byte wrongly, but never one before the first true stop.
        let stops = (quote | backslash | below(word, 0x20) | word | word.wrapping_add(ONES)) & (ONES * 0x80);
        if stops != 0 {
            return at + (stops.trailing_zeros() / 8) as usize;
        }
        at += 8;
    }
    while bytes.get(at).is_some_and(|byte| (0x20..0x7f).contains(byte) && !b"\"\\".contains(byte)) {
        at += 1;
    }
    at
}

/// A small Bloom filter that spares most objects an exact search for duplicate keys.
#[derive(Default)]
struct SeenKeys {
    bits: [u64; 4],
    collided: bool,
}

impl SeenKeys {
    #[inline(always)]
    fn note(&mut self, key: &[u8], flags: u8) {
        let byte = |at: usize| u32::from(key.get(at).copied().unwrap_or(0));
        let sample = byte(0) | byte(key.len() / 2) << 8 | byte(key.len().wrapping_sub(1)) << 16;
        let hash = (sample ^ (key.len() as u32) << 24).wrapping_mul(0x9e37_79b1) >> 24;
        let (word, bit) = (&mut self.bits[(hash >> 6) as usize], 1 << (hash & 63));
        self.collided |= *word & bit != 0 || flags & ESCAPED != 0;
        *word |= bit;
    }
}
