//! A disk that fails and forgets, for the thread that starts it.
//!
//! The real files under its root play the page cache. Beside them it keeps what each sync has made
//! durable. A crash is taken as an image at some write or sync. The code under test then runs on,
//! so that it can be stopped in the usual way, and [`restart`] puts the image in place of all that
//! it did meanwhile.
//!
//! - A power cut keeps any subset of a file's unsynced blocks, with zeros in the holes, and any
//!   subset of a folder's unsynced changes. A rename stays atomic.
//! - A failed sync leaves the bytes readable. No later sync stores them, unless they are written
//!   again.
//! - A full disk refuses whatever would make a file longer, after writing a part of it.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use fastrand::Rng;

const BLOCK_SIZE: usize = 64;

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Crash {
    Kill,
    PowerCut,
}

/// What goes wrong in one run. An operation is a write or a sync.
#[derive(Clone, Default, Debug)]
pub struct Faults {
    /// Before which operation the run crashes, and how.
    pub crash: Option<(u32, Crash)>,
    /// The chance that a sync fails.
    pub failed_sync: f64,
    /// The operations during which the disk is full.
    pub full: std::ops::Range<u32>,
}

#[derive(Clone, Copy, PartialEq, Debug)]
enum Node {
    Folder,
    /// With its inode.
    File(u64),
}

type Names = BTreeMap<OsString, Node>;

#[derive(Clone, Default)]
struct StoredFile {
    bytes: Vec<u8>,
    /// The offsets that were written since the last sync.
    dirty: BTreeSet<usize>,
    /// The offsets that a failed sync gave up on.
    forgotten: BTreeSet<usize>,
}

#[derive(Clone, Default)]
struct Durable {
    files: BTreeMap<u64, StoredFile>,
    folders: BTreeMap<PathBuf, Names>,
}

/// The state from which the next run starts.
#[derive(Default)]
struct Image {
    durable: Durable,
    folders: BTreeMap<PathBuf, Names>,
    files: BTreeMap<u64, Vec<u8>>,
}

struct Disk {
    root: PathBuf,
    /// Has a link to each file that an image may need, so that it comes back with its own inode.
    spare: PathBuf,
    linked: BTreeSet<u64>,
    /// Keeps an inode from being used again for another file.
    held: BTreeMap<u64, File>,
    durable: Durable,
    rng: Rng,
    faults: Faults,
    operations: u32,
    image: Option<Image>,
}

thread_local! {
    static DISK: RefCell<Option<Disk>> = const { RefCell::new(None) };
}

fn with_disk<T>(act: impl FnOnce(&mut Disk) -> T) -> Option<T> {
    DISK.with_borrow_mut(|disk| disk.as_mut().map(act))
}

/// `root` and `spare` are empty folders on one file system.
pub fn start(root: &Path, spare: &Path, seed: u64) {
    DISK.set(Some(Disk {
        root: root.to_owned(),
        spare: spare.to_owned(),
        linked: BTreeSet::new(),
        held: BTreeMap::new(),
        durable: Durable::default(),
        rng: Rng::with_seed(seed),
        faults: Faults::default(),
        operations: 0,
        image: None,
    }));
}

pub fn stop() {
    DISK.set(None);
}

pub fn is_active() -> bool {
    with_disk(|_| ()).is_some()
}

pub fn has_crashed() -> bool {
    with_disk(|disk| disk.image.is_some()) == Some(true)
}

/// Crashes now, unless the run has crashed already.
pub fn crash(how: Crash) {
    with_disk(|disk| disk.crash(how));
}

/// Goes back to the moment of the crash, if there was one, and begins a run with `faults`.
pub fn restart(faults: Faults) {
    with_disk(|disk| {
        if let Some(image) = disk.image.take() {
            disk.restore(image);
        }
        disk.faults = faults;
        disk.operations = 0;
    });
}

pub(super) fn write(file: &File, offset: Option<u64>, bytes: &[u8]) -> Option<io::Result<()>> {
    with_disk(|disk| {
        disk.count_operation();
        let size = file.metadata()?.len() as usize;
        let offset = offset.map_or(size, |offset| offset as usize);
        let fails = disk.faults.full.contains(&disk.operations) && offset + bytes.len() > size;
        let length = match fails {
            true => disk.rng.usize(..bytes.len().max(1)),
            false => bytes.len(),
        };
        file.write_all_at(&bytes[..length], offset as u64)?;
        let inode = disk.hold(file);
        let stored = disk.durable.files.entry(inode).or_default();
        stored.dirty.extend(offset..offset + length);
        stored
            .forgotten
            .retain(|at| !(offset..offset + length).contains(at));
        match fails {
            true => Err(ErrorKind::StorageFull.into()),
            false => Ok(()),
        }
    })
}

pub(super) fn sync(file: &File) -> Option<io::Result<()>> {
    with_disk(|disk| {
        disk.count_operation();
        let inode = disk.hold(file);
        let cached = content(&disk.held[&inode]);
        let stored = disk.durable.files.entry(inode).or_default();
        let dirty = std::mem::take(&mut stored.dirty);
        if disk.rng.f64() < disk.faults.failed_sync {
            stored.bytes = stored.after_power_cut(&cached, &mut disk.rng);
            stored.forgotten.extend(dirty);
            return Err(io::Error::from_raw_os_error(5));
        }
        stored.bytes = stored.if_synced(&cached);
        Ok(())
    })
}

