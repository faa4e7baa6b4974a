//! One pass over a buffer for its line ends, and for three things that most logs have few of: NULs,
//! backslashes, and the mark in capitals.
//!
//! Most of a log is only ever searched, so each further pass over it costs a few percent of all our
//! CPU time.

use wide::i8x16;

use super::marks::UPPERCASE_MARK_WORD;

const BLOCK_SIZE: usize = 64;

#[derive(Default, PartialEq, Debug)]
pub(super) struct Scan {
    /// The scan ends at the first NUL.
    pub first_nul: Option<usize>,
    pub newlines: Vec<usize>,
    pub has_backslash: bool,
    /// Where [`UPPERCASE_MARK_WORD`] starts.
    pub uppercase_marks: Vec<usize>,
}

impl Scan {
    pub fn of(buffer: &[u8]) -> Self {
        let mut scan = Self::default();
        scan.newlines.reserve(buffer.len().min(64 << 10) / 128);
        let (blocks, rest) = buffer.as_chunks();
        let mut last = [b' '; BLOCK_SIZE];
        last[..rest.len()].copy_from_slice(rest);
        for (index, block) in blocks.iter().chain([&last]).enumerate() {
            let start = index * BLOCK_SIZE;
            let (mut newlines, has_rare_byte) = classify(block);
            if has_rare_byte {
                scan.note_rare_bytes(buffer, start, block);
            }
            while newlines != 0 {
                scan.newlines
                    .push(start + newlines.trailing_zeros() as usize);
                newlines &= newlines - 1;
            }
            if let Some(nul) = scan.first_nul {
                scan.newlines.retain(|newline| *newline < nul);
                break;
            }
        }
        scan
    }

    /// `block` is the part of `buffer` from `start` on.
    #[inline(never)]
    fn note_rare_bytes(&mut self, buffer: &[u8], start: usize, block: &[u8; BLOCK_SIZE]) {
        let word = UPPERCASE_MARK_WORD.as_bytes();
        let backslashes = positions_of(b'\\', block);
        let nuls = positions_of(0, block);
        // This has a bit for each byte before the first NUL.
        let before_nul = !nuls & nuls.wrapping_sub(1);
        self.has_backslash |= backslashes & before_nul != 0;
        let mut initials = positions_of(word[0], block) & before_nul;
        while initials != 0 {
            let at = start + initials.trailing_zeros() as usize;
            if buffer[at..].starts_with(word) {
                self.uppercase_marks.push(at);
            }
            initials &= initials - 1;
        }
        if nuls != 0 {
            self.first_nul = Some(start + nuls.trailing_zeros() as usize);
        }
    }
}

#[inline(always)]
fn lanes(block: &[u8; BLOCK_SIZE]) -> [i8x16; 4] {
    let (parts, _) = block.as_chunks::<16>();
    std::array::from_fn(|at| i8x16::from_array(parts[at].map(u8::cast_signed)))
}

#[inline(always)]
fn equals(lane: i8x16, byte: u8) -> i8x16 {
    lane.simd_eq(i8x16::splat(byte.cast_signed()))
}

/// One bit for each place in the block that holds `byte`.
#[inline(always)]
fn positions_of(byte: u8, block: &[u8; BLOCK_SIZE]) -> u64 {
    let [a, b, c, d] = lanes(block).map(|lane| u64::from(equals(lane, byte).to_bitmask()));
    a | b << 16 | c << 32 | d << 48
}

/// Where the block has newlines, and whether it has any of the other bytes that we look for.
#[inline(always)]
fn classify(block: &[u8; BLOCK_SIZE]) -> (u64, bool) {
    let initial = UPPERCASE_MARK_WORD.as_bytes()[0];
    let [a, b, c, d] =
        lanes(block).map(|lane| equals(lane, 0) | equals(lane, b'\\') | equals(lane, initial));
    (
        positions_of(b'\n', block),
        (a | b | c | d).to_bitmask() != 0,
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_all_three_up_to_the_first_nul() {
        assert_eq!(Scan::of(b"PUT audit UDI"), Scan::default());
        let found = Scan {
            first_nul: Some(12),
            newlines: vec![],
            has_backslash: true,
            uppercase_marks: vec![1, 8],
        };
        assert_eq!(Scan::of(b"AUDIT\\\\AUDIT\0AUDIT"), found);
    }

    #[test]
    fn agrees_with_a_plain_search_across_blocks() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let piece = |_| match rng.u8(..60) {
                0 => "\0",
                1 => "\\",
                2..6 => "AUDIT",
                6..12 => "\n",
                _ => "xyU",
            };
            let whole: String = (0..100).map(piece).collect();
            let text = whole.split('\0').next().unwrap();
            let places = |part| text.match_indices(part).map(|(at, _)| at).collect();
            let wanted = Scan {
                first_nul: whole.find('\0'),
                newlines: places("\n"),
                has_backslash: text.contains('\\'),
                uppercase_marks: places(UPPERCASE_MARK_WORD),
            };
            assert_eq!(Scan::of(whole.as_bytes()), wanted);
        }
    }
}
