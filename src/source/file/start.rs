//! What a source knows when it starts: its stored checkpoints, or where to begin if it has none.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::checkpoint::{Checkpoint, now_nanos};
use super::generation::Generation;
use super::history::{self, History};
use super::listing::Listing;
use super::rotation::{self, Families};
use super::seek;
use super::session::{Cutoffs, Session};
use crate::event::Id;
use crate::journal::Position;

const FIRST_START_KEY: &str = "first_start";

#[derive(Clone, Copy, Default, PartialEq, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum StartAt {
    #[default]
    Beginning,
    End,
}

/// Stored once a source has anything to skip. Times are in nanoseconds since the epoch.
#[derive(Serialize, Deserialize)]
struct FirstStart {
    at: u64,
    /// The last read by a release that wrote `data_dir` format 2 or less, or 0.
    upgraded_at: u64,
    /// It began with `start_at: end`.
    began_at_end: bool,
}

#[derive(Default)]
struct Stored {
    generations: Vec<Generation>,
    history: Vec<(String, Checkpoint)>,
    first_start: Option<FirstStart>,
}

impl Stored {
    fn read(session: &Session) -> Self {
        let mut stored = Self::default();
        for (key, value) in session.source.intake.positions() {
            if key == FIRST_START_KEY {
                stored.first_start = serde_json::from_slice(&value).ok();
            }
            let Ok(checkpoint) = serde_json::from_slice(&value) else {
                continue;
            };
            if key.starts_with(history::KEY_PREFIX) {
                stored.history.push((key, checkpoint));
            } else if let Some(id) = Id::parse(&key) {
                stored.generations.push(Generation::load(id.0, checkpoint));
            }
        }
        stored
    }

    fn has_files(&self) -> bool {
        !self.generations.is_empty() || !self.history.is_empty()
    }
}

pub(super) fn load(session: &mut Session) -> Families {
    let config = session.config;
    let component = &session.source.name;
    let listing = Listing::take(&config.paths, &config.exclude);
    let is_covered = |checkpoint: &Checkpoint| {
        config.covers(checkpoint.family.as_ref())
            || listing.files.contains_key(&checkpoint.identity)
    };
    let mut stored = Stored::read(session);
    if !stored.has_files() {
        let is_wanted =
            |_: &str, value: &[u8]| serde_json::from_slice(value).is_ok_and(|one| is_covered(&one));
        for old_name in session.source.intake.adopt_positions(&is_wanted) {
            tracing::info!(
                component,
                "carrying on where the source `{old_name}` left off"
            );
        }
        stored = Stored::read(session);
    }
    let is_first_start = !stored.has_files() && stored.first_start.is_none();
    session.cutoffs = cutoffs(&mut stored, session);
    session.history = History::load(stored.history);

    let mut families = Families::new();
    stored
        .generations
        .sort_by_key(|generation| generation.checkpoint.rank);
    // A path that is no longer asked for keeps its position in the journal, in case it comes back.
    for generation in stored
        .generations
        .into_iter()
        .filter(|one| is_covered(&one.checkpoint))
    {
        tracing::debug!(
            component,
            "resuming {} at byte {}",
            generation.path.display(),
            generation.length()
        );
        let family = families
            .entry(generation.checkpoint.family.clone())
            .or_default();
        family.generations.push(generation);
    }
    if is_first_start && config.start_at == StartAt::End {
        skip_all(&listing, &mut families, session);
    }
    families
}

/// On a first start that has anything to skip, this also puts that start's time in the batch.
fn cutoffs(stored: &mut Stored, session: &mut Session) -> Cutoffs {
    let config = session.config;
    let first_start = stored.first_start.take().unwrap_or_else(|| {
        let checkpoints = stored.generations.iter().map(|one| &one.checkpoint);
        let old = checkpoints.filter(|checkpoint| checkpoint.modified == 0);
        let first_start = FirstStart {
            at: now_nanos(),
            upgraded_at: old.map(|checkpoint| checkpoint.read_at).max().unwrap_or(0),
            began_at_end: config.start_at == StartAt::End && !stored.has_files(),
        };
        let skips = config.start_at == StartAt::End || config.ignore_older.is_some();
        if skips || first_start.upgraded_at > 0 {
            session.batch.positions.push(Position {
                key: FIRST_START_KEY.into(),
                value: serde_json::to_vec(&first_start).ok(),
            });
        }
        first_start
    });
    // Counting back from the first start, and not from now, means that no outage is long enough to
    // make us skip a file.
    let age = config.ignore_older.map_or(Duration::MAX, |age| age.0);
    Cutoffs {
        ignored_before: Duration::from_nanos(first_start.at)
            .saturating_sub(age)
            .as_nanos() as u64,
        rotated_before: if first_start.began_at_end {
            first_start.at
        } else {
            0
        },
        upgraded_at: first_start.upgraded_at,
    }
}

/// For `start_at: end`. It is all one commit, so a kill cannot leave it half done.
fn skip_all(listing: &Listing, families: &mut Families, session: &mut Session) {
    for (name, files) in rotation::by_family(listing, families, session) {
        let Some(family) = families.get_mut(&name) else {
            continue;
        };
        for file in &files {
            rotation::add(family, file, session);
        }
        for generation in &mut family.generations {
            // One that cannot be opened is reported by the first scan, and read whole once it can.
            if generation.checkpoint.max_size_seen > 0 {
                let _ = seek::skip_to_end(generation, session.source);
            }
        }
        session.save(&mut family.generations);
    }
    session.submit();
    tracing::info!(
        component = session.source.name,
        "this is the first start, and `start_at: end` passes over what is in {} now",
        crate::util::count(listing.files.len() as u64, "file")
    );
}
