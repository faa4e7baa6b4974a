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
        let line = inspect_line(file, start..tail.end)?;
        // A hole may hide any number of line ends, so nothing after it can be placed.
        if line.has_hole {
            break;
        }
        start = line.end;
    }
    Ok(None)
}

/// Where the part of `tail` begins that a crash has torn, if all from there to the file's end looks
/// like our own writing.
pub fn torn_part(file: &File, tail: Range<u64>) -> io::Result<Option<u64>> {
    let size = file.metadata()?.len();
    let mut torn_from = None;
    let mut start = tail.start;
    while start < size {
        let line = inspect_line(file, start..size)?;
        if !line.has_hole && !line.is_json {
            torn_from = None;
        } else if line.has_hole || !line.is_whole {
            torn_from.get_or_insert(start);
        }
        start = line.end;
    }
    Ok(torn_from.filter(|from| *from < tail.end))
}

#[derive(Default)]
struct Line {
    end: u64,
    /// It ends in a newline.
    is_whole: bool,
    /// It starts like JSON.
    is_json: bool,
    has_hole: bool,
}

/// Looks at the first line in `span`.
fn inspect_line(file: &File, span: Range<u64>) -> io::Result<Line> {
    let mut buffer = [0; READ_SIZE];
    let mut line = Line {
        end: span.start,
        ..Line::default()
    };
    while line.end < span.end && !line.is_whole {
        let bytes = &mut buffer[..READ_SIZE.min((span.end - line.end) as usize)];
        file.read_exact_at(bytes, line.end)?;
        let newline = memchr::memchr(b'\n', bytes);
        let bytes = &bytes[..newline.map_or(bytes.len(), |newline| newline + 1)];
        line.is_json |= line.end == span.start && bytes[0] == b'{';
        line.has_hole |= bytes.contains(&0);
        line.is_whole = newline.is_some();
        line.end += bytes.len() as u64;
    }
    Ok(line)
}
