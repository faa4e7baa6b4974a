//! Names a place in an event for a warning, without repeating any of the event's data.

use crate::event::{Kind, Value};

/// A path that matches a value, with a wildcard for each index and for each key that may be data.
#[derive(PartialEq)]
pub(super) struct Outline {
    pub path: String,
}

impl Outline {
    const MAX_STEPS: usize = 12;

    pub fn of(value: Value) -> Self {
        let mut path = String::with_capacity(64);
        let mut steps = Vec::new();
        let mut parent = value.root();
        while let Some(child) = parent
            .children()
            .find(|child| child.positions().contains(&value.position()))
        {
            steps.push((parent.kind() == Kind::Object).then(|| child.key()));
            parent = child;
        }
        let left_out = if steps.len() > Self::MAX_STEPS {
            1..steps.len() - 1
        } else {
            0..0
        };
        for (index, key) in steps.iter().enumerate() {
            let dot = if index == 0 { "" } else { "." };
            match key {
                _ if left_out.contains(&index) => {
                    path.push_str(if index == left_out.start { ".**" } else { "" })
                }
                None => path.push_str("[*]"),
                Some(key) if is_ordinary_key(key) => path.extend([dot, key]),
                Some(_) => path.extend([dot, "*"]),
            }
        }
        Self { path }
    }

    /// The path's first key.
    pub fn top_level_key(&self) -> &str {
        self.path.split(['.', '[']).next().unwrap_or_default()
    }
}

/// Whether a key reads like a name that a programmer chose, and not like an id, an address or a
/// token.
fn is_ordinary_key(key: &str) -> bool {
    let is_word = |word: &str| {
        let capitals = word.bytes().filter(u8::is_ascii_uppercase).count();
        word.len() <= 20
            && (capitals <= 3 || capitals == word.len())
            && word.bytes().all(|byte| byte.is_ascii_alphabetic())
    };
    let name = key.trim_start_matches('@');
    (1..=32).contains(&name.len())
        && !name.contains("..")
        && !name.starts_with('.')
        && !name.ends_with('.')
        && name.split(['_', '-', '.']).all(is_word)
}

/// A path as it must be written inside YAML's braces.
pub(super) fn yaml(path: &str) -> String {
    let is_plain = path
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"_.".contains(&byte));
    if is_plain {
        path.to_owned()
    } else {
        format!("'{path}'")
    }
}
