//! Who may post.

use hyper::HeaderMap;
use ring::hmac::{self, Key, Tag};

use super::Config;
use crate::common::signature::{Claim, Verifier};

pub struct Guard {
    /// Tokens are compared by their HMACs, which takes the same time whatever their content or length.
    blind: Key,
    tokens: Vec<Tag>,
    verifier: Option<Verifier>,
    window: u64,
}

/// What the headers alone allow.
pub enum Admission {
    Granted,
    IfSigned(Claim),
}

impl Guard {
    pub fn new(config: &Config) -> Result<Self, &'static str> {
        let blind = Key::new(hmac::HMAC_SHA256, &crate::common::random().to_le_bytes());
        Ok(Self {
            tokens: config.token.iter().map(|token| hmac::sign(&blind, token.expose().as_bytes())).collect(),
            verifier: (!config.secret.is_empty())
                .then(|| Verifier::new(config.signature, &config.secret))
                .transpose()?,
            window: config.replay_window.map_or(300, |window| window.0.as_secs()),
            blind,
        })
    }

    /// A token or a signature will do, whichever is configured.
    pub fn admit(&self, headers: &HeaderMap) -> Result<Admission, &'static str> {
        let header = |name: &str| headers.get(name).and_then(|value| value.to_str().ok());
        let bearer = header("authorization")
            .and_then(|value| value.split_once(' '))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        let is_known = |(_, given): (&str, &str)| {
            self.tokens.iter().any(|tag| hmac::verify(&self.blind, given.trim().as_bytes(), tag.as_ref()).is_ok())
        };
        if bearer.is_some_and(is_known) || (self.tokens.is_empty() && self.verifier.is_none()) {
            return Ok(Admission::Granted);
        }
        match Claim::read(header).filter(|_| self.verifier.is_some()) {
            None => Err("the token or signature is missing or wrong"),
            Some(claim) if claim.time.abs_diff(jiff::Timestamp::now().as_second()) > self.window => {
                Err("the signature's time is outside the replay window")
            }
            Some(claim) => Ok(Admission::IfSigned(claim)),
        }
    }

    pub fn accepts(&self, admission: &Admission, body: &[u8]) -> bool {
        match admission {
            Admission::Granted => true,
            Admission::IfSigned(claim) => self.verifier.as_ref().is_some_and(|verifier| verifier.accepts(claim, body)),
        }
    }
}
