//! Streaming output, as plain lines or as an aligned table.

use std::io::{self, IsTerminal};

use crate::event::text::visible;
use crate::term::console::Stream;

/// Columns are sized to this many rows. A wider cell after them only shifts its own row.
const SIZING_ROWS: usize = 500;
const MAX_CELL_WIDTH: usize = 60;

/// Buffered standard output. On a terminal, each line is flushed at once.
pub struct Lines {
    buffer: Vec<u8>,
    flush_threshold: usize,
}

impl Lines {
    pub fn new() -> Self {
        Self {
            buffer: Vec::new(),
            flush_threshold: if io::stdout().is_terminal() {
                0
            } else {
                64 << 10
            },
        }
    }

    pub fn push(&mut self, line: &str) -> io::Result<()> {
        self.buffer.extend_from_slice(line.as_bytes());
        self.buffer.push(b'\n');
        if self.buffer.len() > self.flush_threshold {
            self.flush()
        } else {
            Ok(())
        }
    }

    /// Writes one line of JSON. On a terminal, control and invisible characters are escaped.
    pub fn push_json(&mut self, json: &str) -> io::Result<()> {
        if self.flush_threshold == 0 {
            self.push(&visible(&json.replace('\t', " ")))
        } else {
            self.push(json)
        }
    }

    pub fn flush(&mut self) -> io::Result<()> {
        let written = Stream::Out.lines(&self.buffer);
        self.buffer.clear();
        written
    }
}

pub struct Table {
    /// The header and the first rows, until the widths are known.
    pending_rows: Vec<Vec<String>>,
    widths: Option<Vec<usize>>,
    out: Lines,
}

impl Table {
    pub fn new(header: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let header = header
            .into_iter()
            .map(|name| name.as_ref().to_uppercase())
            .collect();
        Self {
            pending_rows: vec![header],
            widths: None,
            out: Lines::new(),
        }
    }

    pub fn push(
        &mut self,
        cells: impl IntoIterator<Item = Option<impl AsRef<str>>>,
    ) -> io::Result<()> {
        self.pending_rows.push(
            cells
                .into_iter()
                .map(|text| text.map_or("-".into(), |text| cell(text.as_ref())))
                .collect(),
        );
        if self.widths.is_some() || self.pending_rows.len() > SIZING_ROWS {
            self.write_pending_rows()
        } else {
            Ok(())
        }
    }

    fn write_pending_rows(&mut self) -> io::Result<()> {
        let widths = self
            .widths
            .get_or_insert_with(|| widths(&self.pending_rows));
        self.pending_rows
            .drain(..)
            .try_for_each(|row| self.out.push(&padded(&row, widths)))
    }

    /// A table with no rows is not printed.
    pub fn finish(mut self) -> io::Result<()> {
        if self.pending_rows.len() > 1 {
            self.write_pending_rows()?;
        }
        self.out.flush()
    }
}

pub fn widths(rows: &[Vec<String>]) -> Vec<usize> {
    let width = |column| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(|cell: &String| cell.chars().count())
            .max()
    };
    (0..).map_while(width).collect()
}

pub fn padded(row: &[String], widths: &[usize]) -> String {
    let cells: Vec<_> = row
        .iter()
        .zip(widths)
        .map(|(cell, width)| format!("{cell:width$}"))
        .collect();
    cells.join("  ").trim_end().to_owned()
}

/// Escapes untrusted text for a terminal, and truncates it to fit in a cell.
pub fn cell(text: &str) -> String {
    match text.char_indices().nth(MAX_CELL_WIDTH) {
        Some((end, _)) => visible(&text[..end]) + "…",
        None => visible(text),
    }
}
