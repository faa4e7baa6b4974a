use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crate::admin::control::{self, Request};
use crate::admin::dead_letters::{self, Change};
use crate::config::Outline;
use crate::config::plan::{Settings, Storage};
use crate::event::rfc3339;
use crate::event::text::quote;
use crate::journal::Journal;
use crate::journal::parked::{self, Letter};
use crate::journal::storage::{Folder, OpenError};
use crate::runtime::Failure;
use crate::sink::driver::skip_while_stopped;
use crate::term::console::{Stream, printable};

/// Look at, replay or drop the events that a sink would not take
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Print the dead letters, one a line
    List {
        /// The pipeline file
        pipeline: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Queue the dead letters for delivery again
    Replay {
        /// The pipeline file
        pipeline: PathBuf,
        /// Send them to this sink, in place of the one that refused them
        #[arg(long, value_name = "SINK")]
        to: Option<String>,
    },
    /// Delete the dead letters, and record a gap event in their place
    Drop {
        /// The pipeline file
        pipeline: PathBuf,
    },
    /// Park the oldest event that a sink has not delivered, so that it goes on to the next
    Skip {
        /// The pipeline file
        pipeline: PathBuf,
        /// The sink that is stuck
        sink: String,
    },
}

pub fn run(args: Args) -> Result<u8, Failure> {
    match args.action {
        Action::List { pipeline, json } => list(
            &require_disk_journal(super::live::settings(&pipeline)?)?,
            json,
        ),
        Action::Replay { pipeline, to } => change(&outline(&pipeline)?, Change::Replay { to }),
        Action::Drop { pipeline } => change(&outline(&pipeline)?, Change::Drop),
        Action::Skip { pipeline, sink } => skip(&outline(&pipeline)?, &sink),
    }
    .map(|()| 0)
}

fn outline(pipeline: &Path) -> Result<Outline, Failure> {
    let outline = super::live::outline(pipeline)?;
    Ok(Outline {
        settings: require_disk_journal(outline.settings)?,
        ..outline
    })
}

fn require_disk_journal(settings: Settings) -> Result<Settings, Failure> {
    if settings.journal.storage == Storage::Memory {
        return Err(Failure::usage(
            "this pipeline's journal is in memory, so its dead letters cannot be reached; remove `storage: memory`",
        ));
    }
    Ok(settings)
}

fn list(settings: &Settings, json: bool) -> Result<(), Failure> {
    let folder = Folder::open_read_only(&settings.data_dir).map_err(Failure::failed)?;
    let mut any = false;
    let listed = parked::list(&folder, &mut |letter| {
        any = true;
        Stream::Out.lines((line(&letter, json) + "\n").as_bytes())
    });
    if !any {
        Stream::Err.say(format!(
            "nothing is parked in {}",
            settings.data_dir.display()
        ));
    }
    match listed {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(Failure::failed(error)),
        _ => Ok(()),
    }
}

fn line(
    Letter {
        sink,
        parked,
        reason,
        event,
    }: &Letter,
    json: bool,
) -> String {
    let id = event.id;
    let parked = rfc3339(*parked);
    let received = rfc3339(event.received);
    let text = String::from_utf8_lossy(event.text);
    if !json {
        return printable(&format!("{parked}  {sink}  {id}  {reason}  {text}"));
    }
    let sink = quote(sink);
    let reason = quote(reason);
    format!(
        r#"{{"id":"{id}","sink":{sink},"received":"{received}","parked":"{parked}","reason":{reason},"event":{text}}}"#
    )
}

fn change(outline: &Outline, request: Change) -> Result<(), Failure> {
    let data_dir = &outline.settings.data_dir;
    let sinks = &outline.sinks;
    if let Change::Replay { to: Some(to) } = &request
        && !sinks.contains(to)
    {
        return Err(Failure::usage(dead_letters::unknown_sink(to, sinks)));
    }
    if !data_dir.exists() {
        Stream::Err.say(format!("nothing is parked in {}", data_dir.display()));
        return Ok(());
    }
    let offline = |journal: &Arc<Journal>| {
        let done = request.apply(journal, sinks)?;
        Ok(format!(
            "{done}; the sinks get what follows from that at the next `auditflow run`"
        ))
    };
    ask_or_apply(outline, &Request::Change(request.clone()), offline)
}

fn skip(outline: &Outline, sink: &str) -> Result<(), Failure> {
    if !outline.sinks.iter().any(|known| known == sink) {
        return Err(Failure::usage(dead_letters::unknown_sink(
            sink,
            &outline.sinks,
        )));
    }
    if !outline.settings.data_dir.exists() {
        return Err(Failure::failed(format!(
            "sink `{sink}` has no event waiting"
        )));
    }
    let offline = |journal: &Arc<Journal>| {
        skip_while_stopped(journal.reader(sink).map_err(|error| error.to_string())?)
    };
    ask_or_apply(outline, &Request::Skip(sink.into()), offline)
}

/// Sends `request` to the running process. If there is none, opens the journal for `offline`.
fn ask_or_apply(
    outline: &Outline,
    request: &Request,
    offline: impl FnOnce(&Arc<Journal>) -> dead_letters::Answer,
) -> Result<(), Failure> {
    let data_dir = &outline.settings.data_dir;
    let answer = match Folder::open_locked(data_dir) {
        Ok(folder) => {
            let max_size = outline.settings.journal.max_size();
            Journal::open(Arc::new(folder), true, max_size, &outline.sinks).map(|journal| {
                let answer = offline(&journal);
                journal.close(Duration::from_secs(10));
                answer
            })
        }
        Err(OpenError::InUse(_)) => control::ask(data_dir, request).map(|(answer, _)| answer),
        Err(error) => return Err(Failure::failed(error)),
    };
    let answer = answer.map_err(|error| {
        Failure::failed(format!(
            "cannot reach the journal in {}: {error}",
            data_dir.display()
        ))
    })?;
    Stream::Err.say(answer.map_err(Failure::failed)?);
    Ok(())
}
