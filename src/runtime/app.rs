//! The app that `-- CMD` wraps.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::process::{ChildStderr, ChildStdout, Command, Stdio};

use rustix::process::{Pid, Signal, WaitOptions, kill_process, wait};

use super::Failure;

pub struct App {
    pid: Pid,
    /// As a shell would report it.
    pub status: Option<u8>,
}

pub struct Pipes {
    pub stdout: Option<ChildStdout>,
    pub stderr: Option<ChildStderr>,
}

impl App {
    pub fn start(program: &OsString, arguments: &[OsString]) -> Result<(Self, Pipes), Failure> {
        let started = Command::new(program)
            .args(arguments)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn();
        let mut child = started.map_err(|error| Failure {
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
        let pipes = Pipes {
            stdout: child.stdout.take(),
            stderr: child.stderr.take(),
        };
        Ok((
            Self {
                pid: Pid::from_child(&child),
                status: None,
            },
            pipes,
        ))
    }

    pub fn forward(&self, signal: Signal) {
        // Once reaped, the id may be another process's.
        if self.status.is_none() {
            let _ = kill_process(self.pid, signal);
        }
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
