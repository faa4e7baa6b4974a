//! Starts a generation anywhere but at its first byte.

use std::io;

use super::checkpoint::DISTINCTIVE;
use super::content::Content;
use super::fingerprint::{Fingerprint, WINDOW};
use super::generation::Generation;
use super::listing::Stamp;
use super::names;
use crate::event::Doc;
use crate::source::context::SourceContext;
use crate::source::frame::{Framer, Output};

/// How far back the start of an unfinished line is looked for.
const MAX_LOOK_BACK: u64 = 1 << 20;

/// Has `generation` go on after the bytes that `fingerprint` stands for.
pub(super) fn begin_after(
    generation: &mut Generation,
    fingerprint: Fingerprint,
    content: &mut Content,
    source: &SourceContext,
) -> io::Result<()> {
    // The wrapper is decided by a stream's first line, and never by one that an outsider may have
    // timed to come next.
    let mut framer = Framer::new(source.rules(), 0, None);
    let start = content.bytes(0, 8 * WINDOW)?;
    framer.feed(&start, &mut Output::default());
    if start.len() == 8 * WINDOW && !start.contains(&b'\n') {
        framer.finish(&mut Output::default());
    }
    let checkpoint = &mut generation.checkpoint;
    checkpoint.resume_offset = unfinished_line_start(content, fingerprint.length)?;
    checkpoint.wrapper = framer.wrapper();
    checkpoint.fingerprint = fingerprint;
    checkpoint.has_events = true;
    checkpoint.distinction = DISTINCTIVE;
    checkpoint.is_copy = false;
    checkpoint.is_provisional = false;
    checkpoint.done = None;
    generation.framer = None;
    generation.preview = None;
    generation.at_end = None;
    generation.is_unmatched = false;
    generation.is_dirty = true;
    Ok(())
}

/// Where the line that is unfinished at `end` starts, or `end` if there is none. A whole object that
/// lacks only its newline has been delivered already.
fn unfinished_line_start(content: &mut Content, end: u64) -> io::Result<u64> {
    if end == 0 || content.bytes(end - 1, 1)? == b"\n" {
        return Ok(end);
    }
    let from = end.saturating_sub(MAX_LOOK_BACK);
    let bytes = content.bytes(from, (end - from) as usize)?;
    let line_start = match memchr::memrchr(b'\n', &bytes) {
        Some(newline) => newline + 1,
        None if from == 0 => 0,
        None => return Ok(end),
    };
    let is_whole = Doc::parse(&bytes[line_start..]).is_ok();
    Ok(if is_whole {
        end
    } else {
        from + line_start as u64
    })
}

/// Passes over all that the file holds now.
pub(super) fn skip_to_end(generation: &mut Generation, source: &SourceContext) -> io::Result<()> {
    let mut content = generation.inspect()?;
    let stamp = Stamp::of(&content.metadata()?);
    if !names::is_compressed(&generation.checkpoint.path) {
        let fingerprint = content.fingerprint()?;
        // Trailing zeros are not yet content.
        generation.checkpoint.max_size_seen = fingerprint.length.min(stamp.size);
        return begin_after(generation, fingerprint, &mut content, source);
    }
    // Unpacking years of logs for their fingerprints would take as long as reading them.
    mark_done(generation, stamp);
    Ok(())
}

/// Records that all of the file is a copy, and is not to be read.
pub(super) fn mark_as_copy(generation: &mut Generation, fingerprint: Fingerprint, stamp: Stamp) {
    generation.checkpoint.resume_offset = fingerprint.length;
    generation.checkpoint.fingerprint = fingerprint;
    generation.checkpoint.has_events = true;
    generation.checkpoint.distinction = DISTINCTIVE;
    generation.checkpoint.is_copy = true;
    generation.checkpoint.is_provisional = false;
    mark_done(generation, stamp);
}

/// Forgets that the file was a copy, and leaves it unmatched.
pub(super) fn unmark_copy(generation: &mut Generation) {
    let checkpoint = &mut generation.checkpoint;
    checkpoint.fingerprint = Fingerprint::default();
    checkpoint.resume_offset = 0;
    checkpoint.done = None;
    checkpoint.has_events = false;
    checkpoint.distinction = 0;
    checkpoint.is_copy = false;
    checkpoint.is_provisional = false;
    generation.at_end = None;
    generation.is_unmatched = true;
    generation.is_dirty = true;
}

fn mark_done(generation: &mut Generation, stamp: Stamp) {
    generation.checkpoint.max_size_seen = stamp.size;
    generation.checkpoint.done = Some(stamp);
    generation.at_end = Some(stamp);
    generation.content = None;
    generation.preview = None;
    generation.is_unmatched = false;
    generation.is_dirty = true;
}
