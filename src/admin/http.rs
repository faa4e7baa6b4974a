//! `/metrics`, `/healthz` and `/readyz`. This port never serves an event's content.

use std::sync::Arc;

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::{Method, Response, StatusCode};
use tokio::net::TcpListener;

use crate::journal::Journal;
use crate::metrics;
use crate::net::server::Server;

pub async fn serve(listener: TcpListener, journal: Arc<Journal>) {
    let answer = move |request: hyper::Request<_>, _peer| {
        std::future::ready(respond(request.method(), request.uri().path(), &journal))
    };
    Server::new(listener)
        .serve(answer, std::future::pending())
        .await;
}

fn respond(method: &Method, path: &str, journal: &Journal) -> Response<Full<Bytes>> {
    let (status, body) = match path {
        _ if method != Method::GET && method != Method::HEAD => {
            (StatusCode::METHOD_NOT_ALLOWED, "use GET\n".into())
        }
        "/metrics" => {
            journal.update_metrics();
            (StatusCode::OK, metrics::render())
        }
        // Both probes pass even when a sink is down. Failing them would take the app's pod out of
        // service, or cause a restart that cannot help.
        "/healthz" | "/readyz" => (StatusCode::OK, "ok\n".into()),
        _ => (
            StatusCode::NOT_FOUND,
            "try /metrics, /healthz or /readyz\n".into(),
        ),
    };
    let mut response = Response::new(Full::from(body));
    *response.status_mut() = status;
    response.headers_mut().insert(
        CONTENT_TYPE,
        HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8"),
    );
    response
}
