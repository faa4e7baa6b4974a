//! Hands the commands in a document to the reader: arrays of arguments, a program and its arguments
//! in separate fields, and auditd's `a0`, `a1`.

use super::Walk;
use crate::event::{Kind, Value, word_break};
use crate::stage::redact::command::{Findings, Word, argv, table};
use crate::util::words::in_list;

/// The keys, in lower case and without signs, that hold the program beside a field of arguments.
const PROGRAM_KEYS: &str = "command cmd program exe executable entrypoint path binary bin file filename image name \
    processname process comm tool";

fn word_of(value: Value<'_>) -> Word<'_> {
    let text = if value.is_container() {
        "".into()
    } else {
        word_break::text_of(value)
    };
    let mut word = Word::verbatim(text, 0);
    word.origin = value.position();
    word
}

impl<'a> Walk<'a> {
    /// Reads an array as a command line, if it has a flag or a known program in it.
    pub(super) fn array_as_command(&mut self, array: Value<'a>) {
        let is_telling = |item: Value| {
            item.kind() == Kind::String
                && (item.second_byte() == b'-' || table::program_in(&word_of(item)).is_some())
        };
        if array.children().nth(1).is_some() && array.children().any(is_telling) {
            self.read_items(Vec::new(), array);
        }
    }

    /// Reads `arguments` after the program that another member of `object` names.
    pub(super) fn arguments_of_sibling(&mut self, arguments: Value<'a>, object: Value<'a>) {
        let mut leading = Vec::new();
        for member in object.children() {
            let key = member
                .key()
                .replace(['_', '-', '.'], "")
                .to_ascii_lowercase();
            if !in_list(PROGRAM_KEYS, &key) || member.position() == arguments.position() {
                continue;
            }
            let words: Vec<Word> = match member.kind() {
                Kind::Array => member
                    .children()
                    .take(argv::MAX_WORDS)
                    .map(word_of)
                    .collect(),
                _ => split_program(member),
            };
            let has_program = words.iter().any(|word| table::program_in(word).is_some());
            // A container has a `name` and an `image` too, but its `command` is what runs.
            if has_program && (leading.is_empty() || key == "command") {
                leading = words;
            }
        }
        if leading.is_empty() {
            return;
        }
        if arguments.kind() == Kind::Array {
            return self.read_items(leading, arguments);
        }
        let text = word_break::text_of(arguments);
        let mut findings = self
            .finder
            .read_command(|reader| reader.read_text(&text, leading));
        // The reader gives the words that it splits off the origin 0.
        for secret in findings.secrets.iter_mut().filter(|it| it.origin == 0) {
            secret.origin = arguments.position();
        }
        findings.spared.retain(|(origin, _)| *origin != 0);
        self.add_command_findings(findings);
    }

    /// Reads the members `a0`, `a1` and so on, each of which may be in quotes or in hex.
    pub(super) fn numbered_arguments(&mut self, object: Value<'a>) {
        let mut numbered: Vec<(u16, Value)> = Vec::new();
        for member in object.children().filter(|member| !member.is_container()) {
            let number = member
                .key()
                .strip_prefix('a')
                .and_then(|it| it.parse().ok());
            numbered.extend(number.map(|number| (number, member)));
        }
        numbered.sort_by_key(|(number, _)| *number);
        let mut words: Vec<Word> = Vec::new();
        for (_, member) in numbered {
            let text = member.to_text();
            let quotes =
                usize::from(text.len() > 1 && text.starts_with('"') && text.ends_with('"'));
            let mut word = Word::default();
            word.origin = member.position();
            argv::push_maybe_hex(&mut word, &text, quotes..text.len() - quotes);
            let hits = self.finder.in_word(&word, words.last());
            self.findings.add(member, text.len(), hits);
            words.push(word);
        }
        let findings = self.finder.read_command(|reader| reader.read_words(words));
        self.add_command_findings(findings);
    }

    fn read_items(&mut self, mut words: Vec<Word<'a>>, array: Value<'a>) {
        let mut items = array.children().map(word_of).peekable();
        while items.peek().is_some() {
            words.extend(items.by_ref().take(argv::MAX_WORDS));
            let words = std::mem::take(&mut words);
            let findings = self.finder.read_command(|reader| reader.read_words(words));
            self.add_command_findings(findings);
        }
    }

    fn add_command_findings(&mut self, mut findings: Findings) {
        findings.secrets.sort_by_key(|secret| secret.origin);
        for secrets in findings.secrets.chunk_by(|a, b| a.origin == b.origin) {
            let value = self.doc.at(secrets[0].origin);
            let hits = secrets
                .iter()
                .filter_map(|it| self.finder.hit_as(it.span.clone(), &it.value, it.rule));
            self.findings
                .add(value, value.to_text().len(), hits.collect());
        }
        for (origin, span) in findings.spared {
            self.findings.spare(self.doc.at(origin), span);
        }
    }
}

/// The words of a field such as `"docker login"`. A path with spaces in it is one word.
fn split_program(member: Value<'_>) -> Vec<Word<'_>> {
    const MAX_WORDS: usize = 16;
    let whole = word_of(member);
    if table::program_in(&whole).is_some() {
        return vec![whole];
    }
    let mut words = Vec::new();
    let mut start = 0;
    for part in whole.text.split(' ').take(MAX_WORDS) {
        let mut word = Word::verbatim(part.to_owned(), start);
        word.origin = whole.origin;
        words.push(word);
        start += part.len() + 1;
    }
    words
}
