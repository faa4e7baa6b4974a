use std::path::PathBuf;

use crate::config;
use crate::runtime::Failure;
use crate::term::console::Stream;
use crate::util::count;

/// Check a pipeline file without running it
#[derive(clap::Args)]
pub struct Args {
    /// The pipeline file
    pipeline: PathBuf,
    /// Treat warnings as errors
    #[arg(long)]
    strict: bool,
}

pub fn run(args: &Args) -> Result<u8, Failure> {
    let (plan, mut report) = config::load(Some(&args.pipeline));
    if args.strict {
        report.make_strict();
    }
    let plan = match plan {
        Some(plan) if !report.has_errors() => plan,
        _ => return Err(Failure::usage(report.lines().join("\n"))),
    };
    for line in report.lines() {
        Stream::Err.say(line);
    }
    let parts = [
        (plan.sources.len(), "source"),
        (plan.stages.len(), "stage"),
        (plan.sinks.len(), "sink"),
    ];
    let parts = parts
        .map(|(number, noun)| count(number as u64, noun))
        .join(", ");
    Stream::Err.say(format!("{} is valid: {parts}", args.pipeline.display()));
    Ok(0)
}
