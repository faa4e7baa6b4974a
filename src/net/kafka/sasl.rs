//! Logs in to Kafka brokers, with a password or with a token.

use std::error::Error;
use std::path::PathBuf;
use std::time::Duration;

use rdkafka::ClientConfig;
use rdkafka::client::OAuthToken;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::net::oauth2;
use crate::net::tls::Tls;
use crate::options::secret::{Scrubber, Secret};

const OAUTHBEARER: &str = "OAUTHBEARER";

#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct Sasl {
    /// `PLAIN`, `SCRAM-SHA-256`, `SCRAM-SHA-512` or `OAUTHBEARER`.
    mechanism: Mechanism,
    /// Who to log in as.
    username: Option<String>,
    /// The password for `username`.
    password: Option<Secret>,
    /// For `OAUTHBEARER`: get tokens from an OIDC provider.
    oauth2: Option<oauth2::Config>,
    /// For `OAUTHBEARER`: log in to Amazon MSK with AWS credentials.
    aws: Option<Msk>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "aws"), allow(dead_code))]
struct Msk {
    /// `AWS_REGION` by default.
    region: Option<String>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
struct Mechanism(String);

impl TryFrom<String> for Mechanism {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        const KNOWN: [&str; 4] = ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", OAUTHBEARER];
        let found = KNOWN
            .into_iter()
            .find(|known| known.eq_ignore_ascii_case(&name))
            .map(|known| Self(known.into()));
        found.ok_or_else(|| {
            format!(
                "unknown mechanism `{name}`; {}",
                crate::options::suggest(&name, KNOWN)
            )
        })
    }
}

impl Sasl {
    pub fn files(&self) -> Vec<PathBuf> {
        self.oauth2.iter().flat_map(oauth2::Config::files).collect()
    }

    pub fn register_secrets(&self, secrets: &mut Scrubber) {
        if let Some(password) = &self.password {
            secrets.add(password.expose());
        }
        if let Some(oauth2) = &self.oauth2 {
            oauth2.register_secrets(secrets);
        }
    }

    /// `tls` is that of the brokers.
    pub fn configure(&self, config: &mut ClientConfig, tls: &Tls) -> Result<(), String> {
        let mechanism = &self.mechanism.0;
        config.set("sasl.mechanisms", mechanism);
        let takes_token = mechanism == OAUTHBEARER;
        match (&self.username, &self.password, &self.oauth2, &self.aws) {
            (Some(username), Some(password), None, None) if !takes_token => {
                config.set("sasl.username", username);
                config.set("sasl.password", password.expose());
                Ok(())
            }
            (None, None, Some(oauth2), None) if takes_token => oauth2.source(tls, None).map(drop),
            (None, None, None, Some(msk)) if takes_token => msk.region().map(drop),
            _ if takes_token => {
                Err("`OAUTHBEARER` takes one of `oauth2` and `aws`, and no password".into())
            }
            _ => Err(format!(
                "`{mechanism}` takes `username` and `password`; for a token, use `OAUTHBEARER`"
            )),
        }
    }

    /// Gets a new token. librdkafka asks for one at the start, and before the last expires.
    pub fn token(&self, tls: &Tls) -> Result<OAuthToken, Box<dyn Error>> {
        // We are called from code that cannot await, and that may be inside a runtime already.
        let sasl = self.clone();
        let tls = tls.clone();
        let thread = crate::util::spawn("kafka-login", move || {
            let runtime = crate::util::runtime().map_err(|error| error.to_string())?;
            runtime.block_on(sasl.fetch_token(&tls))
        })?;
        let (token, lifetime) = thread.join().map_err(|_| "the login failed")??;
        let client_id = self.oauth2.as_ref().map(|oauth2| oauth2.client_id.clone());
        Ok(OAuthToken {
            token,
            principal_name: client_id.unwrap_or("auditflow".into()),
            // Despite its name, this is when the token expires.
            lifetime_ms: jiff::Timestamp::now().as_millisecond() + lifetime.as_millis() as i64,
        })
    }

    async fn fetch_token(&self, tls: &Tls) -> Result<(String, Duration), String> {
        match (&self.oauth2, &self.aws) {
            (Some(oauth2), _) => {
                let token = oauth2.source(tls, None)?.token().await?;
                Ok((token.value, token.expires_at - tokio::time::Instant::now()))
            }
            #[cfg(feature = "aws")]
            (_, Some(msk)) => crate::net::aws::msk::token(&msk.region()?).await,
            _ => Err("`sasl` names no source of tokens".into()),
        }
    }
}

impl Msk {
    #[cfg(feature = "aws")]
    fn region(&self) -> Result<String, String> {
        crate::net::aws::region(self.region.as_deref())
    }

    #[cfg(not(feature = "aws"))]
    fn region(&self) -> Result<String, String> {
        Err(
            "this auditflow was built without the `aws` feature; build it with `--features aws`"
                .into(),
        )
    }
}