pub(super) fn sync_folder(path: &Path) -> Option<io::Result<()>> {
    with_disk(|disk| {
        disk.count_operation();
        if disk.rng.f64() < disk.faults.failed_sync {
            return Err(io::Error::from_raw_os_error(5));
        }
        let path = path.canonicalize()?;
        if path.starts_with(&disk.root) {
            let names = disk.list(&path);
            disk.durable.folders.insert(path, names);
        }
        Ok(())
    })
}

fn content(file: &File) -> Vec<u8> {
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    bytes
}

impl StoredFile {
    fn if_synced(&self, cached: &[u8]) -> Vec<u8> {
        let mut bytes = cached.to_vec();
        for &at in self.forgotten.range(..cached.len()) {
            bytes[at] = self.bytes.get(at).copied().unwrap_or(0);
        }
        bytes
    }

    fn after_power_cut(&self, cached: &[u8], rng: &mut Rng) -> Vec<u8> {
        let mut bytes = self.bytes.clone();
        if rng.u8(..3) == 0 {
            return bytes;
        }
        let shorter = bytes.len().min(cached.len());
        let longer = bytes.len().max(cached.len());
        let length = match rng.bool() {
            true => cached.len(),
            false => rng.usize(shorter..=longer),
        };
        bytes.resize(length, 0);
        let newer = self.if_synced(cached);
        let chance = rng.choice([0.5, 0.9, 1.0]).unwrap();
        for (old, new) in bytes.chunks_mut(BLOCK_SIZE).zip(newer.chunks(BLOCK_SIZE)) {
            if rng.f64() < chance {
                let length = old.len().min(new.len());
                old[..length].copy_from_slice(&new[..length]);
            }
        }
        bytes
    }
}

impl Disk {
    fn count_operation(&mut self) {
        if let Some((at, how)) = self.faults.crash
            && at == self.operations
        {
            self.crash(how);
        }
        self.operations += 1;
    }

    /// Returns the inode. The file is opened afresh, since a duplicate would share its lock.
    fn hold(&mut self, file: &File) -> u64 {
        let inode = file.metadata().unwrap().ino();
        let reopen = || File::open(format!("/proc/self/fd/{}", file.as_raw_fd())).unwrap();
        self.held.entry(inode).or_insert_with(reopen);
        inode
    }

    fn link_of(&self, inode: u64) -> PathBuf {
        self.spare.join(inode.to_string())
    }

    fn list(&mut self, folder: &Path) -> Names {
        let mut names = Names::new();
        for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
            if entry.file_type().unwrap().is_dir() {
                names.insert(entry.file_name(), Node::Folder);
                continue;
            }
            if self.linked.insert(entry.ino()) {
                fs::hard_link(entry.path(), self.link_of(entry.ino())).unwrap();
            }
            names.insert(entry.file_name(), Node::File(entry.ino()));
        }
        names
    }

    fn crash(&mut self, how: Crash) {
        if self.image.is_some() {
            return;
        }
        let mut image = Image::default();
        let mut folders = vec![self.root.clone()];
        while let Some(folder) = folders.pop() {
            let mut names = self.list(&folder);
            if how == Crash::PowerCut {
                let synced = self.durable.folders.get(&folder).cloned();
                names = names_after_power_cut(synced.unwrap_or_default(), names, &mut self.rng);
            }
            for (name, node) in &names {
                let Node::File(inode) = *node else {
                    folders.push(folder.join(name));
                    continue;
                };
                let mut bytes = fs::read(self.link_of(inode)).unwrap();
                if how == Crash::PowerCut {
                    let stored = self.durable.files.entry(inode).or_default();
                    bytes = stored.after_power_cut(&bytes, &mut self.rng);
                    image.durable.files.entry(inode).or_default().bytes = bytes.clone();
                }
                image.files.insert(inode, bytes);
            }
            image.folders.insert(folder, names);
        }
        match how {
            Crash::Kill => image.durable = self.durable.clone(),
            Crash::PowerCut => image.durable.folders = image.folders.clone(),
        }
        self.image = Some(image);
        self.faults = Faults::default();
    }

    fn restore(&mut self, image: Image) {
        fs::remove_dir_all(&self.root).unwrap();
        for (inode, bytes) in &image.files {
            fs::write(self.link_of(*inode), bytes).unwrap();
        }
        for (folder, names) in &image.folders {
            fs::create_dir_all(folder).unwrap();
            for (name, node) in names {
                if let Node::File(inode) = node {
                    fs::hard_link(self.link_of(*inode), folder.join(name)).unwrap();
                }
            }
        }
        self.durable = image.durable;
    }
}

/// Each file has either its synced name or its present one, or none if it has only the other.
fn names_after_power_cut(synced: Names, present: Names, rng: &mut Rng) -> Names {
    // Where a name has passed from one file to another, those changes depend on each other.
    let is_replaced = |(name, node)| present.get(name).is_some_and(|other| other != node);
    if synced.iter().any(is_replaced) {
        return if rng.bool() { synced } else { present };
    }
    let mut names = Names::new();
    let mut keeps_old_name = Vec::new();
    for (name, node) in &synced {
        if present.contains_key(name) || rng.bool() {
            names.insert(name.clone(), *node);
            keeps_old_name.push(*node);
        }
    }
    for (name, node) in present {
        let was_synced = node != Node::Folder && synced.values().any(|old| *old == node);
        let survives = match was_synced {
            true => !keeps_old_name.contains(&node),
            false => rng.bool(),
        };
        if survives {
            names.insert(name, node);
        }
    }
    names
}
