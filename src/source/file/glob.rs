//! A pattern for files, and the folders that it can match in.

use std::collections::HashSet;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use glob::{MatchOptions, Pattern};
use schemars::JsonSchema;
use serde::Deserialize;

pub(super) const SHELL_LIKE: MatchOptions = MatchOptions {
    case_sensitive: true,
    require_literal_separator: true,
    require_literal_leading_dot: true,
};

#[derive(Clone, PartialEq, Debug, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub struct Glob {
    pub(super) text: String,
    folder: String,
    pub(super) name: Pattern,
    whole: Pattern,
}

impl TryFrom<String> for Glob {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        if text.is_empty() || text.ends_with('/') || Path::new(&text).is_dir() {
            return Err(format!(
                "`{text}` is not a file; name the files in a folder like `logs/*.log`"
            ));
        }
        let here = std::env::current_dir().unwrap_or_default();
        let here = PathBuf::from(Pattern::escape(&here.to_string_lossy()));
        let mut path: PathBuf = here.join(&text).components().collect();
        if path.ends_with("**") {
            path.push("*");
        }
        let compile = |part: &str| {
            Pattern::new(part).map_err(|error| format!("`{text}` is not a glob: {}", error.msg))
        };
        Ok(Self {
            folder: path
                .parent()
                .unwrap_or(&path)
                .to_string_lossy()
                .into_owned(),
            name: compile(&path.file_name().unwrap_or_default().to_string_lossy())?,
            whole: compile(&path.to_string_lossy())?,
            text,
        })
    }
}

impl Glob {
    pub(super) fn matches(&self, absolute: &Path) -> bool {
        self.whole.matches_path_with(absolute, SHELL_LIKE)
    }

    /// The file's name, if it has no wildcard.
    pub(super) fn literal_name(&self) -> Option<&str> {
        Some(self.name.as_str()).filter(|name| is_literal(name))
    }

    /// Finds the folders that it can match files in. The `glob` crate's own search passes over a
    /// folder that we may not enter without a word, and we have to report it.
    pub(super) fn folders(&self) -> Folders {
        let mut folders = Folders {
            found: vec![PathBuf::from("/")],
            problems: Vec::new(),
        };
        for part in self.folder.split('/').filter(|part| !part.is_empty()) {
            let parents = std::mem::take(&mut folders.found);
            if part == "**" {
                folders.add_trees(parents);
                continue;
            }
            let pattern = Pattern::new(part).ok().filter(|_| !is_literal(part));
            for parent in parents {
                match &pattern {
                    Some(pattern) => folders.add_children(&parent, pattern),
                    None => folders.add(parent.join(part)),
                }
            }
        }
        folders
    }
}

fn is_literal(pattern: &str) -> bool {
    !pattern.contains(['*', '?', '['])
}

pub(super) struct Folders {
    pub found: Vec<PathBuf>,
    /// The folders that we could not look into.
    pub problems: Vec<(PathBuf, io::Error)>,
}

impl Folders {
    fn add(&mut self, path: PathBuf) {
        match fs::metadata(&path) {
            Ok(metadata) if metadata.is_dir() => self.found.push(path),
            Ok(_) => {}
            // A link that leads nowhere hides no logs.
            Err(error) if error.kind() != ErrorKind::PermissionDenied && path.is_symlink() => {}
            Err(error) if path.is_symlink() => self.problems.push((path, error)),
            Err(error) => {
                let parent = path.parent().unwrap_or(&path).to_owned();
                self.problems.push((parent, error));
            }
        }
    }

    fn add_children(&mut self, parent: &Path, pattern: &Pattern) {
        let entries = match fs::read_dir(parent) {
            Ok(entries) => entries,
            Err(error) => return self.problems.push((parent.to_owned(), error)),
        };
        for entry in entries.flatten() {
            let is_file = entry.file_type().is_ok_and(|kind| kind.is_file());
            if !is_file && pattern.matches(&entry.file_name().to_string_lossy()) {
                self.add(entry.path());
            }
        }
    }

    /// Adds `roots` and every folder under them, each once however links lead to it.
    fn add_trees(&mut self, roots: Vec<PathBuf>) {
        let Ok(any) = Pattern::new("*") else { return };
        let mut seen = HashSet::new();
        self.found = roots;
        let mut next = 0;
        while let Some(folder) = self.found.get(next).cloned() {
            let metadata = fs::metadata(&folder);
            if metadata.is_ok_and(|metadata| seen.insert((metadata.dev(), metadata.ino()))) {
                self.add_children(&folder, &any);
                next += 1;
            } else {
                self.found.remove(next);
            }
        }
    }
}
