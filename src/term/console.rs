//! Standard output and error, which events, our logs and a wrapped app's own lines all share.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;

use crate::util::lock;

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Stream {
    Out,
    Err,
}

/// For each stream, whether the last write stopped in the middle of a line.
static MID_LINE: [Mutex<bool>; 2] = [Mutex::new(false), Mutex::new(false)];

/// Whether a status line is on the terminal. It must be cleared before anything else is written.
static STATUS_SHOWN: AtomicBool = AtomicBool::new(false);
const CLEAR_LINE: &str = "\r\x1b[K";

/// Shows `text` in place of the last status. Standard error must be a terminal.
pub fn show_status(text: &str) {
    let mid_line = lock(&MID_LINE[Stream::Err as usize]);
    if !*mid_line {
        // Turn line wrapping off, so that the status fills only one row and `CLEAR_LINE` erases it
        // all.
        let _ = write_all(
            io::stderr().as_fd(),
            format!("{CLEAR_LINE}\x1b[?7l{text}\x1b[?7h").as_bytes(),
        );
        STATUS_SHOWN.store(true, Ordering::Relaxed);
    }
}

impl Stream {
    /// Writes the app's own bytes as they are.
    pub fn pass(self, bytes: &[u8]) -> io::Result<()> {
        self.write(bytes, false)
    }

    /// Writes whole lines of ours, starting on a fresh line if the app left one open.
    pub fn lines(self, bytes: &[u8]) -> io::Result<()> {
        self.write(bytes, true)
    }

    /// Prints one line for a person, and ignores write errors such as a closed stream.
    pub fn say(self, line: impl std::fmt::Display) {
        let _ = self.lines(format!("{line}\n").as_bytes());
    }

    fn write(self, bytes: &[u8], on_fresh_line: bool) -> io::Result<()> {
        let Some(last) = bytes.last() else {
            return Ok(());
        };
        let out = io::stdout();
        let err = io::stderr();
        let fd = if self == Stream::Out {
            out.as_fd()
        } else {
            err.as_fd()
        };
        let mut mid_line = lock(&MID_LINE[self as usize]);
        if STATUS_SHOWN.swap(false, Ordering::Relaxed) {
            let _ = write_all(err.as_fd(), CLEAR_LINE.as_bytes());
        }
        if on_fresh_line && *mid_line {
            write_all(fd, b"\n")?;
        }
        *mid_line = *last != b'\n';
        write_all(fd, bytes)
    }
}

/// Like `Write::write_all`, but waits when another process has made the descriptor non-blocking.
fn write_all(fd: BorrowedFd, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match rustix::io::write(fd, bytes) {
            Ok(written) => bytes = &bytes[written..],
            Err(Errno::INTR) => {}
            Err(Errno::AGAIN) => drop(poll(&mut [PollFd::new(&fd, PollFlags::OUT)], None)),
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

/// Makes outside text safe to show on a terminal or in one log line.
pub fn printable(text: &str) -> String {
    let hidden =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars()
        .map(|c| if hidden(c) { ' ' } else { c })
        .collect()
}
