//! Merges a trail's series by time. Each keeps its own order.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io;
use std::sync::Arc;

use jiff::Timestamp;

use super::parts::Series;
use super::query::Query;
use super::stream::Stream;
use super::{Item, Record, Trail};
use crate::term::meter::Meter;
use crate::util::count;

/// Series beyond this many are closed after their first item is read, and reopened when the merge
/// reaches them. This limits the number of open files.
const MAX_OPEN_SERIES: usize = 32;

impl Trail {
    /// Visits what matches, with the index of its series, until `visit` returns false.
    pub fn merge(
        &self,
        query: &Query,
        meter: &Meter,
        mut visit: impl FnMut(usize, Item) -> io::Result<bool>,
    ) -> io::Result<()> {
        let rules = self.prepare(query, meter);
        let open = |index: usize| Stream::open(self, &self.series[index], query, &rules, meter);
        let may_close = self.can_be_read_again();
        let mut queue = BinaryHeap::new();
        let mut streams = Vec::new();
        for index in 0..self.series.len() {
            let mut stream = open(index)?;
            let Some(first) = stream.next()? else {
                streams.push(None);
                continue;
            };
            queue.push(Reverse((first.sort_time(Timestamp::MIN), index)));
            if queue.len() <= MAX_OPEN_SERIES || !may_close {
                streams.push(Some((stream, Some(first))));
            } else {
                streams.push(None);
            }
        }
        while let Some(Reverse((mut time, index))) = queue.pop() {
            let (stream, peeked) = match &mut streams[index] {
                Some(opened) => opened,
                closed => closed.insert((open(index)?, None)),
            };
            loop {
                let next = match peeked.take() {
                    Some(item) => Some(item),
                    None => stream.next()?,
                };
                let Some(item) = next else { break };
                time = item.sort_time(time);
                if queue
                    .peek()
                    .is_some_and(|Reverse(other)| *other < (time, index))
                {
                    *peeked = Some(item);
                    break;
                }
                if !visit(index, item)? {
                    return Ok(());
                }
            }
            if peeked.is_some() {
                queue.push(Reverse((time, index)));
            } else {
                streams[index] = None;
            }
        }
        Ok(())
    }

    /// Visits the matching events in time order, until `visit` returns false. Logs a warning if
    /// some lines could not be read, or were left out for having no time.
    pub fn events(
        &self,
        query: &Query,
        meter: &Meter,
        mut visit: impl FnMut(Record) -> io::Result<bool>,
    ) -> io::Result<()> {
        let mut skipped = Skipped::default();
        self.merge(query, meter, |_, item| match item {
            Item::Event(record) => visit(record),
            other => {
                skipped.count(&other);
                Ok(true)
            }
        })?;
        if skipped.unreadable > 0 {
            let lines = count(skipped.unreadable, "line");
            tracing::warn!("passed over {lines} of torn or malformed JSON");
        }
        if skipped.undated > 0 {
            tracing::warn!(
                "the time filter left out {}; if a field holds the time, name it with `--fact time=PATH`",
                count(skipped.undated, "undated event")
            );
        }
        Ok(())
    }

    fn prepare(&self, query: &Query, meter: &Meter) -> Arc<crate::source::Rules> {
        let files = self.series.iter().flat_map(Series::files);
        meter.expect(files.map(|file| file.size).sum());
        Arc::new(query.rules())
    }
}

/// What a reader met and could not show.
#[derive(Default)]
pub struct Skipped {
    pub unreadable: u64,
    pub undated: u64,
}

impl Skipped {
    pub fn count(&mut self, item: &Item) {
        match item {
            Item::Unreadable => self.unreadable += 1,
            Item::Undated => self.undated += 1,
            Item::Event(_) | Item::Hole(_) => {}
        }
    }
}

impl Item {
    /// Returns the time to merge by. An item with no time takes `before`, the time of the previous
    /// item in its series, so that the two stay together.
    fn sort_time(&self, before: Timestamp) -> Timestamp {
        if let Self::Event(Record {
            time: Some(time), ..
        }) = self
        {
            *time
        } else {
            before
        }
    }
}
