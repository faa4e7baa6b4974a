//! Arguments and exit handling for the commands that read a trail.

use std::io::{self, ErrorKind};
use std::path::PathBuf;

use jiff::Timestamp;

use crate::archive::anchor::ChainId;
use crate::archive::keys;
use crate::archive::place::Place;
use crate::archive::read::{Archive, Trust};
use crate::config;
use crate::event::Id;
use crate::event::condition::Condition;
use crate::event::facts::{Fact, Overrides};
use crate::event::path::Path;
use crate::event::time::Zone;
use crate::runtime::Failure;
use crate::term::console::{Stream, printable};
use crate::trail::query::{Glob, Query, Range, Text, parse_id, parse_time};
use crate::trail::{Reading, Trail};

#[derive(clap::Args)]
pub struct Input {
    /// Archives, NDJSON files (plain, gzip or zstd), folders of them, s3://BUCKET/PREFIX, or `-` for stdin
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// From this time on: `2026-01-02`, `2026-01-02T03:04:05Z`, or `7d` for that long ago
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    since: Option<Timestamp>,
    /// Before this time. A date alone is its midnight in UTC
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    until: Option<Timestamp>,
    #[command(flatten)]
    trust: TrustArgs,
    #[command(flatten)]
    facts: FactArgs,
}

#[derive(clap::Args)]
pub struct TrustArgs {
    /// The public half of the key that signs the archive, or of one that it succeeded. Without one, only consistency is checked
    #[arg(long, value_name = "PUB")]
    key: Vec<PathBuf>,
    /// Copies of its anchors that are kept elsewhere: a folder, or s3://BUCKET/PREFIX
    #[arg(long, value_name = "DIR_OR_S3_URL")]
    anchors: Option<PathBuf>,
}

impl TrustArgs {
    pub fn read(&self) -> Result<Trust, Failure> {
        let anchors = self.anchors.as_deref().map(Place::parse).transpose();
        Ok(Trust {
            keys: keys::read_public(&self.key).map_err(Failure::usage)?,
            anchors: anchors.map_err(Failure::usage)?,
        })
    }

    pub fn anchors(&self) -> Option<PathBuf> {
        self.anchors.clone()
    }
}

pub fn parse_chain(text: &str) -> Result<ChainId, String> {
    ChainId::try_from(text.to_owned())
}

pub fn places(paths: &[PathBuf]) -> Result<Vec<Place>, Failure> {
    let place = |path: &PathBuf| match path.to_str() {
        Some("-") => Ok(Place::Local("/dev/stdin".into())),
        _ => Place::parse(path).map_err(Failure::usage),
    };
    paths.iter().map(place).collect()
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
            open(&self.paths, &self.trust.read()?)?,
            Range {
                since: self.since,
                until: self.until,
            },
        ))
    }

    /// Says what was wrong with the archives that were read, and returns the exit status. A broken
    /// chain is a failure only for someone who asked for proof by giving a key or anchors.
    pub fn conclude(&self, trail: &Trail, result: io::Result<()>) -> Result<u8, Failure> {
        const MAX_SHOWN: usize = 10;
        let Reading {
            findings,
            is_incomplete,
        } = trail.reading();
        let say = |text: String| Stream::Err.say(printable(&text));
        let silences: Vec<_> = trail
            .fleet
            .archives
            .iter()
            .filter_map(Archive::describe_silence)
            .collect();
        let lists = [
            ("chain broken: ", &findings.faults),
            ("could not check: ", &findings.unchecked),
            ("", &silences),
        ];
        for (prefix, list) in lists {
            list.iter()
                .take(MAX_SHOWN)
                .for_each(|text| say(format!("{prefix}{text}")));
            if list.len() > MAX_SHOWN {
                say("and more, which `auditflow verify` lists".into());
            }
        }
        if !findings.faults.is_empty() {
            say("events may be missing, and any that cannot be proved are marked".into());
        }
        let wants_proof = !self.trust.key.is_empty() || self.trust.anchors.is_some();
        let plain_file = trail.discovery.files.first().filter(|_| wants_proof);
        if let Some(file) = plain_file {
            say(format!(
                "{} is in no archive, so nothing proves its events",
                file.place
            ));
        }
        let is_unproved = wants_proof && (!findings.is_sound() || plain_file.is_some());
        let has_failed = is_incomplete || !findings.unchecked.is_empty() || is_unproved;
        exit_status(result).map(|status| status.max(has_failed.into()))
    }
}

pub fn open(paths: &[PathBuf], trust: &Trust) -> Result<Trail, Failure> {
    Trail::open(&places(paths)?, trust).map_err(|error| {
        let message = printable(&format!("cannot read {error}"));
        match error.kind() {
            ErrorKind::ConnectionAborted => Failure::failed(message),
            _ => Failure::usage(message),
        }
    })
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
    /// What was acted on
    #[arg(long, value_name = "GLOB", value_parser = Glob::parse)]
    resource: Vec<Glob>,
    /// The client's address, like `10.1.*`
    #[arg(long, value_name = "GLOB", value_parser = Glob::parse)]
    address: Vec<Glob>,
    /// The id in a record's seal
    #[arg(long, value_parser = parse_id)]
    id: Vec<Id>,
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
            resources: self.resource,
            addresses: self.address,
            request_ids: self.request_id,
            ids: self.id,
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
