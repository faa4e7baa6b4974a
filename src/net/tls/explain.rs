//! Says in plain words why a TLS connection failed, and what to set.

use std::{fmt, io};

use rustls::{AlertDescription, CertificateError, Error};

use super::pin::Pin;
use crate::util::error_chain;

const MAX_NAMES_SHOWN: usize = 5;

/// Why we do not trust a server's certificate.
#[derive(Debug)]
pub struct Untrusted(String);

impl fmt::Display for Untrusted {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "the server's certificate {}", self.0)
    }
}

impl std::error::Error for Untrusted {}

impl Untrusted {
    pub fn not_pinned(fingerprint: Pin) -> Self {
        Self(format!(
            "is not the one in `tls.pin`: its SHA-256 is {fingerprint}; if its owner confirms that, \
             change the pin"
        ))
    }

    pub fn because(error: &Error, fingerprint: Pin) -> Self {
        use CertificateError::*;
        let pin =
            format!("set `tls.pin` to its SHA-256, once its owner has confirmed it: {fingerprint}");
        let Error::InvalidCertificate(error) = error else {
            return Self(format!("cannot be checked ({error}); {pin}"));
        };
        Self(match error {
            Expired | ExpiredContext { .. } => {
                "has expired; have it renewed, or check this machine's clock".into()
            }
            NotValidYet | NotValidYetContext { .. } => {
                "is not valid yet; check this machine's clock".into()
            }
            NotValidForNameContext { presented, .. } if presented.is_empty() => {
                format!("names no host (it has no subjectAltName); {pin}")
            }
            NotValidForNameContext {
                expected,
                presented,
            } => {
                let names: Vec<_> = presented
                    .iter()
                    .take(MAX_NAMES_SHOWN)
                    .map(|name| bare(name))
                    .collect();
                format!(
                    "is for {}, and not for {}; connect by one of those names, or set `tls.server_name` to one",
                    names.join(", "),
                    expected.to_str()
                )
            }
            _ if webpki_error(error) == Some(&webpki::Error::UnsupportedCertVersion) => {
                format!("is of the old X.509 version 1, as Splunk's default is; {pin}")
            }
            BadSignature => format!(
                "names an authority that we trust, but is not signed by its key (BadSignature); if \
                 that key has changed, put the new certificate in a file named by `tls.ca`, or {pin}"
            ),
            _ if matches!(error, UnknownIssuer)
                || webpki_error(error) == Some(&webpki::Error::CaUsedAsEndEntity) =>
            {
                format!(
                    "is not from an authority that we trust; put the authority's certificate, or the \
                     server's own, in a file named by `tls.ca`, or {pin}"
                )
            }
            _ => format!("cannot be used ({error}); replace it, or {pin}"),
        })
    }
}

fn webpki_error(error: &CertificateError) -> Option<&webpki::Error> {
    match error {
        CertificateError::Other(other) => other.0.downcast_ref(),
        _ => None,
    }
}

/// webpki lists a name like `DnsName("siem")`.
fn bare(name: &str) -> &str {
    let inner = name.split_once('(').map_or(name, |(_, inner)| inner);
    inner.trim_matches([')', '"'])
}

/// Describes a failure to connect or send, with advice if TLS is its cause.
pub fn explain(error: &(dyn std::error::Error + 'static)) -> String {
    use AlertDescription::*;
    match tls_cause(error) {
        Some(Error::InvalidCertificate(CertificateError::Other(why))) => why.to_string(),
        Some(Error::InvalidMessage(_)) => {
            "the server does not speak TLS on this port; check the URL's scheme and port".into()
        }
        Some(Error::AlertReceived(CertificateRequired)) => {
            "the server wants a certificate from us; set `tls.cert` and `tls.key`".into()
        }
        Some(Error::AlertReceived(
            BadCertificate | UnknownCA | CertificateUnknown | CertificateExpired
            | CertificateRevoked,
        )) => "the server does not accept our certificate; check `tls.cert` and `tls.key`".into(),
        Some(Error::AlertReceived(UnrecognisedName)) => {
            "the server has no certificate for this name; set `tls.server_name`".into()
        }
        Some(Error::AlertReceived(HandshakeFailure)) => {
            "the server refused the TLS handshake; it may want `tls.cert` and `tls.key`, or \
             `tls.server_name`, or have no cipher with ECDHE and AES-GCM or ChaCha20"
                .into()
        }
        Some(Error::AlertReceived(ProtocolVersion) | Error::PeerIncompatible(_)) => {
            "the server's TLS is too old; turn on TLS 1.2 or 1.3 there".into()
        }
        // In TLS 1.3 a server checks our certificate after we have finished, and may just hang up.
        None if error_chain(error).contains("close_notify") => {
            "the server closed the TLS connection; it may want `tls.cert` and `tls.key`".into()
        }
        _ => error_chain(error),
    }
}

fn tls_cause<'a>(error: &'a (dyn std::error::Error + 'static)) -> Option<&'a Error> {
    if let Some(found) = error.downcast_ref() {
        return Some(found);
    }
    // The source of an `io::Error` skips the error that it wraps.
    match error.downcast_ref().and_then(io::Error::get_ref) {
        Some(wrapped) => tls_cause(wrapped),
        None => tls_cause(error.source()?),
    }
}
