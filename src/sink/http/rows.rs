//! Encodes a batch for a service that limits the size of a request, or of an event.

use jiff::{SignedDuration, Timestamp};

use crate::journal::Entry;
use crate::sink::api::{Failure, Reply, Verdict};

/// How far apart the times in one request may be, for a service that limits that.
const MAX_SPAN: SignedDuration = SignedDuration::from_mins(29);

/// What one request may hold.
pub struct Room {
    pub bytes: usize,
    /// Gives each event's time, if those must lie within half an hour.
    pub time_of: Option<fn(&Entry) -> Timestamp>,
}

impl Room {
    pub fn of(bytes: usize) -> Self {
        Self {
            bytes,
            time_of: None,
        }
    }
}

/// The first events of a batch, as many as fit in one request.
pub struct Rows<T> {
    rows: Vec<T>,
    /// For each of those events, why it has no row.
    refusals: Vec<Option<Failure>>,
    is_whole_batch: bool,
}

impl<T> Rows<T> {
    /// `encode` gives an event's row and how many bytes that adds to the request, or else why the
    /// service would not keep the event whole. One row is taken whatever its size.
    pub fn encode(
        batch: &[Entry],
        room: Room,
        mut encode: impl FnMut(&Entry) -> Result<(T, usize), Failure>,
    ) -> Self {
        let mut rows = Vec::new();
        let mut refusals = Vec::new();
        let mut bytes = 0;
        let mut earliest = Timestamp::MAX;
        let mut latest = Timestamp::MIN;
        for entry in batch {
            if let Some(time) = room.time_of.map(|time_of| time_of(entry)) {
                earliest = earliest.min(time);
                latest = latest.max(time);
                if latest.duration_since(earliest) > MAX_SPAN {
                    break;
                }
            }
            match encode(entry) {
                Ok((_, size)) if bytes + size > room.bytes && !rows.is_empty() => break,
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
        let count = self.rows.len();
        let send = async |rows| send(rows).await.unwrap_or_else(|verdict| verdict);
        if self.is_whole_batch {
            return Reply::All(send(self.rows).await);
        }
        self.send_each(async |rows| vec![send(rows).await; count])
            .await
    }

    /// The same, where `send` gives a verdict for each row.
    pub async fn send_each(self, send: impl AsyncFnOnce(Vec<T>) -> Vec<Verdict>) -> Reply {
        let verdicts = if self.rows.is_empty() {
            vec![]
        } else {
            send(self.rows).await
        };
        let mut verdicts = verdicts.into_iter();
        let refusals = self.refusals.into_iter();
        let each = refusals.map_while(|refusal| {
            refusal
                .map(Verdict::PermanentFailure)
                .or_else(|| verdicts.next())
        });
        Reply::Each(each.collect())
    }
}

impl Rows<String> {
    /// For rows of text that go in a request with one byte between them.
    pub fn joined(
        batch: &[Entry],
        room: Room,
        encode: impl Fn(&Entry) -> Result<String, Failure>,
    ) -> Self {
        Self::encode(batch, room, |entry| {
            let row = encode(entry)?;
            let size = row.len() + 1;
            Ok((row, size))
        })
    }
}
