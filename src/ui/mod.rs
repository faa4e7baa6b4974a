//! The read-only web viewer. It serves a page whose assets are embedded in the binary, and the API
//! that the page calls.

mod api;
mod guard;
mod histogram;
mod newest;
mod parameters;
mod top;

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::header::{CONTENT_DISPOSITION, CONTENT_TYPE, HeaderName, HeaderValue, SET_COOKIE};
use hyper::{Method, Request, StatusCode};
use serde_json::json;
use tokio::sync::{Semaphore, mpsc};

use crate::archive::keys::PublicKey;
use crate::archive::place::Place;
use crate::archive::read::Trust;
use crate::term::console::Stream;
use crate::term::meter::Meter;
use crate::trail::Trail;
use crate::trail::export::{Format, export};
use crate::trail::tree::Fields;
pub use guard::Guard;
use parameters::Parameters;

const ASSETS: [(&str, &str, &str); 18] = [
    (
        "/",
        "text/html; charset=utf-8",
        include_str!("assets/index.html"),
    ),
    (
        "/icon.svg",
        "image/svg+xml",
        include_str!("assets/icon.svg"),
    ),
    (
        "/style.css",
        "text/css; charset=utf-8",
        include_str!("assets/style.css"),
    ),
    ("/app.js", SCRIPT, include_str!("assets/app.js")),
    ("/chain.js", SCRIPT, include_str!("assets/chain.js")),
    ("/chart.js", SCRIPT, include_str!("assets/chart.js")),
    ("/detail.js", SCRIPT, include_str!("assets/detail.js")),
    ("/evidence.js", SCRIPT, include_str!("assets/evidence.js")),
    ("/filters.js", SCRIPT, include_str!("assets/filters.js")),
    ("/form.js", SCRIPT, include_str!("assets/form.js")),
    ("/keyboard.js", SCRIPT, include_str!("assets/keyboard.js")),
    ("/notice.js", SCRIPT, include_str!("assets/notice.js")),
    ("/session.js", SCRIPT, include_str!("assets/session.js")),
    ("/shared.js", SCRIPT, include_str!("assets/shared.js")),
    ("/table.js", SCRIPT, include_str!("assets/table.js")),
    ("/time.js", SCRIPT, include_str!("assets/time.js")),
    ("/top.js", SCRIPT, include_str!("assets/top.js")),
    ("/values.js", SCRIPT, include_str!("assets/values.js")),
];
const SCRIPT: &str = "text/javascript; charset=utf-8";

/// With Trusted Types required and no policy allowed, the page cannot turn a string into markup
/// even by mistake.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'self'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'";
const SECURITY_HEADERS: [(&str, &str); 5] = [
    ("content-security-policy", POLICY),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "no-referrer"),
    ("cross-origin-resource-policy", "same-origin"),
    ("cache-control", "no-store"),
];

/// Limits how many queries run at once. Exports have a separate limit, because a stalled download
/// keeps its permit.
static QUERY_PERMITS: Semaphore = Semaphore::const_new(4);
static EXPORT_PERMITS: Semaphore = Semaphore::const_new(4);

type Response = hyper::Response<UnsyncBoxBody<Bytes, io::Error>>;

pub struct Viewer {
    pub paths: Vec<PathBuf>,
    pub keys: Vec<PublicKey>,
    /// Where the outside anchors are.
    pub anchors: Option<PathBuf>,
    pub fields: Fields,
    pub guard: Guard,
}

impl Viewer {
    /// Each request gets its own connections to S3, so that one outage does not spoil later ones.
    fn places(&self) -> io::Result<Vec<Place>> {
        let places = self.paths.iter().map(|path| Place::parse(path));
        places.collect::<Result<_, _>>().map_err(io::Error::other)
    }

    /// The trail as it is now. Only `verify` compares it with the outside anchors, which is slow.
    fn trail(&self) -> io::Result<Trail> {
        let trust = Trust {
            keys: self.keys.clone(),
            anchors: None,
        };
        Trail::open(&self.places()?, &trust)
    }
}

/// Runs until SIGINT or SIGTERM, which would not otherwise stop us as PID 1.
pub async fn serve(address: SocketAddr, viewer: Viewer) -> io::Result<()> {
    let listener = tokio::net::TcpListener::bind(address).await?;
    let viewer = Arc::new(viewer);
    let mut terminate = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())?;
    Stream::Err.say(format!(
        "the viewer is on http://{}/",
        listener.local_addr()?
    ));
    let server = crate::net::server::Server::new(listener);
    let answer = move |request, _peer| respond(viewer.clone(), request);
    tokio::select! {
        () = server.serve(answer, std::future::pending()) => {}
        _ = tokio::signal::ctrl_c() => {}
        _ = terminate.recv() => {}
    }
    Ok(())
}

async fn respond(viewer: Arc<Viewer>, request: Request<Incoming>) -> Response {
    let mut response = route(viewer, request)
        .await
        .unwrap_or_else(|error| match error.kind() {
            io::ErrorKind::InvalidInput => error_reply(StatusCode::BAD_REQUEST, &error.to_string()),
            io::ErrorKind::NotFound => error_reply(StatusCode::NOT_FOUND, &error.to_string()),
            _ => error_reply(StatusCode::INTERNAL_SERVER_ERROR, &error.to_string()),
        });
    for (name, value) in SECURITY_HEADERS {
        response.headers_mut().insert(
            HeaderName::from_static(name),
            HeaderValue::from_static(value),
        );
    }
    response
}

