//! The Parquet columns of an export: a typed column for each fact, and the whole event.

use crate::event::time::parse_utc;
use crate::trail::{Field, Record};
use crate::util::parquet::{Cell, text_column, time_column};

/// In the same order as [`cells`].
pub fn columns(has_marks: bool) -> String {
    let columns = [
        time_column("time"),
        Field::FACTS.map(|(name, _)| text_column(name)).concat(),
        text_column("channel"),
        "optional int64 seq;".into(),
        text_column("id"),
        time_column("received"),
        "optional binary event (JSON);".into(),
        if has_marks {
            text_column("unverified")
        } else {
            String::new()
        },
    ];
    columns.concat()
}

pub fn cells(record: &Record, has_marks: bool) -> impl Iterator<Item = Cell<'_>> {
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
        .chain(has_marks.then(|| Cell::Text(record.unverified.map(|mark| mark.word().into()))))
}
