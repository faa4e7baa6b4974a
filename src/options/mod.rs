//! What components share to read and check their options: units, secrets and errors.

pub mod missing;
pub mod secret;
pub mod units;

/// An error in a component's options that is found after deserializing, such as two options that
/// conflict.
#[derive(Debug)]
pub struct ConfigError {
    /// The option to point at.
    pub key: &'static str,
    pub message: String,
}

impl ConfigError {
    pub fn new(key: &'static str, message: impl Into<String>) -> Self {
        Self {
            key,
            message: message.into(),
        }
    }
}

/// The known name that `unknown` is most likely a misspelling of.
pub fn closest_match<S: AsRef<str>>(
    unknown: &str,
    known: impl IntoIterator<Item = S>,
) -> Option<String> {
    let unknown = unknown.to_lowercase();
    let with_distance = |name: S| {
        let name = name.as_ref().to_owned();
        (
            strsim::damerau_levenshtein(&unknown, &name.to_lowercase()),
            name,
        )
    };
    let (distance, name) = known.into_iter().map(with_distance).min()?;
    (distance <= (name.len() / 3).max(1)).then_some(name)
}

/// The advice that follows an unknown name: the closest known one, or else all of them.
pub fn suggest<S: AsRef<str>>(unknown: &str, known: impl IntoIterator<Item = S>) -> String {
    let known: Vec<String> = known
        .into_iter()
        .map(|name| name.as_ref().to_owned())
        .collect();
    match closest_match(unknown, &known) {
        Some(name) => format!("did you mean `{name}`?"),
        None if known.is_empty() => "none is expected here".into(),
        None => format!("expected one of `{}`", known.join("`, `")),
    }
}
