//! What AWS's tools read from the environment.

use crate::net::tls::Tls;
use crate::options::secret::Scrubber;

pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

pub fn is_name(text: &str) -> bool {
    !text.is_empty()
        && text
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
}

pub fn region(configured: Option<&str>) -> Result<String, String> {
    configured
        .map(str::to_owned)
        .or_else(|| variable("AWS_REGION"))
        .or_else(|| variable("AWS_DEFAULT_REGION"))
        .filter(|region| is_name(region))
        .ok_or_else(|| "name the region, like `region: eu-west-1`, or set AWS_REGION".into())
}

/// The URL that the environment puts in place of the service's own.
pub fn endpoint(service: &str) -> Option<String> {
    variable(&format!("AWS_ENDPOINT_URL_{service}")).or_else(|| variable("AWS_ENDPOINT_URL"))
}

pub fn uses_fips() -> bool {
    variable("AWS_USE_FIPS_ENDPOINT").is_some_and(|value| value.eq_ignore_ascii_case("true"))
}

pub fn host(service: &str, region: &str) -> String {
    // In GovCloud, the usual hosts of the other services that we use meet FIPS already.
    let has_own_fips_host = service == "s3" || !region.starts_with("us-gov-");
    let fips = if uses_fips() && has_own_fips_host {
        "-fips"
    } else {
        ""
    };
    let domain = match region.split('-').next() {
        Some("cn") => "amazonaws.com.cn",
        Some("eusc") => "amazonaws.eu",
        _ => "amazonaws.com",
    };
    format!("{service}{fips}.{region}.{domain}")
}

/// Trusts `AWS_CA_BUNDLE` for an `https` URL, unless `tls` names authorities of its own.
pub fn with_ca_bundle(tls: &Tls, url: &reqwest::Url) -> Tls {
    let mut tls = tls.clone();
    if tls.ca.is_none() && url.scheme() == "https" {
        tls.ca = variable("AWS_CA_BUNDLE").map(Into::into);
    }
    tls
}

pub fn register_secrets(secrets: &mut Scrubber) {
    for name in ["AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"] {
        secrets.add(&variable(name).unwrap_or_default());
    }
}
