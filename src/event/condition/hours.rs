//! Working hours, for `outside_hours`. The zone database is inside the binary.

use jiff::Timestamp;
use jiff::civil::Time;
use jiff::tz::TimeZone;
use serde::Deserialize;

use crate::event::time::Zone;
use crate::options::suggest;

const DAYS: [&str; 7] = [
    "monday",
    "tuesday",
    "wednesday",
    "thursday",
    "friday",
    "saturday",
    "sunday",
];

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "Written")]
pub struct Hours {
    /// Whether each day of the week is a working day, starting with Monday.
    days: [bool; 7],
    opens: Time,
    closes: Time,
    zone: TimeZone,
}

#[derive(Deserialize)]
struct Written {
    days: Option<Vec<String>>,
    hours: String,
    timezone: String,
}

impl TryFrom<Written> for Hours {
    type Error = String;

    fn try_from(
        Written {
            days: spans,
            hours,
            timezone,
        }: Written,
    ) -> Result<Self, String> {
        let day = |name: &str| {
            let found = DAYS
                .iter()
                .position(|day| name.len() >= 3 && day.starts_with(&name.trim().to_lowercase()));
            found.ok_or_else(|| format!("unknown day `{name}`; {}", suggest(name, DAYS)))
        };
        let mut days = [false; 7];
        for span in spans.unwrap_or(vec!["mon-fri".into()]) {
            let (first, last) = span.split_once('-').unwrap_or((&span, &span));
            let first = day(first)?;
            let last = day(last)?;
            // A span may wrap around the end of the week, as `sat-mon` does.
            let steps = (last + 7 - first) % 7;
            for step in 0..=steps {
                days[(first + step) % 7] = true;
            }
        }
        let time = |text: &str| {
            format!("{:0>5}", text.trim())
                .replace("24:00", "00:00")
                .parse::<Time>()
                .ok()
        };
        let times = hours
            .split_once('-')
            .and_then(|(opens, closes)| time(opens).zip(time(closes)));
        let (opens, closes) = times.ok_or_else(|| {
            format!("`{hours}` is not a span of hours; write it like `09:00-17:00`")
        })?;
        Ok(Self {
            days,
            opens,
            closes,
            zone: Zone::try_from(timezone)?.0,
        })
    }
}

impl Hours {
    /// Hours that run past midnight belong to the day on which they begin.
    pub fn contains(&self, time: Timestamp) -> bool {
        let local = self.zone.to_datetime(time);
        let day = local.weekday().to_monday_zero_offset() as usize;
        let now = local.time();
        if self.opens < self.closes {
            return self.days[day] && (self.opens..self.closes).contains(&now);
        }
        let yesterday = (day + 6) % 7;
        (self.days[day] && now >= self.opens) || (self.days[yesterday] && now < self.closes)
    }
}