async fn route(viewer: Arc<Viewer>, request: Request<Incoming>) -> io::Result<Response> {
    let headers = request.headers();
    let path = request.uri().path();
    let is_authorized = viewer.guard.is_authorized(request.headers());
    if !viewer.guard.is_allowed_host(headers) {
        return Ok(error_reply(
            StatusCode::FORBIDDEN,
            "open the viewer as localhost or 127.0.0.1",
        ));
    }
    if request.method() != Method::GET && request.method() != Method::HEAD {
        return Ok(error_reply(
            StatusCode::METHOD_NOT_ALLOWED,
            "the viewer is read-only",
        ));
    }
    if let Some((_, kind, content)) = ASSETS.iter().find(|(name, ..)| *name == path) {
        // Assets are served without a token, because they hold no data and the page shows the
        // prompt for the token.
        let status = if is_authorized || path != "/" {
            StatusCode::OK
        } else {
            StatusCode::UNAUTHORIZED
        };
        return Ok(reply(status, kind, *content));
    }
    if !is_authorized {
        return Ok(error_reply(
            StatusCode::UNAUTHORIZED,
            "the token is missing or wrong",
        ));
    }
    if !Guard::is_same_origin(headers) {
        return Ok(error_reply(
            StatusCode::FORBIDDEN,
            "only the viewer's own page may ask this",
        ));
    }
    let parameters = Parameters::parse(request.uri().query().unwrap_or_default());
    let answer = match path {
        "/api/events" => api::events,
        "/api/tree" => api::tree,
        "/api/verify" => api::verify,
        "/api/proof" => api::proof,
        "/api/export" => return download(viewer, parameters).await,
        "/api/session" => {
            return with_header(
                reply(StatusCode::OK, JSON, "{}"),
                SET_COOKIE,
                viewer.guard.cookie(),
            );
        }
        _ => return Ok(error_reply(StatusCode::NOT_FOUND, "there is no such page")),
    };
    let permit = QUERY_PERMITS.acquire().await.map_err(io::Error::other)?;
    let cancel_guard = CancelOnDrop(Meter::default());
    let meter = cancel_guard.0.clone();
    let answered = tokio::task::spawn_blocking(move || {
        let _permit = permit;
        answer(&viewer, &parameters, &meter)
    });
    Ok(reply(StatusCode::OK, JSON, answered.await??.to_string()))
}

/// Cancels a query when the browser disconnects and its request is dropped.
struct CancelOnDrop(Meter);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}

async fn download(viewer: Arc<Viewer>, parameters: Parameters) -> io::Result<Response> {
    let query = parameters.query()?;
    let (format, extension) = parameters.format()?;
    let Ok(permit) = EXPORT_PERMITS.try_acquire() else {
        return Ok(error_reply(
            StatusCode::SERVICE_UNAVAILABLE,
            "too many exports are under way; try again when one ends",
        ));
    };
    let (sender, mut parts) = mpsc::channel(4);
    let cancel_guard = CancelOnDrop(Meter::default());
    let meter = cancel_guard.0.clone();
    tokio::task::spawn_blocking(move || {
        let _permit = permit;
        let exported = viewer.trail().and_then(|trail| {
            export(&trail, &query, &meter, format, BodyWriter(&sender))?;
            if trail.reading().is_incomplete {
                return Err(io::Error::other("part of the trail cannot be read"));
            }
            Ok(())
        });
        // Sending the error aborts the download, so that a partial file does not look complete.
        if let Err(error) = exported {
            let _ = sender.blocking_send(Err(error));
        }
    });
    let body = futures_util::stream::poll_fn(move |context| {
        // The body owns the guard, so dropping the response cancels the export.
        let _ = &cancel_guard;
        parts.poll_recv(context)
    });
    let kind = if format == Format::Csv {
        "text/csv; charset=utf-8"
    } else {
        "application/octet-stream"
    };
    let response = with_header(
        Response::new(StreamBody::new(body).boxed_unsync()),
        CONTENT_TYPE,
        kind.into(),
    )?;
    with_header(
        response,
        CONTENT_DISPOSITION,
        format!("attachment; filename=\"audit-events.{extension}\""),
    )
}

struct BodyWriter<'a>(&'a mpsc::Sender<io::Result<Frame<Bytes>>>);

impl io::Write for BodyWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let sent = self
            .0
            .blocking_send(Ok(Frame::data(Bytes::copy_from_slice(bytes))));
        sent.map(|()| bytes.len())
            .map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

const JSON: &str = "application/json";

fn reply(status: StatusCode, kind: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(
        Full::new(body.into())
            .map_err(|never| match never {})
            .boxed_unsync(),
    );
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static(kind));
    response
}

fn error_reply(status: StatusCode, why: &str) -> Response {
    reply(status, JSON, json!({"error": why}).to_string())
}

fn with_header(mut response: Response, name: HeaderName, value: String) -> io::Result<Response> {
    response
        .headers_mut()
        .insert(name, value.try_into().map_err(io::Error::other)?);
    Ok(response)
}
