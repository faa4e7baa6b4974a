//! Reads ahead on a separate thread, so that decompression and its consumer run in parallel.

use std::io::{self, BufRead, Read};
use std::sync::mpsc::{Receiver, sync_channel};

const BLOCK_SIZE: usize = 128 << 10;
const BLOCKS_AHEAD: usize = 4;

pub struct ReadAhead {
    blocks: Receiver<io::Result<Vec<u8>>>,
    current: io::Cursor<Vec<u8>>,
}

impl ReadAhead {
    /// The thread ends with the input, or soon after this is dropped.
    pub fn new(mut input: impl Read + Send + 'static) -> io::Result<Self> {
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
