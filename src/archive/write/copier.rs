//! Copies anchors, and closed segments if asked, to a bucket with Object Lock. It has a thread of
//! its own, so that an outage holds up nothing else.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::archive::anchor::Anchor;
use crate::archive::bucket::copy_file;
use crate::archive::layout::{self, Kind, Segment};
use crate::metrics;
use crate::net::s3::{self, Bucket, Location};
use crate::options::units::Period;
use crate::util::backoff::Backoff;
use crate::util::{lock, spawn};

/// At exit, how long we wait for a copy that makes no progress.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[schemars(rename = "S3")]
pub struct Config {
    #[serde(rename = "..")]
    #[schemars(flatten)]
    store: s3::Config,
    /// The kind of lock. Without it, the bucket's default applies.
    mode: Option<Mode>,
    /// How long each object is locked, from when it is copied. It goes with `mode`.
    retain: Option<Period>,
    /// Put a legal hold on each object.
    #[serde(default)]
    legal_hold: bool,
    /// Copy closed segments too.
    #[serde(default)]
    segments: bool,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Mode {
    Compliance,
    Governance,
}

#[derive(Clone)]
pub struct Target {
    config: Config,
    location: Location,
}

impl Config {
    pub fn files(&self) -> Vec<PathBuf> {
        self.store.files()
    }

    pub fn target(&self) -> Result<Target, String> {
        if self.mode.is_some() != self.retain.is_some() {
            return Err(
                "`mode` and `retain` go together, like `mode: compliance, retain: 400d`".into(),
            );
        }
        Ok(Target {
            config: self.clone(),
            location: self.store.location()?,
        })
    }

    fn lock_headers(&self) -> Vec<(&'static str, String)> {
        let mut headers = Vec::new();
        if let (Some(mode), Some(retain)) = (self.mode, self.retain) {
            let until = Timestamp::now()
                .checked_add(retain.0)
                .unwrap_or(Timestamp::MAX);
            headers.push(("x-amz-object-lock-mode", format!("{mode:?}").to_uppercase()));
            headers.push(("x-amz-object-lock-retain-until-date", format!("{until:.0}")));
        }
        if self.legal_hold {
            headers.push(("x-amz-object-lock-legal-hold", "ON".into()));
        }
        headers
    }
}

/// Stops the thread when dropped.
pub struct Copier(Arc<Shared>);

struct Shared {
    target: Target,
    dir: PathBuf,
    component: String,
    progress: Mutex<Progress>,
    changed: Condvar,
}

#[derive(Clone, Copy, Default, PartialEq)]
struct Progress {
    /// The number of the last anchor that was copied.
    copied: u64,
    newest: u64,
    failures: u64,
    is_shutting_down: bool,
    is_stopped: bool,
}

impl Copier {
    /// Starts the copying thread. `checkpoint` is what [`Self::checkpoint`] returned in an earlier
    /// run. If the destination has changed since, copying restarts from the first anchor.
    pub fn start(
        target: &Target,
        dir: &Path,
        component: &str,
        checkpoint: Option<(String, u64)>,
        newest: u64,
    ) -> io::Result<Self> {
        let copied = match checkpoint {
            Some((identity, copied)) if identity == target.identity() => copied,
            _ => 0,
        };
        let shared = Arc::new(Shared {
            target: target.clone(),
            dir: dir.to_owned(),
            component: component.to_owned(),
            progress: Mutex::new(Progress {
                copied,
                ..Progress::default()
            }),
            changed: Condvar::new(),
        });
        metrics::COPY_FAILURES.with_label_values(&[component]);
        let copier = Self(shared.clone());
        let bucket = target.location.client().map_err(io::Error::other)?;
        copier.set_newest_anchor(newest);
        let runtime = crate::util::runtime()?;
        spawn("copier", move || shared.run(&bucket, &runtime)).map_err(io::Error::other)?;
        Ok(copier)
    }

    pub fn set_newest_anchor(&self, newest: u64) {
        self.0.update(|progress| progress.newest = newest);
    }

    pub fn checkpoint(&self) -> (String, u64) {
        (self.0.target.identity(), lock(&self.0.progress).copied)
    }

    /// Whether the segment that this anchor closed has yet to be copied.
    pub fn needs_segment_of(&self, anchor: u64) -> bool {
        self.0.target.config.segments && lock(&self.0.progress).copied < anchor
    }

