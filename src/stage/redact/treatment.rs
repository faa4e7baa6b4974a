//! Decides what stands in a secret's place, by the rule that found it.

use std::net::IpAddr;

use foldhash::HashMap;
use ring::hmac;

use super::config::{Config, Replace};
use super::found::Replacement;
use super::limits::MAX_LAYERS;
use super::{decode, rule_names, shape};

/// With fewer letters and digits than this, the last four would give away too much.
const MIN_LENGTH_FOR_LAST_4: usize = 8;
/// A shorter number with separators is more likely a date than a card, phone or account number.
const MIN_GROUPED_DIGITS: usize = 9;

pub struct Treatments {
    default: Replace,
    /// The rules that differ from the default. `None` turns one off.
    by_rule: HashMap<&'static str, Option<Replace>>,
    tag_key: Option<hmac::Key>,
}

impl Treatments {
    pub fn new(config: &Config) -> Self {
        let mut by_rule = HashMap::default();
        for (rule, options) in &config.rules {
            by_rule.insert(rule.0, Some(options.replace));
        }
        for rule in &config.disable {
            by_rule.insert(rule.0, None);
        }
        let key = config.key.as_ref().map(|key| key.expose().as_bytes());
        Self {
            default: config.replace,
            by_rule,
            tag_key: key.map(|key| hmac::Key::new(hmac::HMAC_SHA256, key)),
        }
    }

    fn of(&self, rule: &str) -> Option<Replace> {
        self.by_rule
            .get(rule)
            .copied()
            .unwrap_or(Some(self.default))
    }

    pub fn is_enabled(&self, rule: &str) -> bool {
        self.of(rule).is_some()
    }

    /// Returns `None` if the rule is turned off.
    pub fn replacement(&self, secret: &str, rule: &str) -> Option<Replacement> {
        Some(match self.of(rule)? {
            Replace::Remove => Replacement::Nothing,
            Replace::Mask => Replacement::Mask,
            Replace::Tag => self.tag(secret).map_or(Replacement::Mask, Replacement::Tag),
            // The end of a card's track is its security code, not its number.
            Replace::Last4 if rule == rule_names::CARD_TRACK => Replacement::Mask,
            Replace::Last4 => last_4(secret).map_or(Replacement::Mask, Replacement::Last4),
        })
    }

    fn tag(&self, secret: &str) -> Option<[u8; 8]> {
        let signature = hmac::sign(
            self.tag_key.as_ref()?,
            canonical(&unwrapped(secret)).as_bytes(),
        );
        signature.as_ref().first_chunk().copied()
    }
}

fn last_4(secret: &str) -> Option<[u8; 4]> {
    let mut characters = canonical(secret).into_bytes();
    characters.retain(u8::is_ascii_alphanumeric);
    let last = characters.last_chunk().copied();
    last.filter(|_| characters.len() >= MIN_LENGTH_FOR_LAST_4)
}

/// A token without the scheme that a header puts before it, and text without its base64.
fn unwrapped(secret: &str) -> String {
    const MIN_BASE64_LENGTH: usize = 8;
    let schemes = ["Bearer ", "bearer ", "Basic ", "Token ", "token "];
    let value = schemes
        .iter()
        .find_map(|scheme| secret.strip_prefix(scheme))
        .unwrap_or(secret);
    let is_text = |bytes: &Vec<u8>| bytes.iter().all(|byte| matches!(byte, b' '..=b'~'));
    let encoded = canonical(value);
    let decoded = shape::decode_base64(&encoded)
        .filter(|bytes| encoded.len() >= MIN_BASE64_LENGTH && is_text(bytes));
    decoded
        .and_then(|bytes| String::from_utf8(bytes).ok())
        .unwrap_or(value.into())
}

/// One spelling for all the ways to write a value, so that it has one tag. This goes by the value's
/// shape, because different rules may find the same value.
fn canonical(secret: &str) -> String {
    let mut value = secret.replace('\0', " ");
    for _ in 0..MAX_LAYERS {
        let decoded = decode::layer(&value);
        if decoded == value {
            break;
        }
        value = decoded;
    }
    // SQL and YAML double a quote to escape it.
    let value = value.replace("''", "'");
    if shape::is_email(&value) {
        return value.to_lowercase();
    }
    if let Ok(address) = value.parse::<IpAddr>() {
        return address.to_canonical().to_string();
    }
    let compact = value.replace([' ', '-', '.', '(', ')', '+'], "");
    let is_number =
        compact.len() >= MIN_GROUPED_DIGITS && compact.bytes().all(|b| b.is_ascii_digit());
    if is_number || shape::is_iban(&compact) {
        return compact.to_ascii_uppercase();
    }
    value
}
