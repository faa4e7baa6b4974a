//! Reads one series of files. It uses the same framing as the sources, so any log that can be
//! tailed can also be searched.

use std::fs::File;
use std::io::{self, BufRead, Read, Seek, SeekFrom};
use std::sync::Arc;

use super::Item;
use super::parts::{Part, Series};
use super::query::Query;
use crate::archive::layout;
use crate::source::{Decoder, Framed, Framer, Output, Rules, Wrapper, file_format};
use crate::term::meter::Meter;
use crate::util::files::with_path;

pub struct Stream<'a> {
    series: &'a Series,
    parts: std::slice::Iter<'a, Part>,
    query: &'a Query,
    rules: Arc<Rules>,
    meter: &'a Meter,
    open: Option<OpenPart<'a>>,
    found: std::vec::IntoIter<(u128, Framed)>,
}

struct OpenPart<'a> {
    part: &'a Part,
    input: Box<dyn BufRead + Send>,
    decoder: Decoder,
    framer: Framer,
}

impl<'a> Stream<'a> {
    pub fn new(series: &'a Series, query: &'a Query, rules: &Arc<Rules>, meter: &'a Meter) -> Self {
        let parts = series.parts.iter();
        let rules = rules.clone();
        let found = Vec::new().into_iter();
        Self {
            series,
            parts,
            query,
            rules,
            meter,
            open: None,
            found,
        }
    }

    /// The next event that matches the query.
    pub fn next(&mut self) -> io::Result<Option<Item>> {
        loop {
            for (_, framed) in &mut self.found {
                let Framed::Event(doc, _) = framed else {
                    return Ok(Some(Item::Unreadable));
                };
                if let Some(record) = self.query.select(doc, &self.series.channel) {
                    return Ok(Some(Item::Event(record)));
                }
            }
            let mut open = match self.open.take() {
                Some(open) => open,
                None => match self.parts.find(|part| self.query.may_be_in(part)) {
                    Some(part) => OpenPart::new(part, &self.rules, self.meter)?,
                    None => return Ok(None),
                },
            };
            let mut out = Output::default();
            if open.read(&mut out).map_err(with_path(&open.part.path))? {
                self.open = Some(open);
            }
            self.found = out.items.into_iter();
        }
    }
}

impl<'a> OpenPart<'a> {
    fn new(part: &'a Part, rules: &Arc<Rules>, meter: &Meter) -> io::Result<Self> {
        let (mut file, is_compressed) = match &part.segment {
            Some(segment) => segment.open()?,
            None => (
                File::open(&part.path).map_err(with_path(&part.path))?,
                false,
            ),
        };
        let is_mid_line = part.skip > 0 && !is_compressed;
        if is_mid_line {
            file.seek(SeekFrom::Start(part.skip))?;
        }
        let mut file = meter.watch(file);
        let mut start = Vec::new();
        (&mut file)
            .take(4)
            .read_to_end(&mut start)
            .map_err(with_path(&part.path))?;
        if let Some(format) = file_format(&start) {
            let advice =
                "only gzip and zstd can be read, so unpack it to NDJSON first, or pipe that to `-`";
            return Err(with_path(&part.path)(io::Error::other(format!(
                "this is {format}; {advice}"
            ))));
        }
        // The second magic number is that of a skippable frame, which `pzstd` writes first.
        let is_zstd = matches!(
            start[..],
            [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18]
        );
        let mut input = layout::lines(io::Cursor::new(start).chain(file), is_zstd)?;
        if is_mid_line {
            input.skip_until(b'\n')?;
        }
        let framer = Framer::new(
            rules.clone(),
            0,
            part.segment.as_ref().map(|_| Wrapper::Plain),
        );
        Ok(Self {
            part,
            input,
            decoder: Decoder::default(),
            framer,
        })
    }

    /// Returns false at the end of the file.
    fn read(&mut self, out: &mut Output) -> io::Result<bool> {
        /// Chunks are small, so that their events stay in the CPU's cache.
        const CHUNK_SIZE: usize = 32 << 10;
        let chunk_size = if self.decoder.is_compressed() {
            CHUNK_SIZE / 8
        } else {
            CHUNK_SIZE
        };
        let buffer = self.input.fill_buf()?;
        let chunk = &buffer[..buffer.len().min(chunk_size)];
        let length = chunk.len();
        let mut feed = |text: &[u8]| self.framer.feed(text, out);
        if length == 0 {
            self.decoder.finish(&mut feed)?;
            // An unfinished last line in a segment is not a record, so it is dropped. It may still
            // be being written, and `verify` does not check it.
            if self.part.segment.is_none() {
                self.framer.finish(out);
            }
        } else {
            self.decoder.feed(chunk, &mut feed)?;
            self.input.consume(length);
        }
        Ok(length > 0)
    }
}
