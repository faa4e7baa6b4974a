//! The control socket in `data_dir`, which only our user and root can use. A request is one line of
//! JSON, and so is its response.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::dead_letters::Change;
use super::state::AdminState;
use super::tap::{self, Tap, TapOutput};
use crate::util::{lock, spawn};

const SOCKET: &str = "control.sock";
const MAX_CLIENTS: usize = 32;
const TIMEOUT: Duration = Duration::from_secs(5);
/// The response to a tap request is followed by one event per line. A line that starts with this
/// character gives the number of events that were missed.
pub const MISSED: char = '!';
/// A line that starts with this character ends a tap, and gives the reason.
pub const ENDED: char = '#';

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Status,
    Tap(String),
    Skip(String),
    #[serde(untagged)]
    Change(Change),
}

/// Calls `open` with the socket's path. A Unix socket path is limited to about 100 bytes, so a
/// longer one is reached through the directory's descriptor in `/proc/self/fd`.
fn open_socket<T>(data_dir: &Path, open: impl Fn(PathBuf) -> io::Result<T>) -> io::Result<T> {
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

pub fn serve(data_dir: &Path, admin_state: Arc<AdminState>) -> io::Result<Server> {
    let path = data_dir.join(SOCKET);
    // We hold the lock on `data_dir`, so an existing socket was left by a process that was killed.
    let _ = std::fs::remove_file(&path);
    let listener = open_socket(data_dir, UnixListener::bind)?;
    std::fs::set_permissions(&path, std::fs::Permissions::from_mode(0o600))?;
    // This lock allows one dead-letter change at a time. Each client thread holds a clone, so the
    // reference count also counts the clients.
    let change_lock = Arc::new(Mutex::new(()));
    let accept = move || {
        loop {
            match listener.accept() {
                Ok((stream, _))
                    if is_trusted_peer(&stream)
                        && Arc::strong_count(&change_lock) <= MAX_CLIENTS =>
                {
                    let admin_state = admin_state.clone();
                    let change_lock = change_lock.clone();
                    let _ = spawn("control", move || {
                        handle_client(stream, &admin_state, &change_lock)
                    });
                }
                Ok(_) => {}
                Err(_) => std::thread::sleep(Duration::from_millis(100)),
            }
        }
    };
    spawn::<()>("control", accept).map_err(io::Error::other)?;
    Ok(Server(path))
}

/// Whether the peer is root or our own user. The socket's file mode is not enough, because it is
/// set just after binding and the directory may be open to everyone.
fn is_trusted_peer(stream: &UnixStream) -> bool {
    let peer = rustix::net::sockopt::socket_peercred(stream);
    peer.is_ok_and(|peer| peer.uid.is_root() || peer.uid == rustix::process::geteuid())
}

fn handle_client(
    stream: UnixStream,
    admin_state: &AdminState,
    change_lock: &Mutex<()>,
) -> io::Result<()> {
    let mut line = String::new();
    stream.set_read_timeout(Some(TIMEOUT))?;
    BufReader::new((&stream).take(4096)).read_line(&mut line)?;
    match serde_json::from_str(&line) {
        Err(_) => send(
            &stream,
            &Err::<(), _>("the running process is another release"),
        ),
        Ok(Request::Status) => send(&stream, &Ok::<_, ()>(admin_state.status())),
        Ok(Request::Change(change)) => {
            let _guard = lock(change_lock);
            send(
                &stream,
                &change.apply(&admin_state.journal, &admin_state.sinks()),
            )
        }
        Ok(Request::Skip(sink)) => {
            let _guard = lock(change_lock);
            send(&stream, &admin_state.skip(&sink))
        }
        Ok(Request::Tap(place)) => {
            let tap = admin_state.taps.open(&place, &admin_state.components());
            send(&stream, &tap.as_ref().map(|_| ()))?;
            match tap {
                Ok(tap) => stream_tap(&tap, admin_state, stream),
                Err(_) => Ok(()),
            }
        }
    }
}

fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    stream.write_all((serde_json::to_string(message)? + "\n").as_bytes())
}

fn stream_tap(tap: &Tap, admin_state: &AdminState, mut stream: UnixStream) -> io::Result<()> {
    loop {
        let TapOutput { lines, missed } = tap.take(Duration::from_secs(1));
        // A disconnected client is noticed only when a write fails, so send an empty line after
        // each idle second.
        stream.write_all(if lines.is_empty() { b"\n" } else { &lines })?;
        if missed > 0 {
            writeln!(stream, "{MISSED}{missed}")?;
        }
        if lines.is_empty()
            && let Err(why) = tap::check(&tap.place, &admin_state.components())
        {
            return writeln!(stream, "{ENDED}after a reload, {why}");
        }
    }
}

/// Sends `request` to the running process. Returns its response or its reason for refusing, and a
/// reader for whatever follows, such as a tap's events.
pub fn ask<T: DeserializeOwned>(
    data_dir: &Path,
    request: &Request,
) -> io::Result<(Result<T, String>, impl BufRead + use<T>)> {
    let stream = open_socket(data_dir, UnixStream::connect)?;
    stream.set_read_timeout(matches!(request, Request::Status).then_some(TIMEOUT))?;
    send(&stream, request)?;
    let mut rest = BufReader::new(stream);
    let mut line = String::new();
    let length = (&mut rest).take(16 << 20).read_line(&mut line)?;
    if length == 0 {
        return Err(io::Error::other(
            "it closed the connection; run this as the same user",
        ));
    }
    Ok((serde_json::from_str(&line)?, rest))
}
