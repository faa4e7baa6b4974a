//! Finds the programs in a command, and what is piped into them.
//!
//! A program need not be the first word, since commands stand in prose and behind wrappers that we
//! do not know. So any word that names a known program counts, unless something shows that it is
//! only an argument.

use std::ops::Range;

use super::shell::{self, Command};
use super::table::{self, Form, Program, Row, Usage};
use super::word::{Findings, Secret, Word};
use super::{named_flags, usage};
use crate::stage::redact::keys::{Class, Key};
use crate::stage::redact::rule_names::UNINSPECTABLE;
use crate::util::words::in_list;

/// Scripts inside quotes inside quotes are followed this far. What lies deeper is masked.
const MAX_DEPTH: usize = 12;
/// How far after a program its subcommand may start, to leave room for global flags.
const MAX_WORDS_BEFORE_SUBCOMMAND: usize = 16;
const MAX_PRINTED_WORDS: usize = 64;
const SECRET_FILE_RULE: &str = "piped-password";
/// The word after one of these is a program.
const BEFORE_PROGRAM: &str = "-- -exec -execdir -ok /c /C /k $ # ran run runs running executed executing exec then do command";
/// The word after one of these is a name, even if a program has the same.
const BEFORE_NAME: &str = "-u -h -H -n -g -l --user --username --host --hostname --name --namespace --network --link \
    --service --container --database --image --group";
/// What is in these folders is data.
const DATA_FOLDERS: [&str; 8] = [
    "/var/", "/etc/", "/data/", "/run/", "/srv/", "/mnt/", "/backup", "://",
];

pub struct Reader<'f> {
    classify: &'f mut dyn FnMut(&str) -> Key,
    depth: usize,
}

impl<'f> Reader<'f> {
    /// `classify` says what a flag's or a file's name suggests about its value.
    pub fn new(classify: &'f mut dyn FnMut(&str) -> Key) -> Self {
        Self { classify, depth: 0 }
    }

    /// Reads arguments that are already apart. The caller searches inside each.
    pub fn read_words(&mut self, words: Vec<Word>) -> Findings {
        let mut findings = Findings::default();
        let command = Command {
            words,
            ..Command::default()
        };
        self.read_command(&command, &[], &mut findings);
        findings
    }

