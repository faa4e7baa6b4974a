//! Copies anchors, and segments if asked, to a bucket with Object Lock. It has a thread of its own,
//! so that an outage holds up nothing else.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use super::upload::Uploader;
pub use super::upload::{Config, Target};
use crate::archive::anchor::{Anchor, ChainId};
use crate::archive::layout::{self, ANCHORS, HEARTBEAT, Kind, Segment};
use crate::metrics;
use crate::util::backoff::Backoff;
use crate::util::{lock, spawn};

/// At exit, how long we wait for a copy that makes no progress.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(5);

/// Once this is dropped, the thread copies what is left unless that fails, and ends.
pub struct Copier(Arc<Shared>);

struct Shared {
    target: Target,
    dir: PathBuf,
    chain: ChainId,
    component: String,
    progress: Mutex<Progress>,
    changed: Condvar,
    last_failure: Mutex<String>,
}

#[derive(Clone, Copy, Default, PartialEq)]
struct Progress {
    /// The number of the last anchor that was copied.
    copied: u64,
    newest: u64,
    /// Whether the bucket holds something else in place of the next anchor or its segment.
    has_conflict: bool,
    has_new_heartbeat: bool,
    failures: u64,
    /// How often the sink has waited for us at exit. Each time cuts a back-off short.
    waits: u64,
    is_dropped: bool,
}

impl Copier {
    /// Starts the copying thread. `checkpoint` is what [`Self::checkpoint`] returned in an earlier
    /// run. If the destination has changed since, copying restarts from the first anchor.
    pub fn start(
        target: &Target,
        dir: &Path,
        component: &str,
        checkpoint: Option<(String, u64)>,
        had_conflict: bool,
        newest: &Anchor,
    ) -> io::Result<Self> {
        let (copied, has_conflict) = match checkpoint {
            Some((identity, copied)) if identity == target.identity() => (copied, had_conflict),
            _ => (0, false),
        };
        let shared = Arc::new(Shared {
            target: target.clone(),
            dir: dir.to_owned(),
            chain: newest.chain,
            component: component.to_owned(),
            progress: Mutex::new(Progress {
                copied,
                has_conflict,
                ..Progress::default()
            }),
            changed: Condvar::new(),
            last_failure: Mutex::default(),
        });
        metrics::COPY_FAILURES.with_label_values(&[component]);
        metrics::COPIED.with_label_values(&[component]);
        let copier = Self(shared.clone());
        let worker = Worker {
            uploader: Uploader::new(target).map_err(io::Error::other)?,
            shared,
            attempted_through: newest.number,
            has_checked_lock: false,
        };
        copier.set_newest_anchor(newest.number);
        let runtime = crate::util::runtime()?;
        spawn("copier", move || worker.run(&runtime)).map_err(io::Error::other)?;
        Ok(copier)
    }

    pub fn set_newest_anchor(&self, newest: u64) {
        self.0.update(|progress| progress.newest = newest);
    }

    pub fn note_heartbeat(&self) {
        self.0.update(|progress| progress.has_new_heartbeat = true);
    }

    pub fn checkpoint(&self) -> (String, u64) {
        (self.0.target.identity(), lock(&self.0.progress).copied)
    }

    pub fn has_conflict(&self) -> bool {
        lock(&self.0.progress).has_conflict
    }

    /// Whether the segment that this anchor closed has yet to be copied.
    pub fn needs_segment_of(&self, anchor: u64) -> bool {
        self.0.target.copies_segments() && lock(&self.0.progress).copied < anchor
    }

    /// Waits until all is copied, or an attempt fails or stalls. The error has the number of anchors
    /// that are left, and the cause.
    pub fn finish(&self) -> Result<(), (u64, String)> {
        let began = self.0.update(|progress| progress.waits += 1);
        let mut now = began;
        while now.copied < now.newest {
            let before = now;
            now = self
                .0
                .wait(SHUTDOWN_TIMEOUT, |progress| *progress != before);
            if now.failures > began.failures {
                return Err((now.newest - now.copied, lock(&self.0.last_failure).clone()));
            }
            if now == before {
                return Err((now.newest - now.copied, "the upload is slow".into()));
            }
        }
        Ok(())
    }
}

impl Drop for Copier {
    fn drop(&mut self) {
        self.0.update(|progress| progress.is_dropped = true);
    }
}

