//! Requests that change a `data_dir`. Whoever holds its lock carries them out: the running process, asked through a
//! socket that only our user can open, or else the command itself.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::common::{count, lock, spawn, suggest};
use crate::journal::parked::Fate;
use crate::journal::{Journal, Tag};

const SOCKET: &str = "control.sock";

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Replay { to: Option<String> },
    Drop,
}

/// What was done, or why not.
pub type Answer = Result<String, String>;

pub fn unknown_sink(name: &str, sinks: &[String]) -> String {
    format!("the pipeline has no sink `{name}`; {}", suggest(name, sinks))
}

impl Request {
    /// `sinks` are those in the pipeline.
    pub fn carry_out(&self, journal: &Journal, sinks: &[String]) -> Answer {
        if let Self::Replay { to: Some(to) } = self
            && !sinks.contains(to)
        {
            return Err(unknown_sink(to, sinks));
        }
        let exists = |sink: &str| sinks.iter().any(|known| known == sink);
        let fate = |sink: &str| match self {
            Self::Replay { to: Some(to) } => Fate::Replay(Tag::of(to)),
            Self::Replay { to: None } if exists(sink) => Fate::Replay(Tag::of(sink)),
            Self::Replay { to: None } => Fate::Keep,
            // Every sink hears of it, since the one that refused the events may refuse this too, or be gone.
            Self::Drop => Fate::Drop(sinks.iter().map(|sink| Tag::of(sink)).collect()),
        };
        let (gone, kept) = journal.unpark(fate).map_err(|error| format!("cannot move the dead letters: {error}"))?;
        let done = match self {
            Self::Replay { .. } => format!("queued {} for delivery", count(gone, "parked event")),
            Self::Drop => format!("dropped {}", count(gone, "parked event")),
        };
        match kept {
            0 => Ok(done),
            _ => Err(format!("{done}; {kept} more belong to a sink that is gone, so name another with `--to SINK`")),
        }
    }
}

/// A socket's path holds about 100 bytes, so a long one is reached through the open folder.
fn through_short_path<T>(data_dir: &Path, open: impl Fn(PathBuf) -> io::Result<T>) -> io::Result<T> {
    match open(data_dir.join(SOCKET)) {
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
            let folder = std::fs::File::open(data_dir)?;
            open(format!("/proc/self/fd/{}/{SOCKET}", folder.as_raw_fd()).into())
        }
        result => result,
    }
}

/// Removes the socket when dropped.
pub struct Server(PathBuf);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}

pub fn serve(data_dir: &Path, journal: Arc<Journal>, sinks: Arc<Mutex<Vec<String>>>) -> io::Result<Server> {
    let path = data_dir.join(SOCKET);
    // We hold the lock, so a socket that is there was left by a kill.
    let _ = std::fs::remove_file(&path);
    let listener = through_short_path(data_dir, UnixListener::bind)?;
    std::fs::set_permissions(&path, std::fs::Permissions::from_mode(0o600))?;
    let answer = move |mut stream: UnixStream| {
        let mut line = String::new();
        stream.set_read_timeout(Some(Duration::from_secs(5)))?;
        BufReader::new((&stream).take(4096)).read_line(&mut line)?;
        let sinks = lock(&sinks).clone();
        let request =
            serde_json::from_str::<Request>(&line).map_err(|_| "the running process is another release".to_owned());
        stream.write_all(&serde_json::to_vec(&request.and_then(|request| request.carry_out(&journal, &sinks)))?)
    };
    let accept = move || loop {
        if listener.accept().and_then(|(stream, _)| answer(stream)).is_err() {
            std::thread::sleep(Duration::from_millis(100));
        }
    };
    spawn::<()>("control", accept).map_err(io::Error::other)?;
    Ok(Server(path))
}

pub fn ask(data_dir: &Path, request: &Request) -> io::Result<Answer> {
    let mut stream = through_short_path(data_dir, UnixStream::connect)?;
    writeln!(stream, "{}", serde_json::to_string(request)?)?;
    Ok(serde_json::from_reader(stream.take(1 << 16))?)
}
