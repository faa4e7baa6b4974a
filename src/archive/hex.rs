//! Hashes, keys and signatures, as an archive writes them.

use std::fmt;

use ring::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};

/// Bytes in lower-case hex. No other spelling is read, so that changing any digit changes the
/// value.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Hex<const N: usize>(pub [u8; N]);

pub type Hash = Hex<32>;

impl Hash {
    pub fn of(bytes: &[u8]) -> Self {
        let mut context = Context::new(&SHA256);
        context.update(bytes);
        Self::finish(context)
    }

    pub fn finish(context: Context) -> Self {
        Self::copy(context.finish().as_ref())
    }

    pub fn digits(&self) -> [u8; 64] {
        hex_digits(&self.0)
    }
}

/// `DIGITS` must be twice `N`.
pub fn hex_digits<const N: usize, const DIGITS: usize>(bytes: &[u8; N]) -> [u8; DIGITS] {
    // Arithmetic, unlike a table, lets the compiler work on many bytes at once.
    let digit = |half: u8| half + if half < 10 { b'0' } else { b'a' - 10 };
    let mut digits = [0; DIGITS];
    for (pair, byte) in digits.chunks_exact_mut(2).zip(bytes) {
        pair[0] = digit(byte >> 4);
        pair[1] = digit(byte & 15);
    }
    digits
}

impl<const N: usize> Hex<N> {
    /// Copies a digest, key or signature from `ring`. `bytes` must be `N` long, or the result is
    /// all zeros.
    pub fn copy(bytes: &[u8]) -> Self {
        bytes.try_into().map(Self).unwrap_or_default()
    }

    pub fn parse(digits: &[u8]) -> Option<Self> {
        let value = |digit: u8| {
            char::from(digit)
                .to_digit(16)
                .filter(|_| !digit.is_ascii_uppercase())
        };
        let (pairs, []) = digits.as_chunks() else {
            return None;
        };
        let bytes = pairs
            .iter()
            .map(|[high, low]| Some((value(*high)? << 4 | value(*low)?) as u8));
        bytes.collect::<Option<Vec<_>>>()?.try_into().ok().map(Self)
    }
}

impl<const N: usize> Default for Hex<N> {
    fn default() -> Self {
        Self([0; N])
    }
}

impl<const N: usize> fmt::Display for Hex<N> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&crate::util::hex(&self.0))
    }
}

impl<const N: usize> Serialize for Hex<N> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<const N: usize> TryFrom<String> for Hex<N> {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        Self::parse(text.as_bytes())
            .ok_or_else(|| format!("expected {} lower-case hex digits", 2 * N))
    }
}
