//! The app that `-- CMD` wraps.

use std::ffi::OsString;
use std::io::{ErrorKind, PipeReader};
use std::process::Command;

use rustix::process::{Pid, Signal, WaitOptions, kill_process, wait};

use super::Failure;
use super::signals::Received;
use crate::source::pipe;

pub struct App {
    pid: Pid,
    /// As a shell would report it.
    pub status: Option<u8>,
}

pub struct Pipes {
    pub stdout: PipeReader,
    pub stderr: PipeReader,
}

impl App {
    pub fn start(program: &OsString, arguments: &[OsString]) -> Result<(Self, Pipes), Failure> {
        let (stdout, app_stdout) = pipe::for_app().map_err(Failure::failed)?;
        let (stderr, app_stderr) = pipe::for_app().map_err(Failure::failed)?;
        let started = Command::new(program)
            .args(arguments)
            .stdout(app_stdout)
            .stderr(app_stderr)
            .spawn();
        let child = started.map_err(|error| Failure {
            status: if error.kind() == ErrorKind::NotFound {
                127
            } else {
                126
            },
            message: format!(
                "cannot start `{}`: {error}; check the command after `--`",
                program.to_string_lossy()
            ),
        })?;
        let pipes = Pipes { stdout, stderr };
        Ok((
            Self {
                pid: Pid::from_child(&child),
                status: None,
            },
            pipes,
        ))
    }

    pub fn forward(&self, received: Received) {
        // Once reaped, the id may be another process's.
        if self.status.is_none() && !self.has_received(received) {
            let _ = kill_process(self.pid, received.signal);
        }
    }

    /// A terminal signals its whole foreground process group, and many apps take a second Ctrl-C as
    /// an order to quit at once.
    fn has_received(&self, received: Received) -> bool {
        if !received.is_from_kernel {
            return false;
        }
        let ours = ProcessIds::of("self");
        let is_for_group = match received.signal {
            Signal::INT | Signal::QUIT | Signal::WINCH => true,
            // When a terminal hangs up, it signals only the leader of its session.
            Signal::HUP => ours.is_some_and(|ids| ids.session != std::process::id()),
            _ => false,
        };
        let apps = ProcessIds::of(self.pid.as_raw_nonzero());
        is_for_group && apps.map(|ids| ids.group) == ours.map(|ids| ids.group)
    }

    /// Collects every child that has ended. As PID 1 we inherit the app's orphans, and nobody else
    /// would.
    pub fn reap(&mut self) {
        while let Ok(Some((pid, status))) = wait(WaitOptions::NOHANG) {
            if pid == self.pid {
                let code = status
                    .exit_status()
                    .or(status.terminating_signal().map(|signal| 128 + signal));
                self.status = Some(code.map_or(1, |code| code as u8));
            }
        }
    }
}

#[derive(Clone, Copy)]
struct ProcessIds {
    group: u32,
    session: u32,
}

impl ProcessIds {
    /// They come from `/proc`, because in a PID namespace either may be 0, which `getpgid` in rustix
    /// cannot return.
    fn of(process: impl std::fmt::Display) -> Option<Self> {
        let stat = std::fs::read_to_string(format!("/proc/{process}/stat")).ok()?;
        // The state and the parent come between the command's name and these.
        let mut fields = stat.rsplit_once(')')?.1.split_whitespace().skip(2);
        Some(Self {
            group: fields.next()?.parse().ok()?,
            session: fields.next()?.parse().ok()?,
        })
    }
}
