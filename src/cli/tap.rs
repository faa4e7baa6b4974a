use std::io::{self, BufRead};
use std::path::PathBuf;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::live::{ask, settings};
use super::reading::exit_status;
use super::table::Lines;
use crate::admin::control::{ENDED, MISSED, Request};
use crate::runtime::Failure;
use crate::term::console::Stream;

/// Print events as they pass a component at or after `redact`
#[derive(clap::Args)]
pub struct Args {
    /// The pipeline file, or its `data_dir`
    pipeline: PathBuf,
    /// A stage, STAGE.OUTPUT or sink
    component: String,
    /// Stop after this many events
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    limit: Option<u64>,
}

pub fn run(
    Args {
        pipeline,
        component,
        limit,
    }: &Args,
) -> Result<u8, Failure> {
    let ((), events) = ask(&settings(pipeline)?, &Request::Tap(component.clone()))?;
    Stream::Err.say(format!("tapping `{component}`"));
    exit_status(print(events, limit.unwrap_or(u64::MAX)))
}

fn print(mut events: impl BufRead, mut left: u64) -> io::Result<()> {
    let mut out = Lines::new();
    let mut line = String::new();
    while left > 0 {
        line.clear();
        events.read_line(&mut line)?;
        let Some(line) = line.strip_suffix('\n') else {
            Stream::Err.say("the process has ended");
            break;
        };
        if let Some(missed) = line.strip_prefix(MISSED) {
            Stream::Err.say(format!(
                "{missed} events went by too fast to show; the sinks still get them"
            ));
        } else if let Some(why) = line.strip_prefix(ENDED) {
            return Err(io::Error::other(why));
        } else if line.is_empty() && is_output_closed() {
            break;
        } else if !line.is_empty() {
            out.push_json(line)?;
            out.flush()?;
            left -= 1;
        }
    }
    Ok(())
}

/// Whether the reader of stdout, such as `head`, has exited. While there are no events, no failed
/// write would tell us.
fn is_output_closed() -> bool {
    poll(
        &mut [PollFd::new(&io::stdout(), PollFlags::empty())],
        Some(&Timespec::default()),
    ) == Ok(1)
}