    /// Reads a script, or any text with commands in it. Its first command continues `leading`.
    pub fn read_text<'a>(&mut self, text: &'a str, leading: Vec<Word<'a>>) -> Findings {
        let mut findings = Findings::default();
        // What `echo` has put into the current pipeline.
        let mut printed: Vec<Word> = Vec::new();
        shell::split(text, leading, |command| {
            if !command.is_piped_into && !command.is_grouped {
                printed.clear();
            }
            let piped = if command.is_piped_into {
                &printed[..]
            } else {
                &[]
            };
            self.read_command(command, piped, &mut findings);
            let room = MAX_PRINTED_WORDS - printed.len();
            printed.extend(printed_by(command).take(room).cloned());
            self.read_written_file(command, &printed, &mut findings);
            for word in command.words.iter().chain(&command.input) {
                self.read_script(word, &mut findings);
            }
        });
        findings
    }

    fn read_script(&mut self, word: &Word, findings: &mut Findings) {
        let Some(range) = word.script.clone() else {
            return;
        };
        let script = &word.text[range.clone()];
        if !script.contains([' ', '\t', '\n', ',']) {
            return;
        }
        if self.depth == MAX_DEPTH {
            return findings.secrets.push(Secret {
                origin: word.origin,
                value: script.to_owned(),
                span: word.to_source(range),
                rule: UNINSPECTABLE,
            });
        }
        self.depth += 1;
        let nested = self.read_text(script, Vec::new());
        self.depth -= 1;
        findings.add_nested(nested, word, range.start);
    }

    /// Handles `echo x > db_password`, in which only the file's name tells of a secret.
    fn read_written_file(&mut self, command: &Command, printed: &[Word], findings: &mut Findings) {
        let Some(path) = command.output.as_ref().map(|file| &*file.text) else {
            return;
        };
        let class = match path {
            "/etc/passwd" => Class::Plain,
            _ if path.starts_with("/run/secrets/") => Class::Secret,
            _ => (self.classify)(path.trim_end_matches(".txt")).class,
        };
        for word in printed {
            if class >= Class::Secret && !word.text.contains(' ') && class.should_redact(&word.text)
            {
                findings.add_secret(word, 0..word.text.len(), SECRET_FILE_RULE);
            }
        }
    }

    fn read_command(&mut self, command: &Command, piped: &[Word], findings: &mut Findings) {
        let words = &command.words;
        let programs: Vec<_> = words.iter().map(table::program_in).collect();
        // How far each program's arguments have been read, so that none are read twice.
        let mut read_until: Vec<(&str, usize)> = Vec::new();
        // Where each program is next called, so that no stretch is searched for that twice.
        let mut call_ends: Vec<(&str, usize)> = Vec::new();
        let mut at = 0;
        let mut command_start = 0;
        while let Some(word) = words.get(at) {
            let is_certain = at == command_start || is_marked_as_program(words, at);
            let program = programs[at].filter(|_| is_certain || may_be_program(words, at));
            at += 1;
            read_until.retain(|(_, end)| *end >= at);
            let Some(program) = program else {
                // Variables may be set before the program.
                if is_certain && word.text.contains('=') {
                    command_start = at;
                }
                continue;
            };
            if read_until.iter().any(|(name, _)| *name == program.name) {
                continue;
            }
            call_ends.retain(|(_, end)| *end >= at);
            let known = call_ends.iter().find(|(name, _)| *name == program.name);
            let end = known.map_or_else(|| end_of_call(words, &programs, at), |(_, end)| *end);
            if known.is_none() {
                call_ends.push((program.name, end));
            }
            let call = Call {
                program,
                arguments: &words[at..end],
                is_certain,
                is_before_program: programs.get(at).is_some_and(Option::is_some),
            };
            let input = command.input.iter().chain(piped);
            match call.read(input, findings) {
                Some(own_arguments) => {
                    at += own_arguments;
                    command_start = at;
                }
                None => read_until.push((program.name, at + call.arguments.len())),
            }
        }
        let by_table = findings.secrets.len();
        named_flags::read(words, self.classify, findings);
        drop_spared(findings, by_table);
    }
}

/// A program and the words after it.
struct Call<'c, 'a> {
    program: &'static Program,
    arguments: &'c [Word<'a>],
    /// The program stands where a command starts.
    is_certain: bool,
    is_before_program: bool,
}

impl<'c, 'a> Call<'c, 'a> {
    /// Returns how many arguments cannot be programs, if the table says.
    fn read(
        &self,
        input: impl Iterator<Item = &'c Word<'a>> + Clone,
        findings: &mut Findings,
    ) -> Option<usize> {
        let mut own_arguments = None;
        for usage in &self.program.usages {
            let row = usage.row;
            let Some(subcommand) = self.find_subcommand(usage) else {
                continue;
            };
            // In `docker exec mysql ps -p1`, the first name is a container's.
            if self.is_before_program && row.runs.is_none() && row.positions.is_empty() {
                let has_flags = !row.flags.is_empty() && usage.subcommand.is_empty();
                if has_flags && !row.runs_nothing {
                    return Some(0);
                }
            }
            let outcome = usage::apply(row, self.arguments, subcommand, findings);
            if let Some(form) = row.stdin.filter(|_| outcome.applies) {
                for word in input.clone() {
                    add_input(row, word, form, findings);
                }
            }
            if row.keeps_argument && self.is_certain {
                self.spare_argument(findings);
            }
            if row.runs.is_some() {
                own_arguments = Some(outcome.own_arguments);
            } else if row.runs_nothing && self.is_certain && own_arguments.is_none() {
                let starts_command = |word: &Word| in_list("-- -exec -execdir -ok", &word.text);
                let end = self.arguments.iter().position(starts_command);
                own_arguments = Some(end.unwrap_or(self.arguments.len()));
            }
        }
        own_arguments
    }

