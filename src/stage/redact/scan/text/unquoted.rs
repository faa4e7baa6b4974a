//! A value without quotes: where it ends, and whether it is a value at all or only prose, as in
//! `password: is required`.

use std::ops::Range;

use super::Scan;
use super::head::AssignmentHead;
use crate::stage::redact::extent::{self, after_blanks, is_name_byte, is_quote, line_end, until};
use crate::stage::redact::keys::{Class, Content};
use crate::stage::redact::shape;
use crate::util::words::in_list;

const SCHEMES: &str =
    "bearer basic token digest negotiate ntlm apikey api-key key splunk ssws bot oauth dpop";
/// After `password:`, these words begin a sentence rather than a value.
const PROSE_STARTS: &str = "is was must not no too cannot can does should has the a an incorrect wrong bad changed change \
    reset read write update updated create delete set error permission field from rejected authentication mismatch please eof password";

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

    /// The extent of a value without quotes, and how sure we can be that it is a value at all.
    pub(super) fn unquoted(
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
