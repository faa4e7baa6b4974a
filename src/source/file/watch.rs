//! File notifications, which only make reading prompt: a regular scan finds everything without
//! them.
//!
//! Changes to names and writes to files come through separate queues. A rotation must wake us at
//! once, so that we get hold of the file. A busy file's writes need not, and are left in their queue
//! until the next beat. So that a quiet file need not wait with it, that has an *alarm*: a watch of
//! its own, in the queue for names, which ends with its first write.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::ffi::OsStr;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

/// One look takes at most this many notifications, so that a flood cannot keep us from reading.
const MAX_NOTIFICATIONS: usize = 16_384;
/// With no way to be woken, we look at the run state this often.
const MAX_BLIND_WAIT: Duration = Duration::from_millis(250);
const NAME_CHANGES: WatchFlags = WatchFlags::CREATE
    .union(WatchFlags::DELETE)
    .union(WatchFlags::MOVE)
    .union(WatchFlags::ATTRIB)
    .union(WatchFlags::DELETE_SELF)
    .union(WatchFlags::MOVE_SELF);

#[derive(Default)]
pub(super) struct Changes {
    pub written: HashSet<PathBuf>,
    /// Something was created, renamed or removed, or there was too much to list.
    pub rescan: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum WakeOn {
    Names,
    NamesAndWrites,
}

pub(super) struct Watch {
    /// The queues for names and for writes.
    queues: Option<[Queue; 2]>,
    /// The files that have an alarm, each with its watch unless that was refused.
    alarms: foldhash::HashMap<PathBuf, Option<i32>>,
    wake: Option<Arc<OwnedFd>>,
    /// A folder has just come under watch.
    has_new_folder: bool,
    /// Every folder is watched, so scans can be rare.
    pub complete: bool,
}

impl Watch {
    pub fn new(wanted: bool) -> Self {
        let queues = || Some([Queue::new(NAME_CHANGES)?, Queue::new(WatchFlags::MODIFY)?]);
        let wake = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK);
        Self {
            queues: wanted.then(queues).flatten(),
            alarms: foldhash::HashMap::default(),
            wake: wake.ok().map(Arc::new),
            has_new_folder: false,
            complete: false,
        }
    }

    pub fn cover(&mut self, folders: &BTreeSet<PathBuf>) {
        let Some(queues) = &mut self.queues else {
            return;
        };
        self.complete = !folders.is_empty();
        for queue in queues {
            self.has_new_folder |= queue.cover(folders);
            self.complete &= queue.watches.len() == folders.len();
        }
    }

    /// Has the next write to `path` end any wait.
    pub fn set_alarm(&mut self, path: &Path) {
        if let Some([names, _]) = &self.queues
            && !self.alarms.contains_key(path)
        {
            let first_write = WatchFlags::MODIFY | WatchFlags::ONESHOT;
            let watch = inotify::add_watch(&names.fd, path, first_write).ok();
            self.alarms.insert(path.to_owned(), watch);
        }
    }

    /// Forgets the alarms that have gone off. Returns whether a name has changed as well.
    fn take_names(&mut self) -> bool {
        let Some([names, _]) = &self.queues else {
            return false;
        };
        let mut buffer = [MaybeUninit::uninit(); 32 << 10];
        let mut reader = inotify::Reader::new(&names.fd, &mut buffer);
        let mut ended = HashSet::new();
        let mut has_changed = false;
        for _ in 0..MAX_NOTIFICATIONS {
            let Ok(event) = reader.next() else { break };
            if (ReadFlags::MODIFY | ReadFlags::IGNORED).contains(event.events()) {
                ended.insert(event.wd());
            } else {
                has_changed = true;
            }
        }
        self.alarms
            .retain(|_, watch| watch.is_none_or(|watch| !ended.contains(&watch)));
        // A path may now lead to another file.
        if has_changed {
            for watch in self.alarms.drain().filter_map(|(_, watch)| watch) {
                let _ = inotify::remove_watch(&names.fd, watch);
            }
        }
        has_changed
    }

    /// A way for another thread to end the wait in [`Self::take`].
    pub fn waker(&self) -> impl Fn() + Send + Sync + use<> {
        let wake = self.wake.clone();
        move || {
            if let Some(wake) = &wake {
                let _ = rustix::io::write(wake, &1_u64.to_ne_bytes());
            }
        }
    }

    /// What has changed, waiting up to `timeout` for anything that we should wake on.
    pub fn take(&mut self, timeout: Duration, wake_on: WakeOn) -> Changes {
        // Whatever happened between the listing and the start of the watch went unannounced.
        let mut changes = Changes {
            rescan: std::mem::take(&mut self.has_new_folder),
            ..Changes::default()
        };
        let timeout = match self.wake {
            _ if changes.rescan => Duration::ZERO,
            Some(_) => timeout,
            None => timeout.min(MAX_BLIND_WAIT),
        };
        let [is_woken, has_names] = self.poll(timeout, wake_on);
        if is_woken && let Some(wake) = &self.wake {
            let _ = rustix::io::read(wake, &mut [0; 8]);
        }
        changes.rescan |= is_woken;
        changes.rescan |= has_names && self.take_names();
        if let Some([_, writes]) = &self.queues {
            match writes.drain() {
                Some(written) => changes.written = written,
                None => changes.rescan = true,
            }
        }
        changes
    }

