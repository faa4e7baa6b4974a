use std::fs;
use std::path::PathBuf;

use super::{Ended, FILE_SOURCE, Scratch, Value, files_under, parse};

pub fn segment_text(path: &PathBuf) -> String {
    let bytes = fs::read(path).unwrap_or_default();
    let is_compressed = path.extension().unwrap() == "zst";
    String::from_utf8(if is_compressed {
        zstd::decode_all(&bytes[..]).unwrap()
    } else {
        bytes
    })
    .unwrap()
}

impl Scratch {
    /// With the key `key`, and a pipeline that takes `app.log` to the archive `trail`.
    pub fn archiving(options: &str) -> Self {
        let scratch = Self::new();
        scratch.run(&["keygen", "key"], "").expect(0);
        scratch.archive_with(options);
        scratch.write("app.log", "");
        scratch
    }

    pub fn archive_with(&self, options: &str) {
        let sink = format!(
            "trail: {{type: archive, inputs: [scrub], dir: trail, signing_key: key, {options}}}"
        );
        self.pipeline(FILE_SOURCE, &[&sink], "");
    }

    pub fn archive(&self, lines: impl AsRef<[u8]>) {
        self.append("app.log", lines);
        self.once();
    }

    pub fn verify(&self, more: &[&str]) -> Ended {
        self.run(
            &[&["verify", "trail", "--key", "key.pub"], more].concat(),
            "",
        )
    }

    #[track_caller]
    pub fn proof(&self) -> Value {
        parse(&self.verify(&["--json"]).expect(0).stdout).remove(0)
    }

    pub fn segments(&self, channel: &str) -> Vec<PathBuf> {
        let mut files = files_under(&self.path(&format!("trail/{channel}")));
        files.retain(|file| {
            file.extension()
                .is_some_and(|ending| ending == "zst" || ending == "ndjson")
        });
        files
    }

    pub fn records(&self, channel: &str) -> Vec<Value> {
        parse(
            &self
                .segments(channel)
                .iter()
                .map(segment_text)
                .collect::<String>(),
        )
    }

    pub fn anchors(&self) -> Vec<PathBuf> {
        let mut files = files_under(&self.path("trail/anchors"));
        files.retain(|file| file.extension() == Some("json".as_ref()));
        files
    }

    /// Makes `to` an exact copy of the folder `from`, which may be another scratch folder's.
    pub fn copy_folder(&self, from: PathBuf, to: &str) {
        let _ = fs::remove_dir_all(self.path(to));
        for file in files_under(&from) {
            self.write(
                &format!("{to}/{}", file.strip_prefix(&from).unwrap().display()),
                fs::read(&file).unwrap(),
            );
        }
    }
}
