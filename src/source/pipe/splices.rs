//! Keeps the start of one worker's event from being joined to the end of another's.
//!
//! A write of over 4 KiB to a full pipe stops halfway, and another worker's bytes may come before
//! its rest. Two events of one shape can then splice into valid JSON, which would put one person's
//! name on another's action. Each of our reads empties the pipe, so a write can only have stopped at
//! the end of a read that found the pipe full. Only the line that spans such a place is in doubt.

use memchr::memchr;

use crate::event::Doc;

/// For how many reads a torn line's end is awaited. Its writer may have died.
const READS_IN_DOUBT: u32 = 16;

pub struct Splices {
    pipe_size: usize,
    was_full: bool,
    /// Torn lines whose ends have yet to come.
    open: u32,
    reads_in_doubt: u32,
}

impl Splices {
    pub fn new(pipe_size: usize) -> Self {
        Self {
            pipe_size,
            was_full: false,
            open: 0,
            reads_in_doubt: 0,
        }
    }

    /// Whether the `unfinished` line must be ended as torn, and not continued with `read`.
    pub fn must_cut(&mut self, unfinished: Option<&[u8]>, read: &[u8]) -> bool {
        let was_full = self.was_full;
        // A pipe is full when its pages are, and they may be half empty.
        self.was_full = read.len() >= self.pipe_size / 2;
        self.reads_in_doubt = self.reads_in_doubt.saturating_sub(1);
        if self.reads_in_doubt == 0 {
            self.open = 0;
        }
        let Some(start) = unfinished.filter(|start| was_full && start.starts_with(b"{\"")) else {
            return false;
        };
        if is_broken(start, read) {
            self.reads_in_doubt = READS_IN_DOUBT;
        } else if self.open == 0 {
            // No other line's end can come here, so this is the line's own.
            return false;
        }
        self.open += 1;
        true
    }

    pub fn note_tails(&mut self, count: u32) {
        self.open = self.open.saturating_sub(count);
    }
}

/// Whether `start` and the first line of `read` make no JSON object, nor the first line of one.
fn is_broken(start: &[u8], read: &[u8]) -> bool {
    let Some(newline) = memchr(b'\n', read) else {
        return false;
    };
    let line = [start, &read[..newline]].concat();
    let goes_on = matches!(line.trim_ascii_end().last(), Some(b',' | b'{' | b'['));
    !goes_on && Doc::embedded(&String::from_utf8_lossy(&line)).is_err()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_cut_only_while_another_ones_end_may_come() {
        let mut splices = Splices::new(16);
        let start = Some(&br#"{"who":"ann","body":"a"#[..]);
        let end = b"bcdefgh\"}\n";
        assert!(!splices.must_cut(None, end));
        assert!(!splices.must_cut(start, end));
        assert!(splices.must_cut(start, b"{\"who\":\"bob\"}\n"));
        assert!(splices.must_cut(start, end));
        splices.note_tails(2);
        assert!(!splices.must_cut(start, end));
    }
}
