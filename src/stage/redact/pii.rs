//! Personal data, which is redacted only on request, since an audit trail usually needs to say who
//! and from where.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::ops::Range;
use std::sync::OnceLock;

use regex::Regex;
use schemars::JsonSchema;
use serde::Deserialize;

use super::keys::Class;
use super::shape;
use crate::util::words::in_list;

#[derive(Clone, Copy, PartialEq, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(super) enum Kind {
    Email,
    Ip,
    Phone,
    Ssn,
    Iban,
}

const EMAIL: &str = r#"(?x)
    (?: "[^"\r\n@]{1,64}" | \w[\w.%+'-]* (?:\#EXT\#)? ) @
    (?: [\w-]+ (?:\.[\w-]+)* \. (?: xn--[a-z0-9-]+ | [A-Za-z]{2,} | \p{L}{2,} ) | \[[\d.]{7,15}\] )"#;
/// IPv6, then IPv4, then IPv4 as cloud hosts have it in their names.
const IP: &str = r"(?x-u)
    (?: [0-9A-Fa-f]{1,4} | : ) (?: :[0-9A-Fa-f]{0,4} ){1,8} (?: (?:\.\d{1,3}){3} )?
    | \d+ (?:\.\d+){3,}
    | \b(?:ip|ec2) (?:-\d{1,3}){4} \b";
/// With a country code, then North American, then with a leading zero as most other countries have.
const PHONE: &str = r"(?x-u)
    (?: \(?\+ | \b00 ) [1-9]\d{0,2} \)? (?: [\x20.-]? \(\d{1,4}\) )? (?: [\x20.-]? \d ){6,12} \b
    | (?: \b1[\x20.-]? )? (?: \(\d{3}\)[\x20.-]? | \b\d{3}[\x20.-] ) \d{3} [\x20.-] \d{4} \b
    | (?: \(0[1-9]\d{0,3}\)\x20? | \b0[1-9]\d{0,3}[\x20./-] ) \d{2,8} (?: [\x20.-]\d{2,6} ){0,3} \b";
const SSN: &str = r"(?-u)\b[0-8]\d\d[- ]\d\d[- ]\d{4}\b";
const IBAN: &str = r"(?-u)\b[A-Z]{2}\d\d(?: ?[A-Z0-9]{4}){2,7}(?: ?[A-Z0-9]{1,3})?\b";

/// What ends in one of these is a systemd unit or an image, as in `getty@tty1.service`.
const FILE_ENDINGS: &str = "service socket timer mount slice scope png jpg jpeg gif svg webp";
const PHONE_NAMES: &str =
    "tel mobile mobiles cell fax msisdn whatsapp telefon telefono teléfono telefone телефон";
/// After a phone's name, these still mean the number.
const PHONE_ENDINGS: &str = "number numbers no num nr e home work primary secondary";
/// An address after one of these is a version, as in `version 1.2.3.4`.
const VERSION_WORDS: &str = "v ver version build release";

impl Kind {
    pub const ALL: [Self; 5] = [Self::Email, Self::Ip, Self::Phone, Self::Ssn, Self::Iban];

    pub fn rule(self) -> &'static str {
        ["email", "ip", "phone", "ssn", "iban"][self as usize]
    }

    /// The class of a key with these words, if it holds this kind however the value is written.
    pub fn class_of_key(self, words: &[String]) -> Option<Class> {
        let name = words.concat();
        let name = name.strip_suffix("number").unwrap_or(&name);
        let is_certain = match self {
            Self::Phone => name.ends_with("phone") || name == "msisdn",
            Self::Ssn => {
                words.last().is_some_and(|last| last == "ssn") || name.ends_with("socialsecurity")
            }
            Self::Iban => name.ends_with("iban"),
            Self::Email | Self::Ip => false,
        };
        if is_certain {
            return Some(Class::Configured);
        }
        // `mobile` may as well hold `true` or `Android`.
        let noun = words.iter().rfind(|word| !in_list(PHONE_ENDINGS, word))?;
        let noun = noun.trim_end_matches("numbers").trim_end_matches("number");
        let is_phone = in_list(PHONE_NAMES, noun) || noun.trim_end_matches('s').ends_with("phone");
        (self == Self::Phone && is_phone).then_some(Class::Number)
    }

    pub fn find(self, text: &str) -> Vec<Range<usize>> {
        static REGEXES: [OnceLock<Regex>; 5] = [const { OnceLock::new() }; 5];
        let pattern = [EMAIL, IP, PHONE, SSN, IBAN][self as usize];
        let regex = REGEXES[self as usize].get_or_init(|| Regex::new(pattern).expect("tested"));
        let mut spans = Vec::new();
        for found in regex.find_iter(text) {
            let candidate = Candidate {
                before: &text[..found.start()],
                text: found.as_str(),
                after: &text[found.end()..],
            };
            let valid = match self {
                Self::Email => candidate.email(),
                Self::Ip => candidate.address(),
                Self::Phone => candidate.phone(),
                Self::Ssn => candidate.whole_if(candidate.is_whole_number()),
                Self::Iban => candidate.iban(),
            };
            spans.extend(valid.map(|it| found.start() + it.start..found.start() + it.end));
        }
        spans
    }
}

/// A regex match and its surroundings. Each method returns the part of it that is valid, if any.
struct Candidate<'a> {
    before: &'a str,
    text: &'a str,
    after: &'a str,
}

