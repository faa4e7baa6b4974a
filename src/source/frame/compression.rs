//! Unpacks a payload that is compressed as a whole.

use std::io::{self, Read};

use flate2::bufread::ZlibDecoder;

/// A zstd frame says how much memory it needs. Compressors ask for 8 MiB unless told to go further.
const MAX_ZSTD_WINDOW_LOG: u32 = 25;

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Compression {
    Gzip,
    Zlib,
    Zstd,
}

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Fault {
    TooLarge,
    Damaged,
}

impl Compression {
    pub fn detect(payload: &[u8]) -> Option<Self> {
        match *payload {
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            [0x28, 0xb5, 0x2f, 0xfd, ..] => Some(Self::Zstd),
            // Deflate with any window, no preset dictionary, and the header's own check.
            [method, flags, ..] if method & 0x8f == 8 && flags & 0x20 == 0 => {
                u16::from_be_bytes([method, flags])
                    .is_multiple_of(31)
                    .then_some(Self::Zlib)
            }
            _ => None,
        }
    }

    /// Returns up to `max_size` unpacked bytes, and a fault if the payload was larger or damaged.
    pub fn unpack(self, packed: &[u8], max_size: usize) -> (Vec<u8>, Option<Fault>) {
        let mut bytes = Vec::new();
        let read = self
            .reader(packed)
            .and_then(|reader| reader.take(max_size as u64 + 1).read_to_end(&mut bytes));
        let fault = match read {
            Ok(length) if length > max_size => Some(Fault::TooLarge),
            Ok(_) => None,
            Err(_) => Some(Fault::Damaged),
        };
        bytes.truncate(max_size);
        (bytes, fault)
    }

    fn reader<'a>(self, packed: &'a [u8]) -> io::Result<Box<dyn Read + 'a>> {
        Ok(match self {
            Self::Gzip => Box::new(flate2::read::MultiGzDecoder::new(packed)),
            Self::Zlib => Box::new(ZlibStreams(ZlibDecoder::new(packed))),
            Self::Zstd => {
                let mut decoder = zstd::stream::read::Decoder::with_buffer(packed)?;
                decoder.window_log_max(MAX_ZSTD_WINDOW_LOG)?;
                Box::new(decoder)
            }
        })
    }
}

/// Reads one stream after another, as the gzip and zstd decoders do. Otherwise what follows the
/// first would be dropped.
struct ZlibStreams<'a>(ZlibDecoder<&'a [u8]>);

impl Read for ZlibStreams<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let length = self.0.read(buffer)?;
            let rest = *self.0.get_ref();
            if length > 0 || buffer.is_empty() || rest.trim_ascii().is_empty() {
                return Ok(length);
            }
            self.0 = ZlibDecoder::new(rest);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_follows_a_zlib_stream_is_read_or_is_a_fault() {
        let mut packed = Vec::new();
        flate2::read::ZlibEncoder::new(&b"a"[..], flate2::Compression::fast())
            .read_to_end(&mut packed)
            .unwrap();
        let followed_by = |more: &[u8]| Compression::Zlib.unpack(&[&packed, more].concat(), 100);
        assert_eq!(followed_by(&packed), (b"aa".to_vec(), None));
        assert_eq!(followed_by(b"{}"), (b"a".to_vec(), Some(Fault::Damaged)));
    }
}
