//! The options of `redact`.

use std::collections::BTreeMap;

use regex::Regex;
use schemars::JsonSchema;
use serde::Deserialize;

use super::catalog::RuleName;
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
    #[serde(rename = "last4")]
    Last4,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub(super) struct RuleOptions {
    /// What stands in place of what this rule finds.
    pub replace: Replace,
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
    /// What stands in a secret's place. `last4` is only for one rule, under `rules`.
    pub(super) replace: Replace,
    /// The HMAC key for `replace: tag`.
    pub(super) key: Option<Secret>,
    /// Kinds of personal data to redact too.
    pub(super) pii: Vec<pii::Kind>,
    /// Built-in rules to turn off. What another rule finds still goes.
    pub(super) disable: Vec<RuleName>,
    /// A treatment for one rule, like `card: {replace: last4}`. It takes the same names as
    /// `disable`. Naming a kind of personal data here turns it on.
    pub(super) rules: BTreeMap<RuleName, RuleOptions>,
    /// List the changed paths in `_redacted`.
    pub(super) mark: bool,
    /// `rack-gateway` adds that product's substring rule.
    pub(super) preset: Option<Preset>,
}

impl Config {
    /// The kinds of personal data that are redacted.
    pub(super) fn pii_kinds(&self) -> Vec<pii::Kind> {
        let is_on = |kind: &pii::Kind| {
            let rule = RuleName(kind.rule());
            (self.pii.contains(kind) || self.rules.contains_key(&rule))
                && !self.disable.contains(&rule)
        };
        pii::Kind::ALL.into_iter().filter(is_on).collect()
    }

    pub fn config_errors(&self) -> Vec<ConfigError> {
        let mut errors = Vec::from_iter(self.key_error());
        if self.replace == Replace::Last4 {
            errors.push(ConfigError::new(
                "replace",
                "`last4` would show the end of every password; give it to one rule, like \
                 `rules: {card: {replace: last4}}`",
            ));
        }
        for RuleName(rule) in self.disable.iter().filter(|it| self.rules.contains_key(it)) {
            let message = format!("`{rule}` is in both `disable` and `rules`; take it out of one");
            errors.push(ConfigError::new("disable", message));
        }
        for kind in self
            .pii
            .iter()
            .filter(|kind| self.disable.contains(&RuleName(kind.rule())))
        {
            let message = format!(
                "`{}` is in both `disable` and `pii`; take it out of one",
                kind.rule()
            );
            errors.push(ConfigError::new("disable", message));
        }
        errors
    }

    /// Whether `except` takes in every field, so that the stage does nothing.
    pub fn exempts_everything(&self) -> bool {
        self.except
            .iter()
            .any(|path| ["*", "**", "**.*"].contains(&&*path.to_string()))
    }

    fn key_error(&self) -> Option<ConfigError> {
        let is_tag = |options: &RuleOptions| options.replace == Replace::Tag;
        let tagging_option = if self.replace == Replace::Tag {
            Some("replace")
        } else {
            self.rules.values().any(is_tag).then_some("rules")
        };
        let (option, message) = match (tagging_option, &self.key) {
            (Some(option), None) => (
                option,
                "`replace: tag` needs a secret `key`, like `key: \"${TAG_KEY}\"`",
            ),
            (Some(_), Some(key)) if key.expose().len() < 16 => (
                "key",
                "`key` is short enough to guess; use at least 16 characters",
            ),
            (None, Some(_)) => ("key", "`key` is used only with `replace: tag`"),
            _ => return None,
        };
        Some(ConfigError::new(option, message))
    }
}
