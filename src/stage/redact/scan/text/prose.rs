//! A value that follows its name in a sentence, with no `=` or `:`. That may be only a sentence, so
//! the value itself must look like a secret, or stand in quotes.

use std::ops::Range;

use super::Scan;
use crate::stage::redact::extent::{self, is_quote, until};
use crate::stage::redact::keys::{Class, languages};
use crate::stage::redact::rule_names::NAMED;

impl Scan<'_> {
    /// The class of the name that stands before the value at `start`.
    pub(super) fn class_before(&mut self, start: usize) -> Class {
        let before = self.text[..start].trim_end_matches([' ', '\t', '"', '\'', ',']);
        let before = [" is", " was", " set to", " changed to", " reset to", " to"]
            .iter()
            .find_map(|verb| before.strip_suffix(verb))
            .unwrap_or(before);
        self.class_ending_at(before.len())
    }

    fn class_ending_at(&mut self, end: usize) -> Class {
        self.name_ending_at(end)
            .map_or(Class::Plain, |(_, key)| key.class)
    }

    /// Checks a value as in `password hunter2`.
    pub(super) fn is_named_secret(&mut self, value: Range<usize>) -> bool {
        let needed = match self.class_before(value.start) {
            Class::Password | Class::Configured => Class::Suspect,
            Class::Plain | Class::Number | Class::Weak => Class::Plain,
            _ => Class::Weak,
        };
        // `$$` opens one of PostgreSQL's strings, which has a rule of its own.
        self.text
            .get(value)
            .is_some_and(|it| needed.should_redact(it) && !it.starts_with("$$"))
    }

    /// Finds the value in `la contraseña es hunter2` and `密码是hunter2`. A word for a password can be in
    /// any script, so this starts from the words that could be one.
    pub(super) fn after_foreign_names(&mut self) {
        let mut end = 0;
        while end < self.bytes.len() {
            let start = until(self.bytes, end, |_, byte| byte.is_ascii_graphic());
            end = until(self.bytes, start, |_, byte| !byte.is_ascii_graphic());
            let is_quoted = is_quote(self.byte(start));
            let word = self.text[start..end].trim_end_matches(['.', ',', ';', ':', ')']);
            let is_assignment = word.contains('=') || word.starts_with(':');
            if !is_quoted && (is_assignment || !Class::Suspect.should_redact(word)) {
                continue;
            }
            let before = self.text[..start].trim_end_matches([' ', '「', '«', '“', '„', '\u{a0}']);
            let name_end = without_owner(languages::strip_linking_word(before)).len();
            if self.class_ending_at(name_end) < Class::Password {
                continue;
            }
            let value = if is_quoted {
                extent::quoted(self.bytes, start)
            } else {
                start..start + word.len()
            };
            end = end.max(value.end);
            self.record_if_secret(value, Class::Password, NAMED);
        }
    }
}

/// Takes "of the user" off the end of `Пароль пользователя:` and the like.
fn without_owner(text: &str) -> &str {
    const OWNERS: [&str; 10] = [
        " пользователя",
        " администратора",
        " користувача",
        " użytkownika",
        " del usuario",
        " de usuario",
        " do usuário",
        " de l'utilisateur",
        " utilisateur",
        " des Benutzers",
    ];
    let name = text.trim_end_matches([':', ' ']);
    OWNERS
        .iter()
        .find_map(|owner| name.strip_suffix(owner))
        .unwrap_or(text)
}
