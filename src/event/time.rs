//! Reads times as loggers write them.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::fmt::{rfc2822, strtime};
use jiff::tz::{TimeZone, TimeZoneDatabase};
use schemars::JsonSchema;
use serde::Deserialize;

use super::{Kind, Value};

const YEAR_10000: i64 = 253_402_300_800;
/// The start of 2000, in seconds since 1970. A smaller number is more likely a duration, a counter
/// or a date like `20260102` than a timestamp.
const MIN_EPOCH: i64 = 946_684_800;
/// No time is written with more characters than this.
const MAX_LENGTH: usize = 80;

/// A time as an event states it.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Stated {
    Exact(Timestamp),
    /// A date and time with no time zone.
    Local(DateTime),
}

impl Stated {
    /// The instant, taking a local time to be in `zone`.
    pub fn in_zone(self, zone: &TimeZone) -> Option<Timestamp> {
        match self {
            Self::Exact(time) => Some(time),
            Self::Local(local) => zone.to_timestamp(local).ok().filter(is_in_range),
        }
    }

    pub fn in_utc(self) -> Option<Timestamp> {
        self.in_zone(&TimeZone::UTC)
    }
}

/// A time zone as an option names it. The zone database is inside the binary.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub struct Zone(pub TimeZone);

impl TryFrom<String> for Zone {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        let fixed = || {
            strtime::parse("%:z", &name)
                .ok()?
                .offset()
                .map(TimeZone::fixed)
        };
        let zone = TimeZoneDatabase::bundled().get(&name).ok().or_else(fixed);
        zone.map(Self).ok_or_else(|| {
            format!("unknown time zone `{name}`; write it like `Europe/Berlin` or `UTC`")
        })
    }
}

/// Reads text, a number, or an object such as MongoDB's `{"$date": …}`.
pub fn read(value: Value) -> Option<Stated> {
    match value.kind() {
        Kind::String | Kind::Number => parse(&value.to_text()),
        Kind::Object => match value.get("$date").or_else(|| value.get("$numberLong")) {
            Some(inner) => read(inner),
            None => seconds_and_nanos(value),
        },
        _ => None,
    }
}

/// Whether [`read`] would give a time. This runs for every event, so a number of 10 or 13 digits
/// (epoch seconds or milliseconds) is accepted without parsing.
#[inline]
pub fn is_readable(value: Value) -> bool {
    let all_digits = |text: &str| {
        text.bytes()
            .fold(true, |so_far, byte| so_far & byte.is_ascii_digit())
    };
    let is_usual_epoch = |text: &str| matches!(text.len(), 10 | 13) && all_digits(text);
    is_usual_epoch(value.raw()) || read(value).is_some()
}

/// Protobuf's `Timestamp`, and Java's `Instant` as log4j2 writes it.
fn seconds_and_nanos(object: Value) -> Option<Stated> {
    let seconds = object
        .get("seconds")
        .or_else(|| object.get("epochSecond"))?;
    let nanos = object.get("nanos").or_else(|| object.get("nanoOfSecond"));
    let nanos = match nanos {
        Some(nanos) => nanos.to_text().parse().ok()?,
        None => 0,
    };
    let seconds = seconds
        .to_text()
        .parse()
        .ok()
        .filter(|seconds| *seconds >= MIN_EPOCH)?;
    let time = Timestamp::new(seconds, nanos).ok()?;
    is_in_range(&time).then_some(Stated::Exact(time))
}

/// The same as [`parse`], with a local time taken as UTC.
pub fn parse_utc(text: &str) -> Option<Timestamp> {
    parse(text)?.in_utc()
}

pub fn parse(text: &str) -> Option<Stated> {
    if text.len() > MAX_LENGTH {
        return None;
    }
    let text = text.trim_ascii();
    let stated = parse_number(text)
        .or_else(|| parse_iso(text))
        .or_else(|| parse_other_layouts(text))?;
    let time = stated.in_utc()?;
    is_in_range(&time).then_some(stated)
}

fn is_in_range(time: &Timestamp) -> bool {
    (0..YEAR_10000).contains(&time.as_second())
}

/// An epoch in s, ms, µs or ns, or `20260102030405`.
fn parse_number(text: &str) -> Option<Stated> {
    let digits = text.bytes().take_while(u8::is_ascii_digit).count();
    let (whole, rest) = text.split_at(digits);
    if !rest.is_empty() && !rest.starts_with('.') {
        return None;
    }
    // Read 14 digits that start with 19 or 20 as a date and time. As epoch milliseconds they would
    // be five centuries in the future.
    if digits == 14 && (whole.starts_with("19") || whole.starts_with("20")) {
        return DateTime::strptime("%Y%m%d%H%M%S", whole)
            .ok()
            .map(Stated::Local);
    }
    if rest.contains(['e', 'E']) {
        let real = text.parse::<f64>().ok().filter(|real| *real < 1e19)?;
        return parse_number(&real.to_string());
    }
    let whole: u64 = whole.parse().ok()?;
    let mut billionths: i128 = 0;
    let mut weight = 100_000_000;
    for digit in rest.bytes().skip(1) {
        billionths += weight * i128::from(char::from(digit).to_digit(10)?);
        weight /= 10;
    }
    // The size tells the unit: 10^11 is the year 5138 in seconds and 1973 in milliseconds.
    let nanos_per_unit: i128 = match whole {
        ..100_000_000_000 => 1_000_000_000,
        100_000_000_000..100_000_000_000_000 => 1_000_000,
        100_000_000_000_000..100_000_000_000_000_000 => 1_000,
        _ => 1,
    };
    let nanos = i128::from(whole) * nanos_per_unit + billionths * nanos_per_unit / 1_000_000_000;
    Timestamp::from_nanosecond(nanos)
        .ok()
        .filter(|time| time.as_second() >= MIN_EPOCH)
        .map(Stated::Exact)
}

