//! The URL of a server that we send to.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC};
use reqwest::Url;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::options::secret::{Scrubber, Secret};

/// What is percent-encoded in a path's segment, a query or a form.
pub const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~');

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
