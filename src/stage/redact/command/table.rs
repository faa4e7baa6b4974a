//! The table in `commands.txt`, whose header describes each part of a row.

use std::sync::LazyLock;

use foldhash::HashMap;

use super::word::Word;

const MAX_PROGRAM_LENGTH: usize = 40;
/// No program's path is longer, so longer words are not searched for one.
const MAX_PATH_LENGTH: usize = 512;

/// Which part of an argument is secret.
#[derive(Clone, Copy)]
pub enum Form {
    Whole,
    /// All of it, if it looks machine-made.
    Random,
    /// All of it, if it has a `=`. Otherwise it names a file.
    Cookie,
    /// What follows the first mention of a Kubernetes Secret's data.
    Data,
    /// What follows the first such character.
    After(char),
    /// What follows this text.
    Prefixed(&'static str),
}

pub struct Flag {
    pub name: &'static str,
    pub value: FlagValue,
}

#[derive(Clone, Copy)]
pub enum FlagValue {
    Secret(Form),
    /// A secret that must be in the flag's own word, as in `-pSECRET`.
    Attached,
    /// A value that stays although the flag's name suggests a secret.
    Kept,
    Ordinary,
}

#[derive(Clone, Copy)]
pub enum Position {
    At(usize),
    From(usize),
    Last,
    AfterShare,
}

#[derive(Default)]
pub struct Row {
    pub rule: &'static str,
    /// Each is a program and the words of a subcommand.
    commands: Vec<Vec<&'static str>>,
    pub flags: Vec<Flag>,
    pub switches: &'static str,
    pub positions: Vec<(Position, Form)>,
    pub when: Vec<&'static str>,
    pub stdin: Option<Form>,
    pub runs: Option<usize>,
    pub is_windows: bool,
    pub runs_nothing: bool,
    pub keeps_argument: bool,
    pub examples: Vec<&'static str>,
}

/// One way to call a program.
#[derive(Clone, Copy)]
pub struct Usage {
    pub subcommand: &'static [&'static str],
    pub row: &'static Row,
}

pub struct Program {
    pub name: &'static str,
    pub usages: Vec<Usage>,
}

pub static ROWS: LazyLock<Vec<Row>> = LazyLock::new(|| {
    parse(include_str!("commands.txt")).expect("the table's test has read every line")
});

struct Programs {
    by_name: HashMap<&'static str, Program>,
    /// The starts of names, from entries such as `mysql*`.
    prefixes: Vec<&'static str>,
}

static PROGRAMS: LazyLock<Programs> = LazyLock::new(|| {
    let mut by_name: HashMap<&str, Program> = HashMap::default();
    let mut prefixes = Vec::new();
    for row in ROWS.iter() {
        for command in &row.commands {
            let name = command[0].trim_end_matches('*');
            if name != command[0] {
                prefixes.push(name);
            }
            let usages = Vec::new();
            let program = by_name.entry(name).or_insert(Program { name, usages });
            let subcommand = &command[1..];
            program.usages.push(Usage { subcommand, row });
        }
    }
    // A program with rows of its own, such as `mysqladmin`, keeps those of `mysql*` too.
    for prefix in &prefixes {
        let shared = by_name[prefix].usages.clone();
        for program in by_name.values_mut() {
            if program.name != *prefix && program.name.starts_with(prefix) {
                program.usages.extend(&shared);
            }
        }
    }
    Programs { by_name, prefixes }
});

/// The known program that a word names. It may have a path, and text before that, as in
/// `COMMAND=/usr/bin/mysql`.
pub fn program_in(word: &Word) -> Option<&'static Program> {
    if word.text.len() > MAX_PATH_LENGTH {
        return None;
    }
    // Quotes that do not nest, as in `"sh -c "mysql`, leave a program at the end of a longer word.
    let ends_unquoted = word
        .script
        .as_ref()
        .is_some_and(|it| it.end < word.text.len());
    let is_before_name = |c: char| "/\\=:([{,>\"'`".contains(c) || (c == ' ' && ends_unquoted);
    let name = word.text.rsplit(is_before_name).next()?;
    if name.len() > MAX_PROGRAM_LENGTH {
        return None;
    }
    let name = name.to_ascii_lowercase();
    let name = [".exe", ".cmd", ".bat", ".sh", ".py"]
        .iter()
        .find_map(|extension| name.strip_suffix(extension))
        .unwrap_or(&name);
    let is_variant = |prefix: &&&str| {
        name.strip_prefix(**prefix).is_some_and(|rest| {
            rest.bytes()
                .all(|b| b.is_ascii_lowercase() || b"-_".contains(&b))
        })
    };
    let programs = &*PROGRAMS;
    programs.by_name.get(name).or_else(|| {
        let prefix = programs.prefixes.iter().find(is_variant)?;
        programs.by_name.get(prefix)
    })
}

