//! Reads what follows a secret's name in text: where the value ends, and whether it is a value at
//! all or only prose, as in `password: is required`.

use std::ops::Range;

use super::Scan;
use crate::stage::redact::extent::{self, after_blanks, is_name_byte, is_quote, line_end, until};
use crate::stage::redact::keys::{Class, Content};
use crate::stage::redact::limits::MAX_NAME_LENGTH;
use crate::stage::redact::rule_names::{ASSIGNMENT, HEADER, PAIR};
use crate::stage::redact::shape;
use crate::stage::redact::words::in_list;

const SCHEMES: &str =
    "bearer basic token digest negotiate ntlm apikey api-key key splunk ssws bot oauth dpop";
/// After `password:`, these words begin a sentence rather than a value.
const PROSE_STARTS: &str = "is was must not no too cannot can does should has the a an incorrect wrong bad changed change \
    reset read write update updated create delete set error permission field from rejected authentication mismatch please eof password";

const STRING_TYPES: &str = "str string bytes secretstr text final";

/// The name and the `=` or `:` of an assignment.
pub(super) struct AssignmentHead {
    pub start: usize,
    pub class: Class,
    pub rule: Option<&'static str>,
    pub is_colon: bool,
    pub name_is_quoted: bool,
    /// There are blanks between the name and the sign.
    pub spaced: bool,
}

/// A value with no quotes around it.
struct UnquotedValue<'a> {
    word: Range<usize>,
    rest: &'a str,
    /// Its name starts the line.
    own_line: bool,
    is_header: bool,
    is_prose_start: bool,
    has_scheme: bool,
    /// The byte before its name.
    before_name: u8,
}

enum ValueEnd {
    /// The value is the first word, and is redacted by the rules of this class.
    Word(Class),
    Semicolon,
    Line,
}

fn ends_line(byte: u8, enclosing: u8) -> bool {
    byte == b'\r' || byte == b'\n' || (byte == enclosing && is_quote(byte))
}

/// Whether the text after a name is a message rather than a value. `name` is in lower case and
/// includes its sign; `first` is the next word, and `rest` is the rest of the line.
fn is_prose_start(name: &str, first: &str, rest: &str, own_line: bool) -> bool {
    // In `failed to get token: oauth2: …` the colons chain causes.
    let is_cause = first.ends_with(':');
    let is_sudoers = ["nopasswd:", "passwd:"]
        .iter()
        .any(|tag| name.starts_with(tag))
        && first.starts_with(|c: char| c == '/' || c == '!' || c.is_ascii_uppercase())
        && (name.starts_with("no") || first.starts_with('/') || first.starts_with("ALL"));
    let is_program = ["passwd:", "pass: "]
        .iter()
        .any(|program| name.starts_with(program));
    // Alone after `password:` at the start of a line, even these words are someone's password.
    let is_phrase = in_list(PROSE_STARTS, &first.to_ascii_lowercase())
        && !(own_line && rest.is_empty() && name.ends_with(' '));
    is_cause
        || is_sudoers
        || is_phrase
        || shape::is_status(first)
        || (is_program && rest.contains(' ') && !shape::may_be_secret(first))
}

impl<'a> Scan<'a> {
    /// Whether only indentation, a list's dash, a diff's sign or curl's `>` stands before `at` on its line.
    fn starts_line(&self, at: usize) -> bool {
        self.bytes[at - self.column(at)..at]
            .iter()
            .all(|byte| b" \t-+~<>".contains(byte))
    }

    fn is_multiline(&mut self) -> bool {
        *self
            .context
            .is_multiline
            .get_or_insert_with(|| self.text.contains('\n'))
    }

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

