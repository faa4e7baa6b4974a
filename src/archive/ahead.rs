//! Reads ahead on a separate thread, so that decompression and its consumer run in parallel.

use std::io::{self, BufRead, BufReader, Read};
use std::sync::mpsc::{Receiver, sync_channel};

const BLOCK_SIZE: usize = 128 << 10;
const BLOCKS_AHEAD: usize = 4;
/// Below this size, a thread costs more than it saves.
const MIN_SIZE_FOR_THREAD: u64 = 64 << 10;

/// The content of a file of `size` bytes, which may be compressed with zstd.
pub fn decompressed(
    file: impl Read + Send + 'static,
    size: u64,
    is_zstd: bool,
) -> io::Result<Box<dyn BufRead + Send>> {
    if !is_zstd {
        return Ok(Box::new(BufReader::with_capacity(BLOCK_SIZE, file)));
    }
    let decoder = zstd::Decoder::new(file)?;
    if size < MIN_SIZE_FOR_THREAD {
        return Ok(Box::new(BufReader::new(decoder)));
    }
    Ok(Box::new(ReadAhead::new(decoder)?))
}

struct ReadAhead {
    blocks: Receiver<io::Result<Vec<u8>>>,
    current: io::Cursor<Vec<u8>>,
}

impl ReadAhead {
    /// The thread ends with the input, or soon after this is dropped.
    fn new(mut input: impl Read + Send + 'static) -> io::Result<Self> {
        let (sender, blocks) = sync_channel(BLOCKS_AHEAD);
        let read = move || {
            loop {
                let mut block = vec![0; BLOCK_SIZE];
                let length = match input.read(&mut block) {
                    Ok(0) => return,
                    Ok(length) => length,
                    Err(error) => {
                        let _ = sender.send(Err(error));
                        return;
                    }
                };
                block.truncate(length);
                if sender.send(Ok(block)).is_err() {
                    return;
                }
            }
        };
        crate::util::spawn("read-ahead", read).map_err(io::Error::other)?;
        Ok(Self {
            blocks,
            current: io::Cursor::default(),
        })
    }
}

impl BufRead for ReadAhead {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.current.fill_buf()?.is_empty() {
            self.current = io::Cursor::new(self.blocks.recv().unwrap_or(Ok(vec![]))?);
        }
        self.current.fill_buf()
    }

    fn consume(&mut self, amount: usize) {
        self.current.consume(amount);
    }
}

impl Read for ReadAhead {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?;
        self.current.read(buffer)
    }
}