/// Text without any of these holds no command that the reader would find anything in.
pub fn keywords() -> Vec<String> {
    let signs = [
        " -", "\t-", "\n-", "'-", "\"-", "[-", "=-", ".exe", "|", "<<", "echo ", "printf ",
    ];
    let mut keywords = Vec::from(signs.map(String::from));
    for row in ROWS.iter() {
        if row.positions.is_empty() && !row.is_windows && !row.keeps_argument {
            continue;
        }
        for command in &row.commands {
            // A name of a few letters is part of many words, so it counts only where one ends.
            match command[0] {
                name if name.len() > 3 => keywords.push(name.trim_end_matches('*').into()),
                name => keywords.extend([' ', ',', '"', '\''].map(|end| format!("{name}{end}"))),
            }
        }
    }
    keywords.sort_unstable();
    keywords.dedup();
    keywords
}

fn parse(table: &'static str) -> Result<Vec<Row>, String> {
    let mut rows: Vec<Row> = Vec::new();
    let mut rule = "";
    for line in table.lines() {
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        if let Some(name) = line.strip_prefix('[') {
            rule = name.trim_end_matches(']');
            continue;
        }
        let unreadable = || format!("cannot read `{line}`");
        let (key, value) = line.trim_start().split_once(": ").ok_or_else(unreadable)?;
        if key == "commands" {
            let words = |command: &'static str| command.split_whitespace().collect();
            rows.push(Row {
                rule,
                commands: value.split(',').map(words).collect(),
                ..Row::default()
            });
            continue;
        }
        let row = rows.last_mut().ok_or_else(unreadable)?;
        set(row, key, value).ok_or_else(unreadable)?;
    }
    Ok(rows)
}

fn set(row: &mut Row, key: &str, value: &'static str) -> Option<()> {
    let mut add_flags = |names: &'static str, value: FlagValue| {
        let flags = names.split_whitespace().map(|name| Flag { name, value });
        row.flags.extend(flags);
    };
    match (key, value) {
        ("flags", _) => {
            let (names, form) = value.rsplit_once(' ')?;
            add_flags(names, FlagValue::Secret(parse_form(form)?));
        }
        ("attached", _) => add_flags(value, FlagValue::Attached),
        ("keeps", "argument") => row.keeps_argument = true,
        ("keeps", _) => add_flags(value, FlagValue::Kept),
        ("values", _) => add_flags(value, FlagValue::Ordinary),
        ("switches", _) => row.switches = value,
        ("position", _) => {
            let (position, form) = value.split_once(' ')?;
            let position = match (position, position.strip_suffix("..")) {
                ("last", _) => Position::Last,
                ("share", _) => Position::AfterShare,
                (_, Some(first)) => Position::From(first.parse().ok()?),
                _ => Position::At(position.parse().ok()?),
            };
            row.positions.push((position, parse_form(form)?));
        }
        ("when", _) => row.when = value.split_whitespace().collect(),
        ("stdin", _) => row.stdin = Some(parse_form(value)?),
        ("runs", "nothing") => row.runs_nothing = true,
        ("runs", _) => row.runs = Some(value.strip_prefix("after ")?.parse().ok()?),
        ("style", "windows") => row.is_windows = true,
        ("example", _) => row.examples.push(value),
        _ => return None,
    }
    Some(())
}

fn parse_form(form: &'static str) -> Option<Form> {
    Some(match form {
        "SECRET" => Form::Whole,
        "RANDOM" => Form::Random,
        "COOKIE" => Form::Cookie,
        "DATA" => Form::Data,
        _ => {
            let before = form.strip_suffix("SECRET")?;
            match before.strip_prefix("NAME") {
                Some(separator) => Form::After(separator.parse().ok()?),
                None => Form::Prefixed(before),
            }
        }
    })
}

#[test]
fn a_misspelt_line_is_an_error() {
    assert!(parse("[a]\ncommands: a\n  flags: -p SECRET").is_ok());
    for line in [
        "flag: -p SECRET",
        "flags: -p SECERT",
        "position: one SECRET",
    ] {
        let table = format!("[a]\ncommands: a\n  {line}").leak();
        assert!(parse(table).is_err(), "{line}");
    }
}
