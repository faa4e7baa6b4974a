//! Keeps the start of one worker's event from being joined to the end of another's.
//!
//! Two events of one shape can splice into valid JSON, which would put one person's name on
//! another's action. So while a torn line's end is still to come, we cut each line that spans a
//! place where a write may have ended. A pipe does not say where those are, but each of our reads
//! empties it, so they can be worked out:
//!
//! - A write of over 4 KiB stops halfway only when the pipe is full, which is at the end of a large
//!   read.
//! - A buffered writer flushes 4 KiB at a time, wherever in a line that falls. Its writes end a
//!   whole number of pages from the start or the end of a read. We cut there only once a line has
//!   been seen to break at such a place.

use std::time::{Duration, Instant};

use memchr::{memchr, memmem};

use crate::event::Doc;

const PAGE: usize = 4096;
/// For how many fillings of the pipe the rest of a blocked write is awaited. Its writer may have died.
const READS_IN_DOUBT: u32 = 32;
/// A buffered writer holds the rest of its line until it has more to say.
const PAGES_IN_DOUBT: Duration = Duration::from_secs(600);

pub struct Splices {
    pipe_size: usize,
    was_full: bool,
    is_full: bool,
    /// Torn lines whose ends have yet to come.
    open: u32,
    reads_in_doubt: u32,
    /// When a line last broke where a buffered writer's flush had ended.
    page_broke_at: Option<Instant>,
}

impl Splices {
    pub fn new(pipe_size: usize) -> Self {
        Self {
            pipe_size,
            was_full: false,
            is_full: false,
            open: 0,
            reads_in_doubt: 0,
            page_broke_at: None,
        }
    }

    /// Returns the offsets in `read` at which a write may have begun, in order.
    pub fn begin_read(&mut self, read: &[u8]) -> Vec<usize> {
        self.was_full = self.is_full;
        // A pipe is full when its pages are, and they may be half empty.
        self.is_full = read.len() >= self.pipe_size / 2;
        self.reads_in_doubt = self.reads_in_doubt.saturating_sub(self.is_full.into());
        self.page_broke_at
            .take_if(|at| at.elapsed() > PAGES_IN_DOUBT);
        if self.reads_in_doubt == 0 && self.page_broke_at.is_none() {
            self.open = 0;
        }
        let from_start = (0..read.len()).step_by(PAGE);
        let from_end = (read.len() % PAGE..read.len()).step_by(PAGE);
        let mut offsets: Vec<usize> = from_start.chain(from_end).collect();
        offsets.sort_unstable();
        offsets.dedup();
        offsets
    }

    /// A quick test, which spares most offsets the one in [`Self::must_cut`].
    pub fn may_cut(&self, read: &[u8], at: usize) -> bool {
        at == 0
            || (read[at - 1] != b'\n'
                && (self.page_broke_at.is_some() || read[at..].starts_with(b"{\"")))
    }

    /// Whether the `unfinished` line must be ended as torn, and not continued with `read` from `at`.
    pub fn must_cut(&mut self, unfinished: Option<&[u8]>, read: &[u8], at: usize) -> bool {
        let Some(start) = unfinished.filter(|start| start.starts_with(b"{\"")) else {
            return false;
        };
        let rest = &read[at..];
        let was_blocked = at == 0 && self.was_full;
        let is_in_doubt = self.open > 0 && (was_blocked || self.page_broke_at.is_some());
        // An app's own broken JSON does not have a whole object start just here.
        let has_broken =
            (was_blocked || is_in_doubt || starts_whole_line(rest)) && is_broken(start, rest);
        if has_broken && was_blocked {
            self.reads_in_doubt = READS_IN_DOUBT;
        } else if has_broken {
            self.page_broke_at = Some(Instant::now());
        }
        if !has_broken && !is_in_doubt {
            return false;
        }
        // Linux lets each blocked writer put the start of its line in a full pipe's last page. A
        // nested object is counted too, which only makes us careful for longer.
        let mut heads = 1;
        if was_blocked {
            let last_page = &start[start.len().saturating_sub(PAGE).max(1)..];
            heads += memmem::find_iter(last_page, b"{\"").count() as u32;
        }
        self.open = self.open.saturating_add(heads);
        true
    }

    pub fn note_tails(&mut self, count: u32) {
        self.open = self.open.saturating_sub(count);
    }
}

fn starts_whole_line(text: &[u8]) -> bool {
    text.starts_with(b"{\"")
        && memchr(b'\n', text).is_some_and(|end| Doc::parse(&text[..end]).is_ok())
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

    const START: Option<&[u8]> = Some(br#"{"who":"ann","body":"a"#);
    const END: &[u8] = b"bcdefgh\"}\n";
    const OTHER_LINE: &[u8] = b"{\"who\":\"bob\"}\n";

    fn cuts(splices: &mut Splices, unfinished: Option<&[u8]>, read: &[u8]) -> bool {
        splices.begin_read(read);
        splices.must_cut(unfinished, read, 0)
    }

    #[test]
    fn a_line_is_cut_only_while_another_ones_end_may_come() {
        for pipe_size in [16, 1 << 20] {
            let mut splices = Splices::new(pipe_size);
            assert!(!cuts(&mut splices, None, END));
            assert!(!cuts(&mut splices, START, END));
            assert!(cuts(&mut splices, START, OTHER_LINE));
            assert!(cuts(&mut splices, START, END));
            splices.note_tails(2);
            assert!(!cuts(&mut splices, START, END));
        }
    }

    #[test]
    fn each_head_in_a_full_pipes_last_page_is_awaited() {
        let mut splices = Splices::new(16);
        assert!(!cuts(&mut splices, None, END));
        assert!(cuts(&mut splices, Some(br#"{"who":"ann{"who":"bob"#), END));
        splices.note_tails(1);
        assert!(cuts(&mut splices, START, END));
    }

    #[test]
    fn an_apps_own_broken_json_puts_nothing_in_doubt() {
        let mut splices = Splices::new(1 << 20);
        assert!(!cuts(&mut splices, START, b"\"b\"}\n"));
        assert!(!cuts(&mut splices, START, END));
    }
}
