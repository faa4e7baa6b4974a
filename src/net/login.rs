//! The `auth` option of HTTP sinks: credentials that change while we run.

use std::path::PathBuf;

use reqwest::Url;
use reqwest::header::{AUTHORIZATION, HeaderValue};
use schemars::JsonSchema;
use serde::Deserialize;

#[cfg(feature = "aws")]
use super::aws;
use super::http::{Request, Response};
use super::oauth2::{self, TokenSource};
use super::tls::Tls;
use crate::options::secret::Scrubber;

#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct Auth {
    /// Send a bearer token from OAuth 2's client-credentials grant.
    pub oauth2: Option<oauth2::Config>,
    /// Sign each request with AWS credentials.
    pub aws: Option<Aws>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "aws"), allow(dead_code))]
pub struct Aws {
    /// `AWS_REGION` by default.
    pub region: Option<String>,
    /// The service's name for signing, such as `es`, `aoss`, `execute-api` or `lambda`.
    pub service: String,
}

impl Auth {
    pub fn files(&self) -> Vec<PathBuf> {
        self.oauth2.iter().flat_map(oauth2::Config::files).collect()
    }

    /// The TLS settings for `url`, which heed `AWS_CA_BUNDLE` if it is a service of AWS.
    #[cfg_attr(not(feature = "aws"), allow(unused_variables))]
    pub fn tls_for(&self, url: &Url, tls: Tls) -> Tls {
        #[cfg(feature = "aws")]
        if self.aws.is_some() {
            return aws::with_ca_bundle(&tls, url);
        }
        tls
    }

    pub fn login(&self, url: &Url, tls: &Tls, secrets: &mut Scrubber) -> Result<Login, String> {
        match (&self.oauth2, &self.aws) {
            (Some(config), None) => {
                config.register_secrets(secrets);
                Ok(Login::OAuth2(config.source(tls, Some(url))?.into()))
            }
            #[cfg(feature = "aws")]
            (None, Some(Aws { region, service })) => {
                aws::register_secrets(secrets);
                let region = aws::region(region.as_deref())?;
                Ok(Login::Aws(aws::Signer::new(service, &region)?.into()))
            }
            #[cfg(not(feature = "aws"))]
            (None, Some(_)) => Err(
                "this auditflow was built without the `aws` feature; build it with `--features aws`".into(),
            ),
            _ => Err("give one of `oauth2` and `aws`".into()),
        }
    }
}

pub enum Login {
    OAuth2(Box<TokenSource>),
    #[cfg(feature = "aws")]
    Aws(Box<aws::Signer>),
}

impl Login {
    /// Adds the credentials to a request. Returns the token that it now carries, if any.
    #[cfg_attr(not(feature = "aws"), allow(unused_variables))]
    pub async fn authorize(
        &self,
        request: &mut Request,
        body: &[u8],
    ) -> Result<Option<String>, String> {
        match self {
            Self::OAuth2(source) => {
                let token = source.token().await?.value;
                let value = HeaderValue::try_from(format!("Bearer {token}"));
                let mut value = value.map_err(|error| error.to_string())?;
                value.set_sensitive(true);
                request.headers.insert(AUTHORIZATION, value);
                Ok(Some(token))
            }
            #[cfg(feature = "aws")]
            Self::Aws(signer) => {
                let hash = ring::digest::digest(&ring::digest::SHA256, body);
                signer.sign(request, hash.as_ref()).await
            }
        }
    }

    /// Forgets the credentials if `response` refuses them. Returns whether new ones are worth
    /// trying at once.
    pub async fn note_reply(&self, response: &Response, token: Option<&str>) -> bool {
        match self {
            Self::OAuth2(source) if response.status == 401 => {
                source.forget(token.unwrap_or_default()).await;
                true
            }
            Self::OAuth2(_) => false,
            #[cfg(feature = "aws")]
            Self::Aws(signer) => {
                signer.note_reply(response).await;
                false
            }
        }
    }
}
