//! `splunk_hec`: Splunk's HTTP Event Collector.

use std::io::Write;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use futures_util::future::LocalBoxFuture;
use reqwest::Url;
use schemars::JsonSchema;
use serde::Deserialize;

use super::Options;
use super::api::{Failure, Limits, Reply, Sink, Verdict};
use super::http::{self, Client, Endpoint, MAX_SHORT_REPLY_SIZE, Response};
use crate::event::Id;
use crate::event::text::quote;
use crate::journal::{Entry, Reader};
use crate::options::ConfigError;
use crate::options::secret::{Scrubber, Secret};
use crate::options::units::Period;

#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct Config {
    /// Where to send.
    url: Endpoint,
    /// The collector's token.
    token: Secret,
    /// The token's default if left out.
    index: Option<String>,
    /// `auditflow` by default.
    source: Option<String>,
    /// `_json` by default.
    sourcetype: Option<String>,
    /// Wait until the indexer confirms each batch.
    #[serde(default)]
    acknowledge: bool,
    /// How long to wait for that before sending again; 5m by default.
    acknowledge_timeout: Option<Period>,
    #[serde(rename = "..")]
    #[schemars(flatten)]
    http: http::Settings,
}

impl Options for Config {
    fn build(&self, secrets: &mut Scrubber) -> Result<Box<dyn Sink>, ConfigError> {
        let mut client = Client::new(&self.url, &self.http, secrets)?;
        client.add_header(
            "token",
            "authorization",
            &format!("Splunk {}", self.token.expose()),
            secrets,
        )?;
        let metadata = [
            ("index", self.index.as_deref()),
            ("source", self.source.as_deref().or(Some("auditflow"))),
            ("sourcetype", self.sourcetype.as_deref().or(Some("_json"))),
        ];
        let url = self.url.ending_in("/services/collector/event");
        let id = Id::random().to_string();
        Ok(Box::new(Splunk {
            client,
            ack_url: url.join("ack").unwrap_or(url.clone()),
            url,
            metadata: metadata
                .iter()
                .filter_map(|(name, value)| Some(format!(r#","{name}":{}"#, quote((*value)?))))
                .collect(),
            channel: [&id[..8], &id[8..12], &id[12..16], &id[16..20], &id[20..]].join("-"),
            acknowledge: self
                .acknowledge
                .then(|| self.acknowledge_timeout.unwrap_or(Period::seconds(300)).0),
        }))
    }

    fn files(&self) -> Vec<PathBuf> {
        self.http.tls.files()
    }

    fn is_concurrent(&self) -> bool {
        true
    }
}

struct Splunk {
    client: Client,
    url: Url,
    ack_url: Url,
    metadata: String,
    channel: String,
    acknowledge: Option<Duration>,
}

/// What the `code` in the collector's reply means.
enum HecCode {
    Accepted,
    IncorrectIndex,
    /// The request does not fit how the token is set up, such as its channel or ack settings.
    TokenSettings,
    Other,
}

impl HecCode {
    fn parse(code: Option<u64>) -> Self {
        match code {
            Some(0 | 24 | 25) => Self::Accepted,
            Some(7) => Self::IncorrectIndex,
            Some(10 | 11 | 14 | 16 | 21 | 22) => Self::TokenSettings,
            _ => Self::Other,
        }
    }
}

impl Splunk {
    fn encode(&self, batch: &[Entry]) -> Vec<u8> {
        let mut body = Vec::new();
        for entry in batch {
            let millis = entry.time().as_millisecond();
            let id = entry.id;
            let seconds = millis / 1000;
            let fraction = millis % 1000;
            let metadata = &self.metadata;
            let _ = write!(
                body,
                r#"{{"time":{seconds}.{fraction:03}{metadata},"fields":{{"auditflow_id":"{id}"}},"event":"#
            );
            body.extend_from_slice(&entry.text);
            body.extend_from_slice(b"}\n");
        }
        body
    }

    async fn post(&self, url: &Url, body: Vec<u8>) -> Result<Response, Failure> {
        self.client
            .post(
                url.clone(),
                &[http::JSON, ("x-splunk-request-channel", &self.channel)],
                body,
                MAX_SHORT_REPLY_SIZE,
            )
            .await
    }

    async fn deliver(&self, batch: &[Entry]) -> Result<Reply, Failure> {
        let response = self.post(&self.url, self.encode(batch)).await?;
        let reply = response.json();
        let config_failure = |what: &str| {
            Verdict::Retry(Failure::new(format!(
                "HTTP 400, code {}; check {what}",
                reply["code"]
            )))
        };
        let verdict = match (response.status, HecCode::parse(reply["code"].as_u64())) {
            (200..=299, HecCode::Accepted) => {
                self.confirm_indexed(reply["ackId"].as_u64()).await?;
                Verdict::Delivered
            }
            (200..=299, _) => response.unexpected("Splunk"),
            (400, HecCode::IncorrectIndex) => {
                config_failure("that `index` exists and the token may write to it")
            }
            (400, HecCode::TokenSettings) => config_failure("the token's settings"),
            (400, _) => {
                // Splunk stops at the first bad event, and has taken those before it.
                if let Some(bad) = reply["invalid-event-number"].as_u64()
                    && bad < batch.len() as u64
                    && self.acknowledge.is_none()
                {
                    let mut verdicts = vec![Verdict::Delivered; bad as usize];
                    verdicts.push(response.verdict());
                    return Ok(Reply::Each(verdicts));
                }
                response.verdict()
            }
            _ => response.verdict(),
        };
        Ok(Reply::All(verdict))
    }

    async fn confirm_indexed(&self, ack: Option<u64>) -> Result<(), Failure> {
        let Some(timeout) = self.acknowledge else {
            return Ok(());
        };
        let Some(ack) = ack else {
            // Count the batch as delivered. No ack will ever come, so retrying would index
            // duplicates forever.
            tracing::warn!(
                "Splunk sends no acknowledgements; turn them on for the token, or remove `acknowledge`"
            );
            return Ok(());
        };
        let started = Instant::now();
        let mut pause = Duration::from_millis(50);
        while started.elapsed() < timeout {
            tokio::time::sleep(pause).await;
            let response = self
                .post(&self.ack_url, format!(r#"{{"acks":[{ack}]}}"#).into())
                .await;
            if response.is_ok_and(|response| response.json()["acks"][ack.to_string()] == true) {
                return Ok(());
            }
            pause = (pause * 2).min(Duration::from_secs(5));
        }
        Err(Failure::new(format!(
            "Splunk did not confirm indexing within {timeout:?}"
        )))
    }
}

impl Sink for Splunk {
    fn limits(&self) -> Limits {
        Limits {
            events: 4000,
            bytes: 2 << 20,
        }
    }

    fn send<'a>(&'a self, batch: &'a [Entry], _: &'a Reader) -> LocalBoxFuture<'a, Reply> {
        Box::pin(async { self.deliver(batch).await.unwrap_or_else(Reply::from) })
    }
}
