//! Reads a log file that is in no archive. It uses the same framing as the sources, so any log that
//! can be tailed can also be searched.

use std::fs::File;
use std::io::{self, BufRead, Read, Seek, SeekFrom};
use std::sync::Arc;

use super::query::Query;
use super::{Item, Unverified};
use crate::archive::ahead::decompressed;
use crate::archive::layout::parse_segment_name;
use crate::archive::place::{Entry, Place};
use crate::source::{Decoder, Framed, Framer, Output, Rules, file_format};
use crate::term::meter::Meter;

pub struct PlainFile<'a> {
    place: &'a Place,
    /// `None` once it has ended.
    input: Option<Box<dyn BufRead + Send>>,
    decoder: Decoder,
    framer: Framer,
    mark: Option<Unverified>,
}

impl<'a> PlainFile<'a> {
    /// Reading starts with the first line after `skip` bytes.
    pub fn open(
        file: &'a Entry,
        skip: u64,
        is_marked: bool,
        rules: &Arc<Rules>,
        meter: &Meter,
    ) -> io::Result<Self> {
        // A segment that was taken out of its archive has seals, and nothing to check them against.
        let is_marked = is_marked || parse_segment_name(&file.name).is_some();
        Ok(Self {
            place: &file.place,
            input: Some(open_input(file, skip, meter).map_err(|error| file.place.named(error))?),
            decoder: Decoder::default(),
            framer: Framer::new(rules.clone(), 0, None),
            mark: is_marked.then_some(Unverified::Unsealed),
        })
    }

    /// What matches in the next chunk. `None` after the end of the file.
    pub fn read(&mut self, query: &Query) -> io::Result<Option<Vec<Item>>> {
        let Some(mut input) = self.input.take() else {
            return Ok(None);
        };
        let mut out = Output::default();
        let has_more = self.frame(&mut input, &mut out);
        if has_more.map_err(|error| self.place.named(error))? {
            self.input = Some(input);
        }
        let select = |(_, framed)| match framed {
            Framed::Event(doc, _) => query.select(doc, &None, self.mark),
            Framed::Loss { .. } => Some(Item::Unreadable),
        };
        Ok(Some(out.items.into_iter().filter_map(select).collect()))
    }

    /// Returns false at the end of the file.
    fn frame(&mut self, input: &mut dyn BufRead, out: &mut Output) -> io::Result<bool> {
        /// Chunks are small, so that their events stay in the CPU's cache.
        const CHUNK_SIZE: usize = 32 << 10;
        let chunk_size = if self.decoder.is_compressed() {
            CHUNK_SIZE / 8
        } else {
            CHUNK_SIZE
        };
        let buffer = input.fill_buf()?;
        let chunk = &buffer[..buffer.len().min(chunk_size)];
        let length = chunk.len();
        let mut feed = |text: &[u8]| self.framer.feed(text, out);
        if length == 0 {
            self.decoder.finish(&mut feed)?;
            self.framer.finish(out);
        } else {
            self.decoder.feed(chunk, &mut feed)?;
            input.consume(length);
        }
        Ok(length > 0)
    }
}

fn open_input(entry: &Entry, skip: u64, meter: &Meter) -> io::Result<Box<dyn BufRead + Send>> {
    // Unlike a file in an archive, this one may be a pipe.
    let file: Box<dyn Read + Send> = match entry.place.path() {
        Some(path) => {
            let mut file = File::open(path)?;
            if skip > 0 {
                file.seek(SeekFrom::Start(skip))?;
            }
            Box::new(file)
        }
        None => entry.place.open()?,
    };
    let mut file = meter.watch(file);
    let mut start = Vec::new();
    (&mut file).take(4).read_to_end(&mut start)?;
    if let Some(format) = file_format(&start) {
        let advice =
            "only gzip and zstd can be read, so unpack it to NDJSON first, or pipe that to `-`";
        return Err(io::Error::other(format!("this is {format}; {advice}")));
    }
    // The second magic number is that of a skippable frame, which `pzstd` writes first.
    let is_zstd = matches!(
        start[..],
        [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18]
    );
    let mut input = decompressed(io::Cursor::new(start).chain(file), entry.size, is_zstd)?;
    if skip > 0 {
        input.skip_until(b'\n')?;
    }
    Ok(input)
}
