//! One pass over a buffer for three things that most logs have few of: NULs, backslashes, and the
//! mark in capitals.
//!
//! Most of a log is only ever searched, so each further pass over it costs a few percent of all our
//! CPU time.

use memchr::{memchr2, memchr3};

use super::marks::UPPERCASE_MARK_WORD;

#[derive(Default, PartialEq, Debug)]
pub(super) struct Scan {
    /// The scan ends at the first NUL.
    pub first_nul: Option<usize>,
    pub has_backslash: bool,
    /// Where [`UPPERCASE_MARK_WORD`] starts.
    pub uppercase_marks: Vec<usize>,
}

impl Scan {
    pub fn of(buffer: &[u8]) -> Self {
        let word = UPPERCASE_MARK_WORD.as_bytes();
        let mut scan = Self::default();
        let mut from = 0;
        loop {
            let rest = &buffer[from..];
            let found = if scan.has_backslash {
                memchr2(0, word[0], rest)
            } else {
                memchr3(0, word[0], b'\\', rest)
            };
            let Some(found) = found else { return scan };
            let at = from + found;
            match buffer[at] {
                0 => {
                    return Self {
                        first_nul: Some(at),
                        ..scan
                    };
                }
                b'\\' => scan.has_backslash = true,
                _ if buffer[at..].starts_with(word) => scan.uppercase_marks.push(at),
                _ => {}
            }
            from = at + 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_all_three_up_to_the_first_nul() {
        assert_eq!(Scan::of(b"PUT audit UDI"), Scan::default());
        let found = Scan {
            first_nul: Some(12),
            has_backslash: true,
            uppercase_marks: vec![1, 8],
        };
        assert_eq!(Scan::of(b"AUDIT\\\\AUDIT\0AUDIT"), found);
    }
}
