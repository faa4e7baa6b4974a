//! Where events come from. Each source runs on a thread of its own and frames, keeps and submits in batches.

mod decode;
pub mod file;
mod frame;
mod intake;
#[cfg(feature = "kafka")]
mod kafka;
#[cfg(not(feature = "kafka"))]
mod kafka {
    crate::common::missing::config!("kafka");
}
mod http;
mod message;
pub mod pipe;

use std::path::PathBuf;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::common::Problem;
use crate::common::units::{KIB, MIB, Size};
use crate::event::condition::Condition;
use crate::event::path::Path;
use crate::event::{Event, Gap, Id};
pub use decode::Decoder;
pub use frame::{Framer, Framing, Item as Framed, Output, Rules, Wrapper};
pub use intake::{Batch, Entry, Intake, Link, Order};

/// The options that every source has.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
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

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(tag = "type")]
pub enum Kind {
    Stdin {},
    File(file::Config),
    Http(Box<http::Config>),
    Kafka(Box<kafka::Config>),
}

#[derive(Clone, Debug)]
pub struct Config {
    pub common: Common,
    pub kind: Kind,
}

/// What a kind of source says about its own options.
trait Options {
    /// `has_disk` is false when the journal is in memory.
    fn problems(&self, has_disk: bool) -> Vec<Problem>;

    /// Files whose change calls for a new reader.
    fn files(&self) -> Vec<PathBuf> {
        vec![]
    }

    /// Reads until the input ends or `link` says to stop.
    fn run(&self, link: &Arc<Link>);
}

struct Stdin;

impl Options for Stdin {
    fn problems(&self, _: bool) -> Vec<Problem> {
        vec![]
    }

    fn run(&self, link: &Arc<Link>) {
        pipe::read_stdin(link);
    }
}

impl Config {
    fn options(&self) -> &dyn Options {
        match &self.kind {
            Kind::Stdin {} => &Stdin,
            Kind::File(config) => config,
            Kind::Http(config) => &**config,
            #[cfg(feature = "kafka")]
            Kind::Kafka(config) => &**config,
            #[cfg(not(feature = "kafka"))]
            Kind::Kafka(missing) => match **missing {},
        }
    }

    pub fn problems(&self, has_disk: bool) -> Vec<Problem> {
        let mut problems = self.options().problems(has_disk);
        if !(KIB..=256 * MIB).contains(&self.common.max_event_size.0) {
            problems.push(Problem::new("max_event_size", "`max_event_size` must be from 1KiB to 256MiB"));
        }
        problems
    }

    pub fn files(&self) -> Vec<PathBuf> {
        self.options().files()
    }

    /// Fails if the source could not start now.
    pub fn check_start(&self) -> Result<(), String> {
        if let Kind::Http(config) = &self.kind { config.bind().map(drop) } else { Ok(()) }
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
        // Whoever posts to us means every object, as it is.
        let is_http = matches!(self.kind, Kind::Http(_));
        let usual = if is_http { Condition::All(vec![]) } else { Condition::audit() };
        let framing = if is_http && framing == Framing::Auto { Framing::Ndjson } else { framing };
        Rules::new(keep.unwrap_or(usual), framing, unwrap, max_event_size.0 as usize)
    }

    /// What it would make of `input`, for tests.
    pub fn rehearse(&self, name: &str, input: &[u8]) -> Vec<Entry> {
        let (mut found, now) = (frame::Output::default(), jiff::Timestamp::now());
        message::frame(&Arc::new(self.rules()), input, &mut found);
        let entry = |(_, item)| match item {
            frame::Item::Event(doc) => Entry::Event(Event::new(doc, Id::random(), now)),
            frame::Item::Loss { reason, bytes, .. } => {
                Entry::Gap(Event::new(Gap::new(name, reason, bytes).to_doc(), Id::random(), now))
            }
        };
        found.items.into_iter().map(entry).collect()
    }

    pub fn run(&self, link: &Arc<Link>) {
        self.options().run(link);
    }
}