    /// Whether the word after `password:` in a sentence says who or where, and is no value.
    fn is_evidence(&mut self, head: &AssignmentHead, word: &str) -> bool {
        let before = self.text[..head.start]
            .strip_suffix(' ')
            .unwrap_or_default();
        let before = &before[extent::name_start(before, before.len())..];
        match word.split_once('=') {
            Some((name, value)) if !value.is_empty() => {
                let key = self.finder.key(name);
                key.class == Class::Plain
                    && matches!(key.content, Content::Context | Content::Metadata)
            }
            _ => {
                shape::is_address(word)
                    && in_list("reset forgot forgotten", &before.to_ascii_lowercase())
            }
        }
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

    /// The extent of a value without quotes, and how sure we can be that it is a value at all.
    fn unquoted(
        &mut self,
        head: &AssignmentHead,
        start: usize,
        before_name: u8,
    ) -> (Range<usize>, Class) {
        let name = self.text[head.start..start].to_ascii_lowercase();
        let enclosing = match before_name {
            b'?' | b'&' if !head.is_colon => b'&',
            quote if is_quote(quote) && !head.name_is_quoted => quote,
            _ => 0,
        };
        let (start, has_scheme) = if head.class >= Class::Abbreviation {
            (start, false)
        } else {
            self.after_scheme(start)
        };
        let word = self.word(head, start, before_name, enclosing);
        let own_line = self.starts_line(head.start);
        // PHP's `print_r` writes `[name] => value`, one to a line.
        let is_print_r = before_name == b'[' && name.ends_with("] => ");
        if is_print_r && self.text[start..].starts_with("Array\n") {
            return (start..start, Class::Plain);
        }
        if is_print_r && self.is_multiline() {
            return (start..line_end(self.bytes, start), head.class);
        }
        let is_sentence = head.is_colon
            && self.byte(word.end) == b' '
            && in_list(PROSE_STARTS, &self.text[word.clone()]);
        if head.name_is_quoted && is_sentence {
            return (word, Class::Plain);
        }
        if head.name_is_quoted || (!own_line && head.class < Class::Secret) {
            return (word, head.class);
        }
        let text = self.text;
        if head.is_colon
            && !own_line
            && head.class != Class::Configured
            && self.is_evidence(head, &text[word.clone()])
        {
            return (word, Class::Plain);
        }
        let rest = self.rest_of_line(word.end, enclosing);
        let unquoted = UnquotedValue {
            is_header: head.class >= Class::Secret
                && (name.contains("authorization") || name.contains("cookie")),
            is_prose_start: is_prose_start(&name, &self.text[word.clone()], rest, own_line),
            word,
            rest,
            own_line,
            has_scheme,
            before_name,
        };
        match self.value_end(head, &unquoted) {
            ValueEnd::Word(class) => (unquoted.word, class),
            ValueEnd::Semicolon => (start..self.connection_string_end(unquoted.word), head.class),
            ValueEnd::Line => {
                let end = until(self.bytes, unquoted.word.end, |_, byte| {
                    ends_line(byte, enclosing)
                });
                (
                    start..start + self.text[start..end].trim_end().len(),
                    head.class,
                )
            }
        }
    }

    fn word(
        &self,
        head: &AssignmentHead,
        start: usize,
        before_name: u8,
        enclosing: u8,
    ) -> Range<usize> {
        let end = self.trim_closing_brackets(
            head.start,
            start,
            extent::word_end(self.bytes, start, enclosing),
        );
        // A path parameter ends at the query, as in `/app;jsessionid=…?a=1`.
        let ends_parameter =
            |byte| byte == b'?' && before_name == b';' && head.class == Class::Weak;
        let ends_json =
            |byte| head.name_is_quoted && b",}]".contains(&byte) && self.byte(start) != b'[';
        start..until(&self.bytes[..end], start, |_, byte| {
            ends_parameter(byte) || ends_json(byte)
        })
    }

    /// Returns the rest of the line after `from`, limited to about 256 bytes.
    fn rest_of_line(&self, from: usize, enclosing: u8) -> &'a str {
        let end = until(self.bytes, from, |at, byte| {
            at > from + 256 || ends_line(byte, enclosing)
        });
        &self.text[from..self.text.floor_char_boundary(end)]
    }

