//! The `file` source. Each matched path is a *family*: the *generations* of content that it has held, of which the
//! older ones live on under rotated names.

mod content;
mod family;
mod footprint;
mod generation;
mod listing;
mod names;
mod pod;
mod rotation;
mod session;
mod tailer;
mod watch;

use std::path::Path;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Options, SourceContext};
use crate::options::ConfigError;
use listing::Glob;

#[derive(Clone, PartialEq, Debug, Deserialize, JsonSchema)]
pub struct Config {
    /// Files to read, as globs. Their rotated siblings are read too.
    paths: Vec<Glob>,
    /// Globs to leave out.
    #[serde(default)]
    exclude: Vec<Glob>,
    /// Add `_kubernetes` with the namespace, pod and container, for paths under `/var/log/pods`.
    #[serde(default)]
    pod_metadata: bool,
    /// Look for changes four times a second in place of notifications, which network file systems do not send.
    #[serde(default)]
    poll: bool,
}

impl Options for Config {
    fn config_errors(&self, _: bool) -> Vec<ConfigError> {
        let empty =
            self.paths.is_empty().then(|| ConfigError::new("paths", "`paths` is empty; list at least one file"));
        empty.into_iter().collect()
    }

    fn run(&self, source: &Arc<SourceContext>) {
        tailer::Tailer::new(self, source).run();
    }
}

impl Config {
    /// Whether the source would read the file at this absolute path.
    pub fn covers(&self, path: &Path) -> bool {
        self.paths.iter().any(|glob| glob.matches(path)) && !self.exclude.iter().any(|glob| glob.matches(path))
    }
}
