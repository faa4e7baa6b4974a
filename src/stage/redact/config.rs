//! The options of `redact`.

use regex::Regex;
use schemars::JsonSchema;
use serde::Deserialize;

use super::pii;
use crate::event::condition::pattern;
use crate::event::path::Path;
use crate::options::ConfigError;
use crate::options::secret::Secret;

#[derive(Clone, Copy, Default, PartialEq, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(super) enum Replace {
    #[default]
    Mask,
    Remove,
    Tag,
}

#[derive(Clone, Copy, PartialEq, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Preset {
    RackGateway,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub(super) struct Pattern(pub Regex);

impl TryFrom<String> for Pattern {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        pattern(&text).map(Self)
    }
}

#[derive(Clone, Default, Debug, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Config {
    /// More fields to redact. A bare name counts at any depth and inside text.
    pub(super) fields: Vec<Path>,
    /// More regexes to redact. With a group named `secret`, only that group goes.
    pub(super) patterns: Vec<Pattern>,
    /// Fields to leave as they are, with all that is inside them.
    pub(super) except: Vec<Path>,
    /// What stands in a secret's place.
    pub(super) replace: Replace,
    /// The HMAC key for `replace: tag`.
    pub(super) key: Option<Secret>,
    /// Kinds of personal data to redact too.
    pub(super) pii: Vec<pii::Kind>,
    /// List the changed paths in `_redacted`.
    pub(super) mark: bool,
    /// `rack-gateway` adds that product's substring rule.
    pub(super) preset: Option<Preset>,
}

impl Config {
    pub fn config_errors(&self) -> Vec<ConfigError> {
        let (option, message) = match (self.replace, &self.key) {
            (Replace::Tag, None) => (
                "replace",
                "`replace: tag` needs a secret `key`, like `key: \"${TAG_KEY}\"`",
            ),
            (Replace::Tag, Some(key)) if key.expose().len() < 16 => (
                "key",
                "`key` is short enough to guess; use at least 16 characters",
            ),
            (Replace::Mask | Replace::Remove, Some(_)) => {
                ("key", "`key` is used only with `replace: tag`")
            }
            _ => return vec![],
        };
        vec![ConfigError::new(option, message)]
    }
}