impl Shared {
    fn update(&self, update: impl FnOnce(&mut Progress)) -> Progress {
        let mut progress = lock(&self.progress);
        update(&mut progress);
        if !progress.is_dropped {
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

    fn report_failure(&self, message: &str) {
        metrics::COPY_FAILURES
            .with_label_values(&[&self.component])
            .inc();
        metrics::note_fault(&self.component, message);
        tracing::warn!(component = self.component, "{message}");
    }
}

struct Worker {
    shared: Arc<Shared>,
    uploader: Uploader,
    /// Anchors after this one have never been offered to the bucket, by us or by an earlier run.
    attempted_through: u64,
    has_checked_lock: bool,
}

impl Worker {
    fn run(mut self, runtime: &tokio::runtime::Runtime) {
        let shared = self.shared.clone();
        let mut backoff = Backoff::default();
        loop {
            let now = shared.wait(Duration::MAX, |now| {
                now.is_dropped || now.copied < now.newest || now.has_new_heartbeat
            });
            if now.is_dropped && now.copied >= now.newest {
                return;
            }
            let Err(cause) = runtime.block_on(self.copy_next(now)) else {
                backoff.reset();
                continue;
            };
            if lock(&shared.progress).is_dropped {
                return;
            }
            let location = &shared.target.location;
            shared.report_failure(&format!(
                "cannot copy to {location}, and will keep trying: {cause}"
            ));
            *lock(&shared.last_failure) = cause;
            shared.update(|progress| progress.failures += 1);
            shared.wait(backoff.next(), |later| {
                later.is_dropped || later.waits != now.waits
            });
        }
    }

    async fn copy_next(&mut self, now: Progress) -> Result<(), String> {
        if now.copied < now.newest {
            let number = now.copied + 1;
            let may_be_ours = number <= self.attempted_through && !now.has_conflict;
            self.attempted_through = self.attempted_through.max(number);
            self.copy_anchor(number, may_be_ours).await?;
            self.shared.update(|progress| {
                progress.copied = number;
                progress.has_conflict = false;
            });
            if !now.is_dropped {
                metrics::COPIED
                    .with_label_values(&[&self.shared.component])
                    .inc();
            }
            return Ok(());
        }
        // The heartbeat goes only once the anchor that it names is there.
        self.shared
            .update(|progress| progress.has_new_heartbeat = false);
        let name = format!("{}/{ANCHORS}/{HEARTBEAT}", self.shared.chain);
        let file = self.shared.dir.join(ANCHORS).join(HEARTBEAT);
        let content = std::fs::read(file).map_err(|error| error.to_string())?;
        if lock(&self.shared.progress).newest > now.copied {
            return Ok(());
        }
        let copied = self.uploader.copy_heartbeat(&name, content.into()).await;
        if copied.is_err() {
            self.shared
                .update(|progress| progress.has_new_heartbeat = true);
        }
        self.warn(copied?);
        Ok(())
    }

    /// Copies one anchor, after the files that it speaks of. An anchor that can never be copied is
    /// reported and skipped, so that it does not block later ones.
    async fn copy_anchor(&mut self, number: u64, may_be_ours: bool) -> Result<(), String> {
        let Shared {
            dir, target, chain, ..
        } = &*self.shared;
        let anchor = match Anchor::find(dir, number) {
            Ok(Some(anchor)) => anchor,
            Err(error) if error.kind() != io::ErrorKind::InvalidData => {
                return Err(error.to_string());
            }
            _ => {
                self.shared.report_failure(&format!("anchor {number} is gone or damaged, so it is not copied; run `auditflow verify`"));
                return Ok(());
            }
        };
        let mut files = Vec::new();
        if target.copies_segments() {
            files = files_named_by(&anchor);
            // A segment may have been purged before copies were turned on.
            files.retain(|file| dir.join(file).exists());
        }
        files.push(Path::new(ANCHORS).join(anchor.name()));
        let mut name = String::new();
        for file in files {
            name = format!("{chain}/{}", file.display());
            if self
                .uploader
                .copy_file(&name, &dir.join(file), may_be_ours)
                .await?
            {
                continue;
            }
            // Going on would count records as stored that are not, and add ours to another history.
            if target.copies_segments() {
                self.shared.update(|progress| progress.has_conflict = true);
                return Err(format!(
                    "the bucket holds something else as {name}, as after this disk was restored or cloned; \
                     set another `prefix`, and this whole archive is copied there"
                ));
            }
            self.shared.report_failure(&format!(
                "{} holds something else for anchor {number}; run `auditflow verify --anchors`",
                target.location
            ));
        }
        if !std::mem::replace(&mut self.has_checked_lock, true) {
            self.warn(self.uploader.lock_warning(&name).await);
        }
        Ok(())
    }

    fn warn(&self, warning: Option<String>) {
        if let Some(warning) = warning {
            tracing::warn!(component = self.shared.component, "{warning}");
        }
    }
}

/// The segment that an anchor closes and the summaries that it signs, from the archive's folder.
fn files_named_by(anchor: &Anchor) -> Vec<PathBuf> {
    let closed = anchor.segment.filter(|_| anchor.kind == Kind::Close);
    let segment =
        closed.map(|closed| Segment::compressed(anchor.channel.as_ref(), closed.first).path);
    let summarized = anchor
        .indexes
        .iter()
        .filter(|index| index.summary.is_some());
    let summaries =
        summarized.map(|index| Path::new(&index.channel).join(layout::summary_name(index.first)));
    segment.into_iter().chain(summaries).collect()
}
