//! Helpers for the commands that talk to a running process.

use std::io::{BufRead, ErrorKind};
use std::path::Path;

use serde::de::DeserializeOwned;

use crate::admin::control::{self, Request};
use crate::admin::state::Status;
use crate::config::plan::{Settings, Storage};
use crate::config::{self, Outline};
use crate::runtime::Failure;

pub fn outline(pipeline: &Path) -> Result<Outline, Failure> {
    config::outline(pipeline).map_err(|report| Failure::usage(report.lines().join("\n")))
}

/// Returns the settings needed to reach the running process. `pipeline` is its pipeline file or its
/// `data_dir`. The file may be invalid, because a process keeps running after a failed reload.
pub fn settings(pipeline: &Path) -> Result<Settings, Failure> {
    let with = |data_dir| Settings {
        data_dir,
        ..Settings::default()
    };
    if pipeline.is_dir() {
        return Ok(with(pipeline.to_owned()));
    }
    let failure = match outline(pipeline) {
        Ok(outline) => return Ok(outline.settings),
        Err(failure) => failure,
    };
    let Some(data_dir) = config::salvage_data_dir(pipeline) else {
        return Err(failure);
    };
    let salvaged = with(data_dir);
    let is_running = ask::<Status>(&salvaged, &Request::Status).is_ok();
    if is_running {
        Ok(salvaged)
    } else {
        Err(failure)
    }
}

pub fn ask<T: DeserializeOwned>(
    settings: &Settings,
    request: &Request,
) -> Result<(T, impl BufRead + use<T>), Failure> {
    if settings.journal.storage == Storage::Memory {
        return Err(Failure::usage(
            "this pipeline has no `data_dir` to reach it through; remove `storage: memory`, or for `health` add `admin`",
        ));
    }
    let dir = settings.data_dir.display();
    let (answer, rest) = control::ask(&settings.data_dir, request).map_err(|error| {
        Failure::failed(match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
                format!("no auditflow is running with data_dir {dir}")
            }
            ErrorKind::PermissionDenied => {
                format!("cannot open the socket in {dir}; run this as auditflow's user")
            }
            ErrorKind::WouldBlock => format!("the auditflow in {dir} does not answer"),
            _ => format!("cannot reach the auditflow in {dir}: {error}"),
        })
    })?;
    Ok((answer.map_err(Failure::usage)?, rest))
}