impl Candidate<'_> {
    fn whole_if(&self, is_valid: bool) -> Option<Range<usize>> {
        is_valid.then_some(0..self.text.len())
    }

    fn email(&self) -> Option<Range<usize>> {
        let (local, domain) = self.text.split_once('@')?;
        if in_list(FILE_ENDINGS, domain.rsplit('.').next()?) {
            return None;
        }
        // Text in a script without spaces runs up to the address, and so does the `u'` of Python.
        let is_latin = local.ends_with(|c: char| c.is_ascii());
        let is_python_string = local.starts_with("u'") || local.starts_with("b'");
        let outside = local
            .char_indices()
            .rfind(|(at, c)| (is_latin && *c >= '\u{e00}') || (*at == 1 && is_python_string));
        let start = outside.map_or(0, |(at, c)| at + c.len_utf8());
        (start < local.len()).then_some(start..self.text.len())
    }

    fn address(&self) -> Option<Range<usize>> {
        if self.text.contains(':') {
            return self.ipv6();
        }
        if let Some((label, octets)) = self.text.split_once('-') {
            let is_valid = octets.replace('-', ".").parse::<Ipv4Addr>().is_ok();
            return is_valid.then_some(label.len() + 1..self.text.len());
        }
        let parts: Vec<&str> = self.text.split('.').take(6).collect();
        let is_octet = |part: &&str| part.len() <= 3 && part.parse::<u8>().is_ok();
        // tcpdump and netstat write the port after one more dot.
        let has_port = parts.len() == 5 && parts[4].len() > 1 && parts[4].parse::<u16>().is_ok();
        let is_valid = (parts.len() == 4 || has_port) && parts[..4].iter().all(is_octet);
        (is_valid && !self.is_version()).then(|| 0..parts[..4].join(".").len())
    }

    fn is_version(&self) -> bool {
        let is_name = |c: char| c.is_ascii_alphanumeric() || c == '-';
        let last_word = |text: &'_ str| text.rsplit(|c| !is_name(c)).next().map(str::to_owned);
        let start = self
            .before
            .floor_char_boundary(self.before.len().saturating_sub(64));
        let before = &self.before[start..];
        // A user agent has `Chrome/131.0.0.0`, and a path has `/hosts/192.0.2.7`.
        if let Some(rest) = before.strip_suffix('/') {
            let product = last_word(rest).unwrap_or_default();
            let is_in_path = rest[..rest.len() - product.len()].ends_with('/');
            let is_product = product.starts_with(char::is_uppercase) && !is_in_path;
            let is_network = in_list("TCP UDP IP IPv4 Host", &product);
            return is_product && !is_network && !self.after.starts_with(':');
        }
        let label = last_word(before.trim_end_matches([' ', '=', ':'])).unwrap_or_default();
        in_list(VERSION_WORDS, &label.to_ascii_lowercase())
    }

    /// The match may have taken in the end of a label and its colon, or a port or a colon after the
    /// address.
    fn ipv6(&self) -> Option<Range<usize>> {
        let is_letter = |c: char| c.is_ascii_alphanumeric();
        let after_label = self.text.find(':').map(|colon| colon + 1);
        let starts = [
            Some(0).filter(|_| !self.before.ends_with(is_letter)),
            after_label,
        ];
        let ends = [
            Some(self.text.len()).filter(|_| !self.after.starts_with(is_letter)),
            self.text.rfind(':'),
        ];
        for start in starts.into_iter().flatten() {
            for end in ends.into_iter().flatten() {
                let address = self.text.get(start..end).unwrap_or_default();
                // `Face::add` is a method, and a fingerprint has two digits to every group.
                let has_digit = address.contains(|c: char| c.is_ascii_digit());
                let is_fingerprint = address.split(':').all(|group| group.len() == 2);
                if has_digit && !is_fingerprint && address.parse::<Ipv6Addr>().is_ok() {
                    return Some(start..end);
                }
            }
        }
        None
    }

    fn phone(&self) -> Option<Range<usize>> {
        let digits = self.text.bytes().filter(u8::is_ascii_digit).count();
        let groups: Vec<usize> = self
            .text
            .split([' ', '.', '-', '/'])
            .map(str::len)
            .collect();
        let is_valid = match self.text.trim_start_matches('(').as_bytes() {
            // Without separators, this is an id with leading zeros.
            [b'0', b'0', ..] => groups.len() > 2,
            // A date has the groups 2, 2 and 4, and a time may follow it.
            [b'0', ..] => (10..=12).contains(&digits) && !groups.starts_with(&[2, 2, 4]),
            // An amount has only its two decimals apart.
            _ => !(matches!(groups[..], [_, 2]) && self.text.contains('.')),
        };
        let is_in_time = self.before.ends_with(':') && self.text.starts_with('0') && groups[0] == 2;
        self.whole_if(is_valid && !is_in_time && self.is_whole_number())
    }

    /// Whether the match is more than a part of a longer number or id.
    fn is_whole_number(&self) -> bool {
        let joins = |mut outward: std::vec::IntoIter<char>| match outward.next() {
            Some('-' | '.') => outward.next().is_some_and(|c| c.is_ascii_digit()),
            next => next.is_some_and(|c| c.is_ascii_alphanumeric()),
        };
        let before: Vec<char> = self.before.chars().rev().take(2).collect();
        let after: Vec<char> = self.after.chars().take(2).collect();
        !joins(before.into_iter()) && !joins(after.into_iter())
    }

    fn iban(&self) -> Option<Range<usize>> {
        // The pattern may have taken a following word for a last group.
        let ends = [Some(self.text.len()), self.text.rfind(' ')];
        let end = ends
            .into_iter()
            .flatten()
            .find(|end| shape::is_iban(&self.text[..*end]))?;
        Some(0..end)
    }
}
