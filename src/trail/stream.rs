//! Reads one series, and picks out the events that match.

use std::io;
use std::sync::Arc;

use super::parts::Series;
use super::plain::PlainFile;
use super::query::Query;
use super::sealed::SealedRecords;
use super::{Item, Trail};
use crate::source::Rules;
use crate::term::meter::Meter;

pub struct Stream<'a> {
    query: &'a Query,
    rules: Arc<Rules>,
    input: Input<'a>,
    found: std::vec::IntoIter<Item>,
}

enum Input<'a> {
    Plain(Box<PlainFile<'a>>),
    Sealed(SealedRecords<'a>),
}

impl<'a> Stream<'a> {
    pub fn open(
        trail: &'a Trail,
        series: &'a Series,
        query: &'a Query,
        rules: &Arc<Rules>,
        meter: &'a Meter,
    ) -> io::Result<Self> {
        let input = match series {
            Series::File { file, skip } => {
                let plain = PlainFile::open(file, *skip, trail.marks_events, rules, meter)?;
                Input::Plain(Box::new(plain))
            }
            Series::Channel { channel, pieces } => Input::Sealed(SealedRecords::open(
                trail,
                channel,
                pieces.clone(),
                query,
                meter,
            )?),
        };
        Ok(Self {
            query,
            rules: rules.clone(),
            input,
            found: Vec::new().into_iter(),
        })
    }

    pub fn next(&mut self) -> io::Result<Option<Item>> {
        loop {
            if let Some(item) = self.found.next() {
                return Ok(Some(item));
            }
            let found = match &mut self.input {
                Input::Plain(file) => file.read(self.query)?,
                Input::Sealed(records) => records.read(self.query, &self.rules),
            };
            let Some(found) = found else { return Ok(None) };
            self.found = found.into_iter();
        }
    }
}
