//! Finds events among the bytes that lie beyond a file's mark.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

const READ_SIZE: usize = 4096;

/// Where the line for `event` starts in `tail`, if it is there. Lines before it are someone else's.
///
/// The line may be cut short by the file's end. Any of its bytes may be NUL, which is how the part
/// of a write that never reached the disk reads after a power cut.
pub fn find(file: &File, tail: Range<u64>, event: &[u8]) -> io::Result<Option<u64>> {
    let is_at_file_end = tail.end == file.metadata()?.len();
    let mut start = tail.start;
    let mut line = Vec::new();
    while start < tail.end {
        let length = (event.len() + 1).min((tail.end - start) as usize);
        line.resize(length, 0);
        file.read_exact_at(&mut line, start)?;
        let expected = event.iter().chain(b"\n");
        let matches = line
            .iter()
            .zip(expected)
            .all(|(found, byte)| found == byte || *found == 0);
        if matches && (length > event.len() || is_at_file_end) {
            return Ok(Some(start));
        }
        start = next_line(file, start..tail.end)?;
    }
    Ok(None)
}

/// The offset after the first newline in `span`, or its end.
fn next_line(file: &File, mut span: Range<u64>) -> io::Result<u64> {
    let mut buffer = [0; READ_SIZE];
    while !span.is_empty() {
        let bytes = &mut buffer[..READ_SIZE.min((span.end - span.start) as usize)];
        file.read_exact_at(bytes, span.start)?;
        if let Some(newline) = memchr::memchr(b'\n', bytes) {
            return Ok(span.start + newline as u64 + 1);
        }
        span.start += bytes.len() as u64;
    }
    Ok(span.end)
}

/// Whether every byte in `span` is NUL.
pub fn is_blank(file: &File, mut span: Range<u64>) -> io::Result<bool> {
    let mut buffer = [0; READ_SIZE];
    while !span.is_empty() {
        let bytes = &mut buffer[..READ_SIZE.min((span.end - span.start) as usize)];
        file.read_exact_at(bytes, span.start)?;
        if bytes.iter().any(|byte| *byte != 0) {
            return Ok(false);
        }
        span.start += bytes.len() as u64;
    }
    Ok(true)
}
