//! File notifications, which only make reading prompt: a regular scan finds everything without
//! them.

use std::collections::{BTreeSet, HashSet};
use std::path::PathBuf;
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use notify::event::ModifyKind;
use notify::{Config, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};

use crate::util::lock;

const MAX_PATHS: usize = 4096;

#[derive(Default)]
pub(super) struct Changes {
    pub written: HashSet<PathBuf>,
    /// Something was created, renamed or removed, or there was too much to list.
    pub rescan: bool,
}

pub(super) struct Watch {
    watcher: Option<RecommendedWatcher>,
    folders: BTreeSet<PathBuf>,
    changes: Arc<(Mutex<Changes>, Condvar)>,
    /// Every folder is watched, so scans can be rare.
    pub complete: bool,
}

impl Watch {
    pub fn new(wanted: bool) -> Self {
        let changes = Arc::new((Mutex::new(Changes::default()), Condvar::new()));
        let shared = changes.clone();
        let handler = move |event: notify::Result<notify::Event>| {
            let mut changes = lock(&shared.0);
            match event.map(|event| (event.kind, event.paths)) {
                Ok((EventKind::Access(_), _)) => return,
                Ok((EventKind::Modify(ModifyKind::Data(_)), paths))
                    if changes.written.len() < MAX_PATHS =>
                {
                    changes.written.extend(paths);
                }
                _ => changes.rescan = true,
            }
            shared.1.notify_one();
        };
        let config = Config::default().with_event_kinds(EventKindMask::CORE);
        let watcher = wanted
            .then(|| RecommendedWatcher::new(handler, config).ok())
            .flatten();
        Self {
            watcher,
            folders: BTreeSet::new(),
            changes,
            complete: false,
        }
    }

    pub fn cover(&mut self, folders: BTreeSet<PathBuf>) {
        let Some(watcher) = &mut self.watcher else {
            return;
        };
        self.folders.retain(|folder| {
            let stays = folders.contains(folder);
            if !stays {
                let _ = watcher.unwatch(folder);
            }
            stays
        });
        for folder in &folders {
            if !self.folders.contains(folder)
                && watcher.watch(folder, RecursiveMode::NonRecursive).is_ok()
            {
                self.folders.insert(folder.clone());
                // Whatever happened between the listing and now went unannounced.
                lock(&self.changes.0).rescan = true;
            }
        }
        self.complete = !folders.is_empty() && self.folders.len() == folders.len();
    }

    /// A way for another thread to end the wait in [`Self::take`].
    pub fn waker(&self) -> impl Fn() + Send + Sync + use<> {
        let changes = self.changes.clone();
        move || {
            lock(&changes.0).rescan = true;
            changes.1.notify_one();
        }
    }

    /// What has changed, waiting up to `timeout` for anything to.
    pub fn take(&self, timeout: Duration) -> Changes {
        let nothing = |changes: &mut Changes| changes.written.is_empty() && !changes.rescan;
        match self
            .changes
            .1
            .wait_timeout_while(lock(&self.changes.0), timeout, nothing)
        {
            Ok((mut changes, _)) => std::mem::take(&mut changes),
            Err(_) => Changes {
                rescan: true,
                ..Changes::default()
            },
        }
    }
}
