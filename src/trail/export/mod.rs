//! Writes events out for other tools.

#[cfg(feature = "parquet")]
mod parquet;

use std::borrow::Cow;
use std::io::{self, Write};

use super::query::Query;
use super::{Field, Record, Trail};
use crate::event::Value;
use crate::event::text::is_invisible;
use crate::term::meter::Meter;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Ndjson,
    Csv,
    Parquet,
}

/// Returns how many events it wrote.
pub fn export(
    trail: &Trail,
    query: &Query,
    meter: &Meter,
    format: Format,
    out: impl Write + Send,
) -> io::Result<u64> {
    let mut out = io::BufWriter::with_capacity(64 << 10, out);
    let mut count = 0;
    let has_marks = trail.marks_events;
    let mut each = |write: &mut dyn FnMut(&Record) -> io::Result<()>| {
        trail.events(query, meter, |record| {
            count += 1;
            write(&record).map(|()| true)
        })
    };
    match format {
        Format::Ndjson => each(&mut |record| writeln!(out, "{}", record.doc.text()))?,
        Format::Csv => {
            let facts = Field::FACTS.map(|(name, _)| name).join(",");
            write!(
                out,
                "time,{facts},channel,{},event{}\r\n",
                SEAL_COLUMNS.join(","),
                if has_marks { ",unverified" } else { "" }
            )?;
            each(&mut |record| out.write_all(csv_row(record, has_marks).as_bytes()))?;
        }
        #[cfg(feature = "parquet")]
        Format::Parquet => {
            let mut writer =
                crate::util::parquet::Writer::new(&mut out, &parquet::columns(has_marks))?;
            each(&mut |record| writer.add(parquet::cells(record, has_marks)))?;
            writer.finish()?;
        }
        #[cfg(not(feature = "parquet"))]
        Format::Parquet => {
            return Err(io::Error::other(
                "this auditflow was built without the `parquet` feature",
            ));
        }
    }
    out.flush().map(|()| count)
}

const SEAL_COLUMNS: [&str; 3] = ["seq", "id", "received"];

fn csv_row(record: &Record, has_marks: bool) -> String {
    let facts = record.columns();
    let seal = SEAL_COLUMNS.map(|key| record.seal(key).map(Value::to_text));
    let cells = [Field::Time.of(record)]
        .into_iter()
        .chain(facts)
        .chain([Field::Channel.of(record)])
        .chain(seal);
    let cells: Vec<_> = cells
        .chain([Some(record.doc.text().into())])
        .chain(has_marks.then(|| record.unverified.map(|mark| mark.word().into())))
        .map(csv_cell)
        .collect();
    cells.join(",") + "\r\n"
}

/// A spreadsheet runs a cell that starts like a formula, even in quotes or after blanks. An
/// apostrophe makes it text.
fn csv_cell(text: Option<Cow<str>>) -> String {
    let Some(text) = text else {
        return String::new();
    };
    let visible =
        text.trim_start_matches(|c: char| c.is_whitespace() || c.is_control() || is_invisible(c));
    let is_formula = visible.starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
        || text.starts_with(['\t', '\r', '\n']);
    let text = text
        .replace(|c: char| c < ' ' && !"\t\r\n".contains(c), "\u{fffd}")
        .replace('"', "\"\"");
    format!("\"{}{text}\"", if is_formula { "'" } else { "" })
}
