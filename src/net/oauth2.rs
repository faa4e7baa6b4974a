//! Access tokens from OAuth 2's client-credentials grant.

use std::path::PathBuf;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use percent_encoding::utf8_percent_encode;
use reqwest::Method;
use reqwest::header::{self, HeaderMap, HeaderValue};
use schemars::JsonSchema;
use serde::Deserialize;
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::endpoint::{Endpoint, RESERVED};
use super::http::{Request, Response, Transport, error_code};
use super::tls::Tls;
use crate::options::secret::{Scrubber, Secret};

const TIMEOUT: Duration = Duration::from_secs(15);
const MAX_REPLY_SIZE: usize = 256 << 10;
/// For a reply that does not say.
const DEFAULT_LIFETIME: Duration = Duration::from_secs(600);
const MAX_LIFETIME_SECONDS: f64 = 86_400.0;
const MAX_DESCRIPTION_LENGTH: usize = 300;

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[schemars(rename = "OAuth2")]
pub struct Config {
    /// Where tokens are issued.
    token_url: Endpoint,
    /// Who to log in as.
    pub client_id: String,
    /// The secret for `client_id`.
    client_secret: Secret,
    /// What the token is for; several are separated by spaces.
    pub scope: Option<String>,
    /// Certificates for `token_url`. By default, the system's authorities and the sink's `tls.ca`
    /// are trusted.
    tls: Option<Tls>,
}

impl Config {
    pub fn files(&self) -> Vec<PathBuf> {
        self.tls.iter().flat_map(Tls::files).collect()
    }

    pub fn register_secrets(&self, secrets: &mut Scrubber) {
        secrets.add(self.client_secret.expose());
        secrets.add(&form_encoded(self.client_secret.expose()));
        secrets.add(&self.basic_credentials());
    }

    fn basic_credentials(&self) -> String {
        let id = form_encoded(&self.client_id);
        STANDARD.encode(format!(
            "{id}:{}",
            form_encoded(self.client_secret.expose())
        ))
    }

    /// `tls` is that of the server which the tokens are for, whose URL is `server` if it has one.
    pub fn source(&self, tls: &Tls, server: Option<&reqwest::Url>) -> Result<TokenSource, String> {
        let url = self.token_url.url();
        let tls = match &self.tls {
            Some(own) => own.clone(),
            None if server.is_some_and(|server| server.origin() == url.origin()) => tls.clone(),
            None => tls.for_other_server(),
        };
        Ok(TokenSource {
            config: self.clone(),
            transport: Transport::new(&url, &tls, TIMEOUT)?,
            state: Mutex::default(),
        })
    }
}