    /// Returns whether another thread woke us, and whether the queue for names has anything.
    fn poll(&self, timeout: Duration, wake_on: WakeOn) -> [bool; 2] {
        let queues = self.queues.iter().flatten().map(|queue| &queue.fd);
        let queues = queues.take(if wake_on == WakeOn::Names { 1 } else { 2 });
        let all = self.wake.as_deref().into_iter().chain(queues);
        let mut fds: Vec<_> = all.map(|fd| PollFd::new(fd, PollFlags::IN)).collect();
        // A signal ends the wait early, which does no harm.
        let _ = poll(&mut fds, Timespec::try_from(timeout).ok().as_ref());
        let mut ready = fds.iter().map(|fd| !fd.revents().is_empty());
        let is_woken = self.wake.is_some() && ready.next() == Some(true);
        [is_woken, ready.next() == Some(true)]
    }
}

/// One inotify instance, which watches folders for some kinds of change.
struct Queue {
    fd: OwnedFd,
    kinds: WatchFlags,
    watches: BTreeMap<PathBuf, i32>,
    /// Through links, one watch can be for several paths.
    folders: HashMap<i32, Vec<PathBuf>>,
}

impl Queue {
    fn new(kinds: WatchFlags) -> Option<Self> {
        Some(Self {
            fd: inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok()?,
            kinds,
            watches: BTreeMap::new(),
            folders: HashMap::new(),
        })
    }

    /// Watches these folders and no others. Returns whether any is new.
    fn cover(&mut self, folders: &BTreeSet<PathBuf>) -> bool {
        let mut watches = BTreeMap::new();
        // Adding a watch again changes nothing, unless the path now leads to another folder.
        for folder in folders {
            let path = if folder.as_os_str().is_empty() {
                Path::new(".")
            } else {
                folder
            };
            if let Ok(watch) = inotify::add_watch(&self.fd, path, self.kinds) {
                watches.insert(folder.clone(), watch);
            }
        }
        if watches == self.watches {
            return false;
        }
        let has_new = watches
            .iter()
            .any(|(folder, watch)| self.watches.get(folder) != Some(watch));
        let before = std::mem::take(&mut self.folders);
        for (folder, watch) in &watches {
            self.folders.entry(*watch).or_default().push(folder.clone());
        }
        for watch in before
            .into_keys()
            .filter(|watch| !self.folders.contains_key(watch))
        {
            let _ = inotify::remove_watch(&self.fd, watch);
        }
        self.watches = watches;
        has_new
    }

    /// Empties the queue, and returns the files that it named. `None` if some may be missing.
    fn drain(&self) -> Option<HashSet<PathBuf>> {
        let mut buffer = [MaybeUninit::uninit(); 32 << 10];
        let mut reader = inotify::Reader::new(&self.fd, &mut buffer);
        // A busy file is named again and again, and making its path each time would cost more than
        // reading it.
        let mut names = foldhash::HashMap::<i32, foldhash::HashSet<Vec<u8>>>::default();
        let mut is_whole = false;
        let mut has_overflowed = false;
        for _ in 0..MAX_NOTIFICATIONS {
            let Ok(event) = reader.next() else {
                is_whole = true;
                break;
            };
            has_overflowed |= event.events().contains(ReadFlags::QUEUE_OVERFLOW);
            let Some(name) = event.file_name() else {
                continue;
            };
            let known = names.entry(event.wd()).or_default();
            if !known.contains(name.to_bytes()) {
                known.insert(name.to_bytes().to_vec());
            }
        }
        let mut paths = HashSet::new();
        for (watch, names) in names {
            for folder in self.folders.get(&watch).into_iter().flatten() {
                paths.extend(
                    names
                        .iter()
                        .map(|name| folder.join(OsStr::from_bytes(name))),
                );
            }
        }
        (is_whole && !has_overflowed).then_some(paths)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_first_write_to_a_file_with_an_alarm_ends_a_rest() {
        let folder = tempfile::tempdir().unwrap();
        let [busy, quiet] = ["busy", "quiet"].map(|name| folder.path().join(name));
        let write = |path: &Path| std::fs::write(path, "line").unwrap();
        let would_wake = |watch: &Watch| watch.poll(Duration::ZERO, WakeOn::Names)[1];
        write(&busy);
        write(&quiet);
        let mut watch = Watch::new(true);
        watch.cover(&[folder.path().to_owned()].into());
        watch.take(Duration::ZERO, WakeOn::Names);
        for _ in 0..2 {
            watch.set_alarm(&quiet);
            write(&busy);
            assert!(!would_wake(&watch));
            write(&quiet);
            assert!(would_wake(&watch));
            let changes = watch.take(Duration::ZERO, WakeOn::Names);
            assert!(changes.written.contains(&quiet) && !changes.rescan);
            write(&quiet);
            assert!(!would_wake(&watch));
        }

        // After a rotation, the alarm is for the new file.
        watch.set_alarm(&quiet);
        std::fs::rename(&quiet, folder.path().join("quiet.1")).unwrap();
        write(&quiet);
        assert!(watch.take(Duration::ZERO, WakeOn::Names).rescan);
        watch.take(Duration::ZERO, WakeOn::Names);
        watch.set_alarm(&quiet);
        write(&quiet);
        assert!(would_wake(&watch));
    }
}
