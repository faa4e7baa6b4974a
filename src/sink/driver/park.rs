//! Moves events from a sink's backlog to its dead letters.

use std::sync::Arc;

use super::{Driver, Setup};
use crate::journal::Reader;
use crate::metrics;
use crate::sink::api::Failure;
use crate::term::console::printable;

pub const REFUSED: &str = "refused";

/// Parks the oldest event that a sink has not had, when no pipeline is running.
pub fn skip_while_stopped(reader: Reader) -> Result<String, String> {
    Driver::new(reader, Setup::removed(), Arc::default()).skip()
}

impl Driver {
    /// Parks the event at the head because a user asked. Returns what to tell them.
    pub(super) fn skip(&mut self) -> Result<String, String> {
        self.advance()?;
        let Some(head) = self.window.items.front() else {
            return Err(format!(
                "sink `{}` has no event waiting",
                self.reader.name()
            ));
        };
        let id = head.entry.id;
        let parked = self.park(&[0], "skipped", &Failure::new("skipped by hand"));
        parked.map_err(|failure| failure.summary)?;
        self.backoff.reset();
        self.advance()?;
        Ok(format!(
            "parked event {id}; `auditflow parked list` shows it"
        ))
    }

    pub(super) fn park(
        &mut self,
        batch: &[usize],
        label: &'static str,
        failure: &Failure,
    ) -> Result<(), Failure> {
        const MAX_DETAIL_LENGTH: usize = 500;
        let name = self.reader.name();
        let summary = self.setup.secrets.scrub(&failure.summary);
        let detail = printable(&self.setup.secrets.scrub(failure.detail.trim()));
        let reason = match &detail[..detail.floor_char_boundary(MAX_DETAIL_LENGTH)] {
            "" => summary.clone(),
            detail => format!("{summary}: {detail}"),
        };
        let entries: Vec<_> = batch
            .iter()
            .map(|index| (&self.window.items[*index].entry, reason.as_str()))
            .collect();
        let parked = self
            .reader
            .journal()
            .park(name, &entries, self.sink.is_none());
        parked.map_err(|error| Failure::new(format!("an event cannot be parked: {error}")))?;
        for index in batch {
            tracing::debug!(
                component = name,
                "parked event {} as {label}",
                self.window.items[*index].entry.id
            );
        }
        metrics::PARKED
            .with_label_values(&[name, label])
            .inc_by(batch.len() as u64);
        let events = crate::util::count(batch.len() as u64, "event");
        metrics::note_fault(name, &format!("parked {events} ({summary})"));
        tracing::warn!(
            component = name,
            "parked {events} ({summary}); see `auditflow parked list`"
        );
        for index in batch {
            self.window.items[*index].ack();
        }
        Ok(())
    }

    pub(super) async fn park_or_wait(
        &mut self,
        batch: &[usize],
        label: &'static str,
        failure: &Failure,
    ) {
        match self.park(batch, label, failure) {
            Ok(()) => self.set_down(None),
            Err(failure) => self.back_off(&failure).await,
        }
    }
}
