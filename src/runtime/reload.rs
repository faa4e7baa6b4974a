//! Reloads the pipeline file. A bad one leaves the old pipeline running.

use std::path::{Path, PathBuf};

use super::pipeline::Pipeline;
use crate::config::checksum;
use crate::config::plan::{Plan, Settings};
use crate::{config, metrics};

pub struct Reloader {
    /// The pipeline file, then the secrets and certificates that it names.
    files: Vec<PathBuf>,
    /// Checksums of what was last loaded, and of what was last seen.
    loaded: Vec<Option<u32>>,
    seen: Vec<Option<u32>>,
}

impl Reloader {
    /// Call it before the file is first loaded, so that no change can slip in between.
    pub fn new(path: &Path) -> Self {
        metrics::RELOAD_OK
            .with_label_values(metrics::UNLABELLED)
            .set(1);
        for result in ["success", "failure"] {
            metrics::RELOADS.with_label_values(&[result]);
        }
        let loaded = vec![checksum(path)];
        Self {
            files: vec![path.to_owned()],
            seen: loaded.clone(),
            loaded,
        }
    }

    pub fn watch(&mut self, plan: &Plan) {
        self.files.splice(1.., plan.files.iter().cloned());
        self.loaded
            .splice(1.., plan.files.iter().map(|file| checksum(file)));
    }

    /// True once the files have changed and then stayed the same for two looks, so that none is
    /// half written.
    pub fn is_due(&mut self) -> bool {
        let now: Vec<_> = self.files.iter().map(|file| checksum(file)).collect();
        let steady = std::mem::replace(&mut self.seen, now) == self.seen;
        steady && self.seen != self.loaded
    }

    pub fn reload(&mut self, pipeline: &mut Pipeline, settings: &mut Settings) {
        self.loaded = self.files.iter().map(|file| checksum(file)).collect();
        let (plan, report) = config::load(Some(&self.files[0]));
        let result = plan
            .ok_or_else(|| report.lines().join("; "))
            .and_then(|plan| {
                check_fixed_parts(&plan, pipeline, settings)?;
                pipeline.apply(&plan, None)?;
                self.watch(&plan);
                *settings = plan.settings;
                Ok(())
            });
        metrics::RELOAD_OK
            .with_label_values(metrics::UNLABELLED)
            .set(result.is_ok().into());
        metrics::RELOADS
            .with_label_values(&[if result.is_ok() { "success" } else { "failure" }])
            .inc();
        match result {
            Ok(()) => {
                report
                    .lines()
                    .iter()
                    .for_each(|line| tracing::warn!("{line}"));
                tracing::info!(each = true, "reloaded the pipeline");
            }
            Err(cause) => tracing::error!(
                each = true,
                "the reload failed, so the old pipeline keeps running: {cause}"
            ),
        }
    }
}

fn check_fixed_parts(plan: &Plan, pipeline: &Pipeline, old: &Settings) -> Result<(), String> {
    let stdin = plan
        .sources
        .iter()
        .find(|source| source.config.is_stdin())
        .map(|source| source.name.as_str());
    let changes = [
        ("`data_dir`", plan.settings.data_dir != old.data_dir),
        ("`admin`", plan.settings.admin != old.admin),
        (
            "the journal's `storage`",
            plan.settings.journal.storage != old.journal.storage,
        ),
        (
            "the name or presence of the `stdin` source",
            stdin != pipeline.stdin_source(),
        ),
    ];
    match changes.iter().find(|(_, changed)| *changed) {
        Some((what, _)) => Err(format!(
            "{what} cannot change while running; put it back, or restart"
        )),
        None => Ok(()),
    }
}
