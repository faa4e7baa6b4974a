//! The real journal, driver, `file` sink and archive writer on a disk that fails and forgets.
//!
//! Each seed is a few runs that end in a kill, a power cut or a clean stop, with failed syncs and a
//! full disk along the way, and then one run with no faults. Everything takes turns on one thread,
//! so a seed always plays out the same way.
//!
//! `SIMULATION_SEEDS=0..10000 cargo test --lib simulation` runs more of them.

use std::collections::BTreeMap;
use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use fastrand::Rng;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::{Driver, Turn};
use crate::archive::keys;
use crate::archive::place::Place;
use crate::archive::read::Trust;
use crate::archive::verify::{Limits, verify};
use crate::event::{Doc, Event, Id};
use crate::journal::storage::Folder;
use crate::journal::writer::{Outcome, Writer};
use crate::journal::{Commit, Journal, Origin, Position, Tag};
use crate::sink::Config;
use crate::term::meter::Meter;
use crate::util::disk::simulated::{self, Crash, Faults};

const SINKS: [&str; 3] = ["out", "trail", "slow"];
const MAX_SIZE: u64 = 16 << 10;

/// What stays the same through one seed's runs.
struct World {
    root: PathBuf,
    key: PathBuf,
    tenants: u64,
    compresses: bool,
    /// The sink `slow` gets one event in this many, and is seldom given a turn.
    slow_share: u64,
    slow_drops: bool,
    /// How many events the journal has said are durable, before any crash.
    promised: Arc<AtomicU64>,
    /// How many runs left a pack behind.
    packs: u64,
}

impl World {
    fn text(&self, n: u64) -> String {
        let padding = "x".repeat((n * 37 % 300) as usize);
        format!(
            r#"{{"n":{n},"tenant":"t{}","pad":"{padding}"}}"#,
            n % self.tenants
        )
    }

    fn sink(&self, name: &str) -> Config {
        let rotate = json!({"size": "2KiB", "compress": self.compresses});
        let kind = match name {
            "out" => {
                json!({"file": {"path": self.root.join("out/{{ tenant }}/log"), "rotate": rotate}})
            }
            "slow" => json!({"file": {"path": self.root.join("slow/log")}}),
            _ => json!({"archive": {
                "dir": self.root.join("trail"),
                "signing_key": self.key,
                "channel": "{{ tenant }}",
                "rotate": {"size": "3KiB", "every": "36500d"},
            }}),
        };
        let drops = name == "slow" && self.slow_drops;
        let common = json!({"when_full": if drops { "drop" } else { "block" }});
        Config {
            common: serde_json::from_value(common).unwrap(),
            kind: serde_json::from_value(kind).unwrap(),
        }
    }
}

/// One life of the process.
struct Run {
    drivers: Vec<Driver>,
    writer: Writer,
    journal: Arc<Journal>,
    /// The source's position.
    next: u64,
}

impl Run {
    /// `None` if the disk failed, as it would make the process exit.
    fn start(world: &World) -> Option<Self> {
        let folder = Folder::open_locked(&world.root.join("data")).ok()?;
        let sinks = SINKS.map(String::from);
        let (journal, writer) = Journal::recover(Arc::new(folder), true, MAX_SIZE, &sinks).ok()?;
        let number = |bytes: &[u8]| u64::from_le_bytes(bytes.try_into().unwrap());
        let next = journal
            .positions("app")
            .first()
            .map_or(0, |(_, at)| number(at));
        let promised = world.promised.load(Ordering::Relaxed);
        assert!(
            next >= promised,
            "{promised} events were durable, and {next} are left"
        );
        let stage_state = journal.take_stage_state();
        let counted = stage_state.0.get(&1).map_or(0, |table| number(&table[&1]));
        assert_eq!(counted, next, "stage state is committed with the position");
        let mut drivers = Vec::new();
        for name in SINKS {
            let setup = world.sink(name).build().unwrap();
            drivers.push(Driver::new(
                journal.reader(name).ok()?,
                setup,
                Arc::default(),
            ));
        }
        Some(Self {
            drivers,
            writer,
            journal,
            next,
        })
    }