    fn value_end(&mut self, head: &AssignmentHead, unquoted: &UnquotedValue) -> ValueEnd {
        let first = &self.text[unquoted.word.clone()];
        let rest = unquoted.rest;
        // A cookie or a Digest header has several parts, and any may be the secret.
        if unquoted.is_header
            && (first.starts_with("AWS4")
                || (head.is_colon && first.trim_end_matches('=').contains('=')))
        {
            return ValueEnd::Line;
        }
        if unquoted.has_scheme {
            let is_prose = unquoted.is_prose_start || in_list("token auth authentication", first);
            return ValueEnd::Word(if is_prose { Class::Plain } else { head.class });
        }
        let has_arrow = [" ->", " =>", " →"]
            .iter()
            .any(|arrow| rest.starts_with(arrow));
        let more_follows = has_arrow
            || rest.contains(['=', '#', ';', '&'])
            || [" -", " ./", ": "].iter().any(|sign| rest.contains(sign));
        let in_file = unquoted.own_line
            && (self.is_multiline() || head.spaced || (head.start == 0 && self.placement.is_item));
        let is_password = head.class >= Class::Abbreviation;
        let stands_alone =
            unquoted.own_line && rest.is_empty() && self.byte(unquoted.word.start - 1) == b' ';
        match head.is_colon {
            true if unquoted.is_prose_start && head.class != Class::Configured && !has_arrow => {
                ValueEnd::Word(Class::Plain)
            }
            _ if in_file && !more_follows && head.class >= Class::Secret => ValueEnd::Line,
            false if unquoted.before_name == b';' && rest.starts_with(' ') => ValueEnd::Semicolon,
            false => ValueEnd::Word(head.class),
            true if unquoted.own_line && is_password && !more_follows => ValueEnd::Line,
            true if unquoted.is_header && shape::may_be_secret(rest.trim()) => ValueEnd::Line,
            true if is_password || is_quote(unquoted.before_name) || stands_alone => {
                ValueEnd::Word(head.class)
            }
            // In prose, a colon more often introduces an explanation than a value.
            true => ValueEnd::Word(head.class.min(Class::Suspect)),
        }
    }

    /// In `a=b;Password=c d;e=f`, only the semicolon ends the value.
    fn connection_string_end(&self, word: Range<usize>) -> usize {
        let end = until(self.bytes, word.end, |at, byte| {
            at > word.end + 128 || b";=\n".contains(&byte)
        });
        if self.byte(end) == b';' {
            end
        } else {
            word.end
        }
    }

    /// Skips an authentication scheme such as `Bearer `, which is not redacted. Returns the start
    /// of the value, and whether there was a scheme.
    fn after_scheme(&self, start: usize) -> (usize, bool) {
        let end = until(self.bytes, start, |at, byte| {
            at > start + 16 || !is_name_byte(byte)
        });
        let value = after_blanks(self.bytes, end);
        let known = value > end
            && self.byte(value).is_ascii_graphic()
            && in_list(SCHEMES, &self.text[start..end].to_ascii_lowercase());
        if known { (value, true) } else { (start, false) }
    }

    /// Leaves out the brackets that close something which began before the name.
    fn trim_closing_brackets(&self, name: usize, start: usize, mut end: usize) -> usize {
        let before = &self.bytes[name.saturating_sub(256)..name];
        while end > start + 1 {
            let Some(pair) = [b"()", b"[]", b"{}", b"<>"]
                .into_iter()
                .find(|pair| pair[1] == self.bytes[end - 1])
            else {
                break;
            };
            if !before.contains(&pair[0])
                || shape::is_mask(&self.text[start..end])
                    && !self.text[start..end].ends_with("]]")
                    && pair == b"[]"
            {
                break;
            }
            end -= 1;
        }
        end
    }
}
