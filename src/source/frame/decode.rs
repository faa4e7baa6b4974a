//! Recognizes gzip, zstd and wide encodings from a stream's first bytes, and gives plain UTF-8.

use std::io::{self, ErrorKind, Write};

use flate2::write::MultiGzDecoder;
use zstd::stream::raw::{DParameter, Operation};

use super::compression::Compression;
use crate::util::encoding::Wide;

const MAGIC_LENGTH: usize = 4;
/// Deflate expands at most about a thousandfold, so this much input makes at most a few MiB.
const GZIP_STEP: usize = 4096;
/// Four bytes of zstd can stand for 128 KiB.
const ZSTD_STEP: usize = 128;
/// The most that `zstd` itself accepts unless told otherwise: 128 MiB, as `--long` asks for.
const MAX_ZSTD_WINDOW_LOG: u32 = 27;

/// Whether a stream that starts like this is anything but UTF-8. Needs four bytes to be sure.
pub fn is_encoded(start: &[u8]) -> bool {
    is_compressed(start) || Wide::detect(start).is_some()
}

/// Plain text can pass for zlib, so a stream is never taken for that.
pub fn is_compressed(start: &[u8]) -> bool {
    matches!(
        Compression::detect(start),
        Some(Compression::Gzip | Compression::Zstd)
    )
}

#[derive(Default)]
pub struct Decoder {
    /// Buffers the first bytes until there are enough to detect compression.
    start: Vec<u8>,
    /// `None` until then.
    format: Option<Format>,
    text: Text,
}

enum Format {
    Plain,
    Gzip(Box<MultiGzDecoder<Vec<u8>>>),
    Zstd(Box<Zstd>),
}

struct Zstd {
    decoder: zstd::stream::raw::Decoder<'static>,
    output: Vec<u8>,
    is_between_frames: bool,
}

impl Format {
    fn detect(start: &[u8]) -> io::Result<Self> {
        Ok(match Compression::detect(start) {
            Some(Compression::Gzip) => Self::Gzip(Box::new(MultiGzDecoder::new(Vec::new()))),
            Some(Compression::Zstd) => {
                let mut decoder = zstd::stream::raw::Decoder::new()?;
                decoder.set_parameter(DParameter::WindowLogMax(MAX_ZSTD_WINDOW_LOG))?;
                Self::Zstd(Box::new(Zstd {
                    decoder,
                    output: vec![0; 128 << 10],
                    is_between_frames: false,
                }))
            }
            _ => Self::Plain,
        })
    }
}

impl Zstd {
    fn feed(&mut self, mut input: &[u8], emit: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        loop {
            let status = self.decoder.run_on_buffers(input, &mut self.output)?;
            if status.bytes_read == 0 && status.bytes_written == 0 {
                return Ok(());
            }
            self.is_between_frames = status.remaining == 0;
            input = &input[status.bytes_read..];
            if status.bytes_written > 0 {
                emit(&self.output[..status.bytes_written]);
            }
        }
    }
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
        let text = &mut self.text;
        match &mut self.format {
            None => {
                self.start.extend_from_slice(input);
                if self.start.len() < MAGIC_LENGTH {
                    return Ok(());
                }
                self.format = Some(Format::detect(&self.start)?);
                let start = std::mem::take(&mut self.start);
                self.feed(&start, emit)?;
            }
            Some(Format::Plain) => text.feed(input, emit),
            Some(Format::Zstd(zstd)) => zstd.feed(input, &mut |bytes| text.feed(bytes, emit))?,
            Some(Format::Gzip(gzip)) => {
                for step in input.chunks(GZIP_STEP) {
                    let result = gzip.write_all(step).and_then(|()| gzip.flush());
                    text.feed(&std::mem::take(gzip.get_mut()), emit);
                    result?;
                }
            }
        }
        Ok(())
    }

    /// Fails if compressed input stopped short.
    pub fn finish(&mut self, emit: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        let start = std::mem::take(&mut self.start);
        if is_compressed(&start) {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        if self.text.wide.is_none() {
            emit(&[start, std::mem::take(&mut self.text.pending)].concat());
        }
        match &mut self.format {
            Some(Format::Gzip(gzip)) => gzip.try_finish(),
            Some(Format::Zstd(zstd)) if !zstd.is_between_frames => {
                Err(ErrorKind::UnexpectedEof.into())
            }
            _ => Ok(()),
        }
    }

    pub fn is_compressed(&self) -> bool {
        matches!(self.format, Some(Format::Gzip(_) | Format::Zstd(_)))
    }

    pub fn is_wide(&self) -> bool {
        self.text.wide.is_some()
    }

    /// How much input makes at most a few MiB of text, for a caller that holds all of it.
    pub fn step(&self) -> usize {
        match self.format {
            None | Some(Format::Zstd(_)) => ZSTD_STEP,
            _ => GZIP_STEP,
        }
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
