//! Webhook signatures: Standard Webhooks, and Convox's.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use ring::hmac::{self, HMAC_SHA256, Key};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::options::secret::Secret;
use crate::util::hex;

#[derive(Clone, Copy, Default, PartialEq, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Scheme {
    #[default]
    Standard,
    Convox,
}

impl Scheme {
    /// While its key is being changed, a Convox rack lists both as `OLD,NEW`.
    fn split(self, secret: &Secret) -> Vec<&str> {
        let text = secret.expose();
        let keys: Vec<_> = text.split(',').map(str::trim).collect();
        let is_list = self == Self::Convox
            && keys
                .iter()
                .all(|key| !key.is_empty() && unhex(key).is_some());
        if is_list { keys } else { vec![text] }
    }

    /// The ways to read a secret as a key, the usual one first. Convox's racks decode theirs from
    /// hex, while its documentation uses the text.
    fn keys(self, text: &str) -> Vec<Key> {
        let readings = match self {
            Self::Standard => [
                STANDARD_NO_PAD
                    .decode(text.trim_start_matches("whsec_").trim_end_matches('='))
                    .ok(),
                None,
            ],
            Self::Convox => [unhex(text), Some(text.as_bytes().to_vec())],
        };
        readings
            .iter()
            .flatten()
            .filter(|key| !key.is_empty())
            .map(|key| Key::new(HMAC_SHA256, key))
            .collect()
    }
}

fn unhex(text: &str) -> Option<Vec<u8>> {
    let digit = |byte: u8| char::from(byte).to_digit(16);
    text.as_bytes()
        .chunks(2)
        .map(|pair| Some((digit(pair[0])? << 4 | digit(*pair.get(1)?)?) as u8))
        .collect()
}

const BAD_SECRET: &str =
    "a secret is `whsec_` and then base64; make one with `echo whsec_$(openssl rand -base64 32)`";

pub struct Signer {
    scheme: Scheme,
    keys: Vec<Key>,
}

impl Signer {
    pub fn new(scheme: Scheme, secrets: &[Secret]) -> Result<Self, &'static str> {
        let keys = secrets.iter().flat_map(|secret| scheme.split(secret));
        let keys = keys.map(|text| scheme.keys(text).into_iter().next().ok_or(BAD_SECRET));
        if secrets.is_empty() && scheme == Scheme::Convox {
            return Err("`signature` needs a `secret`");
        }
        Ok(Self {
            scheme,
            keys: keys.collect::<Result<_, _>>()?,
        })
    }

    /// None if there is no secret.
    pub fn headers(&self, id: &str, time: i64, body: &[u8]) -> Vec<(&'static str, String)> {
        let sign = |prefix: String| {
            let message = [prefix.as_bytes(), body].concat();
            self.keys.iter().map(move |key| hmac::sign(key, &message))
        };
        match self.scheme {
            _ if self.keys.is_empty() => vec![],
            Scheme::Standard => {
                let tags: Vec<_> = sign(format!("{id}.{time}."))
                    .map(|tag| format!("v1,{}", STANDARD.encode(tag)))
                    .collect();
                vec![
                    ("webhook-timestamp", time.to_string()),
                    ("webhook-signature", tags.join(" ")),
                ]
            }
            Scheme::Convox => {
                let tags: String = sign(format!("{time}."))
                    .map(|tag| format!(",v1={}", hex(tag.as_ref())))
                    .collect();
                vec![("convox-signature", format!("t={time}{tags}"))]
            }
        }
    }
}

/// What a request's headers say about who signed it and when.
pub struct Claim {
    scheme: Scheme,
    prefix: String,
    pub time: i64,
    tags: Vec<Vec<u8>>,
}

impl Claim {
    /// A sender has one for each of its keys, and needs few.
    const MAX_TAGS: usize = 8;

    pub fn read<'a>(header: impl Fn(&str) -> Option<&'a str>) -> Option<Self> {
        if let Some(parts) = header("convox-signature") {
            let values = |name: &'static str| {
                parts
                    .split(',')
                    .filter_map(move |part| part.trim().strip_prefix(name))
            };
            let time = values("t=").next()?;
            let tags = values("v1=")
                .take(Self::MAX_TAGS)
                .filter_map(unhex)
                .collect();
            return Some(Self {
                scheme: Scheme::Convox,
                prefix: format!("{time}."),
                time: time.parse().ok()?,
                tags,
            });
        }
        let id = header("webhook-id")?;
        let time = header("webhook-timestamp")?;
        let tags = header("webhook-signature")?
            .split(' ')
            .filter_map(|tag| STANDARD.decode(tag.strip_prefix("v1,")?).ok());
        let tags = tags.take(Self::MAX_TAGS).collect();
        Some(Self {
            scheme: Scheme::Standard,
            prefix: format!("{id}.{time}."),
            time: time.parse().ok()?,
            tags,
        })
    }
}

pub struct Verifier(Vec<(Scheme, Key)>);

impl Verifier {
    /// With no scheme, either will do.
    pub fn new(scheme: Option<Scheme>, secrets: &[Secret]) -> Result<Self, &'static str> {
        let schemes = [Scheme::Standard, Scheme::Convox]
            .into_iter()
            .filter(|one| scheme.is_none_or(|wanted| wanted == *one));
        let keys_of = |secret: &Secret| {
            let mut keys = Vec::new();
            for scheme in schemes.clone() {
                let readings = scheme
                    .split(secret)
                    .into_iter()
                    .flat_map(|text| scheme.keys(text));
                keys.extend(readings.map(|key| (scheme, key)));
            }
            if keys.is_empty() {
                Err(BAD_SECRET)
            } else {
                Ok(keys)
            }
        };
        Ok(Self(
            secrets
                .iter()
                .map(keys_of)
                .collect::<Result<Vec<_>, _>>()?
                .concat(),
        ))
    }

    pub fn begin(&self, claim: &Claim) -> Check {
        let keys = self.0.iter().filter(|(scheme, _)| *scheme == claim.scheme);
        let contexts = keys.map(|(_, key)| hmac::Context::with_key(key)).collect();
        let mut check = Check {
            contexts,
            tags: claim.tags.clone(),
        };
        check.update(claim.prefix.as_bytes());
        check
    }
}

/// A signature that is being checked, with each key.
#[derive(Clone)]
pub struct Check {
    contexts: Vec<hmac::Context>,
    tags: Vec<Vec<u8>>,
}

impl Check {
    pub fn update(&mut self, part: &[u8]) {
        self.contexts
            .iter_mut()
            .for_each(|context| context.update(part));
    }

    pub fn passes(self) -> bool {
        // ring compares in constant time only inside `verify`, so both sides go through a key that
        // nobody knows.
        let blind = Key::new(HMAC_SHA256, &crate::util::random().to_le_bytes());
        self.contexts.into_iter().any(|context| {
            let expected = hmac::sign(&blind, context.sign().as_ref());
            self.tags
                .iter()
                .any(|tag| hmac::verify(&blind, tag, expected.as_ref()).is_ok())
        })
    }
}
