//! Where known producers keep the facts that every audit event has.

use std::borrow::Cow;
use std::sync::LazyLock;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;

use super::path::Path;
use super::{Kind, Value};

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Fact {
    Time,
    Action,
}

/// One row for each [`Fact`], in its order. The first path that holds a value counts, so known producers come
/// before plain names.
const TABLE: [&str; 2] = [
    "time timestamp requestReceivedTimestamp stageTimestamp created ts @timestamp eventTime",
    "action verb event.action eventName event operation",
];

static PATHS: LazyLock<[Vec<Path>; TABLE.len()]> = LazyLock::new(|| TABLE.map(Path::list));

impl Fact {
    pub fn of(self, root: Value<'_>) -> Option<Cow<'_, str>> {
        self.candidates(root).next()
    }

    fn candidates(self, root: Value<'_>) -> impl Iterator<Item = Cow<'_, str>> {
        let values = PATHS[self as usize].iter().filter_map(move |path| path.get(root));
        values.filter(|v| matches!(v.kind(), Kind::String | Kind::Number)).map(Value::to_text).filter(|t| !t.is_empty())
    }
}

/// When the event says that it happened.
pub fn time(root: Value) -> Option<Timestamp> {
    Fact::Time.candidates(root).find_map(|text| parse_time(&text))
}

/// RFC 3339, `2026-01-02 03:04:05` in UTC, or an epoch in s, ms, µs or ns.
pub fn parse_time(text: &str) -> Option<Timestamp> {
    const YEAR_10000: i64 = 253_402_300_800;
    let time = epoch(text)
        .or_else(|| text.parse().ok())
        .or_else(|| TimeZone::UTC.to_timestamp(text.parse::<DateTime>().ok()?).ok())?;
    (0..YEAR_10000).contains(&time.as_second()).then_some(time)
}

fn epoch(text: &str) -> Option<Timestamp> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, "0"));
    let whole: u64 = whole.parse().ok()?;
    let billionths: u64 = format!("{fraction:0<9.9}").parse().ok()?;
    // The size tells the unit: 10^11 is the year 5138 in seconds and 1973 in milliseconds.
    let nanos_per_unit: i128 = match whole {
        ..100_000_000_000 => 1_000_000_000,
        100_000_000_000..100_000_000_000_000 => 1_000_000,
        100_000_000_000_000..100_000_000_000_000_000 => 1_000,
        _ => 1,
    };
    let nanos = i128::from(whole) * nanos_per_unit + i128::from(billionths) * nanos_per_unit / 1_000_000_000;
    Timestamp::from_nanosecond(nanos).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_time() {
        let wanted: Timestamp = "2026-01-02T03:04:05.5Z".parse().unwrap();
        for text in [
            "2026-01-02T04:04:05.5+01:00",
            "2026-01-02 03:04:05.5",
            "1767323045.5",
            "1767323045500",
            "1767323045500000",
            "1767323045500000000",
        ] {
            assert_eq!(parse_time(text), Some(wanted), "{text}");
        }
        assert_eq!(parse_time("yesterday"), None);
    }
}
