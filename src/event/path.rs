//! Paths to fields: `subject.id`, `items[0].name`, `labels."a.b/c"`, `*` and `**`.

use schemars::JsonSchema;
use serde::Deserialize;

use super::fact::Fact;
use super::text::quote;
use super::{Doc, Kind, Value};

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Debug)]
enum Step {
    Key(String),
    Index(usize),
    /// `*`: any one member or item.
    Any,
    /// `**`: any number of levels, none included.
    Deep,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Debug, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub struct Path(Vec<Step>);

impl TryFrom<String> for Path {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        Self::parse(&text)
    }
}

impl Path {
    pub fn parse(text: &str) -> Result<Self, String> {
        if is_fact_name(text) {
            return Err(format!(
                "`{text}` is a fact, and a field's path is needed here; a field of that name is written `\"{text}\"`"
            ));
        }
        let advice = r#"write it like `subject.id`, `items[0].name` or `labels."a.b/c"`"#;
        let steps = parse_steps(text).ok_or_else(|| format!("`{text}` is not a path; {advice}"))?;
        // Each `**` multiplies the work of searching a deeply nested event.
        if steps.iter().filter(|step| **step == Step::Deep).count() > 2 {
            return Err(format!(
                "`{text}` has more than two `**`; name some of the levels"
            ));
        }
        Ok(Self(steps))
    }

    /// The paths in one of our own tables, separated by spaces.
    pub fn list(table: &str) -> Vec<Self> {
        table
            .split_whitespace()
            .filter_map(parse_steps)
            .map(Self)
            .collect()
    }

    /// The key, if the path consists of a single key.
    pub fn bare_key(&self) -> Option<&str> {
        if self.0.len() == 1 {
            self.last_key()
        } else {
            None
        }
    }

    /// The last key in the path. Its text appears in every event that has this field.
    pub fn last_key(&self) -> Option<&str> {
        self.0.iter().rev().find_map(|step| {
            if let Step::Key(key) = step {
                Some(key.as_str())
            } else {
                None
            }
        })
    }

    pub fn has_wildcard(&self) -> bool {
        self.0
            .iter()
            .any(|step| matches!(step, Step::Any | Step::Deep))
    }

    /// The path's keys, or `None` if it has an index or a wildcard.
    pub fn keys(&self) -> Option<Vec<&str>> {
        self.0
            .iter()
            .map(|step| {
                if let Step::Key(key) = step {
                    Some(key.as_str())
                } else {
                    None
                }
            })
            .collect()
    }

    /// The path without its last step. That of a top-level field leads to the root.
    pub fn parent(&self) -> Option<Self> {
        self.0.split_last().map(|(_, steps)| Self(steps.to_vec()))
    }

    /// The first field at this path, if it is a number or text that is not empty.
    pub fn text<'a>(&self, root: Value<'a>) -> Option<std::borrow::Cow<'a, str>> {
        self.get(root)
            .filter(|value| matches!(value.kind(), Kind::String | Kind::Number))
            .map(Value::to_text)
            .filter(|text| !text.is_empty())
    }

    /// The first field at this path.
    pub fn get<'a>(&self, root: Value<'a>) -> Option<Value<'a>> {
        let mut first = None;
        self.any(root, |value| {
            first = Some(value);
            true
        });
        first
    }

    pub fn each<'a>(&self, root: Value<'a>, mut visit: impl FnMut(Value<'a>)) {
        self.any(root, |value| {
            visit(value);
            false
        });
    }

    /// Whether any field at this path passes `test`.
    pub fn any<'a>(&self, root: Value<'a>, mut test: impl FnMut(Value<'a>) -> bool) -> bool {
        walk(&self.0, root, &mut test)
    }
}

impl std::fmt::Display for Path {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.0.iter().enumerate().try_for_each(|(count, step)| {
            let dot = if count == 0 { "" } else { "." };
            match step {
                Step::Index(index) => write!(f, "[{index}]"),
                Step::Key(key)
                    if key.is_empty()
                        || key.contains(['.', '[', ']', '"', '*'])
                        || is_fact_name(key) =>
                {
                    write!(f, "{dot}{}", quote(key))
                }
                Step::Key(key) => write!(f, "{dot}{key}"),
                Step::Any => write!(f, "{dot}*"),
                Step::Deep => write!(f, "{dot}**"),
            }
        })
    }
}

fn is_fact_name(text: &str) -> bool {
    text.strip_prefix('$')
        .is_some_and(|name| name == "audit" || Fact::named(name).is_some())
}

fn walk<'a>(steps: &[Step], value: Value<'a>, test: &mut dyn FnMut(Value<'a>) -> bool) -> bool {
    let Some((step, rest)) = steps.split_first() else {
        return test(value);
    };
    match step {
        Step::Key(key) => {
            if let Some(member) = value.get(key)
                && walk(rest, member, test)
            {
                return true;
            }
            !rest.is_empty() && value.kind() == Kind::Object && walk_dotted_keys(steps, value, test)
        }
        Step::Index(index) => {
            value.kind() == Kind::Array
                && value
                    .children()
                    .nth(*index)
                    .is_some_and(|item| walk(rest, item, test))
        }
        Step::Any => value.children().any(|child| walk(rest, child, test)),
        Step::Deep => {
            walk(rest, value, test) || value.children().any(|child| walk(steps, child, test))
        }
    }
}

