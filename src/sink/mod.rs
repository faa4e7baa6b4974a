//! Where events go.

mod contract;
pub mod driver;
mod file;
mod http;
#[cfg(feature = "kafka")]
mod kafka;
mod stdout;
mod syslog;
mod webhook;

use std::path::PathBuf;

use serde::Deserialize;

use crate::common::Problem;
use crate::common::secret::Scrubber;
use crate::journal::WhenFull;
use contract::Sink;
use driver::Setup;

const MOST_CONCURRENCY: usize = 64;

/// The options that every sink has.
#[derive(Clone, Default, Debug, Deserialize)]
#[serde(default)]
pub struct Common {
    /// What happens to this sink's backlog when the journal is full.
    when_full: Option<WhenFull>,
    /// How many requests may be in flight. Above one, order is not kept.
    concurrency: Option<usize>,
    /// How each event is written.
    format: Format,
}

#[derive(Clone, Copy, Default, PartialEq, Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Format {
    /// As it is.
    #[default]
    Json,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Stdout(stdout::Config),
    File(file::Config),
    Webhook(webhook::Config),
    Syslog(syslog::Config),
    #[cfg(feature = "kafka")]
    Kafka(kafka::Config),
    #[cfg(not(feature = "kafka"))]
    Kafka(crate::common::missing::Kafka),
}

/// What a kind of sink says about its own options.
trait Options {
    /// Reads any files afresh, and notes every configured secret. It connects to nothing.
    fn build(&self, common: &Common, secrets: &mut Scrubber) -> Result<Box<dyn Sink>, Problem>;

    /// Files whose change calls for a reload.
    fn files(&self) -> Vec<PathBuf> {
        vec![]
    }

    /// Whether it can have several requests in flight.
    fn is_concurrent(&self) -> bool {
        false
    }
}

#[derive(Clone, Debug)]
pub struct Config {
    pub common: Common,
    pub kind: Kind,
}

impl Config {
    fn options(&self) -> &dyn Options {
        match &self.kind {
            Kind::Stdout(config) => config,
            Kind::File(config) => config,
            Kind::Webhook(config) => config,
            Kind::Syslog(config) => config,
            #[cfg(feature = "kafka")]
            Kind::Kafka(config) => config,
            #[cfg(not(feature = "kafka"))]
            Kind::Kafka(missing) => match *missing {},
        }
    }

    pub fn files(&self) -> Vec<PathBuf> {
        self.options().files()
    }

    /// The file that it writes, with a stand-in for each field of a template.
    pub fn output_path(&self) -> Option<PathBuf> {
        if let Kind::File(config) = &self.kind { Some(config.sample_path()) } else { None }
    }

    pub fn build(&self) -> Result<Setup, Problem> {
        let concurrency = self.common.concurrency.unwrap_or(1);
        if concurrency != 1 && !self.options().is_concurrent() {
            return Err(Problem::new("concurrency", "this sink writes one stream; remove `concurrency`"));
        }
        if !(1..=MOST_CONCURRENCY).contains(&concurrency) {
            return Err(Problem::new("concurrency", format!("`concurrency` must be from 1 to {MOST_CONCURRENCY}")));
        }
        let mut secrets = Scrubber::default();
        let sink = Some(self.options().build(&self.common, &mut secrets)?);
        Ok(Setup { sink, when_full: self.common.when_full.unwrap_or(WhenFull::SpareTheApp), concurrency, secrets })
    }
}
