//! Where events come from. Each source runs on a thread of its own and frames, keeps and submits in batches.

mod decode;
pub mod file;
mod frame;
mod intake;
pub mod pipe;

use serde::Deserialize;

use crate::common::Problem;
use crate::common::units::{KIB, MIB, Size};
use crate::event::condition::Condition;
use crate::event::path::Path;
use frame::{Framing, Rules};
pub use intake::{Batch, Entry, Intake, Link, Order};

/// The options that every source has.
#[derive(Clone, Debug, Deserialize)]
#[serde(default)]
pub struct Common {
    /// Which lines are events. `all` keeps every JSON object.
    pub keep: Option<Condition>,
    /// The wrapper or prefix around each line.
    pub framing: Framing,
    /// The field of a shipper's envelope that holds the app's line.
    pub unwrap: Option<Path>,
    /// A larger event becomes a gap.
    pub max_event_size: Size,
}

impl Default for Common {
    fn default() -> Self {
        Self { keep: None, framing: Framing::Auto, unwrap: None, max_event_size: Size(8 * MIB) }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Stdin {},
    File(file::Config),
}

#[derive(Clone, Debug)]
pub struct Config {
    pub common: Common,
    pub kind: Kind,
}

impl Config {
    pub fn problems(&self) -> Vec<Problem> {
        let mut problems = match &self.kind {
            Kind::Stdin {} => vec![],
            Kind::File(config) => config.problems(),
        };
        if !(KIB..=256 * MIB).contains(&self.common.max_event_size.0) {
            problems.push(Problem::new("max_event_size", "`max_event_size` must be from 1KiB to 256MiB"));
        }
        problems
    }

    pub fn is_stdin(&self) -> bool {
        matches!(self.kind, Kind::Stdin {})
    }

    /// Whether it would read the file at this absolute path.
    pub fn reads(&self, path: &std::path::Path) -> bool {
        matches!(&self.kind, Kind::File(config) if config.covers(path))
    }

    pub fn rules(&self) -> Rules {
        let Common { keep, framing, unwrap, max_event_size } = self.common.clone();
        Rules::new(keep.unwrap_or_else(Condition::audit), framing, unwrap, max_event_size.0 as usize)
    }

    /// Reads until the input ends or `link` says to stop.
    pub fn run(&self, link: &Link) {
        match &self.kind {
            Kind::Stdin {} => pipe::read_stdin(link),
            Kind::File(config) => file::run(config, link),
        }
    }
}
