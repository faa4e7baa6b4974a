//! Reads what follows a secret's name in text: which form the value has, and where it ends if
//! quotes, brackets or a block enclose it.

use std::ops::Range;

use super::Scan;
use super::head::AssignmentHead;
use crate::stage::redact::extent::{self, after_blanks, is_name_byte, is_quote, line_end, until};
use crate::stage::redact::keys::Class;
use crate::stage::redact::limits::MAX_NAME_LENGTH;
use crate::stage::redact::rule_names::{ASSIGNMENT, HEADER, PAIR};
use crate::stage::redact::shape;
use crate::util::words::in_list;

const STRING_TYPES: &str = "str string bytes secretstr text final";

impl Scan<'_> {
    /// Checks the value that follows `head`. If it is a secret, returns the offset at which to
    /// resume.
    pub(super) fn value(&mut self, head: &AssignmentHead, after_sign: usize) -> Option<usize> {
        let mut start = after_blanks(self.bytes, after_sign);
        // `PASSWORD= ./run` sets nothing.
        if start > after_sign
            && !head.is_colon
            && !head.spaced
            && !head.name_is_quoted
            && !shape::may_be_secret(self.word_at(start))
        {
            return None;
        }
        if head.is_colon {
            start = self.after_type(start).unwrap_or(start);
        }
        // Skip a string prefix, such as Python's `b'…'` or SQL's `N'…'`.
        if b"buNE".contains(&self.byte(start)) && is_quote(self.byte(start + 1)) {
            start += 1;
        }
        let before_name = match self.bytes[..head.start] {
            // This is an apostrophe, as in `parola d'ordine`.
            [.., b' ', b'd' | b'l', b'\''] => b' ',
            [.., byte] => byte,
            [] => 0,
        };
        let (span, class) = match self.byte(start) {
            quote if quote == before_name && is_quote(quote) && !head.name_is_quoted => {
                return None;
            }
            quote if is_quote(quote) => (self.adjacent_strings(head, start), head.class),
            b'<' if self.byte(start + 1) == b'<'
                && let Some(lines) = self.here_document(start) =>
            {
                (lines, head.class)
            }
            b'\\' if is_quote(self.byte(start + 1)) => return None,
            // The search of the decoded text reads what follows an escaped line break.
            b'\\' if head.is_colon && b"nr".contains(&self.byte(start + 1)) => return None,
            b'&' | b';' | b','
                if matches!(self.byte(start + 1), 0 | b' ')
                    || extent::starts_assignment(self.bytes, start + 1, true) =>
            {
                return None;
            }
            b'&' if self.bytes[start..].starts_with(b"&quot;") => return None,
            0 | b'\r' | b'\n' | b'{' if self.opens_block(head, start) => {
                if head.class >= Class::Secret && head.class != Class::Configured {
                    self.enter_block(head.start, start, false);
                }
                return None;
            }
            b'|' | b'>'
                if head.is_colon
                    && until(self.bytes, start + 1, |_, b| !b"-+ ".contains(&b))
                        == line_end(self.bytes, start) =>
            {
                let end = extent::block_end(self.bytes, start, self.column(head.start));
                let content_start = until(self.bytes, line_end(self.bytes, start), |_, byte| {
                    !byte.is_ascii_whitespace()
                });
                (content_start.min(end)..end, head.class)
            }
            b'[' | b'{'
                if !self.bytes[start..].starts_with(b"[REDACTED") && self.is_bracketed(start) =>
            {
                (start + 1..extent::closing(self.bytes, start), head.class)
            }
            b'$' if self.byte(start + 1) == b'(' => return None,
            b'(' if self.is_bracketed(start) && self.is_remark(start) => {
                (start..extent::closing(self.bytes, start) + 1, head.class)
            }
            _ => match self.call_argument(start) {
                Some(argument) => (argument, head.class),
                None => self.unquoted(head, start, before_name),
            },
        };
        let rule = head
            .rule
            .unwrap_or(if head.is_colon { HEADER } else { ASSIGNMENT });
        if rule == PAIR {
            self.extend_pair(span.end);
        }
        let end = self.record_if_secret(span.clone(), class, rule);
        self.after_arrow(span.end, head.class).or(end)
    }

    /// Where the string starts in a declaration such as `password: str = "x"`.
    fn after_type(&self, start: usize) -> Option<usize> {
        let is_in_type = |byte: u8| byte.is_ascii_alphabetic() || b"&[]<>|?._ ".contains(&byte);
        let sign = until(self.bytes, start, |at, byte| {
            at > start + 40 || !is_in_type(byte)
        });
        let value = after_blanks(self.bytes, sign + 1);
        let written = self.text.get(start..sign)?.to_ascii_lowercase();
        let is_type = written.ends_with(' ')
            && written
                .split(|c: char| !c.is_ascii_alphabetic())
                .any(|word| in_list(STRING_TYPES, word));
        (is_type && self.byte(sign) == b'=' && is_quote(self.byte(value))).then_some(value)
    }

    /// The string that opens at `open`, with those that continue it on later lines, as when Python's
    /// `pprint` wraps a value.
    fn adjacent_strings(&mut self, head: &AssignmentHead, open: usize) -> Range<usize> {
        let mut value = extent::quoted(self.bytes, open);
        while head.name_is_quoted && self.byte(value.end + 1) == b'\n' {
            let next = after_blanks(self.bytes, value.end + 2);
            if self.byte(next) != self.byte(open) || self.column(next) != self.column(open) {
                break;
            }
            value.end = extent::quoted(self.bytes, next).end;
        }
        value
    }

    /// The lines of the here-document whose `<<` is at `start`.
    fn here_document(&mut self, start: usize) -> Option<Range<usize>> {
        let first_line = until(self.bytes, start, |at, byte| {
            at > start + 40 || byte == b'\n'
        });
        let delimiter = self
            .text
            .get(start + 2..first_line)?
            .trim_matches(['-', '~', '\'', '"', ' ', '\r']);
        if delimiter.is_empty()
            || !delimiter.bytes().all(is_name_byte)
            || self.byte(first_line) != b'\n'
        {
            return None;
        }
        let lines = self.text[first_line..].split_inclusive('\n');
        let length: usize = lines
            .take_while(|line| !line.trim_start().starts_with(delimiter))
            .map(str::len)
            .sum();
        self.finder.spend(length);
        let body = &self.text[first_line..first_line + length];
        let begin = first_line + length - body.trim_start().len();
        Some(begin..begin + body.trim().len())
    }

    /// Whether the brackets at `open` hold one of Terraform's remarks, such as `(sensitive value)`.
    fn is_remark(&self, open: usize) -> bool {
        ["(sensitive", "(known after"]
            .iter()
            .any(|it| self.text[open..].starts_with(it))
    }

    fn opens_block(&self, head: &AssignmentHead, start: usize) -> bool {
        let next = self.byte(until(self.bytes, start, |at, byte| {
            at > start + MAX_NAME_LENGTH || b":=}\"'\n".contains(&byte)
        }));
        self.byte(start) != b'{'
            || is_quote(next)
            || next == b'\n'
            || (head.is_colon && next != b'}')
    }

    /// Returns the quoted argument if the value is a call such as `md5('a b')`, or all its arguments
    /// if the first is a call with a string in it.
    fn call_argument(&mut self, start: usize) -> Option<Range<usize>> {
        let bracket_after = |start: usize| {
            let open = until(self.bytes, start, |at, byte| {
                at > start + 32 || !is_name_byte(byte)
            });
            (open > start && self.byte(open) == b'(').then_some(open)
        };
        let open = bracket_after(start)?;
        let first = open + 1 + usize::from(self.byte(open + 1) == b' ');
        if is_quote(self.byte(first)) {
            return Some(extent::quoted(self.bytes, first));
        }
        // SQL's placeholder stands for a value that is logged elsewhere.
        if let [b'?', b',' | b')', ..] | [b'$', b'1'..=b'9', b',' | b')', ..] = self.bytes[first..]
        {
            return Some(first..first);
        }
        bracket_after(first)?;
        let arguments = first..extent::closing(self.bytes, open);
        self.finder.spend(arguments.len());
        self.bytes[arguments.clone()]
            .contains(&b'\'')
            .then_some(arguments)
    }

    /// Whether the brackets at `open` hold the whole value, rather than being the start of a
    /// password.
    fn is_bracketed(&mut self, open: usize) -> bool {
        let close = extent::closing(self.bytes, open);
        self.finder.spend(close - open);
        close < self.bytes.len() && b"\0 ,;)]}\r\n".contains(&self.byte(close + 1))
    }

    fn word_at(&mut self, start: usize) -> &str {
        let end = extent::word_end(self.bytes, start, 0);
        self.finder.spend(end - start);
        &self.text[start..end]
    }
}