    /// Waits until all is copied, or an attempt fails or stalls.
    pub fn finish(&self) {
        let began = self.0.update(|progress| progress.is_shutting_down = true);
        let mut now = began;
        while now.copied < now.newest {
            let before = now;
            now = self
                .0
                .wait(SHUTDOWN_TIMEOUT, |progress| *progress != before);
            if now == before || now.failures > began.failures {
                let waiting = crate::util::count(now.newest - now.copied, "anchor");
                return tracing::warn!(
                    component = self.0.component,
                    "{waiting} will be copied to S3 by the next run"
                );
            }
        }
    }
}

impl Drop for Copier {
    fn drop(&mut self) {
        self.0.update(|progress| progress.is_stopped = true);
    }
}

impl Target {
    fn identity(&self) -> String {
        format!(
            "{}{}",
            self.location.identity(),
            if self.config.segments {
                " with segments"
            } else {
                ""
            }
        )
    }
}

impl Shared {
    fn update(&self, update: impl FnOnce(&mut Progress)) -> Progress {
        let mut progress = lock(&self.progress);
        update(&mut progress);
        if !progress.is_stopped {
            let pending = progress.newest.saturating_sub(progress.copied);
            metrics::COPY_PENDING
                .with_label_values(&[&self.component])
                .set(pending as i64);
        }
        self.changed.notify_all();
        *progress
    }

    fn wait(&self, timeout: Duration, ready: impl Fn(&Progress) -> bool) -> Progress {
        let waited = self
            .changed
            .wait_timeout_while(lock(&self.progress), timeout, |progress| !ready(progress));
        *waited.unwrap_or_else(PoisonError::into_inner).0
    }

    fn run(&self, bucket: &Bucket, runtime: &tokio::runtime::Runtime) {
        let mut backoff = Backoff::default();
        loop {
            let now = self.wait(Duration::MAX, |now| {
                now.is_stopped || now.copied < now.newest
            });
            if now.is_stopped {
                return;
            }
            if let Err(cause) = runtime.block_on(self.copy(bucket, now.copied + 1)) {
                self.report_failure(&format!(
                    "cannot copy to {}, and will keep trying: {cause}",
                    self.target.location
                ));
                self.update(|progress| progress.failures += 1);
                self.wait(backoff.next(), |later| {
                    later.is_stopped || later.is_shutting_down != now.is_shutting_down
                });
            } else {
                backoff.reset();
                self.update(|progress| progress.copied += 1);
            }
        }
    }

    fn report_failure(&self, message: &str) {
        metrics::COPY_FAILURES
            .with_label_values(&[&self.component])
            .inc();
        metrics::note_fault(&self.component, message);
        tracing::warn!(component = self.component, "{message}");
    }

    /// Copies one anchor, preceded by the segment that it closed if segments are copied. An anchor
    /// that can never be copied is reported and skipped, so that it does not block later ones.
    async fn copy(&self, bucket: &Bucket, number: u64) -> Result<(), String> {
        let anchor = match Anchor::find(&self.dir, number) {
            Ok(Some(anchor)) => anchor,
            Err(error) if error.kind() != io::ErrorKind::InvalidData => {
                return Err(error.to_string());
            }
            _ => {
                self.report_failure(&format!("anchor {number} is gone or damaged, so it is not copied; run `auditflow verify`"));
                return Ok(());
            }
        };
        let mut files = Vec::new();
        if let Some(closed) = anchor.segment
            && anchor.kind == Kind::Close
            && self.target.config.segments
        {
            let segment = Segment::compressed(anchor.channel.as_ref(), closed.first).path;
            // A segment may have been purged before copies were turned on.
            if self.dir.join(&segment).exists() {
                files.push(segment);
            }
        }
        files.push(Path::new(layout::ANCHORS).join(anchor.name()));
        for file in files {
            let name = format!("{}/{}", anchor.chain, file.display());
            let headers = self.target.config.lock_headers();
            let is_stored = copy_file(bucket, &name, &self.dir.join(file), &headers).await?;
            if !is_stored {
                let advice = "run `auditflow verify --anchors`";
                self.report_failure(&format!(
                    "{} holds something else for anchor {number}; {advice}",
                    self.target.location
                ));
            }
        }
        Ok(())
    }
}