fn form_encoded(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

#[derive(Clone)]
pub struct Token {
    pub value: String,
    pub expires_at: Instant,
    renew_at: Instant,
}

/// How the client's secret is sent. Servers differ in which they take.
#[derive(Clone, Copy, Default)]
enum SecretIn {
    #[default]
    Form,
    Header,
}

#[derive(Default)]
struct State {
    token: Option<Token>,
    /// The way that last worked.
    secret_in: Option<SecretIn>,
}

pub struct TokenSource {
    config: Config,
    transport: Transport,
    /// Held during a fetch, so that concurrent requests share one token.
    state: Mutex<State>,
}

impl TokenSource {
    pub async fn token(&self) -> Result<Token, String> {
        let mut state = self.state.lock().await;
        let now = Instant::now();
        if let Some(token) = state.token.as_ref().filter(|token| now < token.renew_at) {
            return Ok(token.clone());
        }
        let cause = match self.fetch(&mut state.secret_in).await {
            Ok(token) => return Ok(state.token.insert(token).clone()),
            Err(cause) => format!("no token from {:?}: {cause}", self.config.token_url),
        };
        let now = Instant::now();
        let Some(old) = state.token.as_mut().filter(|old| now < old.expires_at) else {
            return Err(cause);
        };
        tracing::warn!("{cause}; using the old one while it lasts");
        old.renew_at = now + (old.expires_at - now) / 2;
        Ok(old.clone())
    }

    /// For a token that the server has refused.
    pub async fn forget(&self, value: &str) {
        self.state
            .lock()
            .await
            .token
            .take_if(|token| token.value == value);
    }

    async fn fetch(&self, secret_in: &mut Option<SecretIn>) -> Result<Token, String> {
        let asked_at = Instant::now();
        let mut way = secret_in.unwrap_or_default();
        let mut response = self.ask(way).await?;
        if secret_in.is_none() && matches!(response.status, 400 | 401) {
            let second = self.ask(SecretIn::Header).await?;
            if second.is_success() {
                way = SecretIn::Header;
                response = second;
            }
        }
        if !response.is_success() {
            return Err(self.describe_refusal(&response));
        }
        let reply = response.json();
        let is_usable =
            |token: &&str| !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
        let value = reply["access_token"]
            .as_str()
            .map(str::trim)
            .filter(is_usable);
        let value = value.ok_or("the reply has no `access_token`; check `token_url`")?;
        // Some servers write the number as a string.
        let expires_in = &reply["expires_in"];
        let seconds = expires_in
            .as_f64()
            .or_else(|| expires_in.as_str()?.parse().ok());
        let lifetime = seconds
            .filter(|seconds| *seconds > 0.0)
            .map_or(DEFAULT_LIFETIME, |seconds| {
                Duration::from_secs_f64(seconds.min(MAX_LIFETIME_SECONDS))
            });
        *secret_in = Some(way);
        Ok(Token {
            value: value.into(),
            expires_at: asked_at + lifetime,
            renew_at: asked_at + lifetime * 3 / 4,
        })
    }

    async fn ask(&self, secret_in: SecretIn) -> Result<Response, String> {
        let config = &self.config;
        let mut headers = HeaderMap::new();
        let form_type = HeaderValue::from_static("application/x-www-form-urlencoded");
        headers.insert(header::CONTENT_TYPE, form_type);
        headers.insert(header::ACCEPT, HeaderValue::from_static("application/json"));
        let mut form = vec![("grant_type", "client_credentials")];
        form.extend(config.scope.as_deref().map(|scope| ("scope", scope)));
        match secret_in {
            SecretIn::Form => {
                form.push(("client_id", &config.client_id));
                form.push(("client_secret", config.client_secret.expose()));
            }
            SecretIn::Header => {
                let basic = HeaderValue::try_from(format!("Basic {}", config.basic_credentials()));
                headers.insert(
                    header::AUTHORIZATION,
                    basic.map_err(|error| error.to_string())?,
                );
            }
        }
        let pairs: Vec<_> = form
            .iter()
            .map(|(name, value)| format!("{name}={}", form_encoded(value)))
            .collect();
        let request = Request {
            method: Method::POST,
            url: config.token_url.url(),
            headers,
            timeout: TIMEOUT,
            max_reply_size: MAX_REPLY_SIZE,
        };
        let sent = self.transport.send(request, pairs.join("&")).await;
        sent.map_err(|error| error.to_string())
    }

    fn describe_refusal(&self, response: &Response) -> String {
        let reply = response.json();
        let mut text = format!("HTTP {}", response.status);
        if let Some(code) = reply["error"].as_str().and_then(error_code) {
            text += &format!(" {code}");
        }
        if let Some(description) = reply["error_description"].as_str() {
            let mut secrets = Scrubber::default();
            self.config.register_secrets(&mut secrets);
            let description = secrets.scrub(description);
            let line = description.lines().next().unwrap_or_default();
            text += &format!(
                " ({})",
                &line[..line.floor_char_boundary(MAX_DESCRIPTION_LENGTH)]
            );
        }
        match response.status {
            400..=403 => text + "; check `client_id`, `client_secret` and `scope`",
            300..=399 | 404 | 405 => text + "; check `token_url`",
            _ => text,
        }
    }
}
