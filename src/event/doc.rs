//! JSON text with its index, and a cursor for reading it.

use std::borrow::Cow;
use std::collections::HashMap;
use std::ops::Range;

use jiff::Timestamp;

use super::index::{ESCAPED, Fault, Index, Kind, MAX_DEPTH, NOT_STRICT, Node, index};
use super::pool;
use super::text::{quote, repair_utf8, unescape};

#[derive(Clone, Debug)]
pub struct Doc {
    text: String,
    nodes: Vec<Node>,
    is_plain: bool,
    /// The event's time, if only the source knows it: from an envelope, or from the source's
    /// `timezone`. It is stored outside the text, so that the event's bytes stay unchanged.
    pub source_time: Option<Timestamp>,
}

impl Drop for Doc {
    fn drop(&mut self) {
        pool::release((
            std::mem::take(&mut self.text),
            std::mem::take(&mut self.nodes),
        ));
    }
}

impl Doc {
    /// Parses one JSON value. The text is rewritten only if it spans lines, is not strict JSON, or
    /// has duplicate keys.
    pub fn parse(bytes: &[u8]) -> Result<Self, Fault> {
        let (mut text, nodes) = pool::take(bytes.len());
        text.push_str(&repair_utf8(bytes.trim_ascii()));
        Self::from_text(text, nodes, MAX_DEPTH)
    }

    /// Indexes JSON that auditflow itself produced. If a bug made it invalid, this logs an error
    /// and returns a gap event instead, so that none of the text is delivered.
    pub fn trusted(text: String) -> Self {
        Self::written(|out| *out = text)
    }

    /// Like [`Self::trusted`], but `write` produces the JSON in an empty pooled buffer.
    pub fn written(write: impl FnOnce(&mut String)) -> Self {
        let (mut text, nodes) = pool::take(0);
        write(&mut text);
        Self::from_text(text, nodes, 2 * MAX_DEPTH).unwrap_or_else(|_| {
            tracing::error!(
                "an edit made invalid JSON, so the event's content was withheld; please report this"
            );
            Self::trusted(
                r#"{"audit":true,"action":"auditflow.gap","details":{"reason":"internal"}}"#.into(),
            )
        })
    }

    fn from_text(text: String, nodes: Vec<Node>, max_depth: usize) -> Result<Self, Fault> {
        let Index {
            nodes,
            needs_rewrite,
            is_plain,
            duplicate_key_candidates,
        } = index(&text, nodes, max_depth)?;
        let doc = Self {
            text,
            nodes,
            is_plain,
            source_time: None,
        };
        let end = doc.root().span().end;
        if end != doc.text.len() {
            return Err(Fault::Malformed(end));
        }
        let has_duplicates = |at: &u32| doc.at(*at as usize).has_duplicate_keys();
        if !needs_rewrite && !duplicate_key_candidates.iter().any(has_duplicates) {
            return Ok(doc);
        }
        let mut text = String::with_capacity(doc.text.len());
        doc.root().write_strict(&mut text);
        let Index {
            nodes, is_plain, ..
        } = index(&text, vec![], max_depth)?;
        Ok(Self {
            text,
            nodes,
            is_plain,
            source_time: None,
        })
    }

    /// Parses the JSON value at the start of `text` without rewriting it, and ignores what follows.
    /// This is for JSON that is embedded in a string.
    pub fn embedded(text: &str) -> Result<Self, Fault> {
        let (mut own, nodes) = pool::take(0);
        let Index {
            nodes, is_plain, ..
        } = index(text, nodes, MAX_DEPTH)?;
        own.push_str(&text[..nodes[0].end as usize]);
        Ok(Self {
            text: own,
            nodes,
            is_plain,
            source_time: None,
        })
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// Whether every key and string is written in printable ASCII with no escape.
    pub fn is_plain(&self) -> bool {
        self.is_plain
    }

    pub fn root(&self) -> Value<'_> {
        self.at(0)
    }

