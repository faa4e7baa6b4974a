//! Kubernetes events about a Secret. The API server and admission webhooks quote a refused request
//! in their messages, even at the `Metadata` level, which logs no bodies.

use std::ops::Range;

use super::Walk;
use super::record::{MIN_ECHO_LENGTH, is_data_path};
use crate::event::{Doc, Kind, Value};
use crate::stage::redact::decode::to_raw;
use crate::stage::redact::found::{Hit, merge};
use crate::stage::redact::keys::Class;
use crate::stage::redact::rule_names::KUBERNETES_SECRET;
use crate::stage::redact::{extent, shape};
use crate::util::words::in_list;

/// The most values of a Secret that are looked for in the event's messages.
const MAX_ECHOES: usize = 64;
/// What is quoted after one of these words is a name.
const BEFORE_NAMES: &str = "user group resource namespace namespaces webhook version field policy binding role \
    clusterrole rolebinding clusterrolebinding validatingadmissionpolicy serviceaccount kind manager quota post \
    label annotation";
/// And so is what is quoted after one of these.
const BEFORE_NAME_PHRASES: [&str; 5] = [
    "conflict with",
    "conflicts with",
    "(e.g.",
    "validation is",
    ",  or",
];
/// Each pair encloses a dump of the request, from its first start to its last end.
const DUMPS: [(&str, &str); 3] = [("map[", "]"), ("{", "}"), ("...|", "|...")];
/// What follows one of these, up to a space, is a value.
const BEFORE_VALUES: [&str; 3] = [
    "unmarshal number ",
    "Invalid value: ",
    "Unsupported value: ",
];
/// What follows one of these was written by a webhook or a policy, in a form of its own.
const DENIALS: [&str; 2] = ["denied the request", "denied request"];

pub fn is_secret(object: Value) -> bool {
    object.says("kind", "Secret")
        || object.says("kind", "SecretList")
        || object.get("objectRef").is_some_and(is_target_a_secret)
}

/// `target` is an audit event's `objectRef`, an Event's `involvedObject` or GKE's `methodName`.
pub fn is_target_a_secret(target: Value) -> bool {
    target.says("resource", "secrets")
        || target.says("kind", "Secret")
        || target.raw().starts_with("\"io.k8s.core.v1.secrets.")
}

/// What the event itself tells of the Secret.
struct Known {
    name: Option<String>,
    /// Its values, both as they are written and decoded.
    data: Vec<String>,
}

impl<'a> Walk<'a> {
    /// Searches the messages and annotations of an event about a Secret.
    pub(super) fn secret_event(&mut self, event: Value<'a>, target: Value<'a>) {
        let known = Known {
            name: target.get("name").map(|name| name.to_text().into_owned()),
            data: self.data_in(event),
        };
        self.finder.spend(event.raw().len());
        for position in event.positions() {
            let value = self.doc.at(position);
            // GKE's events hold the object without its `kind`.
            for data in data_held_by(value).filter(|data| !data.is_container()) {
                self.mask_scalars(data, Class::Password, KUBERNETES_SECRET);
            }
            if value.has_key("message") {
                self.search_with(value, |walk, text| walk.in_message(text, &known));
            }
            for annotation in value.children().filter(|_| value.has_key("annotations")) {
                self.search_with(annotation, |walk, text| walk.in_annotation(text, &known));
            }
        }
    }

    fn search_with(&mut self, value: Value, search: impl FnOnce(&mut Self, &str) -> Vec<Hit>) {
        if let Some(text) = value.as_str() {
            let hits = search(self, &text);
            self.findings.add(value, text.len(), hits);
        }
    }

    fn data_in(&self, event: Value<'a>) -> Vec<String> {
        let mut data = Vec::new();
        for holder in event.positions().map(|position| self.doc.at(position)) {
            for value in data_held_by(holder).filter(|value| !value.is_container()) {
                let text = value.to_text();
                let decoded = shape::decode_base64(&text).and_then(|it| String::from_utf8(it).ok());
                data.extend(decoded.map(|decoded| decoded.trim().to_owned()));
                data.push(text.into_owned());
                data.retain(|it| it.len() >= MIN_ECHO_LENGTH && !shape::is_mask(it));
                if data.len() >= MAX_ECHOES {
                    return data;
                }
            }
        }
        data
    }

    fn hits(&self, text: &str, spans: Vec<Range<usize>>) -> Vec<Hit> {
        let hit = |span| self.finder.hit(text, span, KUBERNETES_SECRET);
        let mut hits = spans.into_iter().filter_map(hit).collect();
        merge(&mut hits);
        hits
    }

    fn in_message(&self, text: &str, known: &Known) -> Vec<Hit> {
        let mut spans = quoted_data(text, known);
        spans.extend(echoes(text, known));
        self.hits(text, spans)
    }

