//! One pass over JSON text that checks it and records where every key and value lies.

use wide::i8x16;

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
pub(super) const NOT_PRINTABLE_ASCII: u8 = 2;
/// The value is not strict JSON but can be repaired: it has a raw control character, an unknown
/// escape or a lone surrogate, or it is `NaN` or `Infinity`.
pub(super) const NOT_STRICT: u8 = 4;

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
    /// The text is not strict JSON or has a line break, so it must be rewritten before output.
    pub needs_rewrite: bool,
    /// Every key and string is printable ASCII with no escape.
    pub is_plain: bool,
    /// The positions of objects that may have a duplicate key, and need an exact check.
    pub duplicate_key_candidates: Vec<u32>,
}

/// Indexes the value at the start of `text` into the empty `nodes`, and ignores whatever follows
/// it.
pub(super) fn index(text: &str, nodes: Vec<Node>, max_depth: usize) -> Result<Index, Fault> {
    if u32::try_from(text.len()).is_err() {
        return Err(Fault::Malformed(0));
    }
    let mut index = Index {
        nodes,
        needs_rewrite: false,
        is_plain: true,
        duplicate_key_candidates: vec![],
    };
    index.value(text.as_bytes(), 0, Quoted::default(), max_depth)?;
    Ok(index)
}

#[derive(Clone, Copy, Default)]
struct Quoted {
    start: u32,
    end: u32,
    flags: u8,
}

/// The parsing methods take a byte offset and return the next one. Passing the offset by value,
/// instead of storing it in `self`, keeps it in a register.
impl Index {
    #[inline(always)]
    fn value(
        &mut self,
        bytes: &[u8],
        at: usize,
        key: Quoted,
        depth_left: usize,
    ) -> Result<usize, Fault> {
        let (start, first) = self.peek(bytes, at);
        let (kind, (end, flags)) = match first {
            b'"' => (Kind::String, self.string(bytes, start)?),
            b'{' | b'[' => return self.container(bytes, start, key, depth_left),
            b't' => (Kind::Bool, (literal(bytes, start, b"true")?, 0)),
            b'f' => (Kind::Bool, (literal(bytes, start, b"false")?, 0)),
            b'n' => (Kind::Null, (literal(bytes, start, b"null")?, 0)),
            _ => (Kind::Number, self.number(bytes, start)?),
        };
        self.push(kind, flags, key, start, end);
        Ok(end)
    }

    #[inline(always)]
    fn push(&mut self, kind: Kind, flags: u8, key: Quoted, start: usize, end: usize) {
        let start = start as u32;
        let end = end as u32;
        let next = self.nodes.len() as u32 + 1;
        let key_start = key.start;
        let key_end = key.end;
        let key_flags = key.flags;
        self.nodes.push(Node {
            kind,
            flags,
            key_flags,
            key_start,
            key_end,
            start,
            end,
            next,
        });
    }

    fn container(
        &mut self,
        bytes: &[u8],
        start: usize,
        key: Quoted,
        depth_left: usize,
    ) -> Result<usize, Fault> {
        let depth_left = depth_left.checked_sub(1).ok_or(Fault::TooDeep(start))?;
        let (kind, close) = if bytes[start] == b'{' {
            (Kind::Object, b'}')
        } else {
            (Kind::Array, b']')
        };
        let position = self.nodes.len();
        let mut seen = SeenKeys::default();
        self.push(kind, 0, key, start, start);
        let (mut at, mut byte) = self.peek(bytes, start + 1);
        if byte != close {
            loop {
                let end = if kind == Kind::Object {
                    let (after, key) = self.key(bytes, at, &mut seen)?;
                    self.value(bytes, after, key, depth_left)?
                } else {
                    self.value(bytes, at, Quoted::default(), depth_left)?
                };
                (at, byte) = self.peek(bytes, end);
                if byte != b',' {
                    break;
                }
                at += 1;
            }
        }
        if byte != close {
            return Err(Fault::Malformed(at));
        }
        if seen.collided {
            self.duplicate_key_candidates.push(position as u32);
        }
        self.nodes[position].end = at as u32 + 1;
        self.nodes[position].next = self.nodes.len() as u32;
        Ok(at + 1)
    }

