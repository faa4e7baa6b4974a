//! Reads text as words and operators. It takes linear time, because a search for a closing quote
//! either consumes what it passed over or is never tried again.

use std::ops::Range;

use crate::stage::redact::command::table;
use crate::stage::redact::command::word::Word;
use crate::stage::redact::extent::{self, after_blanks, line_end, until};

const MAX_GROUP_DEPTH: usize = 32;
/// How far we look ahead for the end of a program's name or of a list's first item.
const MAX_LOOKAHEAD: usize = 128;
/// A backslash escapes only these.
const ESCAPABLE: &[u8] = b" \"'`$;&|<>()!#*?";
const CONTRACTIONS: [&[u8]; 7] = [b"s", b"t", b"d", b"m", b"re", b"ll", b"ve"];

pub enum Token<'a> {
    Word(Word<'a>),
    Pipe,
    /// `;`, `&&`, `||`, `&`, a newline or a closing bracket.
    Separator,
    Output(Word<'a>),
    Input(Word<'a>),
}

/// An open bracket.
#[derive(Clone, Copy)]
struct Group {
    closer: u8,
    /// It is a list like Java's `[a, b c]`, in which only commas part the items.
    splits_at_commas: bool,
}

pub struct Lexer<'a> {
    text: &'a str,
    bytes: &'a [u8],
    at: usize,
    groups: Vec<Group>,
    /// The quotes for which a search reached the end of the text.
    unclosed: Vec<u8>,
    /// The delimiter of a here-document that starts on the next line.
    here_document: Option<String>,
    follows_flag: bool,
}

impl<'a> Lexer<'a> {
    pub fn new(text: &'a str) -> Self {
        Self {
            text,
            bytes: text.as_bytes(),
            at: 0,
            groups: Vec::new(),
            unclosed: Vec::new(),
            here_document: None,
            follows_flag: false,
        }
    }

    pub fn is_in_group(&self) -> bool {
        !self.groups.is_empty()
    }

    pub fn is_before_flag(&self) -> bool {
        self.byte(after_blanks(self.bytes, self.at)) == b'-'
    }

    /// The byte at `at`, or zero beyond either end.
    fn byte(&self, at: usize) -> u8 {
        self.bytes.get(at).copied().unwrap_or(0)
    }

    fn is_boundary(&self, at: usize) -> bool {
        self.byte(at) <= b' '
    }

    fn closes_group(&self, byte: u8) -> bool {
        self.groups.last().is_some_and(|it| it.closer == byte)
    }

    pub fn next_token(&mut self) -> Option<Token<'a>> {
        while self.at < self.bytes.len() {
            let token = self.step();
            if let Some(token) = &token {
                self.follows_flag = matches!(token, Token::Word(word) if word.is_flag());
            }
            if token.is_some() {
                return token;
            }
        }
        None
    }

    /// Consumes at least one byte.
    fn step(&mut self) -> Option<Token<'a>> {
        let start = self.at;
        // After a flag, what looks like an operator may be the start of a password.
        let may_be_value = self.follows_flag && self.byte(start + 1).is_ascii_alphanumeric();
        let (length, token) = match self.bytes[start..] {
            [b'\n', ..] => return self.newline(),
            [..=b' ', ..] | [b',', ..=b' ' | b'"' | b'\'', ..] => (1, None),
            [b'\\' | b'^' | b'`', b'\n', ..] => (2, None),
            [b'\\' | b'^' | b'`', b'\r', b'\n', ..] => (3, None),
            [b'\\', b' ', ..] if self.is_boundary(start + 2) || self.byte(start + 2) == b'-' => {
                (2, None)
            }
            [b'&', b'&', ..] | [b'|', b'|', ..] => (2, Some(Token::Separator)),
            [b'&', b'>', ..] | [b'1' | b'2', b'>', ..] => (1, None),
            [b'|', ..] if !may_be_value || self.is_program_at(start + 1) => (1, Some(Token::Pipe)),
            [b';' | b'&', ..] if !may_be_value => (1, Some(Token::Separator)),
            [b'<' | b'>', ..] if !may_be_value => return self.redirection(),
            [closer, ..] if self.closes_group(closer) => {
                self.groups.pop();
                // This is the other half of the stray quote in Python's `'['a', 'b']'`.
                let has_quote = self.byte(start + 1) == b'\'' && self.is_boundary(start + 2);
                (1 + usize::from(has_quote), Some(Token::Separator))
            }
            // These are Python's prefixes for bytes and for Unicode.
            [b'b' | b'u', b'\'' | b'"', ..] if self.is_in_group() => (1, None),
            [b'\'', b'[' | b'(', b'\'', next, ..] if next > b' ' => (1, None),
            [b'[' | b'{', b'"', ..] if self.follows_flag => return Some(self.json_argument()),
            _ if !self.follows_flag && self.open_group() => (1, None),
            _ => return Some(Token::Word(self.word())),
        };
        self.at += length;
        token
    }

    fn newline(&mut self) -> Option<Token<'a>> {
        self.at += 1;
        if let Some(delimiter) = self.here_document.take() {
            let mut end = self.at;
            for line in self.text[self.at..].split_inclusive('\n') {
                if line.trim() == delimiter {
                    break;
                }
                end += line.len();
            }
            let body = self.text[self.at..end].trim_end();
            let mut word = Word::verbatim(body, self.at);
            word.script = Some(0..body.len());
            self.at = end;
            return Some(Token::Input(word));
        }
        let first = after_blanks(self.bytes, self.at);
        if self.bytes[first..].starts_with(b"- ") {
            self.at = first + 2;
            return None;
        }
        let is_in_list = self.groups.last().is_some_and(|it| it.closer == b']');
        (!is_in_list).then_some(Token::Separator)
    }

    fn redirection(&mut self) -> Option<Token<'a>> {
        let start = self.at;
        self.at = until(self.bytes, start + 1, |at, byte| {
            at > start + 2 || !b"<>&-".contains(&byte)
        });
        let operator = &self.text[start..self.at];
        // In `$ ` prompts and in arrows, what follows is no file.
        let follows_command = start > 0 && self.byte(start - 1) != b'\n';
        self.at = after_blanks(self.bytes, self.at);
        if self.is_boundary(self.at) || !follows_command || self.is_program_at(self.at) {
            return None;
        }
        let target = self.word();
        match operator {
            "<<" | "<<-" => {
                self.here_document = Some(target.text.into_owned());
                None
            }
            ">" | ">>" if target.script.is_none() => Some(Token::Output(target)),
            "<<<" => Some(Token::Input(target)),
            _ => target.script.is_some().then_some(Token::Word(target)),
        }
    }

    /// Reads JSON that lost its quotes, as in `--data {"a": "b"}`, as one word.
    fn json_argument(&mut self) -> Token<'a> {
        let start = self.at;
        self.at = (extent::closing(self.bytes, start) + 1).min(self.bytes.len());
        Token::Word(Word::verbatim(&self.text[start..self.at], start))
    }

    /// The group that the bracket at `open` starts, unless it is only part of a word such as `[x]y`.
    fn group_at(&self, open: usize) -> Option<Group> {
        let closer = match self.byte(open) {
            b'(' => b')',
            b'[' => b']',
            b'{' => b'}',
            _ => return None,
        };
        let first_end = until(self.bytes, open + 1, |at, byte| {
            at > open + MAX_LOOKAHEAD || byte <= b' ' || byte == closer || b"\"'".contains(&byte)
        });
        let is_group = self.byte(first_end) != closer && first_end < self.bytes.len();
        (is_group && self.groups.len() < MAX_GROUP_DEPTH).then(|| Group {
            closer,
            splits_at_commas: closer == b']' && self.byte(first_end - 1) == b',',
        })
    }

    fn open_group(&mut self) -> bool {
        let group = self.group_at(self.at);
        self.groups.extend(group);
        group.is_some()
    }

    fn is_program_at(&self, start: usize) -> bool {
        let end = until(self.bytes, start, |at, byte| {
            at > start + MAX_LOOKAHEAD || byte <= b' ' || b";&|<>".contains(&byte)
        });
        let name = self.text.get(start..end).unwrap_or_default();
        !name.contains('=') && table::program_in(&Word::verbatim(name, 0)).is_some()
    }

    /// Consumes at least one byte.
    fn word(&mut self) -> Word<'a> {
        let start = self.at;
        let mut word = Word::default();
        // Where the characters that are not yet in `word` begin.
        let mut run = start;
        let mut open_brackets = 0usize;
        while self.at < self.bytes.len() {
            let at = self.at;
            if at > start && self.ends_word(start, open_brackets) {
                break;
            }
            let byte = self.bytes[at];
            let is_escape = byte == b'\\' && self.is_escape(start);
            let quoted = self.quoted_part(start);
            if !is_escape && quoted.is_none() {
                match byte {
                    b'(' | b'[' | b'{' => open_brackets += 1,
                    b')' | b']' | b'}' => open_brackets = open_brackets.saturating_sub(1),
                    _ => {}
                }
                self.at += 1;
                continue;
            }
            word.push(&self.text[run..at], run..at);
            match quoted {
                Some(inside) => self.push_quoted(&mut word, inside),
                None => self.push_escape(&mut word),
            }
            run = self.at;
            if !is_escape && self.is_punctuation_after_quote() {
                break;
            }
        }
        if run == start {
            word = Word::verbatim(&self.text[start..self.at], start);
            word.script = word.text.contains(' ').then_some(0..word.text.len());
        } else {
            word.push(&self.text[run..self.at], run..self.at);
            // `printf %q` writes a whole command as one word, with its spaces escaped.
            if word.script.is_none() && word.text.contains(" -") {
                word.script = Some(0..word.text.len());
            }
        }
        word
    }

    /// Whether the word that began at `start` ends before the current byte.
    fn ends_word(&self, start: usize, open_brackets: usize) -> bool {
        let at = self.at;
        let next = self.byte(at + 1);
        let is_last = |at: usize| self.is_boundary(at + 1) || b",;)]}".contains(&self.byte(at + 1));
        match self.bytes[at] {
            b' ' => !self.groups.last().is_some_and(|it| it.splits_at_commas),
            ..b' ' => true,
            b',' => next <= b' ',
            byte @ (b';' | b'&' | b'|') => {
                next <= b' ' || (next == byte && self.is_boundary(at + 2)) || {
                    self.is_program_at(at + 1 + usize::from(next == byte))
                }
            }
            b'<' => next == b'/' || self.bytes[at..].starts_with(b"<<<"),
            // These close a quotation that began before the command did.
            b'"' | b'\'' => is_last(at) && self.bytes[start] != b'-' && !self.is_opener(start),
            b'\\' => next == b'"' && is_last(at + 1),
            // A list may follow a label or a function's name, as in `args=[a b]` and `run("a", "b")`.
            b'(' | b'[' | b'{' => {
                let is_labelled = b"=:".contains(&self.bytes[at - 1]) && self.bytes[at] == b'[';
                let is_value = self.follows_flag || self.bytes[start] == b'-';
                !is_value && (is_labelled || b"\"'[".contains(&next)) && self.group_at(at).is_some()
            }
            closer @ (b')' | b']' | b'}') => {
                open_brackets == 0 && self.closes_group(closer) && !next.is_ascii_alphanumeric()
            }
            _ => false,
        }
    }

    /// Whether a quote in the middle of the word that began at `start` can open a quotation.
    fn is_opener(&self, start: usize) -> bool {
        let at = self.at;
        if at == start || !self.bytes[at - 1].is_ascii_alphanumeric() {
            return at == start || b"=:".contains(&self.bytes[at - 1]) || !self.is_boundary(at + 1);
        }
        let is_short_flag = at == start + 2 && self.bytes[start] == b'-';
        let letters_end = until(self.bytes, at + 1, |end, byte| {
            end > at + 3 || !byte.is_ascii_alphabetic()
        });
        let is_apostrophe = self.bytes[at] == b'\''
            && CONTRACTIONS.contains(&&self.bytes[at + 1..letters_end])
            && self.is_boundary(letters_end);
        is_short_flag || !(is_apostrophe || self.is_boundary(at + 1))
    }

    fn is_escape(&self, start: usize) -> bool {
        let next = self.byte(self.at + 1);
        // `C:\dir\ /s` and `\\host\c$\ x` end in a backslash that escapes nothing.
        let word = &self.bytes[start..];
        let is_windows_path = word.starts_with(b"\\\\") || word.get(1..3) == Some(b":\\");
        next == b'\n' || (ESCAPABLE.contains(&next) && !is_windows_path)
    }

    fn push_escape(&mut self, word: &mut Word) {
        let at = self.at;
        if self.byte(at + 1) != b'\n' {
            word.push(&self.text[at + 1..at + 2], at..at + 2);
        }
        self.at += 2;
    }

    /// If a quotation or a substitution starts here, returns what is inside it.
    fn quoted_part(&mut self, start: usize) -> Option<Range<usize>> {
        let at = self.at;
        let (kind, inside) = match self.bytes[at..] {
            [b'$', kind @ (b'(' | b'\''), ..] => (kind, at + 2),
            [kind @ (b'"' | b'\'' | b'`'), ..] if self.is_opener(start) => (kind, at + 1),
            _ => return None,
        };
        let end = if self.unclosed.contains(&kind) {
            self.bytes.len()
        } else {
            self.closing(kind, inside)
        };
        if end == self.bytes.len() && !self.unclosed.contains(&kind) {
            self.unclosed.push(kind);
        }
        // A quote that opens a value and never closes was cut off with the rest of the line.
        let opens_value = at == start || (at == start + 2 && self.bytes[start] == b'-');
        let is_cut_off = opens_value && kind != b'(' && !self.is_boundary(inside);
        if end == self.bytes.len() {
            return is_cut_off.then(|| inside..line_end(self.bytes, inside));
        }
        Some(inside..end)
    }

    fn closing(&self, kind: u8, inside: usize) -> usize {
        if kind == b'(' {
            return extent::closing(self.bytes, inside - 1);
        }
        // `"C:\dir\"` is closed by its last quote.
        let is_windows_path = self.bytes.get(inside + 1..inside + 3) == Some(b":\\");
        let has_escapes = (kind == b'"' && !is_windows_path) || self.bytes[self.at] == b'$';
        let mut at = inside;
        while at < self.bytes.len() && self.bytes[at] != kind {
            at += 1 + usize::from(has_escapes && self.bytes[at] == b'\\');
        }
        at.min(self.bytes.len())
    }

    fn push_quoted(&mut self, word: &mut Word, inside: Range<usize>) {
        let open = self.at;
        let kind = self.bytes[inside.start - 1];
        let end = inside.end + usize::from(!self.is_boundary(inside.end));
        // A substitution keeps its signs, by which it is known to be no literal value.
        let is_substitution = kind == b'(' || kind == b'`';
        if is_substitution {
            word.push(&self.text[open..inside.start], open..inside.start);
        }
        let script_start = word.script.as_ref().map_or(word.text.len(), |it| it.start);
        let mut run = inside.start;
        self.at = inside.start;
        while self.at + 1 < inside.end {
            let at = self.at;
            if kind == b'"' && self.bytes[at] == b'\\' && b"\"$`\n".contains(&self.bytes[at + 1]) {
                word.push(&self.text[run..at], run..at);
                self.push_escape(word);
                run = self.at;
            } else {
                self.at += 1;
            }
        }
        word.push(&self.text[run..inside.end], run..inside.end);
        word.script = Some(script_start..word.text.len());
        if is_substitution {
            word.push(&self.text[inside.end..end], inside.end..end);
        }
        self.at = end;
    }

    /// Whether what follows a closing quote belongs to the list or the sentence around the word.
    fn is_punctuation_after_quote(&self) -> bool {
        let byte = self.byte(self.at);
        b",)]};>|".contains(&byte) || (b".:".contains(&byte) && self.is_boundary(self.at + 1))
    }
}
