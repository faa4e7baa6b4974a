use std::collections::VecDeque;
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::time::Duration;

use jiff::Timestamp;

use super::live::{ask, settings};
use super::reading::exit_status;
use super::table::widths;
use crate::admin::control::Request;
use crate::admin::state::{Row, Status};
use crate::runtime::Failure;
use crate::term::console::{Stream, printable};

const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// Rates are averaged over this many polls, since audit events are often seconds apart.
const RATE_SAMPLES: usize = 10;
/// A backlog this old is called stuck, as in the alert rules.
const STUCK_SECONDS: f64 = 300.0;

/// Show the running graph, with counts, rates, backlogs and errors
#[derive(clap::Args)]
pub struct Args {
    /// The pipeline file, or its `data_dir`
    pipeline: PathBuf,
    /// Keep it live
    #[arg(long)]
    watch: bool,
    /// Print one JSON object, or with `--watch` one a second
    #[arg(long)]
    json: bool,
}

pub fn run(
    Args {
        pipeline,
        watch,
        json,
    }: &Args,
) -> Result<u8, Failure> {
    let settings = settings(pipeline)?;
    let poll = || ask::<Status>(&settings, &Request::Status).map(|(status, _)| status);
    let is_terminal =
        io::stdout().is_terminal() && std::env::var("TERM").is_ok_and(|term| term != "dumb");
    let paint =
        Paint(is_terminal && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()));
    let mut earlier = VecDeque::from([poll()?]);
    loop {
        std::thread::sleep(POLL_INTERVAL);
        let status = poll().map(|status| with_rates(status, &earlier[0]));
        let text = match &status {
            Ok(status) if *json => serde_json::json!(status).to_string(),
            Ok(status) => draw(status, paint),
            // Keep watching while the process is down, since the user may be waiting for a restart.
            Err(failure) if *watch && !*json => paint.with(RED, &failure.message),
            Err(_) => return status.map(|_| 0),
        };
        let clear = if *watch && !*json && is_terminal {
            "\x1b[H\x1b[J"
        } else {
            ""
        };
        let written = Stream::Out.lines(format!("{clear}{text}\n").as_bytes());
        if !watch || written.is_err() {
            return exit_status(written);
        }
        if let Ok(status) = status {
            // Counters reset when the process restarts, so drop the samples from before a restart.
            earlier.retain(|before| {
                before.pid == status.pid && before.uptime_seconds < status.uptime_seconds
            });
            earlier.push_back(status);
            earlier.drain(..earlier.len().saturating_sub(RATE_SAMPLES));
        }
    }
}

fn with_rates(mut status: Status, earlier: &Status) -> Status {
    let seconds = status.uptime_seconds - earlier.uptime_seconds;
    if seconds <= 0.0 {
        return status;
    }
    for row in &mut status.components {
        let before = earlier
            .components
            .iter()
            .find(|before| before.name == row.name)
            .map_or(0, |before| before.events);
        row.events_per_second =
            (row.events.saturating_sub(before) as f64 / seconds * 10.0).round() / 10.0;
    }
    status
}

const BOLD: u8 = 1;
const DIM: u8 = 2;
const RED: u8 = 31;
const GREEN: u8 = 32;
const YELLOW: u8 = 33;

#[derive(Clone, Copy)]
struct Paint(bool);

impl Paint {
    fn with(self, style: u8, text: &str) -> String {
        if self.0 {
            format!("\x1b[{style}m{text}\x1b[0m")
        } else {
            text.to_owned()
        }
    }
}

fn draw(status: &Status, paint: Paint) -> String {
    let Status {
        version,
        pid,
        uptime_seconds,
        journal_bytes,
        journal_max_bytes,
        components,
        ..
    } = status;
    let journal = format!(
        "journal {} of {}",
        size(*journal_bytes),
        size(*journal_max_bytes)
    );
    let title = paint.with(BOLD, &format!("auditflow {}", printable(version)));
    let mut lines = vec![format!(
        "{title}   pid {pid}   up {}   {journal}\n",
        age(*uptime_seconds)
    )];
    lines.extend(table(components, paint));
    let mut errors = Vec::new();
    for row in components {
        let Some(fault) = &row.last_error else {
            continue;
        };
        let ago = age(Timestamp::now().duration_since(fault.time).as_secs_f64());
        let text = printable(&format!("{}, {ago} ago: {}", row.name, fault.message));
        errors.push(paint.with(if row.up { DIM } else { RED }, &text));
    }
    let reload =
        "the last reload failed, so the old pipeline is running; `auditflow validate` says why";
    if !status.last_reload_successful {
        errors.push(paint.with(RED, reload));
    }
    if !errors.is_empty() {
        lines.push(format!("\n{}", paint.with(DIM, "LAST ERRORS")));
        lines.extend(errors);
    }
    lines.join("\n")
}