    /// Reads a key and its colon.
    #[inline(always)]
    fn key(
        &mut self,
        bytes: &[u8],
        at: usize,
        seen: &mut SeenKeys,
    ) -> Result<(usize, Quoted), Fault> {
        let quote = self.expect(bytes, at, b'"')?;
        let (end, flags) = self.string(bytes, quote)?;
        seen.insert(&bytes[quote..end], flags);
        Ok((
            self.expect(bytes, end, b':')? + 1,
            Quoted {
                start: quote as u32 + 1,
                end: end as u32 - 1,
                flags,
            },
        ))
    }

    /// Skips white space and returns the offset of the next byte, which must be `wanted`.
    #[inline(always)]
    fn expect(&mut self, bytes: &[u8], at: usize, wanted: u8) -> Result<usize, Fault> {
        if bytes.get(at) == Some(&wanted) {
            return Ok(at);
        }
        let (at, byte) = self.peek(bytes, at);
        if byte == wanted {
            Ok(at)
        } else {
            Err(Fault::Malformed(at))
        }
    }

    /// Skips white space, and returns the offset and value of the next byte. The value is zero at
    /// the end of the text or at a control character.
    #[inline(always)]
    fn peek(&mut self, bytes: &[u8], mut at: usize) -> (usize, u8) {
        loop {
            match bytes.get(at) {
                Some(&byte) if byte > b' ' => return (at, byte),
                Some(b' ' | b'\t') => {}
                Some(b'\n' | b'\r') => self.needs_rewrite = true,
                _ => return (at, 0),
            }
            at += 1;
        }
    }

    /// Scans the string that opens at `quote`. Returns the offset after it, and its flags.
    #[inline(always)]
    fn string(&mut self, bytes: &[u8], quote: usize) -> Result<(usize, u8), Fault> {
        let at = skip_plain(bytes, quote + 1);
        if bytes.get(at) == Some(&b'"') {
            Ok((at + 1, 0))
        } else {
            self.string_slow_path(bytes, at)
        }
    }

    #[inline(never)]
    fn string_slow_path(&mut self, bytes: &[u8], mut at: usize) -> Result<(usize, u8), Fault> {
        let mut flags = 0;
        loop {
            let (length, found) = match bytes.get(at) {
                Some(b'"') => break,
                Some(b'\\') => escape(&bytes[at..]),
                Some(0x7f..) => (
                    bytes[at..].iter().take_while(|byte| **byte >= 0x7f).count(),
                    NOT_PRINTABLE_ASCII,
                ),
                Some(_) => (1, NOT_PRINTABLE_ASCII | NOT_STRICT),
                None => return Err(Fault::Malformed(bytes.len())),
            };
            at = skip_plain(bytes, at + length);
            flags |= found;
        }
        self.needs_rewrite |= flags & NOT_STRICT != 0;
        self.is_plain = false;
        Ok((at + 1, flags))
    }

    #[inline(always)]
    fn number(&mut self, bytes: &[u8], start: usize) -> Result<(usize, u8), Fault> {
        let is = |at: usize, one: u8, other: u8| {
            bytes
                .get(at)
                .is_some_and(|byte| *byte == one || *byte == other)
        };
        let at = start + usize::from(is(start, b'-', b'-'));
        let mut at = match bytes.get(at) {
            // Python writes these by default.
            Some(first @ (b'N' | b'I')) => {
                self.needs_rewrite = true;
                return Ok((
                    literal(bytes, at, if *first == b'N' { b"NaN" } else { b"Infinity" })?,
                    NOT_STRICT,
                ));
            }
            Some(b'0') => at + 1,
            _ => digits(bytes, at)?,
        };
        if is(at, b'.', b'.') {
            at = digits(bytes, at + 1)?;
        }
        if is(at, b'e', b'E') {
            at = digits(bytes, at + 1 + usize::from(is(at + 1, b'+', b'-')))?;
        }
        Ok((at, 0))
    }
}

