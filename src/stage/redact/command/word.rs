//! One argument of a command, and the way back from its value to how it was written.

use std::borrow::Cow;
use std::ops::Range;

use crate::stage::redact::shape;

#[derive(Clone, Default)]
pub struct Word<'a> {
    /// The value that the program gets, with quotes and encodings taken off.
    pub text: Cow<'a, str>,
    /// The position in the event of the string that holds the word, where a command is spread over
    /// several.
    pub origin: usize,
    /// The part of `text` that was quoted, and so may be a command line in its own right.
    pub script: Option<Range<usize>>,
    /// Where `text` starts in the source, if there are no `pieces`.
    start: usize,
    pieces: Vec<Piece>,
}

/// A part of a word's text, and what it was written as.
#[derive(Clone)]
struct Piece {
    text: Range<usize>,
    source: Range<usize>,
}

impl Piece {
    fn is_verbatim(&self) -> bool {
        self.text.len() == self.source.len()
    }
}

impl<'a> Word<'a> {
    /// A word that is written just as it reads, from `start` in its source.
    pub fn verbatim(text: impl Into<Cow<'a, str>>, start: usize) -> Self {
        Self {
            text: text.into(),
            start,
            ..Self::default()
        }
    }

    /// Appends `text`, which was written at `source`. The word must have begun empty.
    pub fn push(&mut self, text: &str, source: Range<usize>) {
        let start = self.text.len();
        self.text.to_mut().push_str(text);
        let piece = Piece {
            text: start..self.text.len(),
            source,
        };
        match self.pieces.last_mut() {
            Some(last)
                if last.is_verbatim()
                    && piece.is_verbatim()
                    && last.source.end == piece.source.start =>
            {
                last.text.end = piece.text.end;
                last.source.end = piece.source.end;
            }
            _ => self.pieces.push(piece),
        }
    }

    /// Where `text[range]` was written. The range must not be empty.
    pub fn to_source(&self, range: Range<usize>) -> Range<usize> {
        let piece_at = |offset: usize| {
            let index = self.pieces.partition_point(|it| it.text.end <= offset);
            self.pieces.get(index)
        };
        let (Some(first), Some(last)) = (piece_at(range.start), piece_at(range.end - 1)) else {
            return self.start + range.start..self.start + range.end;
        };
        let mut source = first.source.start..last.source.end;
        if first.is_verbatim() {
            source.start += range.start - first.text.start;
        }
        if last.is_verbatim() {
            source.end -= last.text.end - range.end;
        }
        source
    }

    pub fn is_flag(&self) -> bool {
        self.text.len() > 1 && self.text.starts_with('-')
    }
}

/// A secret in a command line.
pub struct Secret {
    pub origin: usize,
    pub span: Range<usize>,
    pub value: String,
    pub rule: &'static str,
}

#[derive(Default)]
pub struct Findings {
    pub secrets: Vec<Secret>,
    /// The origins and spans of values that only look like secrets, such as the user in `passwd
    /// deploy01`.
    pub spared: Vec<(usize, Range<usize>)>,
}

impl Findings {
    /// Records `word.text[range]` as a secret, unless it only stands for one.
    pub fn add_secret(&mut self, word: &Word, range: Range<usize>, rule: &'static str) {
        let value = &word.text[range.clone()];
        if shape::is_no_value(value) || is_substitution(value) {
            return;
        }
        self.secrets.push(Secret {
            origin: word.origin,
            span: word.to_source(range),
            value: value.to_owned(),
            rule,
        });
    }

    pub fn spare(&mut self, word: &Word, range: Range<usize>) {
        if !range.is_empty() {
            self.spared.push((word.origin, word.to_source(range)));
        }
    }

    /// Takes over what was found in the part of `word` that starts at `offset`.
    pub fn add_nested(&mut self, nested: Self, word: &Word, offset: usize) {
        let shifted = |span: Range<usize>| span.start + offset..span.end + offset;
        for mut secret in nested.secrets {
            secret.origin = word.origin;
            secret.span = word.to_source(shifted(secret.span));
            self.secrets.push(secret);
        }
        for (_, span) in nested.spared {
            self.spare(word, shifted(span));
        }
    }
}

/// Whether the value is another command's output, as in `$(cat file)` or PowerShell's `(Get-Secret`.
fn is_substitution(value: &str) -> bool {
    let is_between = |open: &str, close: char| {
        value
            .strip_prefix(open)
            .is_some_and(|rest| rest.ends_with(close))
    };
    is_between("$(", ')')
        || is_between("`", '`')
        || ["(ConvertTo-", "(Get-", "(Read-", "(New-", "$env:"]
            .iter()
            .any(|start| value.starts_with(start))
}
