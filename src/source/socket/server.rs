//! Accepts connections, and keeps their number and their memory within bounds.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::net::{TcpListener, TcpStream, UnixListener};
use tokio::task::{JoinHandle, LocalSet, spawn_local};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::Config;
use super::address::{Address, SocketFile, bind_unix};
use super::connection::{self, Connections, End, Slot};
use crate::net::tls::Tls;
use crate::source::context::{RunState, SourceContext};
use crate::source::listening::{MAX_CONNECTIONS, SLOW_CLIENT, TICK};

pub enum Bound {
    Tcp(std::net::TcpListener),
    Unix(std::os::unix::net::UnixListener, SocketFile),
}

enum Listener {
    Tcp(TcpListener, Option<TlsAcceptor>),
    Unix {
        listener: UnixListener,
        _file: SocketFile,
    },
}

pub fn bind(config: &Config) -> Result<Bound, String> {
    let bound = match &config.listen {
        Address::Tcp(address) | Address::Tls(address) => std::net::TcpListener::bind(address)
            .and_then(|listener| {
                listener
                    .set_nonblocking(true)
                    .map(|()| Bound::Tcp(listener))
            }),
        Address::Unix(path) => bind_unix(path, config.access.unwrap_or_default().mode())
            .map(|(listener, file)| Bound::Unix(listener, file)),
    };
    bound.map_err(|error| {
        format!(
            "cannot listen on {}: {error}; choose another `listen`",
            config.listen
        )
    })
}

pub async fn serve(config: &Config, source: &Arc<SourceContext>) -> Result<(), String> {
    let tls = config.tls.as_ref().map(acceptor).transpose()?;
    let (listener, address) =
        listen(bind(config)?, tls, config).map_err(|error| error.to_string())?;
    tracing::info!(component = source.name, "taking events on {address}");
    source.set_healthy(true);
    LocalSet::new()
        .run_until(accept_until_stopped(listener, source))
        .await;
    Ok(())
}

fn acceptor(tls: &Tls) -> Result<TlsAcceptor, String> {
    let mut server = tls.server()?;
    // A sender never reads. If it closes with a ticket unread, its kernel resets and drops what it
    // has yet to send.
    server.send_tls13_tickets = 0;
    Ok(TlsAcceptor::from(Arc::new(server)))
}

/// With the address as it turned out, since port 0 stands for any.
fn listen(
    bound: Bound,
    tls: Option<TlsAcceptor>,
    config: &Config,
) -> io::Result<(Listener, String)> {
    Ok(match bound {
        Bound::Tcp(listener) => {
            let address = listener.local_addr()?.to_string();
            (
                Listener::Tcp(TcpListener::from_std(listener)?, tls),
                address,
            )
        }
        Bound::Unix(listener, _file) => (
            Listener::Unix {
                listener: UnixListener::from_std(listener)?,
                _file,
            },
            config.listen.to_string(),
        ),
    })
}

async fn accept_until_stopped(listener: Listener, source: &Arc<SourceContext>) {
    let connections = Rc::new(Connections::new(source.clone()));
    let mut tasks: Vec<JoinHandle<()>> = Vec::new();
    loop {
        source.write_due_gaps();
        tasks.retain(|task| !task.is_finished());
        // A sender that has connected may have written, so those that wait to be accepted are read
        // before we stop.
        let is_stopping = source.run_state() != RunState::Follow;
        match timeout(
            if is_stopping { TICK / 20 } else { TICK },
            accept(&listener, &connections),
        )
        .await
        {
            Ok(Ok(task)) if !is_stopping || tasks.len() < 2 * MAX_CONNECTIONS => tasks.push(task),
            _ if is_stopping => break,
            // Most likely we are out of descriptors for the moment.
            Ok(_) => sleep(TICK).await,
            Err(_) => {}
        }
    }
    drop(listener);
    join_all(tasks).await;
}

async fn accept(listener: &Listener, connections: &Rc<Connections>) -> io::Result<JoinHandle<()>> {
    Ok(match listener {
        Listener::Tcp(listener, tls) => {
            let (stream, peer) = listener.accept().await?;
            spawn_local(read_tcp(
                stream,
                tls.clone(),
                connections.open(peer.to_string()),
            ))
        }
        Listener::Unix { listener, .. } => {
            let (stream, _) = listener.accept().await?;
            let peer = stream
                .peer_cred()
                .map(|peer| format!("uid={} pid={}", peer.uid(), peer.pid().unwrap_or(0)));
            let slot = connections.open(peer.unwrap_or_default());
            spawn_local(async { _ = connection::read(stream, slot).await })
        }
    })
}

async fn read_tcp(mut stream: TcpStream, tls: Option<TlsAcceptor>, slot: Slot) {
    // A peer that vanished would otherwise hold its unfinished line for ever.
    let _ = socket2::SockRef::from(&stream).set_keepalive(true);
    // After an orderly close, a sender's next write succeeds and is lost. After a reset it fails,
    // so the sender connects again and repeats it. Set now, this also holds if we are killed.
    let _ = socket2::SockRef::from(&stream).set_linger(Some(Duration::ZERO));
    let end = match tls {
        None => Some(connection::read(&mut stream, slot).await),
        Some(tls) => read_tls(&mut stream, tls, slot).await,
    };
    if end.is_none_or(|end| end == End::SenderClosed) {
        let _ = socket2::SockRef::from(&stream).set_linger(None);
    }
}

/// `None` if there was no handshake.
async fn read_tls(stream: &mut TcpStream, tls: TlsAcceptor, slot: Slot) -> Option<End> {
    let handshake = tokio::select! {
        handshake = timeout(SLOW_CLIENT, tls.accept(stream)) => handshake.ok()?,
        () = slot.evicted() => return None,
    };
    match handshake {
        Ok(stream) => return Some(connection::read(stream, slot).await),
        // A probe that only connects is no fault.
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {}
        Err(error) => slot.source().warn(&format!(
            "refused a connection, whose TLS handshake failed: {error}"
        )),
    }
    None
}