#[inline(always)]
fn literal(bytes: &[u8], at: usize, word: &[u8]) -> Result<usize, Fault> {
    if bytes[at..].starts_with(word) {
        Ok(at + word.len())
    } else {
        Err(Fault::Malformed(at))
    }
}

#[inline(always)]
fn digits(bytes: &[u8], at: usize) -> Result<usize, Fault> {
    match bytes[at..]
        .iter()
        .take_while(|byte| byte.is_ascii_digit())
        .count()
    {
        0 => Err(Fault::Malformed(at)),
        count => Ok(at + count),
    }
}

/// The length and flags of the escape at the start of `bytes`.
fn escape(bytes: &[u8]) -> (usize, u8) {
    let unit = |at: usize| bytes.get(at..)?.strip_prefix(b"\\u").and_then(hex4);
    match (bytes.get(1), unit(0)) {
        (Some(b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't'), _) => (2, ESCAPED),
        (_, Some(0xd800..0xdc00)) if matches!(unit(6), Some(0xdc00..0xe000)) => (12, ESCAPED),
        (_, Some(0xd800..0xe000)) => (6, ESCAPED | NOT_STRICT),
        (_, Some(_)) => (6, ESCAPED),
        _ => (1, ESCAPED | NOT_STRICT),
    }
}

/// One bit for each byte that is `"`, `\`, or not printable ASCII.
#[inline(always)]
fn stops_in(block: &[u8; 16]) -> u32 {
    let block = i8x16::from_array(block.map(u8::cast_signed));
    let is = |byte: u8| block.simd_eq(i8x16::splat(byte.cast_signed()));
    // Adding 1 as a signed byte makes DEL and all non-ASCII bytes zero or negative, so one
    // comparison finds them and the control characters.
    (is(b'"') | is(b'\\') | (block + i8x16::splat(1)).simd_lt(i8x16::splat(0x21))).to_bitmask()
}

/// Returns the offset of the first `"`, `\` or byte outside printable ASCII from `at` on, or the
/// end of the text.
#[inline(always)]
fn skip_plain(bytes: &[u8], mut at: usize) -> usize {
    // `index` refuses text longer than `u32::MAX`. The casts tell the compiler so, which removes an
    // overflow check from each load.
    while let Some(block) = bytes
        .get(at as u32 as usize..at as u32 as usize + 16)
        .and_then(<[u8]>::first_chunk)
    {
        let stops = stops_in(block);
        if stops != 0 {
            return at + stops.trailing_zeros() as usize;
        }
        at += 16;
    }
    at + plain_length_of_tail(bytes, bytes.len().saturating_sub(at))
}

/// Counts the leading plain bytes among the last `length` bytes, which are fewer than one block.
#[inline(never)]
fn plain_length_of_tail(bytes: &[u8], length: usize) -> usize {
    let is_plain = |byte: &&u8| (0x20..0x7f).contains(*byte) && !b"\"\\".contains(byte);
    match bytes.last_chunk() {
        Some(last) => ((stops_in(last) | 1 << 16) >> (16 - length)).trailing_zeros() as usize,
        None => bytes[bytes.len() - length..]
            .iter()
            .take_while(is_plain)
            .count(),
    }
}

/// A small Bloom filter that spares most objects an exact search for duplicate keys.
#[derive(Default)]
struct SeenKeys {
    bits: [u64; 4],
    collided: bool,
}

impl SeenKeys {
    #[inline(always)]
    fn insert(&mut self, quoted: &[u8], flags: u8) {
        let [_, first, ..] = *quoted else { return };
        let sample = u32::from_le_bytes([
            first,
            quoted[quoted.len() / 2],
            quoted[quoted.len() - 2],
            quoted.len() as u8,
        ]);
        let hash = sample.wrapping_mul(0x9e37_79b1) >> 24;
        let word = &mut self.bits[(hash >> 6) as usize];
        let bit = 1 << (hash & 63);
        self.collided |= *word & bit != 0 || flags & ESCAPED != 0;
        *word |= bit;
    }
}