    /// An annotation may be JSON that holds a webhook's patch or a policy's message.
    fn in_annotation(&self, text: &str, known: &Known) -> Vec<Hit> {
        let Some(doc) = Doc::embedded(text)
            .ok()
            .filter(|doc| doc.root().is_container())
        else {
            return self.in_message(text, known);
        };
        let mut hits = self.hits(text, echoes(text, known));
        for holder in doc.values() {
            let message = holder.get("message");
            for value in message.into_iter().chain(data_held_by(holder)) {
                let Some(inner) = value.as_str() else {
                    continue;
                };
                let mut found = if value.has_key("message") {
                    self.in_message(&inner, known)
                } else {
                    Vec::from_iter(self.finder.hit(&inner, 0..inner.len(), KUBERNETES_SECRET))
                };
                to_raw(&mut found, value.raw(), value.span().start);
                hits.extend(found);
            }
        }
        hits
    }
}

/// The values in a `data` or `stringData` member, or in a JSON patch to one.
fn data_held_by(holder: Value<'_>) -> impl Iterator<Item = Value<'_>> {
    let is_patch = holder
        .get("path")
        .is_some_and(|path| is_data_path(&path.to_text()));
    let patched = holder.get("value").filter(|_| is_patch);
    let is_data = holder.has_key("data") || holder.has_key("stringData");
    let map = patched
        .or(is_data.then_some(holder))
        .filter(|it| it.kind() == Kind::Object);
    patched
        .into_iter()
        .chain(map.into_iter().flat_map(Value::children))
}

fn echoes(text: &str, known: &Known) -> Vec<Range<usize>> {
    let mut spans = Vec::new();
    for value in known
        .data
        .iter()
        .filter(|it| Some(*it) != known.name.as_ref())
    {
        spans.extend(
            text.match_indices(value)
                .map(|(at, _)| at..at + value.len()),
        );
    }
    spans
}

/// The parts of a message that may be a Secret's data. We cannot know its values, so all that is
/// quoted or dumped goes, unless it is known to be a name.
fn quoted_data(text: &str, known: &Known) -> Vec<Range<usize>> {
    let bytes = text.as_bytes();
    let mut spans = Vec::new();
    let mut names = Vec::new();
    for quoted in extent::quotations(text) {
        if is_name(text, quoted.clone(), known) {
            names.push(quoted);
        } else {
            spans.push(quoted);
        }
    }
    let is_in_name = |at: usize| {
        let index = names.partition_point(|name| name.end <= at);
        names.get(index).is_some_and(|name| name.start <= at)
    };
    for (open, close) in DUMPS {
        if let Some((start, _)) = text.match_indices(open).find(|(at, _)| !is_in_name(*at)) {
            let end = text[start..]
                .rfind(close)
                .map(|at| start + at + close.len());
            spans.push(start..end.unwrap_or(text.len()));
        }
    }
    for label in BEFORE_VALUES {
        for (at, _) in text.match_indices(label) {
            let start = at + label.len();
            let end = extent::until(bytes, start, |_, byte| b" \"'".contains(&byte));
            let value = text[start..end].trim_end_matches(':');
            spans.extend((!shape::is_no_value(value)).then_some(start..start + value.len()));
        }
    }
    let mut start = DENIALS
        .iter()
        .find_map(|it| text.find(it))
        .unwrap_or(text.len());
    for word in text[start..].split(' ') {
        let value = word.trim_end_matches(['.', ',', ':', ';']);
        let is_quoted = value.starts_with(['"', '\'']);
        if !is_quoted && shape::may_be_secret(value) && known.name.as_deref() != Some(value) {
            spans.push(start..start + value.len());
        }
        start += word.len() + 1;
    }
    spans
}

fn is_name(text: &str, quoted: Range<usize>, known: &Known) -> bool {
    let value = &text[quoted.clone()];
    let before =
        &text[text.floor_char_boundary(quoted.start.saturating_sub(512))..quoted.start - 1];
    let before = before.trim_end();
    let last_word = before
        .rsplit(' ')
        .next()
        .unwrap_or_default()
        .to_ascii_lowercase();
    // In `metadata.name: Invalid value: "x"` and `data[x]: Invalid value: "x"`, x is no data.
    let field = before
        .strip_suffix(": Invalid value:")
        .and_then(|it| it.rsplit(": ").next());
    let is_other_field = field.is_some_and(|field| {
        let field = field.trim_start_matches('[');
        field.contains("metadata.")
            || field.ends_with("type")
            || field.ends_with(&format!("[{value}]"))
    });
    let is_own_name = match &known.name {
        Some(name) => name == value,
        None => in_list("secret secrets", &last_word),
    };
    is_own_name
        || is_other_field
        || in_list(BEFORE_NAMES, &last_word)
        || BEFORE_NAME_PHRASES
            .iter()
            .any(|phrase| before.ends_with(phrase))
}
