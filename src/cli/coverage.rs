use std::io;

use serde_json::json;

use super::reading::{Input, parse_chain};
use super::table::{Lines, padded};
use crate::archive::anchor::ChainId;
use crate::event::text::visible;
use crate::runtime::Failure;
use crate::term::console::Stream;
use crate::term::meter::Meter;
use crate::trail::coverage::{Coverage, coverage};
use crate::util::count;

/// Show the windows in which an action provably did not happen
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    input: Input,
    /// The action, exactly
    #[arg(long)]
    action: String,
    /// The chain of a replica that is known to have died when it went silent, so that later times can be proved
    #[arg(long, value_name = "CHAIN", value_parser = parse_chain)]
    known_loss: Vec<ChainId>,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

pub fn run(
    Args {
        input,
        action,
        known_loss,
        json,
    }: Args,
) -> Result<u8, Failure> {
    let (mut trail, range) = input.open()?;
    let found = coverage(
        &mut trail,
        &action,
        range,
        &known_loss,
        &Meter::on_terminal(),
    )
    .map_err(Failure::failed)?;
    if !found.is_reported {
        Stream::Err.say(format!(
            "no dated event reports `{}`, or none that is signed, so its silence proves nothing",
            visible(&action)
        ));
    } else if found.windows.is_empty() {
        Stream::Err.say("there is no window in which silence proves anything");
    }
    if found.text_gaps > 0 {
        Stream::Err.say(format!(
            "the trail has {} with reason `unread`, for audit objects that came after other text on their line. \
             Anyone can type such text, so no window is void for it; if the app wrote them, events are missing",
            count(found.text_gaps, "gap")
        ));
    }
    input.conclude(&trail, print(&found, json))
}

fn print(Coverage { windows, voids, .. }: &Coverage, json: bool) -> io::Result<()> {
    let voids = voids
        .iter()
        .map(|void| (void.from, void.to, Some(&void.reason)));
    let mut stretches: Vec<_> = windows
        .iter()
        .map(|(from, to)| (*from, *to, None))
        .chain(voids)
        .collect();
    stretches.sort();
    let mut out = Lines::new();
    let header = ["FROM", "TO", "FINDING"].map(String::from).to_vec();
    let width = stretches
        .iter()
        .flat_map(|(from, to, _)| [from, to])
        .map(|time| time.to_string().len())
        .max();
    let columns = [width.unwrap_or(0), width.unwrap_or(0), 0];
    if !json && width.is_some() {
        out.push(&padded(&header, &columns))?;
    }
    for (from, to, reason) in stretches {
        let why = reason.map(|reason| reason.explain());
        match (json, why) {
            (true, None) => out.push_json(&json!({"from": from, "to": to}).to_string())?,
            // A void's times are nested under `void`, so that a script cannot mistake it for a
            // window.
            (true, Some((reason, why))) => out.push_json(
                &json!({"void": {"from": from, "to": to}, "reason": reason, "why": why})
                    .to_string(),
            )?,
            (false, why) => {
                let finding = why.map_or("did not happen".into(), |(_, why)| {
                    format!("void: {}", visible(&why))
                });
                out.push(&padded(
                    &[from.to_string(), to.to_string(), finding],
                    &columns,
                ))?;
            }
        }
    }
    out.flush()
}
