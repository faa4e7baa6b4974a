//! The HTTP server behind the admin port, the viewer and the `http` source. Its limits keep a slow
//! or idle client from locking others out.

use std::convert::Infallible;
use std::error::Error;
use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use futures_util::future::join_all;
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

const MAX_HEADER_SIZE: usize = 64 << 10;
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
/// How long requests that are under way may take once we stop.
const STOP_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Server {
    pub listener: TcpListener,
    pub tls: Option<TlsAcceptor>,
    pub max_connections: usize,
    /// For a TLS handshake, for a request's headers, and between requests.
    pub client_timeout: Duration,
}

impl Server {
    /// With the limits that suit our own pages.
    pub fn new(listener: TcpListener) -> Self {
        Self {
            listener,
            tls: None,
            max_connections: 64,
            client_timeout: Duration::from_secs(30),
        }
    }

    /// Answers requests until `stop` resolves. `respond` is also given the client's address.
    pub async fn serve<F, B>(
        self,
        respond: impl Fn(Request<Incoming>, SocketAddr) -> F + Clone + Send + 'static,
        stop: impl Future<Output = ()>,
    ) where
        F: Future<Output = Response<B>> + Send + 'static,
        B: Body<Data: Send, Error: Error + Send + Sync> + Send + 'static,
    {
        let mut stop = pin!(stop);
        let stopping = watch::Sender::new(false);
        let mut connections: Vec<JoinHandle<()>> = Vec::new();
        loop {
            let accepted = tokio::select! {
                accepted = self.listener.accept() => accepted,
                () = &mut stop => break,
            };
            let Ok((stream, peer)) = accepted else {
                // Most likely we are out of descriptors for the moment.
                sleep(ACCEPT_RETRY).await;
                continue;
            };
            // The oldest connection gives way, so that idle ones cannot lock out a new client.
            connections.retain(|connection| !connection.is_finished());
            if connections.len() == self.max_connections {
                connections.remove(0).abort();
            }
            let _ = stream.set_nodelay(true);
            let tls = self.tls.clone();
            let client_timeout = self.client_timeout;
            let respond = respond.clone();
            let respond = move |request| respond(request, peer);
            let stopping = stopping.subscribe();
            connections.push(tokio::spawn(async move {
                let Some(tls) = tls else {
                    return serve_connection(stream, respond, client_timeout, stopping).await;
                };
                if let Ok(Ok(stream)) = timeout(client_timeout, tls.accept(stream)).await {
                    serve_connection(stream, respond, client_timeout, stopping).await;
                }
            }));
        }
        drop(self.listener);
        stopping.send_replace(true);
        let _ = timeout(STOP_TIMEOUT, join_all(connections)).await;
    }
}

async fn serve_connection<F, B>(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    respond: impl Fn(Request<Incoming>) -> F,
    client_timeout: Duration,
    mut stopping: watch::Receiver<bool>,
) where
    F: Future<Output = Response<B>>,
    B: Body<Error: Error + Send + Sync> + 'static,
{
    let service = service_fn(move |request| {
        let response = respond(request);
        async { Ok::<_, Infallible>(response.await) }
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new());
    builder.header_read_timeout(client_timeout);
    builder.max_buf_size(MAX_HEADER_SIZE);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    tokio::select! {
        _ = connection.as_mut() => return,
        _ = stopping.changed() => connection.as_mut().graceful_shutdown(),
    }
    let _ = connection.await;
}