    /// The value with this [`Value::position`].
    pub fn at(&self, position: usize) -> Value<'_> {
        Value {
            doc: self,
            node: &self.nodes[position],
            position,
        }
    }

    /// Every value at any depth, in document order.
    pub fn values(&self) -> impl Iterator<Item = Value<'_>> {
        self.nodes.iter().enumerate().map(|(position, node)| Value {
            doc: self,
            node,
            position,
        })
    }
}

#[derive(Clone, Copy)]
pub struct Value<'a> {
    doc: &'a Doc,
    node: &'a Node,
    position: usize,
}

impl<'a> Value<'a> {
    pub fn kind(self) -> Kind {
        self.node.kind
    }

    pub fn is_container(self) -> bool {
        matches!(self.kind(), Kind::Object | Kind::Array)
    }

    /// The top of the document that this value is in.
    pub fn root(self) -> Value<'a> {
        self.doc.root()
    }

    /// The [`Doc::source_time`] of the event that this value is in.
    pub fn source_time(self) -> Option<Timestamp> {
        self.doc.source_time
    }

    /// This value's place in document order.
    pub fn position(self) -> usize {
        self.position
    }

    /// The positions of this value and of everything inside it.
    pub fn positions(self) -> Range<usize> {
        self.position..self.node.next as usize
    }

    pub fn span(self) -> Range<usize> {
        self.node.start as usize..self.node.end as usize
    }

    /// Where the key stands, with its quotes.
    pub fn key_span(self) -> Option<Range<usize>> {
        (self.node.key_start != 0)
            .then(|| self.node.key_start as usize - 1..self.node.key_end as usize + 1)
    }

    /// The value as JSON.
    #[inline]
    pub fn raw(self) -> &'a str {
        &self.doc.text[self.span()]
    }

    /// The member's key; empty for the root and for an array's items.
    #[inline]
    pub fn key(self) -> Cow<'a, str> {
        decode(
            &self.doc.text[self.node.key_start as usize..self.node.key_end as usize],
            self.node.key_flags,
        )
    }

    #[inline]
    pub fn has_key(self, key: &str) -> bool {
        if self.node.key_flags & ESCAPED != 0 {
            return self.key() == key;
        }
        (self.node.key_end - self.node.key_start) as usize == key.len()
            && self.key_bytes() == key.as_bytes()
    }

    /// The key as it is written, escapes and all.
    #[inline]
    pub fn key_bytes(self) -> &'a [u8] {
        &self.doc.text.as_bytes()[self.node.key_start as usize..self.node.key_end as usize]
    }

    /// The second byte of the value's JSON text. For a string, that is the byte after its opening
    /// quote.
    #[inline]
    pub fn second_byte(self) -> u8 {
        self.doc
            .text
            .as_bytes()
            .get(self.node.start as usize + 1)
            .copied()
            .unwrap_or(0)
    }

    /// A number's text, or the value of a string that has no escapes.
    #[inline]
    pub fn unescaped_bytes(self) -> Option<&'a [u8]> {
        let quotes = match self.kind() {
            Kind::String if self.node.flags & ESCAPED == 0 => 1,
            Kind::Number => 0,
            _ => return None,
        };
        self.doc
            .text
            .as_bytes()
            .get(self.node.start as usize + quotes..self.node.end as usize - quotes)
    }

    #[inline]
    pub fn as_str(self) -> Option<Cow<'a, str>> {
        let span = self.span();
        (self.kind() == Kind::String).then(|| {
            decode(
                &self.doc.text[span.start + 1..span.end - 1],
                self.node.flags,
            )
        })
    }

    /// A string's value, or anything else as JSON.
    #[inline]
    pub fn to_text(self) -> Cow<'a, str> {
        self.as_str().unwrap_or_else(|| Cow::Borrowed(self.raw()))
    }

    /// Whether the value is written in printable ASCII with no escape.
    pub fn is_plain(self) -> bool {
        self.node.flags == 0
    }

    pub fn key_is_plain(self) -> bool {
        self.node.key_flags == 0
    }

    /// An object's members or an array's items.
    #[inline]
    pub fn children(self) -> impl Iterator<Item = Value<'a>> + Clone {
        let mut next = self.position + 1;
        let end = self.node.next as usize;
        std::iter::from_fn(move || {
            if next >= end {
                return None;
            }
            let child = self.doc.at(next);
            next = child.node.next as usize;
            Some(child)
        })
    }

    #[inline]
    pub fn get(self, key: &str) -> Option<Value<'a>> {
        if self.kind() == Kind::Object {
            self.children().find(|member| member.has_key(key))
        } else {
            None
        }
    }

    /// Whether the member `key` is the string `text`.
    pub fn says(self, key: &str, text: &str) -> bool {
        self.get(key)
            .and_then(Value::as_str)
            .is_some_and(|found| found == text)
    }

    fn has_duplicate_keys(self) -> bool {
        const MAX_PAIRWISE_KEYS: usize = 24;
        if self.children().nth(MAX_PAIRWISE_KEYS).is_some() {
            return self.last_of_each_key().len() != self.children().count();
        }
        let mut rest = self.children();
        while let Some(member) = rest.next() {
            let key = member.key();
            if rest.clone().any(|later| later.has_key(&key)) {
                return true;
            }
        }
        false
    }

    fn last_of_each_key(self) -> HashMap<Cow<'a, str>, usize> {
        self.children()
            .map(|member| (member.key(), member.position))
            .collect()
    }

    /// Writes the value as one line of strict JSON. Where a key is repeated, the last member wins.
    fn write_strict(self, out: &mut String) {
        if !self.is_container() {
            if self.node.flags & NOT_STRICT == 0 {
                out.push_str(self.raw());
            } else {
                out.push_str(&quote(&self.to_text()));
            }
            return;
        }
        let is_object = self.kind() == Kind::Object;
        let last = if is_object {
            self.last_of_each_key()
        } else {
            HashMap::new()
        };
        let is_kept = |child: &Value| !is_object || last.get(&child.key()) == Some(&child.position);
        out.push(if is_object { '{' } else { '[' });
        for (count, child) in self.children().filter(is_kept).enumerate() {
            if count > 0 {
                out.push(',');
            }
            if let Some(span) = child.key_span() {
                if child.node.key_flags & NOT_STRICT == 0 {
                    out.push_str(&self.doc.text[span]);
                } else {
                    out.push_str(&quote(&child.key()));
                }
                out.push(':');
            }
            child.write_strict(out);
        }
        out.push(if is_object { '}' } else { ']' });
    }
}

