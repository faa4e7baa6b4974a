//! Unpacks a payload that is compressed as a whole.

use std::io::{self, Read};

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
                u16::from_be_bytes([method, flags]).is_multiple_of(31).then_some(Self::Zlib)
            }
            _ => None,
        }
    }

    /// As much as could be unpacked, which is at most `max_size`, and why that is not all.
    pub fn unpack(self, packed: &[u8], max_size: usize) -> (Vec<u8>, Option<Fault>) {
        let mut bytes = Vec::new();
        let read = self.reader(packed).and_then(|reader| reader.take(max_size as u64 + 1).read_to_end(&mut bytes));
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
            Self::Zlib => Box::new(flate2::read::ZlibDecoder::new(packed)),
            Self::Zstd => {
                let mut decoder = zstd::stream::read::Decoder::with_buffer(packed)?;
                decoder.window_log_max(MAX_ZSTD_WINDOW_LOG)?;
                Box::new(decoder)
            }
        })
    }
}
