mod archive;
mod awkward;
mod forgery;
#[cfg(feature = "aws")]
pub mod minio;
mod opensearch;
mod process;
mod receiver;
mod relay;
#[cfg(feature = "kafka")]
mod tansu;

use std::fs;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub use archive::*;
pub use awkward::*;
pub use forgery::*;
pub use opensearch::*;
pub use process::*;
pub use receiver::*;
pub use relay::*;
pub use rustix::process::Signal;
pub use serde_json::{Value, json};
#[cfg(feature = "kafka")]
pub use tansu::*;

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Audit lines with these numbers.
pub fn events(numbers: Range<u64>) -> String {
    numbers
        .map(|n| format!("{{\"audit\":true,\"n\":{n}}}\n"))
        .collect()
}

pub fn parse(text: &str) -> Vec<Value> {
    text.lines()
        .map(|line| serde_json::from_str(line).unwrap_or_else(|_| panic!("not JSON: {line:.200}")))
        .collect()
}

pub fn numbers(events: &[Value]) -> Vec<u64> {
    events
        .iter()
        .filter_map(|event| event["n"].as_u64())
        .collect()
}

pub fn range(numbers: Range<u64>) -> Vec<u64> {
    numbers.collect()
}

/// The `details` of the gap events.
pub fn gaps(events: &[Value]) -> Vec<Value> {
    events
        .iter()
        .filter(|event| event["action"] == "auditflow.gap")
        .map(|event| event["details"].clone())
        .collect()
}

/// A credential that exists only while the test runs.
pub fn fake_secret() -> String {
    "zq7"
        .chars()
        .chain(std::iter::repeat_with(fastrand::alphanumeric).take(21))
        .collect()
}

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port()
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

pub fn zlib(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

pub fn gunzip(bytes: &[u8]) -> String {
    let mut text = String::new();
    flate2::read::MultiGzDecoder::new(bytes)
        .read_to_string(&mut text)
        .unwrap();
    text
}

pub fn utf16(text: &str, big_endian: bool) -> Vec<u8> {
    text.encode_utf16()
        .flat_map(|unit| {
            if big_endian {
                unit.to_be_bytes()
            } else {
                unit.to_le_bytes()
            }
        })
        .collect()
}

pub fn files_under(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path());
    let mut files: Vec<_> = entries
        .flat_map(|path| {
            if path.is_dir() {
                files_under(&path)
            } else {
                vec![path]
            }
        })
        .collect();
    files.retain(|path| path.is_file());
    files.sort();
    files
}

pub const FILE_SOURCE: &str = "{type: file, paths: [app.log]}";
pub const FILE_SINK: &str = "out: {type: file, inputs: [scrub], path: out.ndjson}";

