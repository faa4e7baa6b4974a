//! What components share to read and check their options: units, secrets and errors.

pub mod missing;
pub mod secret;
pub mod units;

/// A fault in a component's options that shows only when they are looked at together.
#[derive(Debug)]
pub struct ConfigError {
    /// The option to point at.
    pub key: &'static str,
    pub message: String,
}

impl ConfigError {
    pub fn new(key: &'static str, message: impl Into<String>) -> Self {
        Self { key, message: message.into() }
    }
}

/// The advice that follows an unknown name: the closest known one, or else all of them.
pub fn suggest<S: AsRef<str>>(unknown: &str, known: impl IntoIterator<Item = S>) -> String {
    let known: Vec<String> = known.into_iter().map(|name| name.as_ref().to_owned()).collect();
    let unknown = unknown.to_lowercase();
    let closest = known.iter().map(|name| (strsim::damerau_levenshtein(&unknown, &name.to_lowercase()), name)).min();
    match closest {
        Some((distance, name)) if distance <= (name.len() / 3).max(1) => format!("did you mean `{name}`?"),
        Some(_) => format!("expected one of `{}`", known.join("`, `")),
        None => "none is expected here".into(),
    }
}
