//! Replays or drops dead letters. This runs in the process that holds the lock on `data_dir`: the
//! running pipeline if there is one, or else the command itself.

use serde::{Deserialize, Serialize};

use crate::journal::parked::Fate;
use crate::journal::{Journal, Tag};
use crate::options::suggest;
use crate::util::count;

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    Replay { to: Option<String> },
    Drop,
}

/// A message for the user: what was done, or why it failed.
pub type Answer = Result<String, String>;

pub fn unknown_sink(name: &str, sinks: &[String]) -> String {
    format!(
        "the pipeline has no sink `{name}`; {}",
        suggest(name, sinks)
    )
}

impl Change {
    /// Applies the change to the journal's dead letters. `sinks` names the pipeline's current
    /// sinks.
    pub fn apply(&self, journal: &Journal, sinks: &[String]) -> Answer {
        if let Self::Replay { to: Some(to) } = self
            && !sinks.contains(to)
        {
            return Err(unknown_sink(to, sinks));
        }
        let exists = |sink: &str| sinks.iter().any(|known| known == sink);
        let fate = |sink: &str| match self {
            Self::Replay { to: Some(to) } => Fate::Replay(Tag::of(to)),
            Self::Replay { to: None } if exists(sink) => Fate::Replay(Tag::of(sink)),
            Self::Replay { to: None } => Fate::Keep,
            // Send the record of the drop to every sink, since the sink that refused the events may
            // refuse the record too, or may have been removed.
            Self::Drop => Fate::Drop(sinks.iter().map(|sink| Tag::of(sink)).collect()),
        };
        let (gone, kept) = journal
            .unpark(fate)
            .map_err(|error| format!("cannot move the dead letters: {error}"))?;
        let done = match self {
            Self::Replay { .. } => format!("queued {} for delivery", count(gone, "parked event")),
            Self::Drop => format!("dropped {}", count(gone, "parked event")),
        };
        match kept {
            0 => Ok(done),
            _ => Err(format!(
                "{done}; {kept} more belong to a sink that is gone, so name another with `--to SINK`"
            )),
        }
    }
}
