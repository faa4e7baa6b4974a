//! What container runtimes and log viewers put around an app's lines.

use std::borrow::Cow;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::line::after_colour_code;
use super::output::Pod;
use crate::event::{Doc, time};
use crate::util::encoding::BOM;

#[derive(Clone, Copy, Default, PartialEq, Eq, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Framing {
    /// Decided once for each stream, from its first lines.
    #[default]
    Auto,
    /// No wrapper and no prefix.
    Ndjson,
    Cri,
    Docker,
    /// `kubectl logs`, with `--prefix`, `--timestamps` or both.
    Kubectl,
    /// `docker compose logs`.
    Compose,
    /// `key=value` lines become JSON. A wrapper around them is found as with `auto`.
    Logfmt,
}

#[derive(Clone, Copy, PartialEq, Eq, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Wrapper {
    Plain,
    Cri,
    Docker,
    Kubectl { stamps: bool },
    Compose { stamps: bool },
}

/// A line without its wrapper.
pub(super) struct Piece<'a> {
    /// Which of the interleaved streams it belongs to.
    pub lane: &'a [u8],
    pub text: Cow<'a, [u8]>,
    /// Whether the app's line continues in the lane's next piece.
    pub partial: bool,
    /// The wrapper's time, if it has one.
    pub timestamp: Cow<'a, [u8]>,
}

impl<'a> Piece<'a> {
    #[inline]
    pub fn plain(text: &'a [u8]) -> Self {
        Self {
            lane: b"",
            text: Cow::Borrowed(text),
            partial: false,
            timestamp: Cow::Borrowed(b""),
        }
    }

    pub fn time(&self) -> Option<jiff::Timestamp> {
        time::parse_utc(str::from_utf8(&self.timestamp).ok()?)
    }

    /// kubectl's lanes are named `POD/CONTAINER`.
    pub fn pod(&self) -> Option<Pod> {
        let (pod, container) = str::from_utf8(self.lane).ok()?.split_once('/')?;
        Some(Pod {
            pod: pod.to_owned(),
            container: Some(container.to_owned()),
            namespace: None,
        })
    }
}

impl Framing {
    pub(super) fn pinned(self) -> Option<Wrapper> {
        match self {
            Self::Auto | Self::Logfmt => None,
            Self::Ndjson => Some(Wrapper::Plain),
            Self::Cri => Some(Wrapper::Cri),
            Self::Docker => Some(Wrapper::Docker),
            Self::Kubectl => Some(Wrapper::Kubectl { stamps: true }),
            Self::Compose => Some(Wrapper::Compose { stamps: true }),
        }
    }
}

impl Wrapper {
    /// What a stream that starts with this line is wrapped in. `None` if the line does not tell.
    pub(super) fn detect(line: &[u8], is_first: bool) -> Option<Self> {
        let stamps =
            |rest| strip_timestamp(rest).is_some_and(|message| is_tool_timestamp(rest, message));
        if cri(line).is_some() {
            Some(Self::Cri)
        } else if docker(line).is_some() {
            Some(Self::Docker)
        } else if let Some((_, rest)) = kubectl_prefix(line) {
            Some(Self::Kubectl {
                stamps: stamps(rest),
            })
        } else if let Some((_, rest)) = compose_prefix(line) {
            Some(Self::Compose {
                stamps: stamps(rest),
            })
        } else if stamps(line) {
            Some(Self::Kubectl { stamps: true })
        } else if is_preamble(line) || (is_first && is_cut_line(line)) {
            None
        } else {
            Some(Self::Plain)
        }
    }

    /// Removes the wrapper from a line. Returns `None` if a line of a CRI or Docker log lacks its
    /// wrapper.
    #[inline]
    pub(super) fn open(self, line: &[u8]) -> Option<Piece<'_>> {
        let ((lane, text), stamps) = match self {
            Self::Cri => return cri(line),
            Self::Docker => return docker(line),
            Self::Plain => ((&b""[..], line), false),
            Self::Kubectl { stamps } => (kubectl_prefix(line).unwrap_or((b"", line)), stamps),
            Self::Compose { stamps } => (compose_prefix(line).unwrap_or((b"", line)), stamps),
        };
        let message = if stamps {
            strip_timestamp(text).unwrap_or(text)
        } else {
            text
        };
        let timestamp = Cow::Borrowed(&text[..text.len() - message.len()]);
        Some(Piece {
            lane,
            text: Cow::Borrowed(message),
            partial: false,
            timestamp,
        })
    }

    /// Whether this is a wrapper, and a JSON object is all that `line` has inside it.
    pub(super) fn wraps_json_object(self, line: &[u8]) -> bool {
        self != Self::Plain
            && self
                .open(line)
                .is_some_and(|piece| piece.text.starts_with(b"{"))
    }

    /// The value of the `framing` option that selects this wrapper.
    pub(super) fn option(self) -> &'static str {
        match self {
            Self::Plain => "ndjson",
            Self::Cri => "cri",
            Self::Docker => "docker",
            Self::Kubectl { .. } => "kubectl",
            Self::Compose { .. } => "compose",
        }
    }
}

/// Whether the leading timestamp was added by kubectl or Compose and not by the app: it has
/// nanosecond precision, or JSON follows it.
fn is_tool_timestamp(line: &[u8], message: &[u8]) -> bool {
    line.len() - message.len() > "2026-01-02T03:04:05.123456+00:00 ".len()
        || line
            .get(20..29)
            .is_some_and(|nanos| nanos.iter().all(u8::is_ascii_digit))
        || message.starts_with(b"{")
}

