//! What all sinks that speak HTTP share: the client, and what a status means.

use std::collections::BTreeMap;
use std::io::Write;
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use reqwest::Url;
use reqwest::header::{self, HeaderMap, HeaderName, HeaderValue};
use schemars::JsonSchema;
use serde::Deserialize;

use super::api::{Failure, Verdict};
use crate::net::tls::Tls;
use crate::options::ConfigError;
use crate::options::secret::{Scrubber, Secret};
use crate::options::units::Period;
use crate::util::error_chain;

/// The options of every sink that speaks HTTP.
#[derive(Clone, Default, Debug, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Settings {
    /// Sent with every request. Their values are treated as secrets.
    headers: BTreeMap<String, Secret>,
    /// For a whole request; 30s by default.
    timeout: Option<Period>,
    /// Certificates: whom to trust, and our own.
    pub tls: Tls,
    /// Compress requests.
    pub gzip: bool,
}

/// An `http` or `https` URL. All but its host is treated as secret.
#[derive(Clone, Deserialize, JsonSchema)]
#[serde(try_from = "Secret")]
#[schemars(with = "String")]
pub struct Endpoint(Url);

impl TryFrom<Secret> for Endpoint {
    type Error = String;

    fn try_from(text: Secret) -> Result<Self, String> {
        Self::parse(text.expose())
    }
}

impl Endpoint {
    pub fn parse(text: &str) -> Result<Self, String> {
        match Url::parse(text) {
            Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(Self(url)),
            Ok(_) => Err("the URL must start with `https://` or `http://`".into()),
            Err(cause) => Err(format!(
                "this is not a URL ({cause}); write it like `https://example.com/audit`"
            )),
        }
    }
}

impl std::fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(&self.0.origin().ascii_serialization())
    }
}

impl Endpoint {
    pub fn url(&self) -> Url {
        self.0.clone()
    }

    /// The URL with `path` added, unless it ends in that already.
    pub fn ending_in(&self, path: &str) -> Url {
        let mut url = self.url();
        let base = self.0.path().trim_end_matches('/');
        // Append only the missing part: a URL that ends in `/services/collector` needs just
        // `/event`.
        let given = path
            .match_indices('/')
            .map(|(at, _)| at)
            .chain([path.len()])
            .rfind(|at| base.ends_with(&path[..*at]));
        url.set_path(&format!("{base}{}", &path[given.unwrap_or(0)..]));
        url
    }

    pub fn register_secrets(&self, secrets: &mut Scrubber) {
        const MIN_TOKEN_LENGTH: usize = 8;
        let url = &self.0;
        let decoded = |text| percent_encoding::percent_decode_str(text).decode_utf8_lossy();
        if let Some(password) = url.password() {
            let plain = decoded(password);
            let basic = STANDARD.encode(format!("{}:{plain}", decoded(url.username())));
            secrets.add(password);
            secrets.add(&plain);
            secrets.add(&basic);
        }
        let parts = url
            .path()
            .split('/')
            .chain(url.query().unwrap_or_default().split(['&', '=']))
            .chain([url.username()]);
        for part in parts {
            if part.len() >= MIN_TOKEN_LENGTH {
                secrets.add(part);
            }
        }
        for (_, value) in url.query_pairs() {
            secrets.add(&value);
        }
    }
}

pub struct Client {
    client: reqwest::Client,
    headers: HeaderMap,
    gzip: bool,
    timeout: Duration,
}

pub struct Response {
    pub status: u16,
    pub body: Vec<u8>,
    pub retry_after: Option<Duration>,
}

impl Client {
    pub fn new(
        endpoint: &Endpoint,
        settings: &Settings,
        secrets: &mut Scrubber,
    ) -> Result<Self, ConfigError> {
        endpoint.register_secrets(secrets);
        let tls = settings
            .tls
            .client(endpoint.0.scheme() == "https")
            .map_err(|cause| ConfigError::new("tls", cause))?;
        let timeout = settings.timeout.unwrap_or(Period::seconds(30)).0;
        let client = reqwest::Client::builder()
            .tls_backend_preconfigured(tls)
            // A redirect would carry our credentials and events to a host that nobody configured.
            .redirect(reqwest::redirect::Policy::none())
            .timeout(timeout)
            .user_agent(concat!("auditflow/", env!("CARGO_PKG_VERSION")))
            .build()
            .map_err(|error| ConfigError::new("url", error_chain(&error.without_url())))?;
        let mut client = Self {
            client,
            headers: HeaderMap::new(),
            gzip: settings.gzip,
            timeout,
        };
        for (name, value) in &settings.headers {
            client.add_header("headers", name, value.expose(), secrets)?;
        }
        Ok(client)
    }

