//! AWS: its usual settings, its credentials and its signatures.

mod credentials;
mod machine;
#[cfg(feature = "kafka")]
pub mod msk;
mod settings;

use hyper::http;
use reqsign_aws_v4::{PercentEncodingMode, RequestSigner};
use reqsign_core::{Context, SignRequest};

use super::http::{Request, Response};
use crate::util::hex;
use credentials::Credentials;
pub use settings::{endpoint, host, region, register_secrets, with_ca_bundle};

/// Some services refuse credentials with status 400, and one of these in the body.
const REFUSALS: [&str; 7] = [
    "ExpiredToken",
    "InvalidToken",
    "TokenRefreshRequired",
    "InvalidClientTokenId",
    "UnrecognizedClient",
    "InvalidSignature",
    "AccessDenied",
];

pub struct Signer {
    credentials: Credentials,
    signer: RequestSigner,
}

impl Signer {
    pub fn new(service: &str, region: &str) -> Result<Self, String> {
        if !settings::is_name(service) {
            return Err("name the service like `es` or `execute-api`".into());
        }
        // Every service but S3 signs a path that is encoded once more than it is sent.
        let encoding = match service {
            "s3" => PercentEncodingMode::Single,
            _ => PercentEncodingMode::Double,
        };
        Ok(Self {
            credentials: Credentials::new(region),
            signer: RequestSigner::new(service, region).with_percent_encoding_mode(encoding),
        })
    }

    /// Returns the session token that the request now carries, if any.
    pub async fn sign(
        &self,
        request: &mut Request,
        body_hash: &[u8],
    ) -> Result<Option<String>, String> {
        let credential = self.credentials.get().await?;
        let mut head = http::Request::builder()
            .method(&request.method)
            .uri(request.url.as_str());
        for (name, value) in &request.headers {
            head = head.header(name, value);
        }
        let head = head.header("x-amz-content-sha256", hex(body_hash)).body(());
        let (mut head, ()) = head.map_err(|error| error.to_string())?.into_parts();
        let context = Context::new();
        let signed = self
            .signer
            .sign_request(&context, &mut head, Some(&credential), None)
            .await;
        signed.map_err(|error| format!("cannot sign the request: {error}"))?;
        request.headers = head.headers;
        Ok(credential.session_token)
    }

    /// Has the credentials read again if `response` refuses them, since they may have been changed.
    pub async fn note_reply(&self, response: &Response) {
        if matches!(response.status, 401 | 403)
            || (response.status == 400 && REFUSALS.iter().any(|code| response.says(code)))
        {
            self.credentials.forget().await;
        }
    }
}
