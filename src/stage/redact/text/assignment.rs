//! `name=value`, `name: value` and `--name value`, as shells, queries, headers, YAML, INI and cut-off JSON write them.

use std::ops::Range;

use super::Scan;
use super::extent::{self, after_blanks, is_name_byte, is_quote, line_end, until};
use crate::stage::redact::keys::{Class, Key, Role, among};
use crate::stage::redact::shape;

const LONGEST_NAME: usize = 96;
/// How far a pair's value may stand from its name.
const PAIR_REACH: usize = 64;
const SCHEMES: &str = "bearer basic token digest negotiate ntlm apikey api-key key splunk ssws bot oauth dpop";
/// After `password:`, these begin a remark.
const REMARKS: &str = "is was must not no too cannot can does should has the a an incorrect wrong bad changed change \
    reset read write update updated create delete set error permission field authentication mismatch please eof password";

/// After `--password`, these show that the flag is being talked about.
const MENTIONS: &str = "flag option argument parameter or and is was to must cannot required requires instead";

/// What earlier text has said about what follows.
#[derive(Default)]
pub(super) struct Context {
    /// The class that a pair's name gave, and where that name ended.
    pair: (Class, usize),
    /// Values up to here are inside a secret, and whether even its describing members go.
    inside: (usize, bool),
    is_kubernetes_secret: Option<bool>,
    is_multiline: Option<bool>,
}

/// A name and the sign after it.
struct Head {
    start: usize,
    class: Class,
    is_colon: bool,
    name_is_quoted: bool,
    spaced: bool,
}