#[inline]
fn decode(raw: &str, flags: u8) -> Cow<'_, str> {
    if flags & ESCAPED == 0 {
        Cow::Borrowed(raw)
    } else {
        Cow::Owned(unescape(raw))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tidy(text: &str) -> String {
        Doc::parse(text.as_bytes()).unwrap().text().to_owned()
    }

    #[test]
    fn mends_only_what_it_must() {
        assert_eq!(
            tidy(r#"{ "b": 1.50, "a": "\u00e9\/" }"#),
            r#"{ "b": 1.50, "a": "\u00e9\/" }"#
        );
        assert_eq!(
            tidy(r#"{"a":1,"b":1E3,"\u0061":2}"#),
            r#"{"b":1E3,"\u0061":2}"#
        );
        assert_eq!(
            tidy("{\"a\":\"x\ty\\q\",\n \"n\":-Infinity}"),
            r#"{"a":"x\ty\\q","n":"-Infinity"}"#
        );
        assert_eq!(
            tidy(r#"{"\udc00":"\ud800\ud83d\ude80"}"#),
            "{\"\u{fffd}\":\"\u{fffd}🚀\"}"
        );
    }

    #[test]
    fn depth_is_limited() {
        let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
        assert!(Doc::parse(nested(MAX_DEPTH).as_bytes()).is_ok());
        assert!(matches!(
            Doc::parse(nested(MAX_DEPTH + 1).as_bytes()),
            Err(Fault::TooDeep(_))
        ));
    }
}
