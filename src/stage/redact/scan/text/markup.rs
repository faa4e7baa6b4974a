//! Finds secrets whose name is not directly before them: in XML elements and multipart form
//! fields.

use std::ops::Range;

use super::Scan;
use crate::stage::redact::extent::{is_name_byte, until};
use crate::stage::redact::keys::{Class, Content, Role};
use crate::stage::redact::rule_names::XML;

const MAX_TAG_LENGTH: usize = 512;

impl Scan<'_> {
    /// Looks at the `<` at `open`. Its attributes are left to the rules for assignments.
    pub(super) fn element(&mut self, open: usize) -> Option<usize> {
        let name_end = until(self.bytes, open + 1, |at, byte| {
            at > open + 96 || !(is_name_byte(byte) || byte == b':' || !byte.is_ascii())
        });
        let name = self
            .text
            .get(open + 1..name_end)
            .filter(|name| !name.is_empty())?;
        let close = until(self.bytes, name_end, |at, byte| {
            at > open + MAX_TAG_LENGTH || byte == b'>' || byte == b'<'
        });
        if self.byte(close) != b'>' {
            return None;
        }
        let key = self.finder.key(name);
        let (inside_until, outer_class) = self.context.secret_element;
        let mut class = key.class.max(self.named_by_attribute(name_end..close));
        if open < inside_until && matches!(key.content, Content::Secret | Content::Unknown) {
            class = class.max(outer_class);
        }
        // The secret may be in an attribute, as in `<Password value="x"/>`.
        if class != Class::Plain && close > name_end + 1 {
            self.start_pair(class, name_end);
        }
        // HTML's `input` has attributes, and is never closed.
        if self.byte(close - 1) == b'/'
            || (name == "input" && self.text[open..close].contains(" value="))
        {
            return None;
        }
        let (content, is_whole) = self.content_from(close + 1);
        if key.role == Role::Name {
            self.note_pair_name(content.start);
        } else if key.role == Role::Value || name == "string" {
            class = class.max(self.take_pair(open + 1..name_end));
        }
        if content.is_empty() && !is_whole && class >= Class::Secret && open >= inside_until {
            self.context.secret_element = (self.element_end(name, close), class);
        }
        // `usage: login <password> [flags]` has no closing tag, and neither has XML that was cut
        // off.
        if is_whole || !self.bytes[content.clone()].contains(&b' ') && content.start == close + 1 {
            self.record_if_secret(content, class, key.rule.unwrap_or(XML));
        }
        None
    }

    /// Where the element whose start tag ends at `close` is closed, or else the end of the text.
    fn element_end(&mut self, name: &str, close: usize) -> usize {
        let length = self.text[close..].find(&format!("</{name}"));
        let end = length.map_or(self.text.len(), |length| close + length);
        self.finder.spend(end - close);
        end
    }

    /// An element's text, and whether a closing tag follows it.
    fn content_from(&mut self, start: usize) -> (Range<usize>, bool) {
        const CDATA: &str = "<![CDATA[";
        let start = until(self.bytes, start, |_, byte| !byte.is_ascii_whitespace());
        if self.bytes[start..].starts_with(CDATA.as_bytes()) {
            let end = self.text[start..]
                .find("]]>")
                .map_or(self.text.len(), |length| start + length);
            self.finder.spend(end - start);
            return ((start + CDATA.len()).min(end)..end, true);
        }
        let end = until(self.bytes, start, |_, byte| byte == b'<');
        (
            start..start + self.bytes[start..end].trim_ascii_end().len(),
            self.byte(end + 1) == b'/',
        )
    }

    /// Returns the class of the name given in an attribute, as in `<entry key="db.password">`.
    fn named_by_attribute(&mut self, attributes: Range<usize>) -> Class {
        let text = self.text;
        if [" type=\"password\"", " type='password'"]
            .iter()
            .any(|it| text[attributes.clone()].contains(it))
        {
            return Class::Password;
        }
        let named = [" name=", " key=", " Name="]
            .iter()
            .find_map(|attribute| text[attributes.clone()].split_once(attribute));
        named
            .and_then(|(_, rest)| rest.split(['"', '\'']).nth(1))
            .map_or(Class::Plain, |name| self.finder.key(name).class)
    }

    /// Checks a multipart form field. `name` is the range of its name, and its value follows the
    /// next blank line.
    pub(super) fn form_field(&mut self, name: Range<usize>, rule: &'static str) {
        let class = self
            .text
            .get(name.clone())
            .map_or(Class::Plain, |name| self.finder.key(name).class);
        let is_break = |at: usize| {
            self.bytes[at..].starts_with(b"\n\r\n") || self.bytes[at..].starts_with(b"\n\n")
        };
        let blank = until(self.bytes, name.end, |at, _| {
            at > name.end + MAX_TAG_LENGTH || is_break(at)
        });
        let start = until(self.bytes, blank, |_, byte| !byte.is_ascii_whitespace());
        if class != Class::Plain && !self.bytes[start..].starts_with(b"--") {
            let end = until(self.bytes, start, |at, _| {
                self.bytes[at..].starts_with(b"\n--")
            });
            self.record_if_secret(
                start..start + self.bytes[start..end].trim_ascii_end().len(),
                class,
                rule,
            );
        }
    }
}
