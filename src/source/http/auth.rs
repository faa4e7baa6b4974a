//! Who may post.

use hyper::HeaderMap;

use super::Config;
use crate::net::signature::{Check, Claim, Verifier};
use crate::options::secret::{Secret, Tokens, bearer};

pub struct Guard {
    tokens: Tokens,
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
        Ok(Self {
            tokens: Tokens::new(config.token.iter().map(Secret::expose)),
            verifier: (!config.secret.is_empty())
                .then(|| Verifier::new(config.signature, &config.secret))
                .transpose()?,
            window: config
                .replay_window
                .map_or(300, |window| window.0.as_secs()),
        })
    }

    /// A token or a signature will do, whichever is configured.
    pub fn admit(&self, headers: &HeaderMap) -> Result<Admission, &'static str> {
        let header = |name: &str| headers.get(name).and_then(|value| value.to_str().ok());
        if header("authorization")
            .and_then(bearer)
            .is_some_and(|token| self.tokens.has(token))
            || (self.tokens.is_empty() && self.verifier.is_none())
        {
            return Ok(Admission::Granted);
        }
        match Claim::read(header).filter(|_| self.verifier.is_some()) {
            None => Err("the token or signature is missing or wrong"),
            Some(claim)
                if claim.time.abs_diff(jiff::Timestamp::now().as_second()) > self.window =>
            {
                Err("the signature's time is outside the replay window")
            }
            Some(claim) => Ok(Admission::IfSigned(claim)),
        }
    }

    pub fn needs_body(&self, admission: &Admission) -> bool {
        matches!(admission, Admission::IfSigned(_))
    }

    pub fn accepts(&self, admission: &Admission, body: &[u8]) -> bool {
        let mut check = self.begin(admission);
        check.update(body);
        check.passes()
    }

    /// For a body that comes in parts.
    pub fn begin(&self, admission: &Admission) -> BodyCheck {
        match (admission, &self.verifier) {
            (Admission::Granted, _) => BodyCheck::Passes,
            (Admission::IfSigned(claim), Some(verifier)) => {
                BodyCheck::Signature(verifier.begin(claim))
            }
            (Admission::IfSigned(_), None) => BodyCheck::Fails,
        }
    }
}

pub enum BodyCheck {
    Passes,
    Fails,
    Signature(Check),
}

impl BodyCheck {
    pub fn update(&mut self, part: &[u8]) {
        if let Self::Signature(check) = self {
            check.update(part);
        }
    }

    pub fn passes(self) -> bool {
        match self {
            Self::Passes => true,
            Self::Fails => false,
            Self::Signature(check) => check.passes(),
        }
    }
}
