//! PHP's printed lists, and its `serialize`, as in `a:1:{s:8:"password";s:3:"abc";}`. There keys and
//! values are written alike, and only their order tells them apart.

use std::ops::Range;
use std::sync::LazyLock;

use regex::bytes::Regex;

use super::Scan;
use crate::stage::redact::command::{Word, argv};
use crate::stage::redact::extent::until;
use crate::stage::redact::keys::{Class, Content};
use crate::stage::redact::rule_names::PHP;

/// Deeper arrays are read as if they were at this depth.
const MAX_DEPTH: usize = 64;

enum Item {
    /// A string's contents, or the text of another scalar.
    Scalar(Range<usize>),
    Open,
    Close,
}

/// An item of a list as `print_r`, `var_dump`, `var_export` or bash's `declare -p` writes it. The
/// first may follow the name of its array.
const INDEXED_ITEM: &str = r#"(?xm-u)
    (?: [\['"]+ (?<name>[\w.-]{1,64}) [\]'"]+ \x20?=> \s* [Aa]rray \s* \( (?:\d+\)\x20\{)? \s* )?
    (?: \[ (?<index>\d{1,5}) \] \x20?=>? | \b (?<bare_index>\d{1,5}) \x20=> ) \s* (?: string\(\d+\)\x20 )?
    (?: "(?<double>(?:[^"\\\n]|\\.)*)" | '(?<single>(?:[^'\\\n]|\\.)*)' | (?<plain>[^\r\n]*) )"#;

impl Scan<'_> {
    /// Reads each printed list as a command, and as secrets if its name says so.
    pub(super) fn indexed_lists(&mut self) {
        static ITEM: LazyLock<Regex> = LazyLock::new(|| Regex::new(INDEXED_ITEM).expect("tested"));
        let text = self.text;
        let mut words = Vec::new();
        let mut class = Class::Plain;
        for item in ITEM.captures_iter(self.bytes) {
            let group = |names: &[&str]| {
                names
                    .iter()
                    .find_map(|name| item.name(name))
                    .map(|it| it.range())
            };
            let is_first = group(&["index", "bare_index"]).is_some_and(|index| &text[index] == "0");
            if is_first || words.len() == argv::MAX_WORDS {
                self.arguments(std::mem::take(&mut words));
                class = group(&["name"])
                    .map_or(Class::Plain, |name| self.finder.key(&text[name]).class);
            }
            let value = group(&["double", "single", "plain"]).unwrap_or_default();
            let Some(word) = text.get(value.clone()).filter(|word| *word != "Array") else {
                continue;
            };
            words.push(Word::verbatim(word, value.start));
            self.record_if_secret(value, class, PHP);
        }
        self.arguments(words);
    }

    pub(super) fn php_serialized(&mut self) {
        let mut at = 0;
        while at < self.bytes.len() && self.finder.budget > 0 {
            let is_start = |at: usize, byte: u8| {
                b"aOs".contains(&byte)
                    && self.byte(at + 1) == b':'
                    && !self.byte(at.wrapping_sub(1)).is_ascii_alphanumeric()
            };
            let start = until(self.bytes, at, is_start);
            at = self.php_items(start).max(start + 1);
        }
    }

    /// Reads items for as long as they parse, and returns where that ends.
    fn php_items(&mut self, mut at: usize) -> usize {
        // The class of each open array's key.
        let mut outer: Vec<Class> = Vec::new();
        // After a key, the class of its value. A session file writes its keys as `name|`.
        let mut value_class = match self.byte(at.wrapping_sub(1)) {
            b'|' => self.name_ending_at(at - 1).map(|(_, key)| key.class),
            _ => None,
        };
        while let Some((item, end)) = self.php_item(at) {
            at = end;
            match (item, value_class.take()) {
                (Item::Scalar(value), Some(class)) => {
                    self.record_if_secret(value, class, PHP);
                }
                (Item::Scalar(name), None) => {
                    let key = self.finder.key(&self.text[name]);
                    let inherited = outer.last().copied().filter(|class| {
                        *class >= Class::Secret && key.content != Content::Metadata
                    });
                    value_class = Some(key.class.max(inherited.unwrap_or_default()));
                }
                (Item::Open, class) if outer.len() < MAX_DEPTH => {
                    outer.push(class.unwrap_or_default())
                }
                (Item::Open, _) => {}
                (Item::Close, _) => drop(outer.pop()),
            }
        }
        at
    }

    /// The item at `at`, and where the next one starts.
    fn php_item(&mut self, at: usize) -> Option<(Item, usize)> {
        let kind = match self.bytes.get(at..)? {
            [b'}', ..] => return Some((Item::Close, at + 1)),
            [b'N', b';', ..] => return Some((Item::Scalar(at..at), at + 2)),
            [kind, b':', ..] => *kind,
            _ => return None,
        };
        let is_number = |byte: u8| byte.is_ascii_digit() || b"-+.E".contains(&byte);
        let number = at + 2..until(self.bytes, at + 2, |_, byte| !is_number(byte));
        match (kind, self.bytes.get(number.end..)?) {
            (b'i' | b'd' | b'b' | b'r' | b'R', [b';', ..]) => {
                Some((Item::Scalar(number.clone()), number.end + 1))
            }
            (b'a', [b':', b'{', ..]) => Some((Item::Open, number.end + 2)),
            (b'O', [b':', b'"', ..]) => {
                let open = until(self.bytes, number.end, |end, byte| {
                    byte == b'{' || end > at + 512
                });
                Some((Item::Open, open + 1))
            }
            (b's' | b'E', [b':', b'"', ..]) => {
                let start = number.end + 2;
                let end = self.php_string_end(start, self.text[number].parse().ok()?);
                Some((Item::Scalar(start..end), end + 2))
            }
            _ => None,
        }
    }

    /// The stated length is wrong once a string was masked, cut off or cleaned.
    fn php_string_end(&mut self, start: usize, length: usize) -> usize {
        let is_end = |at: usize| {
            self.bytes
                .get(at..)
                .is_some_and(|it| it.starts_with(b"\";"))
        };
        let stated_end = start.saturating_add(length);
        if is_end(stated_end) && !self.text[start..].starts_with("[REDACTED") {
            return stated_end;
        }
        until(self.bytes, start, |at, _| is_end(at))
    }
}
