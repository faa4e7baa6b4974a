//! How rotations are matched, with the tailer run once between changes to a folder. A map stands
//! in for the journal.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::Write;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::{Value, json};

use super::Config;
use super::tailer::Tailer;
use crate::event::condition::Condition;
use crate::journal::Origin;
use crate::source::{Batch, Entry, Framing, Intake, Rules, SourceContext};

#[derive(Default)]
struct Stored {
    positions: BTreeMap<String, Vec<u8>>,
    /// The `n` of each event, and the `reason` of each gap.
    found: Vec<Value>,
}

impl Intake for Arc<Mutex<Stored>> {
    fn stage(&self, _: &mut Batch, _: Origin, _: usize) {}

    fn submit(&self, batch: Batch, _: Origin) {
        let mut stored = self.lock().unwrap();
        for entry in batch.entries {
            let (event, pointer) = match entry {
                Entry::Event(event) => (event, "/n"),
                Entry::Gap(gap) => (gap, "/details/reason"),
            };
            let event: Value = serde_json::from_str(event.doc.text()).unwrap();
            stored.found.push(event.pointer(pointer).unwrap().clone());
        }
        for position in batch.positions {
            match position.value {
                Some(value) => stored.positions.insert(position.key, value),
                None => stored.positions.remove(&position.key),
            };
        }
    }

    fn has_room(&self, _: Duration) -> bool {
        true
    }

    fn is_stuck(&self) -> bool {
        false
    }

    fn positions(&self) -> Vec<(String, Vec<u8>)> {
        self.lock().unwrap().positions.clone().into_iter().collect()
    }

    fn adopt_positions(&self, _: &dyn Fn(&str, &[u8]) -> bool) -> BTreeSet<String> {
        BTreeSet::new()
    }

    fn redact_line(&self, _: &[u8]) -> Option<Vec<u8>> {
        None
    }

    fn read_size(&self) -> usize {
        64 << 10
    }

    fn max_delay(&self) -> Duration {
        Duration::ZERO
    }

    fn acked(&self) -> u64 {
        0
    }
}

struct Logs {
    folder: tempfile::TempDir,
    stored: Arc<Mutex<Stored>>,
}

impl Logs {
    /// With events 0 and 1 read from `app.log`, and 2 and 3 written after them.
    fn half_read() -> Self {
        let logs = Self {
            folder: tempfile::tempdir().unwrap(),
            stored: Arc::default(),
        };
        logs.append("app.log", 0..2);
        assert_eq!(logs.read(), json!([0, 1]));
        logs.append("app.log", 2..4);
        logs
    }

    fn path(&self, name: &str) -> std::path::PathBuf {
        self.folder.path().join(name)
    }

    fn append(&self, name: &str, numbers: Range<u64>) {
        let mut options = fs::File::options();
        options.append(true).create(true);
        let mut file = options.open(self.path(name)).unwrap();
        for n in numbers {
            writeln!(file, r#"{{"audit":true,"n":{n}}}"#).unwrap();
        }
    }

    fn rename(&self, from: &str, to: &str) {
        fs::rename(self.path(from), self.path(to)).unwrap();
    }

    fn copy(&self, from: &str, to: &str) {
        fs::copy(self.path(from), self.path(to)).unwrap();
    }

    fn gzip(&self, from: &str, to: &str) {
        let file = fs::File::create(self.path(to)).unwrap();
        let mut encoder = flate2::write::GzEncoder::new(file, flate2::Compression::fast());
        encoder
            .write_all(&fs::read(self.path(from)).unwrap())
            .unwrap();
        encoder.finish().unwrap();
        self.remove(from);
    }

    fn truncate(&self, name: &str) {
        fs::write(self.path(name), "").unwrap();
    }

    fn remove(&self, name: &str) {
        fs::remove_file(self.path(name)).unwrap();
    }

    fn with_tailer(&self, act: impl FnOnce(Tailer)) {
        let config: Config =
            serde_json::from_value(json!({"paths": [self.path("*.log")]})).unwrap();
        let rules = Rules::new(Condition::Marked, Framing::Auto, 1024);
        let intake = Box::new(self.stored.clone());
        let source = SourceContext::new("app", rules, true, Duration::ZERO, intake);
        act(Tailer::new(&config, &source));
    }

    /// What one run under `--once` finds.
    fn read(&self) -> Value {
        self.with_tailer(|tailer| tailer.run());
        std::mem::take(&mut self.stored.lock().unwrap().found).into()
    }

    /// A run that sees the files and reads none, as when the journal is full.
    fn scan_only(&self) {
        self.with_tailer(|mut tailer| {
            tailer.scan();
            tailer.save_all();
        });
    }
}

#[test]
fn a_renamed_file_is_finished_before_its_successor() {
    let logs = Logs::half_read();
    logs.rename("app.log", "app.log.1");
    logs.append("app.log", 4..5);
    assert_eq!(logs.read(), json!([2, 3, 4]));
    assert_eq!(logs.read(), json!([]));
}

#[test]
fn a_truncated_file_is_finished_in_its_copy() {
    let logs = Logs::half_read();
    logs.copy("app.log", "app.log.1");
    logs.truncate("app.log");
    logs.append("app.log", 4..9);
    assert_eq!(logs.read(), json!([2, 3, 4, 5, 6, 7, 8]));
}

#[test]
fn a_compressed_file_is_finished_in_its_copy() {
    let logs = Logs::half_read();
    logs.gzip("app.log", "app.log.1.gz");
    logs.append("app.log", 4..5);
    assert_eq!(logs.read(), json!([2, 3, 4]));
}

#[test]
fn a_copy_of_the_live_file_is_not_read() {
    let logs = Logs::half_read();
    logs.copy("app.log", "app.log.1");
    assert_eq!(logs.read(), json!([2, 3]));
}

#[test]
fn rotations_that_were_never_seen_are_read_oldest_first() {
    let logs = Logs::half_read();
    logs.rename("app.log", "app.log.10");
    logs.append("app.log.9", 4..5);
    logs.append("app.log.1", 5..6);
    logs.append("app.log", 6..7);
    assert_eq!(logs.read(), json!([2, 3, 4, 5, 6]));
}

#[test]
fn a_file_that_goes_without_a_copy_is_one_gap() {
    let logs = Logs::half_read();
    logs.truncate("app.log");
    logs.append("app.log", 4..5);
    assert_eq!(logs.read(), json!(["truncated", 4]));
    logs.remove("app.log");
    logs.append("app.log", 5..6);
    assert_eq!(logs.read(), json!(["removed", 5]));
    assert_eq!(logs.read(), json!([]));
}

#[test]
fn a_copy_is_read_after_all_if_its_original_changes_before_we_get_that_far() {
    let logs = Logs::half_read();
    let banner = "the same in every file\n".repeat(100);
    logs.remove("app.log");
    fs::write(logs.path("app.log"), &banner).unwrap();
    assert_eq!(logs.read(), json!(["removed"]));
    logs.append("app.log", 4..6);
    logs.copy("app.log", "app.log.1");
    logs.scan_only();
    fs::write(logs.path("app.log"), &banner).unwrap();
    logs.append("app.log", 6..9);
    assert_eq!(logs.read(), json!([4, 5, 6, 7, 8]));
}
