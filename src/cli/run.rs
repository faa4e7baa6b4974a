use std::ffi::OsString;
use std::io::IsTerminal;
use std::path::PathBuf;

use crate::runtime::{self, Failure, Options};

/// Run a pipeline
#[derive(clap::Args)]
pub struct Args {
    /// The pipeline file. Without one: stdin, keep `audit: true`, sanitize, redact, stdout
    pipeline: Option<PathBuf>,
    /// Read to the present end, deliver, and exit
    #[arg(long)]
    once: bool,
    /// Start this app and read its output in place of stdin
    #[arg(last = true, value_name = "CMD")]
    command: Vec<OsString>,
}

pub fn run(
    Args {
        pipeline,
        once,
        command,
    }: Args,
) -> Result<u8, Failure> {
    if pipeline.is_none() && command.is_empty() && std::io::stdin().is_terminal() {
        tracing::info!(
            "reading from the terminal; pipe an app's output in, or name a pipeline file"
        );
    }
    runtime::run(&Options {
        pipeline,
        once,
        command,
    })
}
