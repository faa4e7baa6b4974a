//! The SHA-256 of a certificate, or of its public key.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Clone, PartialEq, Debug, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub struct Pin(Vec<u8>);

impl Pin {
    pub fn of(der: &[u8]) -> Self {
        Self(
            ring::digest::digest(&ring::digest::SHA256, der)
                .as_ref()
                .into(),
        )
    }
}

impl fmt::Display for Pin {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&crate::util::hex(&self.0))
    }
}

impl TryFrom<String> for Pin {
    type Error = &'static str;

    /// Takes hex as OpenSSL and browsers show it, and base64 as curl takes it.
    fn try_from(text: String) -> Result<Self, Self::Error> {
        const LABELS: [&str; 4] = ["sha256 fingerprint=", "sha256//", "sha256/", "sha256:"];
        let text = text.trim();
        let lower = text.to_ascii_lowercase();
        let label = LABELS.iter().find(|label| lower.starts_with(**label));
        let text = &text[label.map_or(0, |label| label.len())..];
        let digits: Option<Vec<u8>> = text
            .chars()
            .filter(|c| !matches!(c, ':' | ' '))
            .map(|c| c.to_digit(16).map(|digit| digit as u8))
            .collect();
        let bytes = match digits {
            Some(digits) if digits.len() == 64 => digits
                .chunks(2)
                .map(|pair| pair[0] << 4 | pair[1])
                .collect(),
            _ => STANDARD.decode(text).unwrap_or_default(),
        };
        if bytes.len() != 32 {
            return Err(
                "a pin is a SHA-256 in hex or base64, as `openssl x509 -noout -fingerprint -sha256` prints it",
            );
        }
        Ok(Self(bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pin_is_read_as_the_usual_tools_print_it() {
        let pin = Pin::of(b"certificate");
        let pairs: Vec<_> = pin.0.iter().map(|byte| format!("{byte:02X}")).collect();
        for text in [
            pin.to_string(),
            format!("sha256:{pin}"),
            format!("sha256 Fingerprint={}", pairs.join(":")),
            format!("sha256//{}", STANDARD.encode(&pin.0)),
        ] {
            assert_eq!(Pin::try_from(text), Ok(pin.clone()));
        }
        for text in ["", "é", &pin.to_string()[..40], &pairs[..20].join(":")] {
            assert!(Pin::try_from(text.to_owned()).is_err(), "{text}");
        }
    }
}
