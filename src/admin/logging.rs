//! auditflow's own logs. They go to stderr as text or JSON, and are rate-limited.

use std::collections::HashMap;
use std::fmt::Debug;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use serde_json::{Map, Value};
use tracing::callsite::Identifier;
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::event::rfc3339;
use crate::term::console::{Stream, printable};
use crate::util::lock;

/// In each period, one call site logs at most [`BURST`] lines, and no line twice.
const PERIOD: Duration = Duration::from_secs(10);
const BURST: usize = 10;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

pub fn start(format: Format, level: Level) {
    let logger = Logger {
        format,
        level,
        sites: Mutex::default(),
    };
    let _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(logger));
}

struct Logger {
    format: Format,
    level: Level,
    sites: Mutex<HashMap<Identifier, Callsite>>,
}

struct Callsite {
    since: Instant,
    logged: Vec<Map<String, Value>>,
    suppressed: u64,
}

impl Logger {
    /// Returns `None` if this line must be suppressed. Otherwise returns how many lines from the
    /// same call site were suppressed since the last one that was logged.
    fn rate_limit(&self, site: Identifier, fields: &Map<String, Value>) -> Option<u64> {
        let mut sites = lock(&self.sites);
        let site = sites.entry(site).or_insert_with(|| Callsite {
            since: Instant::now(),
            logged: vec![],
            suppressed: 0,
        });
        if site.since.elapsed() >= PERIOD {
            site.since = Instant::now();
            site.logged = vec![];
        }
        if site.logged.len() >= BURST || site.logged.contains(fields) {
            site.suppressed += 1;
            return None;
        }
        site.logged.push(fields.clone());
        Some(std::mem::take(&mut site.suppressed))
    }
}

impl<S: Subscriber> Layer<S> for Logger {
    /// Logs from libraries are dropped, since they may contain a URL or a header with a secret.
    fn enabled(&self, metadata: &Metadata, _: Context<S>) -> bool {
        *metadata.level() <= self.level && metadata.target().starts_with("auditflow")
    }

    fn on_event(&self, event: &Event, _: Context<S>) {
        let mut fields = Fields(Map::new());
        event.record(&mut fields);
        let mut fields = fields.0;
        let level = event.metadata().level().as_str();
        let time = rfc3339(Timestamp::now());
        // Lines with an `each` field bypass the rate limit, for example the result of a reload or
        // the summary at exit.
        let admitted = if fields.remove("each").is_some() {
            Some(0)
        } else {
            self.rate_limit(event.metadata().callsite(), &fields)
        };
        let Some(suppressed) = admitted else { return };
        if self.format == Format::Json {
            fields.extend([
                ("time".into(), time.into()),
                ("level".into(), level.to_lowercase().into()),
            ]);
            if suppressed > 0 {
                fields.insert("suppressed".into(), suppressed.into());
            }
            return Stream::Err.say(Value::Object(fields));
        }
        let text = |name: &str| fields.get(name).and_then(Value::as_str);
        let component = text("component")
            .map(|name| format!("{name}: "))
            .unwrap_or_default();
        let more = if suppressed > 0 {
            format!(" ({suppressed} like this not shown)")
        } else {
            String::new()
        };
        Stream::Err.say(printable(&format!(
            "{time} {level:5} {component}{}{more}",
            text("message").unwrap_or_default()
        )));
    }
}

struct Fields(Map<String, Value>);

impl Visit for Fields {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.0.insert(field.name().into(), value.into());
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}
