//! `elasticsearch`, for OpenSearch too. Bulk `create` with the event's id makes a retry harmless.

use std::fmt::Write;
use std::path::PathBuf;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use futures_util::future::LocalBoxFuture;
use reqwest::Url;
use schemars::JsonSchema;
use serde::Deserialize;

use super::Options;
use super::api::{Failure, Limits, Reply, Sink, Verdict};
use super::http::{self, Client, Endpoint};
use crate::event::text::quote;
use crate::event::{Doc, Edits, rfc3339};
use crate::journal::{Entry, Reader};
use crate::options::ConfigError;
use crate::options::secret::{Scrubber, Secret};

const MAX_REPLY_SIZE: usize = 16 << 20;

#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct Config {
    /// Where to send.
    url: Endpoint,
    /// An index, an alias or a data stream.
    index: String,
    /// Who to log in as.
    username: Option<String>,
    /// The password for `username`.
    password: Option<Secret>,
    /// As `id:key`, or already in base64.
    api_key: Option<Secret>,
    #[serde(rename = "..")]
    #[schemars(flatten)]
    http: http::Settings,
}

impl Options for Config {
    fn build(&self, secrets: &mut Scrubber) -> Result<Box<dyn Sink>, ConfigError> {
        if self.index.is_empty()
            || self
                .index
                .contains(|c: char| c.is_uppercase() || r#"\/*?"<>| ,#{"#.contains(c))
        {
            return Err(ConfigError::new(
                "index",
                "an index's name is lower case, with no space and none of `\\/*?\"<>|,#`",
            ));
        }
        let mut client = Client::new(&self.url, &self.http, secrets)?;
        for secret in self.password.iter().chain(&self.api_key) {
            secrets.add(secret.expose());
        }
        let authorization = match (
            &self.username,
            &self.password,
            self.api_key.as_ref().map(Secret::expose),
        ) {
            (None, None, None) => None,
            (Some(user), Some(password), None) => Some(format!(
                "Basic {}",
                STANDARD.encode(format!("{user}:{}", password.expose()))
            )),
            (None, None, Some(key)) if key.contains(':') => {
                Some(format!("ApiKey {}", STANDARD.encode(key)))
            }
            (None, None, Some(key)) => Some(format!("ApiKey {key}")),
            _ => {
                return Err(ConfigError::new(
                    "username",
                    "give either `username` and `password`, or `api_key`",
                ));
            }
        };
        if let Some(value) = authorization {
            client.add_header("api_key", "authorization", &value, secrets)?;
        }
        let mut url = self.url.url();
        url.set_path(&format!(
            "{}/{}/_bulk",
            url.path().trim_end_matches('/'),
            self.index
        ));
        Ok(Box::new(Elasticsearch { client, url }))
    }

    fn files(&self) -> Vec<PathBuf> {
        self.http.tls.files()
    }

    fn is_concurrent(&self) -> bool {
        true
    }
}

struct Elasticsearch {
    client: Client,
    url: Url,
}

#[derive(Deserialize)]
struct Bulk {
    items: Vec<Item>,
}

#[derive(Deserialize)]
struct Item {
    create: Outcome,
}

#[derive(Deserialize)]
struct Outcome {
    status: u16,
    #[serde(default)]
    error: serde_json::Value,
}

/// Builds the bulk request. It adds `@timestamp` where that is missing, because a data stream
/// requires it.
fn encode(batch: &[Entry]) -> Vec<u8> {
    let mut body = String::new();
    for entry in batch {
        let doc = Doc::trusted(String::from_utf8_lossy(&entry.text).into_owned());
        let mut edits = Edits::default();
        if doc.root().get("@timestamp").is_none() {
            edits.put(doc.root(), "@timestamp", quote(&rfc3339(entry.time())));
        }
        let _ = writeln!(body, "{{\"create\":{{\"_id\":\"{}\"}}}}", entry.id);
        edits.apply(doc.text(), &mut body);
        body.push('\n');
    }
    body.into()
}

/// Why a bulk item failed with status 400, going by its `error.type`.
enum ItemError {
    /// The document cannot be parsed, or does not fit the index's mapping.
    BadDocument,
    /// The index is closed, has an invalid name or fails validation, whatever the event.
    IndexUnusable,
    Other,
}

impl ItemError {
    fn parse(error_type: &str) -> Self {
        const INDEX_ERRORS: [&str; 3] = ["index_closed", "invalid_index_name", "validation"];
        if error_type.contains("parsing") || error_type.contains("mapp") {
            Self::BadDocument
        } else if INDEX_ERRORS
            .iter()
            .any(|prefix| error_type.starts_with(prefix))
        {
            Self::IndexUnusable
        } else {
            Self::Other
        }
    }
}

fn classify_item(item: Item) -> Verdict {
    let Outcome { status, error } = item.create;
    // The type is logged, so it is used only if it looks like an identifier.
    let kind = error["type"].as_str().filter(|kind| {
        kind.len() < 64 && kind.bytes().all(|b| b.is_ascii_lowercase() || b == b'_')
    });
    let kind = kind.unwrap_or("error");
    let failure = || Failure {
        detail: error["reason"].as_str().unwrap_or_default().into(),
        ..Failure::new(format!("item status {status}, {kind}"))
    };
    match status {
        200..=299 | 409 => Verdict::Delivered,
        400 => match ItemError::parse(kind) {
            ItemError::BadDocument => Verdict::PermanentFailure(failure()),
            ItemError::IndexUnusable => Verdict::Retry(failure()),
            ItemError::Other => Verdict::BadRequest(failure()),
        },
        413 => Verdict::TooLarge(failure()),
        500 => Verdict::ServerError(failure()),
        _ => Verdict::Retry(failure()),
    }
}

impl Sink for Elasticsearch {
    fn limits(&self) -> Limits {
        Limits {
            events: 4000,
            bytes: 2 << 20,
        }
    }

    fn send<'a>(&'a self, batch: &'a [Entry], _: &'a Reader) -> LocalBoxFuture<'a, Reply> {
        Box::pin(async {
            let headers = [("content-type", "application/x-ndjson")];
            let response = match self
                .client
                .post(self.url.clone(), &headers, encode(batch), MAX_REPLY_SIZE)
                .await
            {
                Ok(response) if (200..300).contains(&response.status) => response,
                Ok(response) => return Reply::All(response.verdict()),
                Err(failure) => return failure.into(),
            };
            match serde_json::from_slice::<Bulk>(&response.body) {
                Ok(bulk) if bulk.items.len() == batch.len() => {
                    Reply::Each(bulk.items.into_iter().map(classify_item).collect())
                }
                _ => Reply::All(response.unexpected("Elasticsearch")),
            }
        })
    }
}
