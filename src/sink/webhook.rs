//! `webhook`: an HTTP POST for each event, or for each batch.

use std::path::PathBuf;

use futures_util::future::LocalBoxFuture;
use reqwest::Url;
use schemars::JsonSchema;
use serde::Deserialize;

use super::Options;
use super::api::{Limits, Reply, Sink, ndjson};
use super::http::{self, Client, Endpoint};
use crate::event::template::Template;
use crate::event::text::escape_into;
use crate::event::{Doc, Id};
use crate::journal::{Entry, Reader};
use crate::net::relay;
use crate::net::signature::{Scheme, Signer};
use crate::options::ConfigError;
use crate::options::secret::{Scrubber, Secret};
use crate::options::units::{MIB, Size};

#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct Config {
    /// Where to send.
    url: Endpoint,
    /// Signs each request. Give two while a key is being changed.
    #[serde(default)]
    secret: Vec<Secret>,
    /// How requests are signed; `standard` by default.
    #[serde(default)]
    signature: Scheme,
    /// JSON to send in place of each event. Fields go inside its strings, and are escaped.
    body: Option<Template>,
    /// Send several events in a request.
    batch: Option<Batch>,
    #[serde(rename = "..")]
    #[schemars(flatten)]
    http: http::Settings,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default)]
struct Batch {
    /// `ndjson` by default.
    format: Layout,
    /// 500 by default.
    max_events: usize,
    /// 1MiB by default.
    max_size: Size,
}

impl Default for Batch {
    fn default() -> Self {
        Self {
            format: Layout::Ndjson,
            max_events: 500,
            max_size: Size(MIB),
        }
    }
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Layout {
    Ndjson,
    Array,
}

impl Options for Config {
    fn build(&self, secrets: &mut Scrubber) -> Result<Box<dyn Sink>, ConfigError> {
        if self.batch.as_ref().is_some_and(|batch| {
            !(1..=100_000).contains(&batch.max_events) || batch.max_size.0 > 64 * MIB
        }) {
            return Err(ConfigError::new(
                "batch",
                "a batch holds from 1 to 100000 events, and at most 64MiB",
            ));
        }
        let client = Client::new(&self.url, &self.http, secrets)?;
        for secret in &self.secret {
            secrets.add(secret.expose());
        }
        let signer = Signer::new(self.signature, &self.secret)
            .map_err(|cause| ConfigError::new("secret", cause))?;
        let sample = self
            .body
            .as_ref()
            .map(|body| body.render(Doc::trusted("{}".into()).root(), |out, _| out.push('x')));
        if sample.is_some_and(|sample| serde_json::from_str::<serde_json::Value>(&sample).is_err())
        {
            return Err(ConfigError::new(
                "body",
                r#"`body` must be JSON with its fields inside strings, like `{"who": "{{ actor }}"}`"#,
            ));
        }
        Ok(Box::new(Webhook {
            client,
            url: self.url.url(),
            batch: self.batch.clone(),
            signer,
            template: self.body.clone(),
        }))
    }

    fn files(&self) -> Vec<PathBuf> {
        self.http.tls.files()
    }

    fn is_concurrent(&self) -> bool {
        true
    }
}

struct Webhook {
    client: Client,
    url: Url,
    batch: Option<Batch>,
    signer: Signer,
    template: Option<Template>,
}

impl Webhook {
    fn body(&self, batch: &[Entry]) -> (&'static str, Vec<u8>) {
        let fill = |template: &Template, entry: &Entry| {
            let mut entry = entry.clone();
            // Values are escaped, so any line break is whitespace in the template and is safe to
            // replace.
            entry.text = template
                .render(entry.doc().root(), escape_into)
                .trim()
                .replace(['\r', '\n'], " ")
                .into();
            entry
        };
        let filled: Option<Vec<Entry>> = self
            .template
            .as_ref()
            .map(|template| batch.iter().map(|entry| fill(template, entry)).collect());
        let batch = filled.as_deref().unwrap_or(batch);
        let joined = || {
            batch
                .iter()
                .map(|entry| &entry.text[..])
                .collect::<Vec<_>>()
                .join(&b',')
        };
        match self.batch.as_ref().map(|batch| batch.format) {
            None => ("application/json", joined()),
            Some(Layout::Array) => ("application/json", [b"[", &joined()[..], b"]"].concat()),
            Some(Layout::Ndjson) => ("application/x-ndjson", ndjson(batch)),
        }
    }
}

/// Returns the event's id for a single event. A batch's id is derived from its events' ids, so it
/// repeats only for the same events.
fn request_id(batch: &[Entry]) -> Id {
    match batch {
        [entry] => entry.id,
        _ => Id::derive(&[&batch
            .iter()
            .flat_map(|entry| entry.id.0.to_le_bytes())
            .collect::<Vec<_>>()]),
    }
}

impl Sink for Webhook {
    fn limits(&self) -> Limits {
        let single = Limits {
            events: 1,
            bytes: 0,
        };
        self.batch.as_ref().map_or(single, |batch| Limits {
            events: batch.max_events,
            bytes: batch.max_size.0 as usize - 1,
        })
    }

    fn send<'a>(&'a self, batch: &'a [Entry], _: &'a Reader) -> LocalBoxFuture<'a, Reply> {
        Box::pin(async {
            let (content_type, body) = self.body(batch);
            let id = request_id(batch).to_string();
            let signed = self
                .signer
                .headers(&id, jiff::Timestamp::now().as_second(), &body);
            let body_kind = if self.template.is_some() {
                relay::TEMPLATE
            } else {
                relay::EVENTS
            };
            let mut headers = vec![
                ("content-type", content_type),
                ("webhook-id", &id),
                (relay::HEADER, body_kind),
            ];
            headers.extend(signed.iter().map(|(name, value)| (*name, value.as_str())));
            let response = self
                .client
                .post(self.url.clone(), &headers, body, http::MAX_SHORT_REPLY_SIZE)
                .await;
            match response {
                Ok(response) => Reply::All(response.verdict()),
                Err(failure) => failure.into(),
            }
        })
    }
}
