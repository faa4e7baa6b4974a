//! Follows strings and brackets, to find where a JSON object ends without parsing it.

#[derive(Clone, Copy, Default)]
pub(super) struct Brackets {
    depth: u64,
    /// One bit for each open container, innermost lowest; set for an array.
    arrays: u128,
    pub in_string: bool,
    escaped: bool,
    /// The last byte that was outside a string and not white space.
    pub last: u8,
}

impl Brackets {
    /// How many bytes of `text` it takes to close the outermost bracket, if that happens.
    pub fn until_closed(&mut self, text: &[u8]) -> Option<usize> {
        let mut at = 0;
        while let Some(&byte) = text.get(at) {
            at += 1;
            if self.in_string {
                match byte {
                    _ if self.escaped => self.escaped = false,
                    b'\\' => self.escaped = true,
                    b'"' => self.in_string = false,
                    _ => at += memchr::memchr2(b'"', b'\\', &text[at..])?,
                }
                continue;
            }
            match byte {
                _ if byte.is_ascii_whitespace() => continue,
                b'"' => self.in_string = true,
                b'{' | b'[' => {
                    self.depth += 1;
                    self.arrays = self.arrays << 1 | u128::from(byte == b'[');
                }
                b'}' | b']' if self.depth <= 1 => return Some(at),
                b'}' | b']' => {
                    self.depth -= 1;
                    self.arrays >>= 1;
                }
                _ => {}
            }
            self.last = byte;
        }
        None
    }

    /// Whether `next` may follow the text seen so far in valid JSON.
    pub fn allows(&self, next: u8) -> bool {
        let wants_value =
            matches!(self.last, b':' | b'[') || (self.last == b',' && self.arrays & 1 == 1);
        match self.last {
            _ if wants_value => next.is_ascii_digit() || b"\"{[]-tfn".contains(&next),
            b'{' | b',' => b"\"}".contains(&next),
            _ => b",:}]".contains(&next),
        }
    }
}