impl Scan<'_> {
    /// The start and the meaning of the name that ends at `end`.
    pub(super) fn name_ending_at(&mut self, end: usize) -> Option<(usize, Key)> {
        let start_of = |end: usize| {
            end - self.bytes[..end].iter().rev().take(LONGEST_NAME).take_while(|b| is_name_byte(**b)).count()
        };
        let start = start_of(end);
        // Looking up every `12` of a timestamp would only churn the cache.
        if !self.bytes[start..end].iter().rev().take(4).any(u8::is_ascii_alphabetic)
            || self.bytes[start].is_ascii_digit() && end - start < 16 && self.bytes[end - 1].is_ascii_digit()
        {
            return None;
        }
        if self.byte(start.wrapping_sub(1)) == b' '
            && matches!(&self.text[start..end], "provided" | "given" | "received")
        {
            let subject = self.text.get(start_of(start_of(start - 1).saturating_sub(1))..start - 1)?;
            return Some((start, Key { class: self.finder.key(subject).class.min(Class::Suspect), ..Key::default() }));
        }
        let key = self.finder.key(&self.text[start..end]);
        // `API key: …`
        if key.class == Class::Weak && self.byte(start.wrapping_sub(1)) == b' ' {
            let both = self.finder.key(&self.text[start_of(start - 1)..end]);
            return Some((start, Key { class: both.class, ..key }));
        }
        Some((start, key))
    }

    /// Looks at the `=` or `:` at `sign`. Returns where to go on, if it found a secret.
    pub(super) fn assignment(&mut self, sign: usize) -> Option<usize> {
        let back = |end: usize, most: usize, over: &[u8]| {
            end - self.bytes[..end].iter().rev().take(most).take_while(|b| over.contains(b)).count()
        };
        let quote_end = back(sign, 32, b" \t");
        let name_end = back(quote_end, 2, b"\"'`]");
        let (start, key) = self.name_ending_at(name_end)?;
        if key.class == Class::Plain && key.role == Role::None && sign >= self.context.inside.0 {
            return None;
        }
        let is_colon = self.bytes[sign] == b':' && self.byte(sign + 1) != b'=';
        let after_sign = until(self.bytes, sign + 1, |at, byte| at > sign + 2 || is_colon || !b"=>".contains(&byte));
        let before = self.byte(start.wrapping_sub(1));
        // A path, an ARN, `a::b` or `--from-file=password=path`.
        let quoted_value = is_quote(self.byte(after_blanks(self.bytes, after_sign)));
        if is_colon && (b"/:".contains(&before) && !quoted_value || self.byte(sign + 1) == b':')
            || self.bytes[..start].ends_with(b"-file=")
        {
            return None;
        }
        let class = self.class_here(key, start, after_sign);
        let head = Head { start, class, is_colon, name_is_quoted: name_end < quote_end, spaced: quote_end < sign };
        if class == Class::Plain { None } else { self.value(&head, after_sign) }
    }

    /// A name's class, given the pair or the block that it stands in.
    fn class_here(&mut self, key: Key, start: usize, after_sign: usize) -> Class {
        let (inside_until, total) = self.context.inside;
        let mut class = key.class;
        match key.role {
            Role::Name => self.note_pair_name(after_sign),
            Role::Value => class = class.max(self.take_pair(start)),
            Role::Parameter if b"?&".contains(&self.byte(start.wrapping_sub(1))) => class = class.max(Class::Weak),
            Role::Data if self.is_kubernetes_secret() && start >= inside_until => {
                self.enter_block(start, after_sign, true)
            }
            _ => {}
        }
        if start < inside_until && (total || !key.describes) { Class::Chosen } else { class }
    }

    /// The class that a name just before `at` gave to the value there.
    pub(super) fn take_pair(&mut self, at: usize) -> Class {
        let (class, name_end) = std::mem::take(&mut self.context.pair);
        if at <= name_end + PAIR_REACH { class } else { Class::Plain }
    }

    pub(super) fn note_pair_name(&mut self, after_sign: usize) {
        let start = until(self.bytes, after_sign, |at, byte| at > after_sign + 8 || !(byte == b' ' || is_quote(byte)));
        let end =
            until(self.bytes, start, |at, byte| at > start + LONGEST_NAME || !(is_name_byte(byte) || byte == b'/'));
        self.context.pair = (self.text.get(start..end).map_or(Class::Plain, |name| self.finder.key(name).class), end);
    }

    fn is_kubernetes_secret(&mut self) -> bool {
        let spellings =
            ["kind: Secret", "\"kind\":\"Secret", "\"kind\": \"Secret", "kind: \"Secret", "'kind': 'Secret"];
        *self.context.is_kubernetes_secret.get_or_insert_with(|| spellings.iter().any(|kind| self.text.contains(kind)))
    }

    /// Marks the braces or the indented lines after a name as being inside a secret.
    fn enter_block(&mut self, name: usize, after_sign: usize, total: bool) {
        let open = after_blanks(self.bytes, after_sign);
        let end = if self.byte(open) == b'{' {
            extent::closing(self.bytes, open)
        } else {
            extent::block_end(self.bytes, open, self.column(name))
        };
        self.finder.spend(end - open);
        if end > self.context.inside.0 {
            self.context.inside = (end, total);
        }
    }

    fn column(&self, at: usize) -> usize {
        self.bytes[..at].iter().rev().take(256).take_while(|byte| **byte != b'\n').count()
    }

    /// Whether only indentation, a list's dash or curl's `>` stands before `at` on its line.
    fn starts_line(&self, at: usize) -> bool {
        self.bytes[at - self.column(at)..at].iter().all(|byte| b" \t-<>".contains(byte))
    }

    fn is_multiline(&mut self) -> bool {
        *self.context.is_multiline.get_or_insert_with(|| self.text.contains('\n'))
    }

    fn value(&mut self, head: &Head, after_sign: usize) -> Option<usize> {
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
        // Python's `b'…'` and SQL's `N'…'`.
        start += usize::from(b"buNE".contains(&self.byte(start)) && is_quote(self.byte(start + 1)));
        let encloses = self.byte(head.start.wrapping_sub(1));
        let (span, class) = match self.byte(start) {
            quote if quote == encloses && is_quote(quote) && !head.name_is_quoted => return None,
            quote if is_quote(quote) => (extent::quoted(self.bytes, start), head.class),
            b'\\' if is_quote(self.byte(start + 1)) => return None,
            b'&' | b';' | b','
                if matches!(self.byte(start + 1), 0 | b' ')
                    || extent::starts_assignment(self.bytes, start + 1, true) =>
            {
                return None;
            }
            b'&' if self.bytes[start..].starts_with(b"&quot;") => return None,
            0 | b'\r' | b'\n' | b'{' if self.opens_block(head, start) => {
                if head.class >= Class::Secret && head.class != Class::Chosen {
                    self.enter_block(head.start, start, false);
                }
                return None;
            }
            b'|' | b'>'
                if head.is_colon
                    && until(self.bytes, start + 1, |_, b| !b"-+ ".contains(&b)) == line_end(self.bytes, start) =>
            {
                let end = extent::block_end(self.bytes, start, self.column(head.start));
                (
                    until(self.bytes, line_end(self.bytes, start), |_, byte| !byte.is_ascii_whitespace()).min(end)..end,
                    head.class,
                )
            }
            b'[' | b'{' if !self.bytes[start..].starts_with(b"[REDACTED") && self.is_bracketed(start) => {
                (start + 1..extent::closing(self.bytes, start), head.class)
            }
            b'$' if self.byte(start + 1) == b'(' => return None,
            _ => self
                .call_argument(start)
                .map_or_else(|| self.unquoted(head, start, encloses), |argument| (argument, head.class)),
        };
        self.secret_at(span, class, if head.is_colon { "header" } else { "assignment" })
    }

    fn opens_block(&self, head: &Head, start: usize) -> bool {
        let next =
            self.byte(until(self.bytes, start, |at, byte| at > start + LONGEST_NAME || b":=}\"'\n".contains(&byte)));
        self.byte(start) != b'{' || is_quote(next) || next == b'\n' || (head.is_colon && next != b'}')
    }

    /// In `md5('a b')`, the secret is the text.
    fn call_argument(&self, start: usize) -> Option<Range<usize>> {
        let open = until(self.bytes, start, |at, byte| at > start + 32 || !is_name_byte(byte));
        let quote = open + 1 + usize::from(self.byte(open + 1) == b' ');
        (open > start && self.byte(open) == b'(' && is_quote(self.byte(quote)))
            .then(|| extent::quoted(self.bytes, quote))
    }

    /// Whether the brackets at `open` hold the whole value, rather than being the start of a password.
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
    fn unquoted(&mut self, head: &Head, start: usize, encloses: u8) -> (Range<usize>, Class) {
        let name = self.text[head.start..start].to_ascii_lowercase();
        let is_header = head.class >= Class::Secret && (name.contains("authorization") || name.contains("cookie"));
        let enclosing = match encloses {
            b'?' | b'&' if !head.is_colon => b'&',
            quote if is_quote(quote) && !head.name_is_quoted => quote,
            _ => 0,
        };
        let (start, has_scheme) = self.after_scheme(start);
        let end = extent::word_end(self.bytes, start, enclosing);
        // `/app;jsessionid=…?a=1`
        let end =
            until(&self.bytes[..end], start, |_, byte| byte == b'?' && encloses == b';' && head.class == Class::Weak);
        let word = start..self.without_closers(head.start, start, end);
        if head.name_is_quoted {
            return (
                start..until(self.bytes, start, |at, byte| {
                    at >= word.end || b",}]".contains(&byte) && self.byte(start) != b'['
                }),
                head.class,
            );
        }
        let own_line = self.starts_line(head.start);
        if !own_line && !is_header && head.class < Class::Secret {
            return (word, head.class);
        }
        let line = start..until(self.bytes, start, |_, byte| {
            byte == b'\r' || byte == b'\n' || (byte == enclosing && is_quote(byte))
        });
        let (first, rest) = (&self.text[word.clone()], &self.text[word.end.min(line.end)..line.end]);
        // In `failed to get token: oauth2: …` the colons chain causes; `passwd:` and `PASS:` start programs' messages.
        let is_remark = first.ends_with(':')
            || (first.starts_with('/') && name.starts_with("nopasswd"))
            || (["passwd:", "pass: "].iter().any(|program| name.starts_with(program))
                && (rest.contains(' ') && !shape::may_be_secret(first)))
            || shape::is_status(first)
            || among(REMARKS, &first.to_ascii_lowercase());
        // A cookie or a Digest header has several parts, and any may be the secret.
        if is_header && head.is_colon && first.trim_end_matches('=').contains('=')
            || is_header && first.starts_with("AWS4")
        {
            return (line, head.class);
        }
        if has_scheme {
            return (
                word,
                if is_remark || among("token auth authentication", first) { Class::Plain } else { head.class },
            );
        }
        self.finder.spend(rest.len().min(256));
        let more_follows = rest.get(..rest.len().min(256)).is_none_or(|rest| {
            rest.contains(['=', '#', ';', '&']) || rest.contains(" -") || rest.contains(" ./") || rest.contains(": ")
        });
        let in_file = own_line && (self.is_multiline() || head.spaced || (head.start == 0 && self.setting.is_item));
        let is_password = head.class >= Class::Abbreviation;
        match (head.is_colon, in_file && !more_follows && head.class >= Class::Secret) {
            (true, _) if is_remark && head.class != Class::Chosen => (word, Class::Plain),
            (_, true) => (start..start + self.text[line].trim_end().len(), head.class),
            (false, false) if encloses == b';' && self.byte(word.end) == b' ' => {
                (start..self.connection_string_end(word), head.class)
            }
            (false, false) => (word, head.class),
            (true, false) if own_line && is_password && !more_follows => (line, head.class),
            (true, false) if is_header && shape::may_be_secret(rest.trim()) => (line, head.class),
            // In prose, a colon more often introduces an explanation than a value.
            (true, false)
                if is_password
                    || enclosing != 0
                    || (own_line && rest.is_empty() && self.byte(start - 1) == b' ')
                    || head.class == Class::Chosen =>
            {
                (word, head.class)
            }
            (true, false) => (word, head.class.min(Class::Suspect)),
        }
    }

    /// In `a=b;Password=c d;e=f`, only the semicolon ends the value.
    fn connection_string_end(&self, word: Range<usize>) -> usize {
        let end = until(self.bytes, word.end, |at, byte| at > word.end + 128 || b";=\n".contains(&byte));
        if self.byte(end) == b';' { end } else { word.end }
    }

    /// `Bearer ` says how a secret is used, and stays.
    fn after_scheme(&self, start: usize) -> (usize, bool) {
        let end = until(self.bytes, start, |at, byte| at > start + 16 || !is_name_byte(byte));
        let value = after_blanks(self.bytes, end);
        let known = value > end
            && self.byte(value).is_ascii_graphic()
            && among(SCHEMES, &self.text[start..end].to_ascii_lowercase());
        if known { (value, true) } else { (start, false) }
    }

    /// Leaves out the brackets that close something which began before the name.
    fn without_closers(&self, name: usize, start: usize, mut end: usize) -> usize {
        let before = &self.bytes[name.saturating_sub(256)..name];
        while end > start + 1 {
            let Some(pair) = [b"()", b"[]", b"{}", b"<>"].into_iter().find(|pair| pair[1] == self.bytes[end - 1])
            else {
                break;
            };
            if !before.contains(&pair[0])
                || shape::is_mask(&self.text[start..end]) && !self.text[start..end].ends_with("]]") && pair == b"[]"
            {
                break;
            }
            end -= 1;
        }
        end
    }

    pub(super) fn secret_at(&mut self, span: Range<usize>, class: Class, rule: &'static str) -> Option<usize> {
        self.finder.spend(span.len());
        let value = self.text.get(span.clone())?;
        let is_keyword = value.len() < 10 && among("true false null none nil undefined", &value.to_ascii_lowercase());
        let is_punctuation = value.len() < 3 && !value.contains(char::is_alphanumeric);
        if is_keyword || is_punctuation || shape::is_placeholder(value) || !class.hides(value) {
            return None;
        }
        self.hit(span.clone(), rule);
        Some(span.end)
    }

    /// Looks at a word that starts with `-` at `start`.
    pub(super) fn flag(&mut self, start: usize) -> Option<usize> {
        // Kubernetes writes an exec's arguments into its URL like this.
        const NEXT_ARGUMENT: &[u8] = b"&command=";
        let end = until(self.bytes, start, |at, byte| at > start + LONGEST_NAME || !is_name_byte(byte));
        let in_url = self.bytes[end..].starts_with(NEXT_ARGUMENT);
        let value = if in_url { end + NEXT_ARGUMENT.len() } else { after_blanks(self.bytes, end) };
        if self.byte(start) != b'-' || end - start < 4 || value == end || value == self.bytes.len() {
            return None;
        }
        let key = self.finder.key(&self.text[start..end]);
        let class = self.class_here(
            Key { role: if key.role == Role::Data { Role::None } else { key.role }, ..key },
            start,
            end,
        );
        let span = match self.byte(value) {
            _ if class == Class::Plain => return None,
            quote if is_quote(quote) => extent::quoted(self.bytes, value),
            b'\\' | b'|' | b'<' | b'>' | b'&' if !self.byte(value + 1).is_ascii_alphanumeric() => return None,
            _ => value..extent::word_end(self.bytes, value, if in_url { b'&' } else { 0 }),
        };
        let word = self.text.get(span.clone())?;
        if among(MENTIONS, word) || word.starts_with("$(") || word.starts_with("id=") {
            return None;
        }
        // The next word may be another flag, but a random token can start with a dash too.
        self.secret_at(span, if self.byte(value) == b'-' { Class::Weak } else { class }, "flag")
    }
}