/// Whether the line is blank, or a message that kubectl or Compose prints before the logs start.
fn is_preamble(line: &[u8]) -> bool {
    const STARTS: &str = "Attaching to |Defaulted container |Defaulting container |[+] |WARN[|Container |Network |Volume |✔ ";
    let line = line.trim_ascii();
    line.is_empty()
        || line.ends_with(b"... done")
        || STARTS
            .split('|')
            .any(|start| line.starts_with(start.as_bytes()))
}

/// The end of a JSON line whose start was cut off, as by `tail -c` or a truncation.
fn is_cut_line(line: &[u8]) -> bool {
    let count = |brace: u8| line.iter().filter(|byte| **byte == brace).count();
    !line.starts_with(b"{") && line.trim_ascii_end().ends_with(b"}") && count(b'}') > count(b'{')
}

/// What follows an RFC 3339 time and a space.
fn strip_timestamp(line: &[u8]) -> Option<&[u8]> {
    const SHAPE: &[u8] = b"0000-00-00T00:00:00";
    let (head, rest) = line.split_at_checked(SHAPE.len())?;
    let fits = head.iter().zip(SHAPE).all(|(byte, shape)| {
        if *shape == b'0' {
            byte.is_ascii_digit()
        } else {
            byte == shape
        }
    });
    let zone = rest
        .iter()
        .take_while(|byte| matches!(byte, b'0'..=b'9' | b'.' | b'Z' | b'+' | b'-' | b':'))
        .count();
    rest[zone..].strip_prefix(b" ").filter(|_| fits && zone > 0)
}

fn cri(line: &[u8]) -> Option<Piece<'_>> {
    let after = strip_timestamp(line)?;
    let timestamp = Cow::Borrowed(&line[..line.len() - after.len()]);
    let (lane, rest) = after.split_at_checked(6)?;
    if lane != b"stdout" && lane != b"stderr" {
        return None;
    }
    let rest = rest.strip_prefix(b" ")?;
    let (tags, text) = match rest.iter().position(|byte| *byte == b' ') {
        Some(space) => (&rest[..space], &rest[space + 1..]),
        None => (rest, &b""[..]),
    };
    match tags {
        [tag @ (b'P' | b'F')] | [tag @ (b'P' | b'F'), b':', ..] => Some(Piece {
            lane,
            text: Cow::Borrowed(text),
            partial: *tag == b'P',
            timestamp,
        }),
        _ => None,
    }
}

fn docker(line: &[u8]) -> Option<Piece<'_>> {
    let first_key = line
        .strip_prefix(b"{")?
        .trim_ascii_start()
        .strip_prefix(b"\"")?;
    let is_likely = ["log\"", "stream\"", "time\"", "attrs\""]
        .iter()
        .any(|key| first_key.starts_with(key.as_bytes()));
    if !is_likely {
        return None;
    }
    let doc = Doc::parse(line).ok()?;
    let root = doc.root();
    // An app's own event may have a `log` field too, but then it has others beside it.
    if !root
        .children()
        .all(|member| matches!(&*member.key(), "log" | "stream" | "time" | "attrs"))
    {
        return None;
    }
    let lane = ["stdout", "stderr"]
        .into_iter()
        .find(|name| root.says("stream", name))?;
    let mut text = root.get("log")?.as_str()?.into_owned().into_bytes();
    let partial = !text.ends_with(b"\n");
    if !partial {
        text.pop();
    }
    let timestamp = root
        .get("time")
        .map(|time| time.to_text().as_bytes().to_vec())
        .unwrap_or_default();
    Some(Piece {
        lane: lane.as_bytes(),
        text: Cow::Owned(text),
        partial,
        timestamp: Cow::Owned(timestamp),
    })
}

fn name_length(text: &[u8], also: &[u8]) -> usize {
    text.iter()
        .take(512)
        .take_while(|byte| byte.is_ascii_alphanumeric() || also.contains(byte))
        .count()
}

/// Splits a line that starts with `[pod/NAME/CONTAINER] ` into `NAME/CONTAINER` and the rest.
fn kubectl_prefix(line: &[u8]) -> Option<(&[u8], &[u8])> {
    let rest = line.strip_prefix(b"[pod/")?;
    let (name, rest) = rest.split_at(name_length(rest, b"-./"));
    Some((name, rest.strip_prefix(b"] ")?))
}

/// Splits a line that starts with `NAME  | `, perhaps in colour, into the name and the rest.
fn compose_prefix(line: &[u8]) -> Option<(&[u8], &[u8])> {
    const LEVELS: [&str; 9] = [
        "trace", "debug", "info", "notice", "warn", "warning", "error", "fatal", "critical",
    ];
    let line = after_colour(line);
    let (name, rest) = line.split_at(name_length(line, b"-._"));
    let rest = rest
        .strip_prefix(b" ")?
        .trim_ascii_start()
        .strip_prefix(b"|")?;
    // `INFO | message` is an app's own format, and its message may start with anything that a user
    // typed.
    let is_level = LEVELS
        .iter()
        .any(|level| name.eq_ignore_ascii_case(level.as_bytes()));
    let rest = after_colour(after_colour(rest).strip_prefix(b" ")?);
    (!is_level && name.iter().any(u8::is_ascii_lowercase)).then_some((name, rest))
}

fn after_colour(text: &[u8]) -> &[u8] {
    after_colour_code(text).unwrap_or(text)
}

/// Files that were joined with `cat` have a BOM wherever one of them began.
#[inline]
pub(super) fn without_bom(mut line: &[u8]) -> &[u8] {
    while let Some(rest) = line.strip_prefix(BOM) {
        line = rest;
    }
    line
}
