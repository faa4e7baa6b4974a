//! TLS settings for every connection that we open.

mod explain;
mod pin;
mod verify;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use schemars::JsonSchema;
use serde::Deserialize;
pub use webpki_root_certs::TLS_SERVER_ROOT_CERTS as BUNDLED_ROOTS;

pub use explain::explain;
use pin::Pin;
use verify::Verifier;

#[derive(Clone, Default, PartialEq, Debug, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Tls {
    /// PEM file of the authorities to trust, in place of the system's. It may also hold the
    /// server's own certificate.
    pub ca: Option<PathBuf>,
    /// PEM file of our own certificate chain.
    pub cert: Option<PathBuf>,
    /// PEM file of the private key for `cert`.
    pub key: Option<PathBuf>,
    /// The name to ask the server for and to expect in its certificate, if that is not the host
    /// that we connect to.
    server_name: Option<String>,
    /// The SHA-256 of the server's certificate or of its public key. Nothing else is trusted then.
    /// Give two while a certificate is being changed.
    pin: Vec<Pin>,
    /// Trust the system's authorities as well as `ca`.
    #[serde(skip)]
    keeps_system_roots: bool,
}

impl Tls {
    pub fn files(&self) -> Vec<PathBuf> {
        [&self.ca, &self.cert, &self.key]
            .into_iter()
            .flatten()
            .cloned()
            .collect()
    }

    /// The settings for another server that a sink relies on, such as its token service. That may
    /// have a certificate from the same private authority, or from a public one.
    pub fn for_other_server(&self) -> Self {
        Self {
            ca: self.ca.clone(),
            keeps_system_roots: true,
            ..Self::default()
        }
    }

    /// For where `server_name` and `pin` cannot be heeded, which `reason` explains.
    pub fn refuse_name_and_pin(&self, reason: &str) -> Result<(), String> {
        if self.server_name.is_some() || !self.pin.is_empty() {
            return Err(format!("{reason}; remove `server_name` and `pin`"));
        }
        Ok(())
    }

    pub fn server_name(&self) -> Option<&str> {
        self.server_name.as_deref()
    }

    /// The name to ask for when connecting to `host`.
    pub fn name_for(&self, host: &str) -> Result<ServerName<'static>, String> {
        let name = self.server_name().unwrap_or(host);
        ServerName::try_from(name.to_owned())
            .map_err(|_| format!("`{name}` is not a host's name, like `siem.example.com`"))
    }

    /// Reads the files afresh. `needed` is false for a plain connection, which then loads no system
    /// roots.
    pub fn client(&self, needed: bool) -> Result<ClientConfig, String> {
        let listed = self.ca.as_deref().map_or(Ok(vec![]), certificates)?;
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(listed.iter().cloned());
        if needed && self.pin.is_empty() && (self.ca.is_none() || self.keeps_system_roots) {
            roots.add_parsable_certificates(
                system_roots().unwrap_or_else(|| BUNDLED_ROOTS.to_vec()),
            );
        }
        let name = self.server_name().map(|name| self.name_for(name));
        let provider = provider();
        let verifier = Verifier {
            roots,
            listed,
            pins: self.pin.clone(),
            name: name.transpose()?,
            algorithms: provider.signature_verification_algorithms,
        };
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        match self.identity()? {
            Some((chain, key)) => builder.with_client_auth_cert(chain, key).map_err(mismatch),
            None => Ok(builder.with_no_client_auth()),
        }
    }

    /// With `ca`, clients must have a certificate from it.
    pub fn server(&self) -> Result<ServerConfig, String> {
        self.refuse_name_and_pin("a source that listens checks no server")?;
        let (chain, key) = self
            .identity()?
            .ok_or("serving TLS needs `cert` and `key`")?;
        let builder = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?;
        let builder = match &self.ca {
            None => builder.with_no_client_auth(),
            Some(path) => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(certificates(path)?);
                let verifier =
                    WebPkiClientVerifier::builder_with_provider(roots.into(), provider()).build();
                builder.with_client_cert_verifier(verifier.map_err(|error| error.to_string())?)
            }
        };
        builder.with_single_cert(chain, key).map_err(mismatch)
    }

    fn identity(
        &self,
    ) -> Result<Option<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>)>, String> {
        match (&self.cert, &self.key) {
            (None, None) => Ok(None),
            (Some(cert), Some(key)) => {
                let private = PrivateKeyDer::from_pem_slice(&read(key)?).map_err(|_| {
                    format!("{} holds no unencrypted PEM private key", key.display())
                })?;
                Ok(Some((certificates(cert)?, private)))
            }
            _ => Err("`cert` and `key` go together; set both or neither".into()),
        }
    }
}

/// `None` in an image that has none. Then Mozilla's, [`BUNDLED_ROOTS`], are trusted.
pub fn system_roots() -> Option<Vec<CertificateDer<'static>>> {
    Some(rustls_native_certs::load_native_certs().certs).filter(|roots| !roots.is_empty())
}

/// ring has no post-quantum key exchange, but it builds with a C compiler alone and keeps a sidecar small.
#[allow(deprecated)]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Whether traffic to `host` never leaves this machine.
pub fn is_loopback(host: &str) -> bool {
    host == "localhost"
        || host
            .trim_matches(['[', ']'])
            .parse::<std::net::IpAddr>()
            .is_ok_and(|ip| ip.is_loopback())
}

fn mismatch(error: rustls::Error) -> String {
    format!("`cert` and `key` cannot be used together: {error}")
}

pub fn read(path: &Path) -> Result<Vec<u8>, String> {
    std::fs::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_slice_iter(&read(path)?).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if !chain.is_empty() => Ok(chain),
        _ => Err(format!("{} holds no PEM certificate", path.display())),
    }
}

pub fn pem(label: &str, der: &[u8]) -> String {
    let lines: String = der
        .chunks(48)
        .map(|line| STANDARD.encode(line) + "\n")
        .collect();
    format!("-----BEGIN {label}-----\n{lines}-----END {label}-----\n")
}
