//! Power loss and failing writes, through a disk that forgets what was not synced.

use std::collections::{BTreeMap, VecDeque};
use std::io::ErrorKind;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::record::StoredEvent;
use super::storage::{File, Memory};
use super::*;
use crate::event::Id;

type Image = BTreeMap<String, Vec<u8>>;

#[derive(Default)]
struct Disk {
    /// What reads see.
    cache: Memory,
    platter: Mutex<Platter>,
    /// The last event whose commit was acknowledged, and the last that the sink has been given.
    acknowledged: AtomicU64,
    delivered: AtomicU64,
}

#[derive(Default)]
struct Platter {
    synced: Image,
    listed: Vec<String>,
    writes: usize,
    /// This write stops halfway with this error.
    failing: Option<(usize, ErrorKind)>,
    /// What a power cut before each write would have left, and what had been promised by then.
    truncates: Vec<(Image, u64, u64)>,
}

struct Handle(Arc<Disk>, String, Arc<dyn File>);

impl Disk {
    fn content(&self, name: &str) -> Vec<u8> {
        let mut bytes = vec![0; 1 << 16];
        let length = self
            .cache
            .open(name, false)
            .and_then(|file| file.read_at(0, &mut bytes))
            .unwrap_or(0);
        bytes[..length].to_vec()
    }

    fn before_write(&self) -> io::Result<()> {
        let mut platter = lock(&self.platter);
        let mut rng = fastrand::Rng::with_seed(platter.writes as u64);
        // All that is unsynced is lost; or some reached the disk, in any order, with holes of
        // zeros.
        for lucky in [false, true] {
            let survivor = |name: &String| {
                let mut bytes = platter.synced.get(name).cloned().unwrap_or_default();
                let cached = self.content(name);
                if lucky && !cached.is_empty() {
                    bytes.resize(bytes.len().max(rng.usize(..=cached.len())), 0);
                    for (old, new) in bytes
                        .chunks_mut(64)
                        .zip(cached.chunks(64))
                        .filter(|_| rng.u8(..4) > 0)
                    {
                        old.iter_mut().zip(new).for_each(|(old, new)| *old = *new);
                    }
                }
                (name.clone(), bytes)
            };
            let image = platter.listed.iter().map(survivor).collect();
            platter.truncates.push((
                image,
                self.acknowledged.load(SeqCst),
                self.delivered.load(SeqCst),
            ));
        }
        platter.writes += 1;
        platter
            .failing
            .filter(|(write, _)| *write == platter.writes)
            .map_or(Ok(()), |(_, kind)| Err(kind.into()))
    }
}

impl Storage for Arc<Disk> {
    fn list(&self, folder: &str) -> io::Result<Vec<(String, u64)>> {
        self.cache.list(folder)
    }

    fn open(&self, name: &str, create: bool) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(Handle(
            self.clone(),
            name.to_owned(),
            self.cache.open(name, create)?,
        )))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.before_write()?;
        // The worst case for a removal is that it lasts at once.
        lock(&self.platter).listed.retain(|listed| listed != name);
        self.cache.remove(name)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.before_write()?;
        let mut platter = lock(&self.platter);
        let synced = platter.synced.remove(from).unwrap_or_default();
        platter.synced.insert(to.to_owned(), synced);
        self.cache.rename(from, to)
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        self.before_write()?;
        let mut platter = lock(&self.platter);
        platter.listed.retain(|name| !name.starts_with(folder));
        platter
            .listed
            .extend(self.list(folder)?.into_iter().map(|(name, _)| name));
        Ok(())
    }
}

impl File for Handle {
    fn size(&self) -> io::Result<u64> {
        self.2.size()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.2.read_at(offset, buffer)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let allowed = self.0.before_write();
        self.2
            .write_at(
                offset,
                &bytes[..if allowed.is_ok() {
                    bytes.len()
                } else {
                    bytes.len() / 2
                }],
            )
            .and(allowed)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.0.before_write().and_then(|()| self.2.truncate(size))
    }

    fn sync(&self) -> io::Result<()> {
        self.0.before_write()?;
        lock(&self.0.platter)
            .synced
            .insert(self.1.clone(), self.0.content(&self.1));
        Ok(())
    }
}

const EVENTS: u64 = 60;

fn open(storage: Arc<dyn Storage>) -> io::Result<(Arc<Journal>, Reader)> {
    let journal = Journal::open(storage, true, 16 * KIB, &["out".into()])?;
    Ok((journal.clone(), journal.reader("out")?))
}

