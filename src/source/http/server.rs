//! Runs the source's HTTP server, and turns what became of a request into its response.

use std::sync::Arc;

use bytes::Bytes;
use http_body_util::Full;
use hyper::Response;
use hyper::header::{CONTENT_TYPE, HeaderValue, RETRY_AFTER};
use tokio::net::TcpListener;
use tokio::time::sleep;
use tokio_rustls::TlsAcceptor;

use super::Config;
use super::receive::{Receipt, Receiver};
use super::refusal::Refusal;
use crate::net::server::Server;
use crate::source::context::{RunState, SourceContext};
use crate::source::listening::{MAX_CONNECTIONS, SLOW_CLIENT, TICK};

pub async fn serve(config: &Config, source: &Arc<SourceContext>) -> Result<(), String> {
    let tls = match &config.tls {
        Some(tls) => Some(TlsAcceptor::from(Arc::new(tls.server()?))),
        None => None,
    };
    let receiver = Arc::new(Receiver::new(config, source.clone())?);
    let listener = TcpListener::from_std(config.bind()?).map_err(|error| error.to_string())?;
    let address = listener.local_addr().map_err(|error| error.to_string())?;
    tracing::info!(component = source.name, "taking events on {address}");
    source.set_healthy(true);
    let respond = move |request, peer| {
        let receiver = receiver.clone();
        async move {
            match receiver.receive(request, peer).await {
                Ok(receipt) => accepted(receipt),
                Err(refusal) => refused(refusal, &receiver.source),
            }
        }
    };
    let stop = async {
        while source.run_state() == RunState::Follow {
            source.write_due_gaps();
            sleep(TICK).await;
        }
    };
    let server = Server {
        listener,
        tls,
        max_connections: MAX_CONNECTIONS,
        client_timeout: SLOW_CLIENT,
    };
    server.serve(respond, stop).await;
    Ok(())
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