    fn read(&mut self, count: u64, world: &World) {
        if !self.journal.has_room(Duration::ZERO) {
            return;
        }
        let mut commit = Commit::new(Origin::Stored);
        for n in self.next..self.next + count {
            let event = Event::new(
                Doc::trusted(world.text(n)),
                Id(n.into()),
                Timestamp::UNIX_EPOCH,
            );
            let sinks = if n % world.slow_share == 0 { 3 } else { 2 };
            commit.push(&event, &SINKS.map(Tag::of)[..sinks]);
        }
        self.next += count;
        let next = self.next;
        let promised = world.promised.clone();
        commit.stage_state.put(1, 1, &next.to_le_bytes());
        commit.on_durable = Some(Box::new(move |_| {
            if !simulated::has_crashed() {
                promised.store(next, Ordering::Relaxed);
            }
        }));
        let position = Position {
            key: "at".into(),
            value: Some(next.to_le_bytes().into()),
        };
        self.journal.append(commit, "app", vec![position]);
    }

    async fn work(&mut self, world: &World, rng: &mut Rng) {
        for _ in 0..rng.usize(5..70) {
            if simulated::has_crashed() {
                return;
            }
            match rng.u8(..32) {
                0..10 => self.read(rng.u64(1..6), world),
                10..19 => _ = self.writer.step(),
                19..25 => _ = self.drivers[0].turn(false).await,
                25..31 => _ = self.drivers[1].turn(false).await,
                _ if rng.bool() => _ = self.drivers[2].turn(false).await,
                _ => {}
            }
        }
    }

    /// Returns whether everything was written and delivered.
    async fn drain(&mut self) -> bool {
        for _ in 0..500 {
            let mut is_done = self.writer.step() == Outcome::Done;
            for driver in &mut self.drivers {
                is_done &= matches!(driver.turn(true).await, Turn::Idle { .. });
            }
            if is_done && self.journal.is_drained() {
                return true;
            }
        }
        false
    }

    fn stop(self) {
        self.writer.close();
        self.journal.close(Duration::ZERO);
    }
}

fn faults(rng: &mut Rng) -> Faults {
    let how = if rng.u8(..3) == 0 {
        Crash::Kill
    } else {
        Crash::PowerCut
    };
    let latest = rng.choice([40, 200, 500]).unwrap();
    let full_from = rng.u32(..400);
    Faults {
        crash: Some((rng.u32(..latest), how)),
        failed_sync: rng.choice([0.0, 0.0, 0.02, 0.1]).unwrap(),
        full: full_from..full_from + rng.choice([0, 0, 10, 80]).unwrap(),
    }
}

/// Returns how many events there were.
async fn play(world: &mut World, rng: &mut Rng) -> u64 {
    for _ in 0..rng.usize(2..7) {
        simulated::restart(faults(rng));
        if let Some(mut run) = Run::start(world) {
            run.work(world, rng).await;
            if rng.u8(..4) == 0 {
                run.stop();
            }
        }
        simulated::crash(if rng.bool() {
            Crash::Kill
        } else {
            Crash::PowerCut
        });
        let is_pack = |file: &PathBuf| file.extension() == Some("pack".as_ref());
        world.packs += u64::from(
            files_in(&world.root.join("data/journal"))
                .iter()
                .any(is_pack),
        );
    }
    simulated::restart(Faults::default());
    let mut run = Run::start(world).expect("it starts on a healthy disk");
    assert!(run.drain().await, "it drains on a healthy disk");
    let total = run.next;
    run.stop();
    // All that was acked must be on the disk itself.
    simulated::crash(Crash::PowerCut);
    simulated::restart(Faults::default());
    total
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut files: Vec<_> = entries.map(|entry| entry.path()).collect();
    files.sort();
    files
}

/// The lines in a folder of the `file` sink's or the archive's, oldest first. A file that is there
/// both plain and compressed counts once.
fn lines_in(folder: &Path) -> Vec<Value> {
    let mut texts = BTreeMap::new();
    for file in files_in(folder) {
        let bytes = fs::read(&file).unwrap();
        let mut text = String::new();
        let name = file.file_name().unwrap().to_str().unwrap();
        let (name, read) = match name.rsplit_once('.') {
            Some((_, "tmp" | "aside" | "summary")) => continue,
            Some((plain, "gz")) => (
                plain,
                flate2::read::GzDecoder::new(&*bytes).read_to_string(&mut text),
            ),
            Some((plain, "zst")) => (
                plain,
                zstd::Decoder::new(&*bytes)
                    .unwrap()
                    .read_to_string(&mut text),
            ),
            _ => (name, bytes.as_slice().read_to_string(&mut text)),
        };
        read.unwrap();
        let other = texts.insert((name == "log", name.to_owned()), text.clone());
        assert!(other.is_none_or(|other| other == text));
    }
    let lines = texts.values().flat_map(|text| text.split_inclusive('\n'));
    let parse = |line: &str| {
        let whole = line
            .strip_suffix('\n')
            .and_then(|line| serde_json::from_str(line).ok());
        whole.unwrap_or_else(|| panic!("a torn line in {}: {line:?}", folder.display()))
    };
    lines.map(parse).collect()
}

