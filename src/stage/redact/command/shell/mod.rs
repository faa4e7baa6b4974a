//! Splits text into commands and words, as a shell does.
//!
//! Logs are less tidy than scripts, so it differs from a shell in these ways:
//!
//! - Commands stand in prose. An apostrophe, or a quote that never closes, is an ordinary character.
//! - `sudo` and `ps` print arguments without their quotes. So an operator inside a word counts only
//!   before a known program, and a "command" that starts with a flag continues the one before it.
//! - Windows paths are full of backslashes, so one escapes only what is special to a shell.
//! - A printed list, such as `['mysql', '-u', 'root']` or the items of a YAML list, is a command.

mod lexer;

use super::word::Word;
use lexer::{Lexer, Token};

/// A longer command is handed over in parts, to bound memory.
const MAX_WORDS: usize = 4096;
/// How many of its first and of its last words each part passes on to the next, so that the program
/// is still known and no flag is parted from its value.
const CARRIED_WORDS: usize = 8;
/// What may stand between a program and its arguments when they are printed apart.
const ARGUMENT_LABELS: [&str; 6] = [
    "args=",
    "args:",
    "argv=",
    "argv:",
    "arguments=",
    "arguments:",
];

#[derive(Default)]
pub struct Command<'a> {
    pub words: Vec<Word<'a>>,
    /// Its here-strings and here-documents.
    pub input: Vec<Word<'a>>,
    /// The file that its output is redirected to.
    pub output: Option<Word<'a>>,
    /// It reads the output of the command before it.
    pub is_piped_into: bool,
    /// It stands in brackets, so its output may be joined with its neighbours'.
    pub is_grouped: bool,
}

/// Calls `visit` for each command in `text`. The first continues the words in `leading`.
pub fn split<'a>(text: &'a str, leading: Vec<Word<'a>>, mut visit: impl FnMut(&Command<'a>)) {
    let mut lexer = Lexer::new(text);
    let mut command = Command {
        words: leading,
        ..Command::default()
    };
    // After a separator, whether it was a pipe. The command ends only once the next word shows that
    // a new one has begun.
    let mut separator: Option<bool> = None;
    while let Some(token) = lexer.next_token() {
        match token {
            Token::Pipe => separator = Some(true),
            Token::Separator => separator = separator.or(Some(false)),
            Token::Output(file) => command.output = Some(file),
            Token::Input(word) => command.input.push(word),
            Token::Word(word) if ARGUMENT_LABELS.contains(&&*word.text) => separator = None,
            Token::Word(word) => {
                let continues = word.is_flag() || (is_assignment(&word) && lexer.is_before_flag());
                if let Some(is_pipe) = separator.take()
                    && !continues
                {
                    visit(&command);
                    command = Command {
                        is_piped_into: is_pipe,
                        ..Command::default()
                    };
                }
                command.is_grouped |= lexer.is_in_group();
                command.words.push(word);
            }
        }
        if command.words.len() + command.input.len() >= MAX_WORDS {
            visit(&command);
            command.input.clear();
            let length = command.words.len();
            if length > 2 * CARRIED_WORDS {
                command.words.drain(CARRIED_WORDS..length - CARRIED_WORDS);
            }
        }
    }
    visit(&command);
}

/// Whether this is the tail of a header that lost its quotes, as in `; charset=utf-8`.
fn is_assignment(word: &Word) -> bool {
    word.text.contains('=') && super::table::program_in(word).is_none()
}
