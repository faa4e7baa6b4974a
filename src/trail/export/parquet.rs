//! Parquet: a typed column for each fact, and the whole event.

use std::io::{self, Write};

use parquet::basic::Compression;
use parquet::data_type::{ByteArray, ByteArrayType, Int64Type};
use parquet::errors::ParquetError;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;

use crate::event::time::parse_utc;
use crate::trail::{Field, Record};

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

enum Cell<'a> {
    Number(Option<i64>),
    Text(Option<std::borrow::Cow<'a, str>>),
}

pub struct Writer<W: Write + Send> {
    file: SerializedFileWriter<W>,
    columns: Vec<Column>,
    rows: usize,
    bytes: usize,
}

/// Returns the schema. Its columns must be in the same order as [`cells`].
fn schema() -> String {
    let time = |name: &str| format!("optional int64 {name} (TIMESTAMP(MICROS, true));");
    let text = |name: &str| format!("optional binary {name} (STRING);");
    let facts = Field::FACTS.map(|(name, _)| text(name)).concat();
    let seal = [
        text("channel"),
        "optional int64 seq;".into(),
        text("id"),
        time("received"),
    ]
    .concat();
    format!(
        "message event {{ {}{facts}{seal} optional binary event (JSON); }}",
        time("time")
    )
}

fn cells(record: &Record) -> impl Iterator<Item = Cell<'_>> {
    let sealed = |key| record.seal(key).map(|value| value.to_text());
    let facts = record.columns().map(Cell::Text);
    [Cell::Number(record.time.map(|time| time.as_microsecond()))]
        .into_iter()
        .chain(facts)
        .chain([
            Cell::Text(Field::Channel.of(record)),
            Cell::Number(sealed("seq").and_then(|seq| seq.parse().ok())),
            Cell::Text(sealed("id")),
            Cell::Number(
                sealed("received")
                    .and_then(|time| parse_utc(&time))
                    .map(|time| time.as_microsecond()),
            ),
            Cell::Text(Some(record.doc.text().into())),
        ])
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
    pub fn new(out: W) -> io::Result<Self> {
        let properties = WriterProperties::builder()
            .set_compression(Compression::ZSTD(Default::default()))
            .build();
        let schema = parse_message_type(&schema()).map_err(to_io_error)?;
        let file = SerializedFileWriter::new(out, schema.into(), properties.into())
            .map_err(to_io_error)?;
        Ok(Self {
            file,
            columns: vec![],
            rows: 0,
            bytes: 0,
        })
    }

    pub fn add(&mut self, record: &Record) -> io::Result<()> {
        for (index, cell) in cells(record).enumerate() {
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
                    values.push(text.into_owned().into_bytes().into())
                }
                _ => {}
            }
        }
        self.rows += 1;
        self.bytes += record.doc.text().len();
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
