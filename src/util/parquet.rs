//! Writes a Parquet file of flat rows, in which any cell may be null.

use std::borrow::Cow;
use std::io::{self, Write};

use parquet::basic::Compression;
use parquet::data_type::{ByteArray, ByteArrayType, Int64Type};
use parquet::errors::ParquetError;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;

/// A row group is held in memory until it has this much text, or this many rows.
const MAX_GROUP_BYTES: usize = 16 << 20;
const MAX_GROUP_ROWS: usize = 50_000;

enum Values {
    Numbers(Vec<i64>),
    Texts(Vec<ByteArray>),
}

struct Column {
    values: Values,
    /// For each row, 1 if it has a value.
    present: Vec<i16>,
}

pub enum Cell<'a> {
    Number(Option<i64>),
    Text(Option<Cow<'a, str>>),
}

/// The schema of a column of microseconds in UTC, whose cells are numbers.
pub fn time_column(name: &str) -> String {
    format!("optional int64 {name} (TIMESTAMP(MICROS, true));")
}

pub fn text_column(name: &str) -> String {
    format!("optional binary {name} (STRING);")
}

pub struct Writer<W: Write + Send> {
    file: SerializedFileWriter<W>,
    columns: Vec<Column>,
    rows: usize,
    bytes: usize,
}

/// Unwraps an underlying I/O error, so that callers can still recognise `BrokenPipe`.
fn to_io_error(error: ParquetError) -> io::Error {
    match error {
        ParquetError::External(cause) => cause
            .downcast()
            .map_or_else(io::Error::other, |error| *error),
        error => io::Error::other(error),
    }
}

impl<W: Write + Send> Writer<W> {
    /// `columns` is their schemas, one after another.
    pub fn new(out: W, columns: &str) -> io::Result<Self> {
        let properties = WriterProperties::builder()
            .set_compression(Compression::ZSTD(Default::default()))
            .build();
        let schema =
            parse_message_type(&format!("message event {{ {columns} }}")).map_err(to_io_error)?;
        let file = SerializedFileWriter::new(out, schema.into(), properties.into())
            .map_err(to_io_error)?;
        Ok(Self {
            file,
            columns: vec![],
            rows: 0,
            bytes: 0,
        })
    }

    pub fn add<'a>(&mut self, row: impl Iterator<Item = Cell<'a>>) -> io::Result<()> {
        for (index, cell) in row.enumerate() {
            if index == self.columns.len() {
                let values = if let Cell::Number(_) = cell {
                    Values::Numbers(vec![])
                } else {
                    Values::Texts(vec![])
                };
                self.columns.push(Column {
                    values,
                    present: vec![],
                });
            }
            let Column { values, present } = &mut self.columns[index];
            present.push(matches!(cell, Cell::Number(Some(_)) | Cell::Text(Some(_))).into());
            match (values, cell) {
                (Values::Numbers(values), Cell::Number(Some(number))) => values.push(number),
                (Values::Texts(values), Cell::Text(Some(text))) => {
                    self.bytes += text.len();
                    values.push(text.into_owned().into_bytes().into())
                }
                _ => {}
            }
        }
        self.rows += 1;
        if self.rows >= MAX_GROUP_ROWS || self.bytes >= MAX_GROUP_BYTES {
            self.write_group().map_err(to_io_error)
        } else {
            Ok(())
        }
    }

    fn write_group(&mut self) -> Result<(), ParquetError> {
        let mut group = self.file.next_row_group()?;
        for Column { values, present } in self.columns.drain(..) {
            let Some(mut column) = group.next_column()? else {
                break;
            };
            match values {
                Values::Numbers(values) => {
                    column
                        .typed::<Int64Type>()
                        .write_batch(&values, Some(&present), None)?
                }
                Values::Texts(values) => {
                    column
                        .typed::<ByteArrayType>()
                        .write_batch(&values, Some(&present), None)?
                }
            };
            column.close()?;
        }
        self.rows = 0;
        self.bytes = 0;
        group.close().map(drop)
    }

    pub fn finish(mut self) -> io::Result<()> {
        if self.rows > 0 {
            self.write_group().map_err(to_io_error)?;
        }
        self.file.close().map(drop).map_err(to_io_error)
    }
}
