//! Changes to a document. Bytes outside the changed spans are copied as they are.

use std::ops::Range;

use super::doc::{Doc, Value};
use super::index::Kind;
use super::text::quote;

#[derive(Default)]
pub struct Edits(Vec<(Range<usize>, Change)>);

enum Change {
    Replace(String),
    /// Takes a member or item out, with one of its commas.
    Remove,
    /// Adds a member before an object's closing brace.
    Append(String),
}

impl Edits {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn set_json(&mut self, value: Value, json: String) {
        self.0.push((value.span(), Change::Replace(json)));
    }

    pub fn set_text(&mut self, value: Value, text: &str) {
        self.set_json(value, quote(text));
    }

    pub fn rename(&mut self, member: Value, key: &str) {
        if let Some(span) = member.key_span() {
            self.0.push((span, Change::Replace(quote(key))));
        }
    }

    pub fn remove(&mut self, value: Value) {
        let start = value.key_span().unwrap_or(value.span()).start;
        self.0.push((start..value.span().end, Change::Remove));
    }

    /// Sets a member of `object`, adding it last if it is new.
    pub fn put(&mut self, object: Value, key: &str, json: String) {
        let brace = object.span().end - 1;
        match object.get(key) {
            Some(member) => self.set_json(member, json),
            None => self.0.push((
                brace..brace,
                Change::Append(format!("{}:{json}", quote(key))),
            )),
        }
    }

    /// Writes `text` with the edits made. Where two overlap, the outer one wins.
    pub fn apply(mut self, text: &str, out: &mut String) {
        let order = |(span, _): &(Range<usize>, Change)| (span.start, std::cmp::Reverse(span.end));
        // A stable sort takes memory, and edits mostly come in order.
        if !self.0.is_sorted_by_key(order) {
            self.0.sort_by_key(order);
        }
        out.reserve(text.len() + 64);
        let mut copied = 0;
        for (span, change) in self.0 {
            if span.start < copied {
                continue;
            }
            out.push_str(&text[copied..span.start]);
            copied = span.end;
            match change {
                Change::Replace(json) => out.push_str(&json),
                Change::Append(member) => {
                    if !out.trim_ascii_end().ends_with('{') {
                        out.push(',');
                    }
                    out.push_str(&member);
                }
                Change::Remove => match text[copied..].trim_ascii_start().strip_prefix(',') {
                    Some(rest) => copied = text.len() - rest.trim_ascii_start().len(),
                    None => out.truncate(out.trim_ascii_end().trim_end_matches(',').len()),
                },
            }
        }
        out.push_str(&text[copied..]);
    }
}

impl Doc {
    pub fn edited(&self, edits: Edits) -> Doc {
        let mut edited = Doc::written(|out| edits.apply(self.text(), out));
        edited.source_time = self.source_time;
        edited
    }

    /// Returns a copy with `paths` added to the top-level list `key`, such as `_redacted`. Entries
    /// that are already there are kept, for example those from an upstream auditflow.
    pub fn marked(&self, key: &str, paths: &[String]) -> Doc {
        let mut items: Vec<String> = match self.root().get(key) {
            Some(list) if list.kind() == Kind::Array => {
                list.children().map(|item| item.raw().to_owned()).collect()
            }
            Some(other) => vec![other.raw().to_owned()],
            None => vec![],
        };
        for path in paths.iter().map(|path| quote(path)) {
            if !items.contains(&path) {
                items.push(path);
            }
        }
        let mut edits = Edits::default();
        edits.put(self.root(), key, format!("[{}]", items.join(",")));
        self.edited(edits)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_set_of_members_can_go() {
        let doc = Doc::parse(br#"{ "a": 1 , "b": [2] ,"c":"," }"#).unwrap();
        for gone in 0..8u8 {
            let mut edits = Edits::default();
            let mut wanted: serde_json::Map<_, _> = serde_json::from_str(doc.text()).unwrap();
            for (_, member) in doc
                .root()
                .children()
                .enumerate()
                .filter(|(n, _)| gone >> n & 1 == 1)
            {
                edits.remove(member);
                wanted.remove(&*member.key());
            }
            edits.put(doc.root(), "z", "0".into());
            wanted.insert("z".into(), 0.into());
            assert_eq!(
                wanted,
                serde_json::from_str::<serde_json::Map<_, _>>(doc.edited(edits).text()).unwrap()
            );
        }
    }
}