/// Commits the three events up to `last`, with `last` as the position, and waits until they are
/// durable.
fn commit(journal: &Journal, last: u64) {
    let mut commit = Commit::new(Origin::Stored);
    let (sender, durable) = std::sync::mpsc::channel();
    for n in last - 2..=last {
        commit.push_stored(
            &StoredEvent::new(
                Id(n.into()),
                Timestamp::UNIX_EPOCH,
                None,
                format!(r#"{{"n":{n:090}}}"#).as_bytes(),
            ),
            &[Tag::of("out")],
        );
    }
    commit.on_durable = Some(Box::new(move |_| sender.send(()).unwrap()));
    journal.append(
        commit,
        "app",
        vec![Position {
            key: "at".into(),
            value: Some(last.to_string().into()),
        }],
    );
    durable.recv_timeout(Duration::from_secs(30)).unwrap();
}

/// The ids of up to `most` pending events, where a gap is zero.
fn deliver(reader: &mut Reader, most: usize, mut receive: impl FnMut(u64)) {
    let mut window = VecDeque::<Entry>::new();
    reader.fill(&mut window, most, usize::MAX).unwrap();
    window
        .iter()
        .for_each(|item| receive(if item.synthetic { 0 } else { item.id.0 as u64 }));
    let _ = reader.ack(window.iter(), None);
}

/// Runs the whole workload, with a sink that lags.
fn work(failing: Option<(usize, ErrorKind)>) -> Arc<Disk> {
    let disk = Arc::new(Disk::default());
    lock(&disk.platter).failing = failing;
    let (journal, mut reader) = open(Arc::new(disk.clone()))
        .or_else(|_| open(Arc::new(disk.clone())))
        .unwrap();
    let receive = |n| assert_eq!(n, disk.delivered.fetch_add(1, SeqCst) + 1);
    for last in (3..=EVENTS).step_by(3) {
        commit(&journal, last);
        disk.acknowledged.store(last, SeqCst);
        deliver(&mut reader, 2, receive);
    }
    deliver(&mut reader, usize::MAX, receive);
    assert_eq!(disk.delivered.load(SeqCst), EVENTS);
    assert!(journal.close(Duration::from_secs(30)));
    disk
}

fn restart(image: &Image) -> (u64, Vec<u64>, Arc<Memory>) {
    let memory = Arc::new(Memory::default());
    image
        .iter()
        .for_each(|(name, bytes)| memory.open(name, true).unwrap().write_at(0, bytes).unwrap());
    let (journal, mut reader) = open(memory.clone()).unwrap();
    let position = journal
        .positions("app")
        .first()
        .map_or(0, |(_, at)| str::from_utf8(at).unwrap().parse().unwrap());
    let mut pending = Vec::new();
    deliver(&mut reader, usize::MAX, |n| pending.push(n));
    journal.close(Duration::from_secs(30));
    (position, pending, memory)
}

fn check_every_cut(disk: &Disk) {
    for (cut, (image, acknowledged, delivered)) in
        std::mem::take(&mut lock(&disk.platter).truncates)
            .iter()
            .enumerate()
    {
        let (position, pending, _) = restart(image);
        // The source goes on from `position`, so all up to it must be delivered or pending, and
        // nothing beyond it.
        let first = pending.first().copied().unwrap_or(position + 1);
        assert!(
            position >= *acknowledged && first <= delivered + 1,
            "cut {cut}: {position} {pending:?}"
        );
        assert_eq!(
            pending,
            (first.max(1)..=position).collect::<Vec<_>>(),
            "cut {cut}"
        );
    }
}

#[test]
fn a_power_cut_at_any_write_loses_no_acknowledged_event() {
    let disk = work(None);
    assert!(lock(&disk.platter).truncates.len() > 200);
    assert!(
        disk.cache.list("journal").unwrap()[0].0 != segment::plain_name(0),
        "segments are reclaimed on the way"
    );
    check_every_cut(&disk);
}

#[test]
fn any_write_may_fail_and_the_power_may_go_after_it() {
    let writes = lock(&work(None).platter).writes;
    std::thread::scope(|scope| {
        for lane in 0..8 {
            scope.spawn(move || {
                for write in (1 + lane..=writes).step_by(8) {
                    let kind = if write % 3 == 0 {
                        ErrorKind::StorageFull
                    } else {
                        ErrorKind::Other
                    };
                    let disk = work(Some((write, kind)));
                    let mut platter = lock(&disk.platter);
                    platter.truncates = platter
                        .truncates
                        .iter()
                        .skip(2 * write)
                        .take(30)
                        .cloned()
                        .collect();
                    drop(platter);
                    check_every_cut(&disk);
                }
            });
        }
    });
}

#[test]
fn a_flipped_byte_costs_one_record_and_is_reported() {
    let disk = Arc::new(Disk::default());
    let (journal, _reader) = open(Arc::new(disk.clone())).unwrap();
    (3..=12).step_by(3).for_each(|last| commit(&journal, last));
    journal.close(Duration::from_secs(30));
    let names = storage::FOLDERS
        .iter()
        .flat_map(|folder| disk.list(folder).unwrap());
    let image: Image = names
        .map(|(name, _)| (name.clone(), disk.content(&name)))
        .collect();
    for (name, bytes) in image.iter().filter(|(name, _)| !name.ends_with("reserve")) {
        for at in 0..bytes.len() {
            let mut damaged = image.clone();
            damaged.get_mut(name).unwrap()[at] ^= 0x40;
            let (_, pending, memory) = restart(&damaged);
            let events = pending.iter().filter(|n| **n > 0).count();
            assert!(events >= 11, "{name} at {at}: {pending:?}");
            assert!(
                events == 12
                    || (pending.contains(&0) && memory.list("damaged").unwrap().len() == 1),
                "{name} at {at}"
            );
        }
    }
}
