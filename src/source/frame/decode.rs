//! Recognizes gzip and wide encodings from a stream's first bytes, and gives plain UTF-8.

use std::io::{self, Write};

use flate2::write::MultiGzDecoder;

use crate::util::encoding::Wide;

const GZIP: &[u8] = &[0x1f, 0x8b];
/// Deflate expands at most about a thousandfold, so this much input makes at most a few MiB.
const GZIP_STEP: usize = 4096;

/// Whether a stream that starts like this is anything but UTF-8. Needs four bytes to be sure.
pub fn is_encoded(start: &[u8]) -> bool {
    start.starts_with(GZIP) || Wide::detect(start).is_some()
}

#[derive(Default)]
pub struct Decoder {
    /// Buffers the first bytes until there are enough to detect gzip.
    start: Vec<u8>,
    detected: bool,
    gzip: Option<Box<MultiGzDecoder<Vec<u8>>>>,
    text: Text,
}

#[derive(Default)]
struct Text {
    detected: bool,
    wide: Option<Wide>,
    pending: Vec<u8>,
}

impl Decoder {
    /// Calls `emit` with the text in `input`, a bounded piece at a time.
    pub fn feed(&mut self, input: &[u8], emit: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        if !self.detected {
            self.start.extend_from_slice(input);
            if self.start.len() < GZIP.len() {
                return Ok(());
            }
            self.detected = true;
            if self.start.starts_with(GZIP) {
                self.gzip = Some(Box::new(MultiGzDecoder::new(Vec::new())));
            }
            let start = std::mem::take(&mut self.start);
            return self.feed(&start, emit);
        }
        let Some(gzip) = &mut self.gzip else {
            self.text.feed(input, emit);
            return Ok(());
        };
        for step in input.chunks(GZIP_STEP) {
            let result = gzip.write_all(step).and_then(|()| gzip.flush());
            self.text.feed(&std::mem::take(gzip.get_mut()), emit);
            result?;
        }
        Ok(())
    }

    /// Fails if compressed input stopped short.
    pub fn finish(&mut self, emit: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        if self.text.wide.is_none() {
            let start = std::mem::take(&mut self.start);
            let pending = std::mem::take(&mut self.text.pending);
            emit(&[start, pending].concat());
        }
        self.gzip.as_mut().map_or(Ok(()), |gzip| gzip.try_finish())
    }

    pub fn is_gzip(&self) -> bool {
        self.gzip.is_some()
    }
}

impl Text {
    fn feed(&mut self, input: &[u8], emit: &mut dyn FnMut(&[u8])) {
        if self.detected && self.wide.is_none() {
            return emit(input);
        }
        self.pending.extend_from_slice(input);
        if !self.detected {
            if self.pending.len() < 4 {
                return;
            }
            self.detected = true;
            self.wide = Wide::detect(&self.pending);
        }
        let Some(wide) = self.wide else {
            return emit(&std::mem::take(&mut self.pending));
        };
        let mut text = Vec::with_capacity(self.pending.len());
        let used = wide.decode(&self.pending, &mut text);
        self.pending.drain(..used);
        emit(&text);
    }
}
