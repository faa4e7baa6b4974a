//! The table in `languages.txt`. Many languages put the main word of a name first, as in
//! `contraseña_nueva`, so unlike an English word these count anywhere in a name.

use std::sync::LazyLock;

use foldhash::HashMap;

use super::key::Class;
use super::split;

/// The most words in one entry. A sign that is no letter parts a word, so this is more than the
/// table seems to need.
const MAX_WORDS: usize = 5;
/// An entry this long also counts as the end of a longer word, as in `datenbankpasswort`.
const MIN_COMPOUND_ENDING: usize = 8;
/// Thai and the scripts after it are written without spaces, or join words freely.
const FIRST_UNSPACED: char = '\u{e00}';

#[derive(Clone, Copy)]
enum Meaning {
    Secret(Class),
    About,
}

#[derive(Default)]
struct Table {
    /// By an entry's words, joined.
    meanings: HashMap<String, Meaning>,
    /// The entries that also count as part of a word.
    parts: Vec<(String, Meaning)>,
    /// The last word of each entry that has several.
    phrase_endings: Vec<String>,
    passwords: Vec<&'static str>,
    linking_words: Vec<&'static str>,
}

static TABLE: LazyLock<Table> = LazyLock::new(|| {
    let mut table = Table::default();
    let is_row = |line: &&str| !line.is_empty() && !line.starts_with(['#', '[']);
    for line in include_str!("languages.txt").lines().filter(is_row) {
        let (kind, entries) = line.split_once(": ").expect("tested");
        for entry in entries.split(", ") {
            table.add(kind, entry);
        }
    }
    table
});

impl Table {
    fn add(&mut self, kind: &str, entry: &'static str) {
        let meaning = match kind {
            "password" => Meaning::Secret(Class::Password),
            "secret" => Meaning::Secret(Class::Secret),
            "maybe" => Meaning::Secret(Class::Suspect),
            "about" => Meaning::About,
            "is" => return self.linking_words.push(entry),
            // The table is part of the source, and every test reads it.
            unknown => panic!("languages.txt has the unknown kind `{unknown}`"),
        };
        if kind == "password" {
            self.passwords.push(entry);
        }
        if let Some((_, last)) = entry.rsplit_once([' ', '\'']) {
            self.phrase_endings.push(split::words(last).concat());
        }
        let joined = split::words(entry).concat();
        if is_unspaced(&joined) || (kind == "password" && joined.len() >= MIN_COMPOUND_ENDING) {
            self.parts.push((joined.clone(), meaning));
        }
        self.meanings.insert(joined, meaning);
    }
}

fn is_unspaced(text: &str) -> bool {
    text.starts_with(|c| c >= FIRST_UNSPACED)
}

/// What the table says of a name. `None` means that it has no word for a secret in it.
pub fn class(words: &[&str]) -> Option<Class> {
    let mut class = None;
    let mut is_about = false;
    let mut note = |meaning: &Meaning| match meaning {
        Meaning::Secret(found) => class = class.max(Some(*found)),
        Meaning::About => is_about = true,
    };
    let mut phrase = String::new();
    for start in 0..words.len() {
        phrase.clear();
        for word in words[start..].iter().take(MAX_WORDS) {
            phrase.push_str(word);
            TABLE.meanings.get(&phrase).into_iter().for_each(&mut note);
        }
    }
    for word in words {
        if word.is_ascii() && word.len() <= MIN_COMPOUND_ENDING {
            continue;
        }
        for (part, meaning) in &TABLE.parts {
            // In a sentence without spaces, only what follows the secret's name can describe it.
            let is_found = match meaning {
                Meaning::Secret(_) if is_unspaced(part) => word.contains(part),
                _ => word.ends_with(part),
            };
            if is_found {
                note(meaning);
            }
        }
    }
    class.map(|class| if is_about { Class::Plain } else { class })
}

/// Whether this word ends a name of several words, as `passe` does.
pub fn ends_phrase(joined: &str) -> bool {
    TABLE.phrase_endings.iter().any(|ending| ending == joined)
}

/// The words for a password that are plain ASCII, each with the space that follows it in a
/// sentence.
pub fn ascii_passwords() -> impl Iterator<Item = String> {
    let ascii = TABLE.passwords.iter().filter(|word| word.is_ascii());
    ascii.map(|word| format!("{word} "))
}

/// Takes a word such as `es` or `是` off the end of `text`.
pub fn strip_linking_word(text: &str) -> &str {
    for word in &TABLE.linking_words {
        if let Some(rest) = text.strip_suffix(word)
            && (is_unspaced(word) || rest.ends_with(' '))
        {
            return rest.trim_end();
        }
    }
    text
}

#[cfg(test)]
pub fn all_passwords() -> &'static [&'static str] {
    &TABLE.passwords
}
