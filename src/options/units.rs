//! Sizes and durations as a pipeline file writes them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use schemars::JsonSchema;
use serde::Deserialize;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

/// A number of bytes, such as `512KiB` or `1GB`.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub struct Size(pub u64);

impl TryFrom<String> for Size {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let unit = |name: &str| match name.to_ascii_lowercase().as_str() {
            "b" => Some(1),
            "kb" => Some(1_000),
            "mb" => Some(1_000_000),
            "gb" => Some(1_000_000_000),
            "tb" => Some(1_000_000_000_000),
            "kib" | "ki" => Some(KIB),
            "mib" | "mi" => Some(MIB),
            "gib" | "gi" => Some(GIB),
            "tib" | "ti" => Some(GIB << 10),
            _ => None,
        };
        match parse_with_units(&text, unit) {
            Some(bytes) => Ok(Self(bytes)),
            None => Err(format!(
                "`{text}` is not a size; write a number above zero with a unit, like `64MiB`"
            )),
        }
    }
}

/// A length of time, such as `250ms`, `25s` or `1h30m`.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub struct Period(pub Duration);

impl Period {
    pub const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }

    pub fn millis(self) -> u64 {
        self.0.as_millis() as u64
    }

    /// When the next such period begins, counting them in UTC from 1970.
    pub fn next_after(self, time: SystemTime) -> SystemTime {
        let whole = time
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default()
            .as_millis()
            / self.0.as_millis();
        UNIX_EPOCH + Duration::from_millis(((whole + 1) * self.0.as_millis()) as u64)
    }
}

impl std::fmt::Display for Period {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let millis = self.0.as_millis();
        let units = [
            (86_400_000, "d"),
            (3_600_000, "h"),
            (60_000, "m"),
            (1_000, "s"),
        ];
        let (size, unit) = units
            .into_iter()
            .find(|(size, _)| millis.is_multiple_of(*size))
            .unwrap_or((1, "ms"));
        write!(f, "{}{unit}", millis / size)
    }
}

impl TryFrom<String> for Period {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        const DAY: u64 = 86_400_000;
        let unit = |name: &str| match name {
            "ms" => Some(1),
            "s" => Some(1_000),
            "m" => Some(60_000),
            "h" => Some(3_600_000),
            "d" => Some(DAY),
            "w" => Some(7 * DAY),
            _ => None,
        };
        // The ceiling keeps deadline arithmetic from overflowing.
        match parse_with_units(&text, unit).filter(|millis| *millis <= 36_500 * DAY) {
            Some(millis) => Ok(Self(Duration::from_millis(millis))),
            None => Err(format!(
                "`{text}` is not a duration; write a number above zero with `ms`, `s`, `m`, `h`, `d` or `w`, like `25s`"
            )),
        }
    }
}

/// Adds up the number-and-unit pairs in `text`, such as `1h30m`. Returns `None` for bad syntax, and
/// for a total below 1 or of 10^18 and above.
fn parse_with_units(text: &str, unit: impl Fn(&str) -> Option<u64>) -> Option<u64> {
    let mut rest = text.trim();
    let mut total = 0.0;
    while !rest.is_empty() {
        let (number, tail) = rest.split_at(rest.find(|c: char| c.is_ascii_alphabetic())?);
        let unit_end = tail
            .find(|c: char| !c.is_ascii_alphabetic())
            .unwrap_or(tail.len());
        let (name, tail) = tail.split_at(unit_end);
        let number = number
            .trim()
            .parse::<f64>()
            .ok()
            .filter(|number| *number >= 0.0)?;
        total += number * unit(name)? as f64;
        rest = tail;
    }
    (1.0..1e18).contains(&total).then_some(total as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_durations_need_units() {
        assert_eq!(Size::try_from("1.5 MiB".to_owned()), Ok(Size(3 * MIB / 2)));
        assert_eq!(
            Period::try_from("1h30m".to_owned()),
            Ok(Period::seconds(5400))
        );
        for bad in ["", "10", "s", "-1s", "0s", "1x", "99999999999999999999d"] {
            assert!(Period::try_from(bad.to_owned()).is_err(), "{bad}");
            assert!(Size::try_from(bad.to_owned()).is_err(), "{bad}");
        }
    }
}