    /// Sets a secret header on every request. `option` is where the value came from.
    pub fn add_header(
        &mut self,
        option: &'static str,
        name: &str,
        value: &str,
        secrets: &mut Scrubber,
    ) -> Result<(), ConfigError> {
        let fault = |what: &str| ConfigError::new(option, format!("the header `{name}` {what}"));
        let name =
            HeaderName::try_from(name).map_err(|_| fault("has a name that HTTP does not allow"))?;
        let mut header = HeaderValue::try_from(value)
            .map_err(|_| fault("has a line break or a control in its value"))?;
        header.set_sensitive(true);
        secrets.add(value);
        self.headers.insert(name, header);
        Ok(())
    }

    fn encode(&self, body: Vec<u8>) -> Bytes {
        if !self.gzip {
            return body.into();
        }
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        // Writing to memory cannot fail.
        encoder
            .write_all(&body)
            .and_then(|()| encoder.finish())
            .unwrap_or_default()
            .into()
    }

    /// Reads at most `max_reply_size` bytes of the answer.
    pub async fn post(
        &self,
        url: Url,
        headers: &[(&str, &str)],
        body: Vec<u8>,
        max_reply_size: usize,
    ) -> Result<Response, Failure> {
        let mut request = self.client.post(url).body(self.encode(body));
        for (name, value) in headers {
            request = request.header(*name, *value);
        }
        if self.gzip {
            request = request.header("content-encoding", "gzip");
        }
        let mut response = request
            .headers(self.headers.clone())
            .send()
            .await
            .map_err(|error| self.failure(error))?;
        let retry_after = response
            .headers()
            .get(header::RETRY_AFTER)
            .and_then(|value| parse_retry_after(value.to_str().ok()?));
        let mut body = Vec::new();
        // A failed read is not an error, because the status is still valid. A sink that needs the
        // body gets a truncated one.
        while body.len() < max_reply_size
            && let Ok(Some(chunk)) = response.chunk().await
        {
            body.extend_from_slice(&chunk);
        }
        body.truncate(max_reply_size);
        Ok(Response {
            status: response.status().as_u16(),
            body,
            retry_after,
        })
    }

    fn failure(&self, error: reqwest::Error) -> Failure {
        if error.is_timeout() {
            return Failure::new(format!("no answer within {:?}", self.timeout));
        }
        Failure::new(error_chain(&error.without_url()))
    }
}

pub const JSON: (&str, &str) = ("content-type", "application/json");

/// The read limit for replies that hold only a status or an error message.
pub const MAX_SHORT_REPLY_SIZE: usize = 16 << 10;

impl Response {
    pub fn failure(&self) -> Failure {
        let advice = match self.status {
            300..=399 => "; redirects are not followed, so configure the final URL",
            401 | 403 | 407 => "; check the credentials",
            404 | 405 | 410 => "; check the URL",
            _ => "",
        };
        let detail = String::from_utf8_lossy(&self.body).into_owned();
        Failure {
            summary: format!("HTTP {}{advice}", self.status),
            detail,
            retry_after: self.retry_after,
        }
    }

    /// The body, or null if it is not JSON.
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }

    /// For a success whose body is not what the service sends, as from a proxy or a login page.
    pub fn unexpected(&self, service: &str) -> Verdict {
        Verdict::Retry(Failure::new(format!(
            "HTTP {}, but the reply is not {service}'s; check the URL",
            self.status
        )))
    }

    /// Classifies the response by its HTTP status alone.
    pub fn verdict(&self) -> Verdict {
        match self.status {
            200..300 => Verdict::Delivered,
            413 => Verdict::TooLarge(self.failure()),
            400 | 409 | 422 => Verdict::BadRequest(self.failure()),
            500 => Verdict::ServerError(self.failure()),
            _ => Verdict::Retry(self.failure()),
        }
    }
}

fn parse_retry_after(value: &str) -> Option<Duration> {
    match value.trim().parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => httpdate::parse_http_date(value)
            .ok()?
            .duration_since(SystemTime::now())
            .ok(),
    }
}
