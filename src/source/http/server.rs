//! Accepts connections, within limits that a slow or idle client cannot use against others.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::Response;
use hyper::header::{CONTENT_TYPE, HeaderValue, RETRY_AFTER};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::{JoinHandle, spawn};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::Config;
use super::receive::{Receipt, Receiver};
use super::refusal::Refusal;
use crate::source::context::{RunState, SourceContext};
use crate::source::listening::{MAX_CONNECTIONS, SLOW_CLIENT, TICK};

pub async fn serve(config: &Config, source: &Arc<SourceContext>) -> Result<(), String> {
    let tls = config
        .tls
        .as_ref()
        .map(|tls| tls.server().map(|tls| TlsAcceptor::from(Arc::new(tls))))
        .transpose()?;
    let receiver = Arc::new(Receiver::new(config, source.clone())?);
    let listener = TcpListener::from_std(config.bind()?).map_err(|error| error.to_string())?;
    let address = listener.local_addr().map_err(|error| error.to_string())?;
    tracing::info!(component = source.name, "taking events on {address}");
    source.set_healthy(true);
    let closing = watch::Sender::new(false);
    let mut connections = Vec::<JoinHandle<()>>::new();
    while source.run_state() == RunState::Follow {
        source.write_due_gaps();
        let (stream, peer) = match timeout(TICK, listener.accept()).await {
            Ok(Ok(accepted)) => accepted,
            Ok(Err(_)) => {
                sleep(TICK).await;
                continue;
            }
            Err(_) => continue,
        };
        // The oldest gives way, so that idle connections cannot lock out a producer.
        connections.retain(|connection| !connection.is_finished());
        if connections.len() == MAX_CONNECTIONS {
            connections.remove(0).abort();
        }
        let tls = tls.clone();
        let receiver = receiver.clone();
        let closing = closing.subscribe();
        let _ = stream.set_nodelay(true);
        connections.push(spawn(async move {
            let Some(tls) = tls else {
                return converse(stream, peer, receiver, closing).await;
            };
            if let Ok(Ok(stream)) = timeout(SLOW_CLIENT, tls.accept(stream)).await {
                converse(stream, peer, receiver, closing).await;
            }
        }));
    }
    drop(listener);
    closing.send_replace(true);
    // Requests that are under way get their answers. The rest were promised nothing.
    let _ = timeout(
        Duration::from_secs(2),
        futures_util::future::join_all(connections),
    )
    .await;
    Ok(())
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    peer: SocketAddr,
    receiver: Arc<Receiver>,
    mut closing: watch::Receiver<bool>,
) {
    let service = service_fn(|request| async {
        Ok::<_, Infallible>(match receiver.receive(request, peer).await {
            Ok(receipt) => accepted(receipt),
            Err(refusal) => refused(refusal, &receiver.source),
        })
    });
    let mut server = http1::Builder::new();
    server
        .timer(TokioTimer::new())
        .header_read_timeout(SLOW_CLIENT)
        .max_buf_size(64 << 10);
    let mut connection = pin!(server.serve_connection(TokioIo::new(stream), service));
    tokio::select! {
        _ = connection.as_mut() => return,
        _ = closing.changed() => connection.as_mut().graceful_shutdown(),
    }
    let _ = connection.await;
}

fn accepted(Receipt { content_type, body }: Receipt) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::from(body));
    response
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

fn refused(refusal: Refusal, source: &SourceContext) -> Response<Full<Bytes>> {
    source.warn(&format!(
        "refused a request with {}: {}",
        refusal.status().as_u16(),
        refusal.message()
    ));
    let mut response = Response::new(Full::from(format!("{}\n", refusal.message())));
    *response.status_mut() = refusal.status();
    if refusal == Refusal::Busy {
        response
            .headers_mut()
            .insert(RETRY_AFTER, HeaderValue::from_static("1"));
    }
    response
}
