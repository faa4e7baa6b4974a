//! The token with which Amazon MSK lets an IAM identity log in: a presigned URL, in base64.
//!
//! It is signed here because our signing library presigns only as S3 wants it, with no hash of the
//! payload.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jiff::Timestamp;
use percent_encoding::utf8_percent_encode;
use reqsign_aws_v4::EMPTY_STRING_SHA256;
use ring::{digest, hmac};

use super::credentials::Credentials;
use crate::net::endpoint::RESERVED;
use crate::util::hex;

const LIFETIME: Duration = Duration::from_secs(900);
const ALGORITHM: &str = "AWS4-HMAC-SHA256";

/// Returns a token, and how long it lasts.
pub async fn token(region: &str) -> Result<(String, Duration), String> {
    let credential = Credentials::new(region).get().await?;
    let host = format!("kafka.{region}.amazonaws.com");
    let now = Timestamp::now();
    let time = now.strftime("%Y%m%dT%H%M%SZ").to_string();
    let scope = [&time[..8], region, "kafka-cluster", "aws4_request"];
    // In the order of their names, as the signature needs them.
    let parameters = [
        ("Action", Some("kafka-cluster:Connect".to_owned())),
        ("X-Amz-Algorithm", Some(ALGORITHM.into())),
        (
            "X-Amz-Credential",
            Some(format!("{}/{}", credential.access_key_id, scope.join("/"))),
        ),
        ("X-Amz-Date", Some(time.clone())),
        ("X-Amz-Expires", Some(LIFETIME.as_secs().to_string())),
        ("X-Amz-Security-Token", credential.session_token.clone()),
        ("X-Amz-SignedHeaders", Some("host".into())),
    ];
    let pairs: Vec<String> = parameters
        .iter()
        .filter_map(|(name, value)| {
            Some(format!(
                "{name}={}",
                utf8_percent_encode(value.as_ref()?, RESERVED)
            ))
        })
        .collect();
    let query = pairs.join("&");
    let request = format!("GET\n/\n{query}\nhost:{host}\n\nhost\n{EMPTY_STRING_SHA256}");
    let request_hash = hex(digest::digest(&digest::SHA256, request.as_bytes()).as_ref());
    let to_sign = format!("{ALGORITHM}\n{time}\n{}\n{request_hash}", scope.join("/"));
    // Each part of the scope derives the key for the next, and the last key signs.
    let mut signature = format!("AWS4{}", credential.secret_access_key).into_bytes();
    for part in scope.into_iter().chain([to_sign.as_str()]) {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &signature);
        signature = hmac::sign(&key, part.as_bytes()).as_ref().to_vec();
    }
    let url = format!(
        "https://{host}/?{query}&X-Amz-Signature={}&User-Agent=auditflow",
        hex(&signature)
    );
    // The token is of no use once the credentials behind it have expired.
    let seconds_left = credential
        .expires_in
        .map(|at| at.as_second().saturating_sub(now.as_second()));
    let time_left = seconds_left.map_or(LIFETIME, |seconds| {
        Duration::from_secs(seconds.max(1) as u64)
    });
    Ok((URL_SAFE_NO_PAD.encode(url), LIFETIME.min(time_left)))
}