fn table(components: &[Row], paint: Paint) -> Vec<String> {
    const STATE: usize = 2;
    const NUMBERS: std::ops::Range<usize> = 3..7;
    let header = [
        "COMPONENT",
        "TYPE",
        "STATE",
        "EVENTS",
        "RATE",
        "BACKLOG",
        "OLDEST",
        "NOTES",
    ];
    let ordered = in_graph_order(components);
    let mut rows = vec![header.map(String::from).to_vec()];
    rows.extend(ordered.iter().map(|(branch, row)| cells(branch, row)));
    let widths = widths(&rows);
    let mut lines = Vec::new();
    for (number, row) in rows.iter().enumerate() {
        let mut padded = Vec::new();
        for (column, (text, width)) in row.iter().zip(&widths).enumerate() {
            padded.push(match column {
                STATE if number > 0 => {
                    let (_, colour) = state(ordered[number - 1].1);
                    paint.with(colour, &format!("{text:width$}"))
                }
                _ if NUMBERS.contains(&column) => format!("{text:>width$}"),
                _ => format!("{text:width$}"),
            });
        }
        let line = padded.join("  ");
        if number == 0 {
            lines.push(paint.with(DIM, line.trim_end()));
        } else {
            lines.push(line.trim_end().to_owned());
        }
    }
    lines
}

/// Orders the components as a tree, each under its first input, and pairs each with the branch
/// characters to print before its name.
fn in_graph_order(components: &[Row]) -> Vec<(String, &Row)> {
    let under = |parent: Option<&str>| {
        let is_child =
            |row: &&Row| row.inputs.first().and_then(|input| input.split('.').next()) == parent;
        components.iter().filter(is_child).rev().collect::<Vec<_>>()
    };
    let mut stack: Vec<_> = under(None)
        .into_iter()
        .map(|row| (String::new(), row))
        .collect();
    let mut ordered = Vec::new();
    while ordered.len() < components.len()
        && let Some((branch, row)) = stack.pop()
    {
        let stem = branch.replace("├─", "│ ").replace("└─", "  ");
        for (from_last, child) in under(Some(&row.name)).into_iter().enumerate() {
            let fork = if from_last == 0 { "└─" } else { "├─" };
            stack.push((format!("{stem}{fork}"), child));
        }
        ordered.push((branch, row));
    }
    ordered
}

fn state(row: &Row) -> (&'static str, u8) {
    let has = |key: &str| row.counts.get(key).is_some_and(|count| *count > 0);
    if !row.up {
        ("DOWN", RED)
    } else if has("blocking") {
        ("SLOW", RED)
    } else if row.oldest_pending_seconds >= Some(STUCK_SECONDS) {
        ("STUCK", RED)
    } else if has("gaps") {
        ("gaps", YELLOW)
    } else if has("near_misses") {
        ("misses", YELLOW)
    } else if has("parked") {
        ("parked", YELLOW)
    } else {
        ("ok", GREEN)
    }
}

fn cells(branch: &str, row: &Row) -> Vec<String> {
    let count = |key: &str| row.counts.get(key).copied();
    let backlog = count("pending")
        .map(with_commas)
        .or(count("lag_bytes").map(size))
        .unwrap_or_default();
    let oldest = match row.oldest_pending_seconds {
        Some(seconds) if count("pending") > Some(0) => age(seconds),
        _ => String::new(),
    };
    let others = row.counts.iter().filter(|(key, count)| {
        **count > 0 && !["pending", "lag_bytes", "blocking"].contains(&key.as_str())
    });
    let tree_shows_inputs = match &row.inputs[..] {
        [] => true,
        [only] => !only.contains('.'),
        _ => false,
    };
    let mut notes = Vec::new();
    if !tree_shows_inputs {
        notes.push(format!("from {}", row.inputs.join(" + ")));
    }
    for (key, count) in others {
        notes.push(format!(
            "{}: {}",
            key.replace('_', " "),
            with_commas(*count)
        ));
    }
    let name = format!("{branch}{}", row.name);
    let rate = rate(row.events_per_second);
    let cells = [
        name,
        row.kind.clone(),
        state(row).0.into(),
        with_commas(row.events),
        rate,
        backlog,
        oldest,
        notes.join(", "),
    ];
    cells.iter().map(|cell| printable(cell)).collect()
}

fn rate(per_second: f64) -> String {
    if per_second < 10.0 {
        format!("{per_second}/s")
    } else {
        format!("{}/s", with_commas(per_second.round() as u64))
    }
}

/// Formats a number like `1,234,567`.
fn with_commas(number: u64) -> String {
    if number < 1000 {
        number.to_string()
    } else {
        format!("{},{:03}", with_commas(number / 1000), number % 1000)
    }
}

fn size(bytes: u64) -> String {
    match bytes.checked_ilog(1024).unwrap_or(0).min(4) {
        0 => format!("{bytes} B"),
        power => {
            format!(
                "{:.1} {}iB",
                bytes as f64 / 1024f64.powi(power as i32),
                ["K", "M", "G", "T"][power as usize - 1]
            )
        }
    }
}

fn age(seconds: f64) -> String {
    match seconds as u64 {
        seconds @ ..60 => format!("{seconds}s"),
        seconds @ 60..3600 => format!("{}m {}s", seconds / 60, seconds % 60),
        seconds @ 3600..86_400 => format!("{}h {}m", seconds / 3600, seconds / 60 % 60),
        seconds => format!("{}d {}h", seconds / 86_400, seconds / 3600 % 24),
    }
}