/// Checks that `folder` has the `wanted` events once each, whole and in order, but for those that a
/// gap accounts for. Returns how many that is.
fn check(folder: &Path, wanted: Vec<u64>, may_drop: bool, world: &World) -> u64 {
    let mut found = Vec::new();
    let mut dropped = 0;
    for mut line in lines_in(folder) {
        let Some(n) = line["n"].as_u64() else {
            assert!(
                may_drop && line["details"]["reason"] == "journal_full",
                "{line}"
            );
            dropped += line["details"]["events"].as_u64().unwrap();
            continue;
        };
        line.as_object_mut().unwrap().remove("_seal");
        assert_eq!(line, serde_json::from_str::<Value>(&world.text(n)).unwrap());
        found.push(n);
    }
    let missing = wanted.iter().filter(|n| !found.contains(n)).count() as u64;
    let kept: Vec<u64> = wanted.into_iter().filter(|n| found.contains(n)).collect();
    assert_eq!(found, kept, "{}", folder.display());
    assert!(
        missing <= dropped,
        "{missing} are missing from {}",
        folder.display()
    );
    missing
}

/// Returns how many runs left a pack, and how many events were dropped.
async fn simulate(seed: u64, key: &Path) -> (u64, u64) {
    // Nothing is really synced, but a file system in memory is still faster.
    let folder = tempfile::tempdir_in("/dev/shm")
        .or_else(|_| tempfile::tempdir())
        .unwrap();
    let [root, spare] = ["root", "spare"].map(|name| {
        fs::create_dir(folder.path().join(name)).unwrap();
        folder.path().join(name).canonicalize().unwrap()
    });
    let mut rng = Rng::with_seed(seed);
    simulated::start(&root, &spare, rng.u64(..));
    let mut world = World {
        root,
        key: key.to_owned(),
        tenants: rng.u64(1..4),
        compresses: rng.bool(),
        slow_share: rng.choice([1, 3, 11]).unwrap(),
        slow_drops: rng.u8(..3) == 0,
        promised: Arc::default(),
        packs: 0,
    };
    let total = play(&mut world, &mut rng).await;
    simulated::stop();

    for tenant in 0..world.tenants {
        for sink in ["out", "trail"] {
            let wanted = (0..total).filter(|n| n % world.tenants == tenant).collect();
            check(
                &world.root.join(format!("{sink}/t{tenant}")),
                wanted,
                false,
                &world,
            );
        }
    }
    let trail = [Place::Local(world.root.join("trail"))];
    let report = verify(
        &trail,
        &Trust::default(),
        &Limits::default(),
        &Meter::default(),
    )
    .unwrap();
    assert_eq!(report.findings.faults, [""; 0]);
    let wanted = (0..total).filter(|n| n % world.slow_share == 0).collect();
    let dropped = check(&world.root.join("slow"), wanted, world.slow_drops, &world);
    (world.packs, dropped)
}

#[test]
fn crashes_and_failing_disks_lose_repeat_and_tear_nothing_outside_a_gap() {
    let seeds = std::env::var("SIMULATION_SEEDS").unwrap_or("0..300".into());
    let (first, end) = seeds.split_once("..").expect("a range like 0..300");
    let seeds = first.parse::<u64>().unwrap()..end.parse().unwrap();
    let keys = tempfile::tempdir().unwrap();
    let key = keys.path().join("key");
    keys::generate(&key).unwrap();
    let mut failed = Vec::new();
    let mut packs = 0;
    let mut dropped = 0;
    for seed in seeds.clone() {
        let run = || {
            let mut runtime = tokio::runtime::Builder::new_current_thread();
            let runtime = runtime.enable_time().start_paused(true).build().unwrap();
            runtime.block_on(simulate(seed, &key))
        };
        match std::panic::catch_unwind(run) {
            Ok(counts) => {
                packs += counts.0;
                dropped += counts.1;
            }
            Err(_) => {
                eprintln!("that was seed {seed}");
                failed.push(seed);
            }
        }
    }
    assert!(
        failed.is_empty(),
        "{} seeds failed: {failed:?}",
        failed.len()
    );
    println!("{packs} runs left a pack, and {dropped} events were dropped");
    assert!(
        seeds.count() < 300 || (packs > 0 && dropped > 0),
        "the seeds reach compaction and drops"
    );
}