pub struct Scratch(tempfile::TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// With a pipeline that takes `app.log` to `out.ndjson`.
    pub fn tailing() -> Self {
        let scratch = Self::new();
        scratch.pipeline(FILE_SOURCE, &[FILE_SINK], "");
        scratch
    }

    /// Writes `p.yaml`: the source `app`, the stages `clean` and `scrub`, these sinks, and `more`
    /// at the top level.
    pub fn pipeline(&self, source: &str, sinks: &[&str], more: &str) {
        let stages = "stages:\n  clean: {type: sanitize, inputs: [app]}\n  scrub: {type: redact, inputs: [clean]}";
        let head = "version: 1\ndata_dir: data\nadmin: {listen: \"127.0.0.1:0\"}";
        self.write(
            "p.new",
            format!(
                "{head}\n{more}\nsources:\n  app: {source}\n{stages}\nsinks:\n  {}\n",
                sinks.join("\n  ")
            ),
        );
        self.rename("p.new", "p.yaml");
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), bytes).unwrap();
    }

    pub fn append(&self, name: &str, bytes: impl AsRef<[u8]>) {
        self.open(name).write_all(bytes.as_ref()).unwrap();
    }

    pub fn open(&self, name: &str) -> fs::File {
        fs::OpenOptions::new()
            .append(true)
            .create(true)
            .open(self.path(name))
            .unwrap()
    }

    pub fn rename(&self, from: &str, to: &str) {
        fs::rename(self.path(from), self.path(to)).unwrap();
    }

    pub fn remove(&self, name: &str) {
        fs::remove_file(self.path(name)).unwrap();
    }

    /// Replaces `name` with `name.gz`, as the kubelet does.
    pub fn compress(&self, name: &str) {
        self.write(
            &format!("{name}.tmp"),
            gzip(&fs::read(self.path(name)).unwrap()),
        );
        self.rename(&format!("{name}.tmp"), &format!("{name}.gz"));
        self.remove(name);
    }

    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap_or_default()).into_owned()
    }

    /// The whole lines of an output file.
    pub fn events_in(&self, name: &str) -> Vec<Value> {
        let text = self.read(name);
        parse(&text[..text.rfind('\n').map_or(0, |last| last + 1)])
    }

    pub fn output(&self) -> Vec<Value> {
        self.events_in("out.ndjson")
    }

    #[track_caller]
    pub fn wait_for_output(&self, count: usize) {
        wait_until(&format!("{count} events are out"), || {
            self.read("out.ndjson").matches('\n').count() >= count
        });
    }

    /// The output is exactly these numbers, with no gap.
    #[track_caller]
    pub fn assert_output(&self, wanted: impl IntoIterator<Item = u64>) {
        let output = self.output();
        assert_eq!(
            (numbers(&output), gaps(&output)),
            (wanted.into_iter().collect(), vec![])
        );
    }

    pub fn data_size(&self) -> u64 {
        files_under(&self.path("data"))
            .iter()
            .filter_map(|file| file.metadata().ok())
            .map(|file| file.len())
            .sum()
    }

    /// Writes `ca.pem`, and `NAME.pem` and `NAME.key` for 127.0.0.1 under it, for each name.
    pub fn certificates(&self, names: &[&str]) {
        self.certificates_from(&["ZZ", "tests", "test authority"], names);
    }

    /// `issuer` is a country, an organization and a name.
    pub fn certificates_from(&self, issuer: &[&str; 3], names: &[&str]) {
        use rcgen::DnType::{CommonName, CountryName, OrganizationName};
        let mut authority = rcgen::CertificateParams::default();
        authority.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        authority.distinguished_name = rcgen::DistinguishedName::new();
        for (part, text) in [CountryName, OrganizationName, CommonName]
            .into_iter()
            .zip(issuer)
        {
            authority.distinguished_name.push(
                part,
                rcgen::DnValue::PrintableString((*text).try_into().unwrap()),
            );
        }
        let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P384_SHA384).unwrap();
        let authority = rcgen::CertifiedIssuer::self_signed(authority, key).unwrap();
        self.write("ca.pem", authority.pem());
        for name in names {
            let key = rcgen::KeyPair::generate().unwrap();
            let params = rcgen::CertificateParams::new([
                "127.0.0.1".into(),
                "localhost".into(),
                "siem.test".into(),
            ]);
            self.write(
                &format!("{name}.pem"),
                params.unwrap().signed_by(&key, &authority).unwrap().pem(),
            );
            self.write(&format!("{name}.key"), key.serialize_pem());
        }
    }
}

/// A webhook's receiver that answers 503 until told otherwise.
pub fn dead_receiver() -> Receiver {
    let receiver = Receiver::new();
    receiver.answer(|_| 503);
    receiver
}

/// Audit lines with these numbers, of about `size` bytes each.
pub fn padded_events(numbers: Range<u64>, size: usize) -> String {
    let padding = "x ".repeat(size / 2);
    numbers
        .map(|n| format!("{{\"audit\":true,\"n\":{n},\"pad\":\"{padding}\"}}\n"))
        .collect()
}

pub fn gap_reasons(events: &[Value]) -> Vec<Value> {
    gaps(events)
        .iter()
        .map(|gap| gap["reason"].clone())
        .collect()
}

/// A sink named `s` with these options, in which `URL` stands for the receiver's, and `log` in
/// `app.log`.
pub fn one_sink(options: &str, log: &str) -> (Scratch, Receiver) {
    let scratch = Scratch::new();
    let receiver = Receiver::new();
    let options = options.replace("URL", &format!("\"{}\"", receiver.url));
    scratch.pipeline(
        FILE_SOURCE,
        &[&format!("s: {{inputs: [scrub], {options}}}")],
        "",
    );
    scratch.write("app.log", log);
    (scratch, receiver)
}

/// Each event on a line, with the audit mark.
pub fn marked(events: &[Value]) -> String {
    let line = |event: &Value| {
        let mut event = event.clone();
        event["audit"] = true.into();
        format!("{event}\n")
    };
    events.iter().map(line).collect()
}