    fn find_subcommand(&self, usage: &Usage) -> Option<Range<usize>> {
        let length = usage.subcommand.len();
        if length == 0 {
            return Some(0..0);
        }
        let fits = |(word, known): (&Word, &&str)| match known.strip_suffix('*') {
            Some(start) => word.text.starts_with(start),
            None => word.text.eq_ignore_ascii_case(known),
        };
        let mut windows = self
            .arguments
            .windows(length)
            .take(MAX_WORDS_BEFORE_SUBCOMMAND);
        let start = windows.position(|words| words.iter().zip(usage.subcommand).all(fits))?;
        Some(start..start + length)
    }

    fn spare_argument(&self, findings: &mut Findings) {
        let argument = self.arguments.iter().find(|word| !word.is_flag());
        if let Some(word) = argument.filter(|word| !word.text.contains(['=', ':'])) {
            findings.spare(word, 0..word.text.len());
        }
    }
}

/// Whether the word at `at`, or the one before it, says that a command starts there.
fn is_marked_as_program(words: &[Word], at: usize) -> bool {
    let label = words[at].text.split_once('=').map(|(label, _)| label);
    let is_command_label = label.is_some_and(|label| {
        let label = label.to_ascii_lowercase();
        [
            "command",
            "cmd",
            "cmdline",
            "exe",
            "entrypoint",
            "proctitle",
        ]
        .iter()
        .any(|known| label.ends_with(known))
    });
    let previous = words[..at].last().map_or("", |word| &*word.text);
    is_command_label
        || previous.ends_with([':', '$', '#', '>'])
        || in_list(BEFORE_PROGRAM, previous)
}

/// Whether a program's name in the middle of a command may be more than an argument.
fn may_be_program(words: &[Word], at: usize) -> bool {
    let word = &words[at];
    let previous = words[..at].last().map_or("", |word| &*word.text);
    let is_data =
        DATA_FOLDERS.iter().any(|folder| word.text.contains(folder)) && !word.text.contains("bin/");
    !word.is_flag() && !is_data && !in_list(BEFORE_NAME, previous)
}

/// A program's arguments start at `start`, and end where the same program is called again.
fn end_of_call(words: &[Word], programs: &[Option<&Program>], start: usize) -> usize {
    let name = |at: usize| programs[at].map(|program| program.name);
    let is_next_call = |at: &usize| {
        name(*at) == name(start - 1) && !words[at - 1].is_flag() && may_be_program(words, *at)
    };
    (start..words.len())
        .find(is_next_call)
        .unwrap_or(words.len())
}

/// The words that a command copies to its output.
fn printed_by<'c, 'a>(command: &'c Command<'a>) -> impl Iterator<Item = &'c Word<'a>> {
    let is_printer = |word: &Word| {
        let name = word.text.rsplit(['/', '=', '(']).next().unwrap_or_default();
        in_list("echo printf yes", name)
    };
    let printer = command.words.iter().position(is_printer);
    let arguments = match (printer, &command.words[..]) {
        (Some(at), words) => &words[at + 1..],
        // In PowerShell, a string by itself is output.
        (None, [string]) if string.script.is_some() => &command.words[..],
        (None, [_, sign, string]) if sign.text == "=" && string.script.is_some() => {
            &command.words[2..]
        }
        (None, _) => &[],
    };
    let is_text = |word: &&Word| !in_list("-n -e -ne -en", &word.text) && !word.text.contains("%s");
    arguments.iter().filter(is_text).chain(&command.input)
}

/// Records what a program reads on its standard input. `chpasswd` takes one user a line.
fn add_input(row: &Row, word: &Word, form: Form, findings: &mut Findings) {
    if matches!(form, Form::Whole) {
        return usage::add_secret(row, word, 0..word.text.len(), form, findings);
    }
    let mut start = 0;
    for line in word.text.split('\n') {
        usage::add_secret(row, word, start..start + line.len(), form, findings);
        start += line.len() + 1;
    }
}

/// Drops the secrets from index `first` on that the table has spared.
fn drop_spared(findings: &mut Findings, first: usize) {
    if findings.secrets.len() == first || findings.spared.is_empty() {
        return;
    }
    // Only the latest can be of this command.
    let recent = findings.spared.len().saturating_sub(MAX_PRINTED_WORDS);
    let spared = &findings.spared[recent..];
    let mut by_name = findings.secrets.split_off(first);
    by_name.retain(|secret| !spared.contains(&(secret.origin, secret.span.clone())));
    findings.secrets.append(&mut by_name);
}
