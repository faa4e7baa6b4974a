use std::fs::File;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use clap::ValueEnum;

use super::reading::{Filters, Input};
use crate::archive::anchor::Anchor;
use crate::archive::place::Place;
use crate::runtime::Failure;
use crate::term::console::Stream;
use crate::term::meter::Meter;
use crate::trail::export::{Format, export};
use crate::util::count;
use crate::util::files::{Access, folder_of, with_path};

/// Write the events that match as NDJSON, CSV or Parquet
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    input: Input,
    /// By the output's ending, or else ndjson
    #[arg(long)]
    format: Option<Format>,
    /// The file to write, in place of stdout
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// The same as `--format ndjson`
    #[arg(long, conflicts_with = "format")]
    json: bool,
    #[command(flatten)]
    filters: Filters,
}

pub fn run(
    Args {
        input,
        format,
        output,
        json,
        filters,
    }: Args,
) -> Result<u8, Failure> {
    let (trail, range) = input.open()?;
    let query = filters.query(range);
    let meter = Meter::on_terminal();
    let output = output.filter(|path| path != "-");
    let by_extension = || Format::from_str(output.as_ref()?.extension()?.to_str()?, true).ok();
    let format = match format {
        Some(format) => format,
        None if json => Format::Ndjson,
        None => by_extension().unwrap_or(Format::Ndjson),
    };
    let Some(path) = output else {
        if format == Format::Parquet && io::stdout().is_terminal() {
            return Err(Failure::usage(
                "Parquet is not for a terminal; add `--output FILE`",
            ));
        }
        return input.conclude(
            &trail,
            export(&trail, &query, &meter, format, io::stdout()).map(drop),
        );
    };
    if trail.discovery.has_file(&Place::Local(path.clone())) || is_in_archive(&path) {
        return Err(Failure::usage(format!(
            "{} is among what is being read, or in an archive; write elsewhere",
            path.display()
        )));
    }
    if path
        .extension()
        .is_some_and(|extension| extension == "gz" || extension == "zst")
    {
        return Err(Failure::usage(
            "an export is not compressed; leave out `--output`, and pipe it to `gzip` or `zstd`",
        ));
    }
    let mut events = 0;
    let mut write = |file: &mut File| -> io::Result<()> {
        events = export(&trail, &query, &meter, format, file)?;
        if trail.reading().is_incomplete {
            return Err(io::Error::other(
                "it was not written, since part of the trail cannot be read; leave out `--output` to get the rest",
            ));
        }
        Ok(())
    };
    // A device or a pipe is written to, never replaced.
    let is_special = path
        .symlink_metadata()
        .is_ok_and(|metadata| !metadata.is_file());
    let written = if is_special {
        File::create(&path).and_then(|mut file| write(&mut file))
    } else {
        Access::default().write_whole(&path, write)
    };
    if written.is_ok() {
        Stream::Err.say(format!(
            "wrote {} to {}",
            count(events, "event"),
            path.display()
        ));
    }
    input.conclude(&trail, written.map_err(with_path(&path)))
}

fn is_in_archive(file: &Path) -> bool {
    let is_archive = |folder: &Path| Anchor::find(folder, 1).is_ok_and(|first| first.is_some());
    folder_of(file)
        .canonicalize()
        .is_ok_and(|folder| folder.ancestors().take(2).any(is_archive))
}
