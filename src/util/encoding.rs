//! Turns UTF-16 and UTF-32 into UTF-8, for logs and pipeline files alike.

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Wide {
    unit: usize,
    big_endian: bool,
}

impl Wide {
    /// Recognizes a wide encoding from a stream's first four bytes: by its BOM, or by the NULs
    /// around ASCII.
    pub fn detect(start: &[u8]) -> Option<Self> {
        let (unit, big_endian) = match start {
            [0xff, 0xfe, 0, 0, ..] => (4, false),
            [0, 0, 0xfe, 0xff, ..] => (4, true),
            [0xff, 0xfe, ..] | [1..=0x7f, 0, 1..=0x7f, 0, ..] => (2, false),
            [0xfe, 0xff, ..] | [0, 1..=0x7f, 0, 1..=0x7f, ..] => (2, true),
            _ => return None,
        };
        Some(Self { unit, big_endian })
    }

    /// Appends the UTF-8 for `input` and returns how many bytes it used. The rest is an unfinished
    /// character.
    pub fn decode(self, input: &[u8], out: &mut Vec<u8>) -> usize {
        let mut at = 0;
        while let Some(mut code) = self.unit_at(input, at) {
            let mut length = self.unit;
            if self.unit == 2 && (0xd800..0xdc00).contains(&code) {
                let Some(low) = self.unit_at(input, at + 2) else {
                    break;
                };
                if (0xdc00..0xe000).contains(&low) {
                    code = 0x10000 + ((code - 0xd800) << 10) + (low - 0xdc00);
                    length = 4;
                }
            }
            let character = char::from_u32(code).unwrap_or(char::REPLACEMENT_CHARACTER);
            out.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
            at += length;
        }
        at
    }

    fn unit_at(self, input: &[u8], at: usize) -> Option<u32> {
        let bytes = input.get(at..at + self.unit)?.iter();
        let push = |code: u32, byte: &u8| code << 8 | u32::from(*byte);
        Some(if self.big_endian {
            bytes.fold(0, push)
        } else {
            bytes.rev().fold(0, push)
        })
    }
}

/// A whole file as UTF-8 bytes, without its BOM.
pub fn to_utf8(bytes: Vec<u8>) -> Vec<u8> {
    let mut text = match Wide::detect(&bytes) {
        Some(wide) => {
            let mut out = Vec::new();
            wide.decode(&bytes, &mut out);
            out
        }
        None => bytes,
    };
    if text.starts_with(BOM) {
        text.drain(..BOM.len());
    }
    text
}

pub const BOM: &[u8] = "\u{feff}".as_bytes();