/// ISO 8601, with `T` or a space before the time of day, and a point or a comma before the
/// fraction.
fn parse_iso(text: &str) -> Option<Stated> {
    if let Ok(time) = text.parse() {
        return Some(Stated::Exact(time));
    }
    // jiff would ignore a zone in brackets, and take eight digits for a date.
    if text.contains('[') || !text.contains(['-', 'T']) {
        return None;
    }
    text.parse().ok().map(Stated::Local)
}

fn parse_other_layouts(text: &str) -> Option<Stated> {
    if let Some(millis) = text.strip_prefix("/Date(") {
        return parse_number(millis.split(['+', '-', ')']).next()?);
    }
    let mail = || rfc2822::DateTimeParser::new().parse_timestamp(text).ok();
    let access_log = || Timestamp::strptime("%d/%b/%Y:%H:%M:%S %z", text).ok();
    parse_spaced_iso(text).or_else(|| mail().or_else(access_log).map(Stated::Exact))
}

/// A date, a time of day and a zone with spaces between them, as Ruby, Go and Serilog write it.
fn parse_spaced_iso(text: &str) -> Option<Stated> {
    let text = text.replace('/', "-");
    let clock_end = text
        .get(11..)?
        .find([' ', 'U', 'G'])
        .map_or(text.len(), |at| 11 + at);
    let (clock, rest) = text.split_at(clock_end);
    // Go follows the offset with the zone's name and a reading of the monotonic clock.
    let zone = rest.split_ascii_whitespace().next().unwrap_or_default();
    let offset = match zone
        .strip_prefix("UTC")
        .or_else(|| zone.strip_prefix("GMT"))
    {
        Some("") => "Z",
        Some(offset) => offset,
        None => zone,
    };
    // A name such as `CST` stands for several offsets, so it stays unread.
    if !offset.is_empty() && !offset.starts_with(['+', '-', 'Z']) {
        return None;
    }
    parse_iso(&format!("{clock}{offset}"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::event::Doc;

    fn read_json(json: &str) -> Option<Stated> {
        read(Doc::parse(json.as_bytes()).unwrap().root())
    }

    #[test]
    fn every_spelling_of_an_exact_time() {
        let half_past: Timestamp = "2026-01-02T03:04:05.5Z".parse().unwrap();
        for json in [
            r#""2026-01-02T04:04:05.5+01:00""#,
            r#""2026-01-02 04:04:05.500 +01:00""#,
            r#""2026-01-02 04:04:05,500 +0100""#,
            r#""2026-01-02 03:04:05.5 UTC""#,
            r#""2026-01-02T03:04:05.5UTC""#,
            r#""2026-01-02 03:04:05.5 Z""#,
            r#""2026-01-02 05:04:05.5 GMT+02:00""#,
            r#""2026-01-01 22:04:05.5 -0500 EST m=+0.000012""#,
            r#""/Date(1767323045500+0100)/""#,
            r#"{"$date":"2026-01-02T03:04:05.500+00:00"}"#,
            r#"{"$date":{"$numberLong":"1767323045500"}}"#,
            r#"{"epochSecond":1767323045,"nanoOfSecond":500000000}"#,
            "1767323045.5",
            "1.7673230455e+09",
            "1767323045500",
            r#""1767323045500000""#,
            "1767323045500000000",
        ] {
            assert_eq!(read_json(json), Some(Stated::Exact(half_past)), "{json}");
        }
        let whole_second: Timestamp = "2026-01-02T03:04:05Z".parse().unwrap();
        for text in [
            "Fri, 02 Jan 2026 03:04:05 GMT",
            "02/Jan/2026:04:04:05 +0100",
        ] {
            assert_eq!(parse(text), Some(Stated::Exact(whole_second)), "{text}");
        }
    }

    #[test]
    fn a_time_with_no_zone_is_local() {
        let local = jiff::civil::date(2026, 1, 2).at(3, 4, 5, 0);
        for text in [
            "2026-01-02 03:04:05",
            "2026-01-02 03:04:05,000",
            "2026/01/02 03:04:05",
            "20260102030405",
        ] {
            assert_eq!(parse(text), Some(Stated::Local(local)), "{text}");
        }
        let berlin = Zone::try_from("Europe/Berlin".to_owned()).unwrap();
        assert_eq!(
            Stated::Local(local).in_zone(&berlin.0).unwrap().to_string(),
            "2026-01-02T02:04:05Z"
        );
    }

    #[test]
    fn what_would_be_a_guess_is_not_read() {
        for text in [
            "yesterday",
            "12",
            "0.25",
            "20260102",
            "202601020304",
            "250000000",
            "01/02/2026 03:04:05",
            "2026-01-02 03:04:05 CST",
            "é",
        ] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
