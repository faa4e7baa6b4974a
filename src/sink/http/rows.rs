//! Encodes a batch for a service that limits the size of a request, or of an event.

use crate::journal::Entry;
use crate::sink::api::{Failure, Reply, Verdict};

/// The first events of a batch, as many as fit in one request.
pub struct Rows<T> {
    pub rows: Vec<T>,
    /// For each of those events, why it has no row.
    refusals: Vec<Option<Failure>>,
    is_whole_batch: bool,
}

impl<T> Rows<T> {
    /// `encode` gives an event's row and how many bytes that adds to the request, or else why the
    /// service would not keep the event whole. One row is taken whatever its size.
    pub fn encode(
        batch: &[Entry],
        max_bytes: usize,
        mut encode: impl FnMut(&Entry) -> Result<(T, usize), Failure>,
    ) -> Self {
        let mut rows = Vec::new();
        let mut refusals = Vec::new();
        let mut bytes = 0;
        for entry in batch {
            match encode(entry) {
                Ok((_, size)) if bytes + size > max_bytes && !rows.is_empty() => break,
                Ok((row, size)) => {
                    bytes += size;
                    rows.push(row);
                    refusals.push(None);
                }
                Err(failure) => refusals.push(Some(failure)),
            }
        }
        Self {
            is_whole_batch: rows.len() == batch.len(),
            rows,
            refusals,
        }
    }

    /// Calls `send` unless there is no row, and gives its verdict to each event that has one.
    pub async fn send(self, send: impl AsyncFnOnce(Vec<T>) -> Result<Verdict, Verdict>) -> Reply {
        let mut verdict = Verdict::Delivered;
        if !self.rows.is_empty() {
            let (Ok(answer) | Err(answer)) = send(self.rows).await;
            verdict = answer;
        }
        if self.is_whole_batch {
            return Reply::All(verdict);
        }
        let refusals = self.refusals.into_iter();
        let each = refusals
            .map(|refusal| refusal.map_or_else(|| verdict.clone(), Verdict::PermanentFailure));
        Reply::Each(each.collect())
    }
}

impl Rows<String> {
    /// For rows of text that go in a request with one byte between them.
    pub fn joined(
        batch: &[Entry],
        max_bytes: usize,
        encode: impl Fn(&Entry) -> Result<String, Failure>,
    ) -> Self {
        Self::encode(batch, max_bytes, |entry| {
            let row = encode(entry)?;
            let size = row.len() + 1;
            Ok((row, size))
        })
    }
}