/// Follows members whose key spells several steps at once, such as `"subject.id"`.
fn walk_dotted_keys<'a>(
    steps: &[Step],
    object: Value<'a>,
    test: &mut dyn FnMut(Value<'a>) -> bool,
) -> bool {
    let Some(Step::Key(first)) = steps.first() else {
        return false;
    };
    object.children().any(|member| {
        if member.key_is_plain() && member.key_bytes().get(first.len()) != Some(&b'.') {
            return false;
        }
        let key = member.key();
        let mut unmatched = &*key;
        for (used, step) in steps.iter().enumerate() {
            let Step::Key(name) = step else { break };
            match unmatched.strip_prefix(name.as_str()) {
                Some("") => return used > 0 && walk(&steps[used + 1..], member, test),
                Some(tail) if tail.starts_with('.') => unmatched = &tail[1..],
                _ => break,
            }
        }
        false
    })
}

fn parse_steps(text: &str) -> Option<Vec<Step>> {
    let mut steps = Vec::new();
    let mut rest = text;
    loop {
        let length = if rest.starts_with('"') {
            let key = Doc::embedded(rest).ok()?;
            steps.push(Step::Key(key.root().to_text().into_owned()));
            key.text().len()
        } else {
            let length = rest.find(['.', '[']).unwrap_or(rest.len());
            steps.push(match &rest[..length] {
                "*" => Step::Any,
                "**" => Step::Deep,
                key if key.is_empty() || key.contains(['*', ']', '"']) => return None,
                key => Step::Key(key.to_owned()),
            });
            length
        };
        rest = &rest[length..];
        while let Some(inner) = rest.strip_prefix('[') {
            let (index, tail) = inner.split_once(']')?;
            steps.push(if index == "*" {
                Step::Any
            } else {
                Step::Index(index.parse().ok()?)
            });
            rest = tail;
        }
        if rest.is_empty() {
            return Some(steps);
        }
        rest = rest.strip_prefix('.')?;
    }
}

/// The positions of the fields at any of `paths`, in order.
pub fn select<'a>(paths: impl IntoIterator<Item = &'a Path>, root: Value) -> Vec<usize> {
    let mut positions = Vec::new();
    for path in paths {
        path.each(root, |value| positions.push(value.position()));
    }
    positions.sort_unstable();
    positions.dedup();
    positions
}

/// The paths of the values at `positions`, for a list such as `_redacted`. After 100 paths, `**`
/// stands for the rest, so that a hostile event cannot make the list long.
pub fn describe(doc: &Doc, positions: &[usize]) -> Vec<String> {
    const MAX_COUNT: usize = 100;
    let mut paths: Vec<_> = positions
        .iter()
        .take(MAX_COUNT)
        .map(|position| describe_one(doc, *position))
        .collect();
    if positions.len() > MAX_COUNT {
        paths.push("**".into());
    }
    paths
}

fn describe_one(doc: &Doc, position: usize) -> String {
    const MAX_LENGTH: usize = 1024;
    let mut steps = Vec::new();
    let mut length = 0;
    let mut parent = doc.root();
    while let Some((index, child)) = parent
        .children()
        .enumerate()
        .find(|(_, c)| c.positions().contains(&position))
    {
        length += child.key().len();
        if length > MAX_LENGTH {
            steps.push(Step::Deep);
            break;
        }
        steps.push(if parent.kind() == Kind::Array {
            Step::Index(index)
        } else {
            Step::Key(child.key().into_owned())
        });
        parent = child;
    }
    Path(steps).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_and_names_fields() {
        let doc = Doc::parse(br#"{"a":{"b":1,"c.d":[{"b":2},3]},"x.y":{"z":4}}"#).unwrap();
        let found = |path: &str| describe(&doc, &select(&[Path::parse(path).unwrap()], doc.root()));
        assert_eq!(found("a.b"), ["a.b"]);
        assert_eq!(found("x.y.z"), [r#""x.y".z"#]);
        assert_eq!(found(r#"a."c.d"[1]"#), [r#"a."c.d"[1]"#]);
        assert_eq!(found("**.b"), ["a.b", r#"a."c.d"[0].b"#]);
        assert_eq!(found("a.c.d[*].b"), [r#"a."c.d"[0].b"#]);
        assert!(found("a.b.c").is_empty() && found("a[0]").is_empty());
        for bad in [
            "", "a.", ".a", "a[", "a[x]", "\"a", "a*", "a[0]b", "**.**.**",
        ] {
            assert!(Path::parse(bad).is_err(), "{bad}");
        }
    }
}
