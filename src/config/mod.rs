//! Loads the pipeline file in four steps: parse the YAML (`node`), expand variables (`expand`),
//! read each component's options (`de`, `compile`), and check the graph (`wiring`).

mod compile;
mod de;
mod expand;
mod node;
pub mod pipeline_test;
pub mod plan;
mod report;
pub mod schema;
mod wiring;

use std::path::{Path, PathBuf};

use expand::read_file;
use node::{Node, Value};
use plan::{Plan, Settings};
use report::Location;
pub use report::Report;

use crate::event::condition::Condition;
use crate::util::encoding::to_utf8;

const BUILT_IN: &str = "
journal: {storage: memory, max_size: 4MiB}
sources: {stdin: {type: stdin}}
stages: {sanitize: {type: sanitize, inputs: [stdin]}, redact: {type: redact, inputs: [sanitize]}}
sinks: {stdout: {type: stdout, inputs: [redact]}}
";

/// Loads the pipeline at `path`, or the built-in one if there is no path. The plan is `None` if the
/// report has errors.
pub fn load(path: Option<&Path>) -> (Option<Plan>, Report) {
    let mut report = Report::new(&path.map_or("built-in".into(), Path::to_string_lossy));
    let root = match path {
        Some(path) => read(path, &mut report),
        None => node::parse(BUILT_IN, &mut report),
    };
    let Some(mut root) = root else {
        return (None, report);
    };
    let files = expand_where(&mut root, |key| key != "tests", &mut report);
    let plan = compile::compile(&root, files, &mut report);
    (plan, report)
}

/// The parts of a pipeline that commands other than `run` need. Variables inside components are not
/// expanded, so their secrets need not be available.
pub struct Outline {
    pub settings: Settings,
    pub sinks: Vec<String>,
}

pub fn outline(path: &Path) -> Result<Outline, Report> {
    let mut report = Report::new(&path.to_string_lossy());
    match read(path, &mut report) {
        Some(root) => outline_of(root, report),
        None => Err(report),
    }
}

/// Finds the `data_dir` of a pipeline file that has errors, by parsing only its `data_dir:` line. A
/// file that has `sinks:` and never mentions `data_dir` gives the default.
pub fn salvage_data_dir(path: &Path) -> Option<PathBuf> {
    let mut report = Report::new("");
    let text = read_text(path, &mut report)?;
    let line = |start| text.lines().find(|line| line.starts_with(start));
    let is_default = !text.contains("data_dir") && line("sinks:").is_some();
    let yaml = match line("data_dir:") {
        Some(line) => line,
        None if is_default => "{}",
        None => return None,
    };
    let root = node::parse(yaml, &mut report)?;
    Some(outline_of(root, report).ok()?.settings.data_dir)
}

fn outline_of(mut root: Node, mut report: Report) -> Result<Outline, Report> {
    expand_where(
        &mut root,
        |key| {
            [
                "data_dir",
                "journal",
                "admin",
                "shutdown_timeout",
                "max_delay",
                "facts",
            ]
            .contains(&key)
        },
        &mut report,
    );
    let reader = de::Reader::default();
    reader.allow_keys(&root, &["sources", "stages", "sinks", "tests"]);
    let settings = reader.read(&root);
    reader.finish(&mut report);
    let sinks = root
        .get("sinks")
        .map_or(&[][..], Node::entries)
        .iter()
        .filter_map(|(name, _)| name.text())
        .map(str::to_owned);
    match settings {
        Some(settings) if !report.has_errors() => Ok(Outline {
            settings,
            sinks: sinks.collect(),
        }),
        _ => Err(report),
    }
}

/// A condition that is given on the command line.
pub fn condition(text: &str) -> Result<Condition, String> {
    let mut report = Report::new("condition");
    let mut condition = None;
    if let Some(root) = node::parse(text, &mut report) {
        let reader = de::Reader::default();
        condition = reader.read(&root);
        reader.finish(&mut report);
    }
    let findings = report.lines();
    match condition {
        Some(condition) if findings.is_empty() => Ok(condition),
        _ => Err(findings.join("\n")),
    }
}

fn read_text(path: &Path, report: &mut Report) -> Option<String> {
    match read_file(path) {
        Ok(bytes) => decode(&to_utf8(bytes), report),
        Err(error) => {
            report.error(Location::START, format!("cannot read the file: {error}"));
            None
        }
    }
}

fn read(path: &Path, report: &mut Report) -> Option<Node> {
    let root = node::parse(&read_text(path, report)?, report)?;
    if !matches!(root.value, Value::Map(_)) {
        report.error(
            root.location,
            "a pipeline is a map with `sources`, `stages` and `sinks`; is this the right file?",
        );
        return None;
    }
    Some(root)
}

/// Decodes the file and normalizes its line endings. Invalid UTF-8 is allowed in a comment.
/// Anywhere else it is an error, because we would have to guess the encoding.
fn decode(bytes: &[u8], report: &mut Report) -> Option<String> {
    let text = String::from_utf8_lossy(bytes)
        .replace("\r\n", "\n")
        .replace('\r', "\n");
    if str::from_utf8(bytes).is_err()
        && let Some(location) = first_undecoded_character(&text)
    {
        report.error(
            location,
            "this character is in an unknown encoding; save the file as UTF-8",
        );
        return None;
    }
    // DOS tools end a file with Ctrl-Z.
    Some(text.trim_end_matches(['\x1a', '\0']).to_owned())
}

/// Finds the first replacement character that is not in a comment.
fn first_undecoded_character(text: &str) -> Option<Location> {
    for (index, line) in text.lines().enumerate() {
        let Some((before, _)) = line.split_once(char::REPLACEMENT_CHARACTER) else {
            continue;
        };
        let in_comment = before.starts_with('#') || before.contains(" #");
        if !in_comment {
            return Some(Location {
                line: index + 1,
                column: before.chars().count() + 1,
            });
        }
    }
    None
}

fn expand_where(
    root: &mut Node,
    wanted: impl Fn(&str) -> bool,
    report: &mut Report,
) -> Vec<PathBuf> {
    let mut files = Vec::new();
    if let Value::Map(entries) = &mut root.value {
        for (key, value) in entries {
            if key.text().is_some_and(&wanted) {
                expand::expand(value, &mut files, false, report);
            }
        }
    }
    files
}

/// A checksum of the file's content, for detecting changes. Unlike a check of times or inodes, this
/// needs no special case for the symlink swap that updates a Kubernetes ConfigMap.
pub fn checksum(path: &Path) -> Option<u32> {
    // A pipe, as from `<(…)`, can be read only once.
    if !path.is_file() {
        return None;
    }
    let bytes = read_file(path).ok()?;
    Some(crc32fast::hash(&bytes))
}
