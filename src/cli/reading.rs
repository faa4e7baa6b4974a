//! Arguments and exit handling for the commands that read a trail.

use std::io::{self, ErrorKind};
use std::path::PathBuf;

use jiff::Timestamp;

use crate::config;
use crate::event::condition::Condition;
use crate::event::facts::{Fact, Overrides};
use crate::event::path::Path;
use crate::event::time::Zone;
use crate::runtime::Failure;
use crate::term::console::printable;
use crate::trail::Trail;
use crate::trail::query::{Glob, Query, Range, Text, parse_time};

#[derive(clap::Args)]
pub struct Input {
    /// Archives, NDJSON files (plain, gzip or zstd), folders of them, or `-` for stdin
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// From this time on: `2026-01-02`, `2026-01-02T03:04:05Z`, or `7d` for that long ago
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    since: Option<Timestamp>,
    /// Before this time. A date alone is its midnight in UTC
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    until: Option<Timestamp>,
    #[command(flatten)]
    facts: FactArgs,
}

#[derive(clap::Args)]
pub struct FactArgs {
    /// Where your own events keep a fact, like `actor=who.login`
    #[arg(long = "fact", value_name = "NAME=PATH", value_parser = fact_at_path)]
    fact_paths: Vec<(Fact, Path)>,
    /// The zone of events' times that name none, like `Europe/Berlin`; UTC by default
    #[arg(long, value_name = "ZONE", value_parser = |name: &str| Zone::try_from(name.to_owned()))]
    timezone: Option<Zone>,
}

fn fact_at_path(text: &str) -> Result<(Fact, Path), String> {
    let (name, path) = text
        .split_once('=')
        .ok_or("write it like `actor=who.login`")?;
    Ok((Fact::try_from(name.to_owned())?, Path::parse(path)?))
}

impl FactArgs {
    pub fn install(&self) {
        let mut overrides = Overrides {
            zone: self.timezone.clone().map(|zone| zone.0),
            ..Overrides::default()
        };
        for (fact, path) in &self.fact_paths {
            overrides.paths.entry(*fact).or_default().push(path.clone());
        }
        overrides.install();
    }
}

impl Input {
    pub fn open(&self) -> Result<(Trail, Range), Failure> {
        if let (Some(since), Some(until)) = (self.since, self.until)
            && since >= until
        {
            return Err(Failure::usage(
                "`--since` must be before `--until`; a date alone is that day's midnight in UTC",
            ));
        }
        self.facts.install();
        Ok((
            open(&self.paths)?,
            Range {
                since: self.since,
                until: self.until,
            },
        ))
    }
}

pub fn open(paths: &[PathBuf]) -> Result<Trail, Failure> {
    Trail::open(paths).map_err(|error| Failure::usage(printable(&format!("cannot read {error}"))))
}

#[derive(clap::Args)]
#[command(
    next_help_heading = "Filters (a repeated one takes any of its values; `--text` and `--where` take all)"
)]
pub struct Filters {
    /// The actor's name or id; `*` and `?` are wildcards
    #[arg(long, value_name = "GLOB", value_parser = Glob::parse)]
    actor: Vec<Glob>,
    /// The action, like `auth.*`
    #[arg(long, value_name = "GLOB", value_parser = Glob::parse)]
    action: Vec<Glob>,
    /// success, failure, denied, or a producer's own word
    #[arg(long, value_delimiter = ',')]
    outcome: Vec<String>,
    /// The tenant, workspace or namespace
    #[arg(long, value_name = "GLOB", value_parser = Glob::parse)]
    tenant: Vec<Glob>,
    /// The request's id
    #[arg(long, value_name = "ID", value_parser = Glob::parse)]
    request_id: Vec<Glob>,
    /// Text in any value, in any case
    #[arg(long, value_parser = Text::parse, allow_hyphen_values = true)]
    text: Vec<Text>,
    /// A condition as in a pipeline file, like `{details.ip: {cidr: 10.0.0.0/8}}`
    #[arg(long = "where", value_name = "CONDITION", value_parser = config::condition)]
    conditions: Vec<Condition>,
}

impl Filters {
    pub fn query(self, range: Range) -> Query {
        Query {
            actors: self.actor,
            actions: self.action,
            outcomes: self.outcome,
            tenants: self.tenant,
            request_ids: self.request_id,
            range,
            texts: self.text,
            conditions: self.conditions,
        }
    }
}

/// Turns a command's result into its exit status. A closed pipe, as after `| head`, counts as
/// success.
pub fn exit_status(result: io::Result<()>) -> Result<u8, Failure> {
    match result {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(Failure::failed(printable(&error.to_string())))
        }
        _ => Ok(0),
    }
}
