//! Decides whether a server is the one that was configured.
//!
//! A server is trusted if its certificate has a `pin`, or else is itself in `ca`, or else leads to
//! a trusted authority and has the right name. In every case the server must also prove that it
//! holds the certificate's key.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, DigitallySignedStruct, Error, OtherError, RootCertStore, SignatureScheme,
};

use super::explain::Untrusted;
use super::pin::Pin;

#[derive(Debug)]
pub struct Verifier {
    pub roots: RootCertStore,
    /// The certificates in `ca`.
    pub listed: Vec<CertificateDer<'static>>,
    pub pins: Vec<Pin>,
    /// Stands in for the name that we connected to.
    pub name: Option<ServerName<'static>>,
    pub algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    fn is_pinned(&self, certificate: &CertificateDer) -> bool {
        self.pins.contains(&Pin::of(certificate))
            || public_key(certificate).is_ok_and(|key| self.pins.contains(&Pin::of(&key)))
    }

    fn check(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        now: UnixTime,
    ) -> Result<(), Error> {
        let is_listed = self.listed.iter().any(|listed| listed == certificate);
        let parsed = match ParsedCertificate::try_from(certificate) {
            Ok(parsed) => parsed,
            // An X.509 version 1 certificate has no names to check.
            Err(_) if is_listed => return Ok(()),
            Err(error) => return Err(error),
        };
        let chain = verify_server_cert_signed_by_trust_anchor(
            &parsed,
            &self.roots,
            intermediates,
            now,
            self.algorithms.all,
        );
        match chain {
            // What `openssl req -x509` makes claims to be an authority, and so has no valid chain.
            Err(error) if is_listed && !is_out_of_date(&error) => {}
            other => other?,
        }
        match verify_server_name(&parsed, name) {
            Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext {
                presented,
                ..
            })) if is_listed && presented.is_empty() => Ok(()),
            other => other,
        }
    }
}

fn is_out_of_date(error: &Error) -> bool {
    use CertificateError::{Expired, ExpiredContext, NotValidYet, NotValidYetContext};
    matches!(
        error,
        Error::InvalidCertificate(
            Expired | ExpiredContext { .. } | NotValidYet | NotValidYetContext { .. }
        )
    )
}

/// Reads the key from a certificate of any version, which webpki does only for authorities.
fn public_key(certificate: &CertificateDer) -> Result<SubjectPublicKeyInfoDer<'static>, Error> {
    const SEQUENCE: u8 = 0x30;
    let bad_encoding = || Error::from(CertificateError::BadEncoding);
    let anchor = webpki::anchor_from_trusted_cert(certificate).map_err(|_| bad_encoding())?;
    // An anchor holds the contents without their DER tag and length.
    let contents = anchor.subject_public_key_info;
    let length = u16::try_from(contents.len()).map_err(|_| bad_encoding())?;
    let mut der = match length.to_be_bytes() {
        [0, low @ ..0x80] => vec![SEQUENCE, low],
        [0, low] => vec![SEQUENCE, 0x81, low],
        [high, low] => vec![SEQUENCE, 0x82, high, low],
    };
    der.extend_from_slice(&contents);
    Ok(der.into())
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let checked = if self.pins.is_empty() {
            let name = self.name.as_ref().unwrap_or(name);
            self.check(certificate, intermediates, name, now)
                .map_err(|error| Untrusted::because(&error, Pin::of(certificate)))
        } else if self.is_pinned(certificate) {
            Ok(())
        } else {
            Err(Untrusted::not_pinned(Pin::of(certificate)))
        };
        match checked {
            Ok(()) => Ok(ServerCertVerified::assertion()),
            Err(why) => Err(CertificateError::Other(OtherError(Arc::new(why))).into()),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        if ParsedCertificate::try_from(certificate).is_ok() {
            return crypto::verify_tls12_signature(message, certificate, signed, &self.algorithms);
        }
        let der = public_key(certificate)?;
        let key = webpki::RawPublicKeyEntity::try_from(&der);
        let key = key.map_err(|_| CertificateError::BadEncoding)?;
        // In TLS 1.2 a scheme does not name the curve, so it may stand for several algorithms.
        let schemes = self.algorithms.mapping.iter();
        let mut algorithms = schemes
            .filter(|(scheme, _)| *scheme == signed.scheme)
            .flat_map(|(_, algorithms)| *algorithms);
        if algorithms.any(|one| {
            key.verify_signature(*one, message, signed.signature())
                .is_ok()
        }) {
            Ok(HandshakeSignatureValid::assertion())
        } else {
            Err(CertificateError::BadSignature.into())
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = public_key(certificate)?;
        crypto::verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
