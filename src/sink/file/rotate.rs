//! Rotation of the sink's own files.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::SystemTime;

use flate2::Compression;
use flate2::write::GzEncoder;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use jiff::{SignedDuration, Timestamp};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::options::ConfigError;
use crate::options::units::{Period, Size};
use crate::util::files::{Access, folder_of, with_ending};

const SUFFIX_FORMAT: &str = ".%Y%m%d-%H%M%S%.6f";
const SUFFIX_SHAPE: &str = ".00000000-000000.000000";

#[derive(Clone, Default, Debug, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Rotate {
    /// Start a new file rather than grow past this.
    size: Option<Size>,
    /// Start a new file for the first event of each such period, counted in UTC.
    every: Option<Period>,
    /// How many rotated files to keep; all by default.
    keep: Option<usize>,
    /// Compress rotated files with gzip.
    compress: bool,
}

impl Rotate {
    pub fn check(&self) -> Result<(), ConfigError> {
        let fault = match (self.is_on(), self.keep) {
            (_, Some(0)) => "`keep: 0` would delete events as they are rotated; keep at least 1",
            (false, keep) if keep.is_some() || self.compress => {
                "say when to rotate, with `size` or `every`"
            }
            _ => return Ok(()),
        };
        Err(ConfigError::new("rotate", fault))
    }

    fn is_on(&self) -> bool {
        self.size.is_some() || self.every.is_some()
    }

    pub fn room(&self, length: u64) -> u64 {
        self.size
            .map_or(u64::MAX, |size| size.0.saturating_sub(length))
    }

    pub fn is_due(&self, file: &Metadata, next_bytes: u64) -> bool {
        let is_stale = |every: Period| {
            file.modified()
                .is_ok_and(|written| every.next_after(written) <= SystemTime::now())
        };
        file.is_file()
            && file.len() > 0
            && (next_bytes > self.room(file.len()) || self.every.is_some_and(is_stale))
    }

    /// Gives the file its rotated name. That name always sorts after the earlier ones, even if the
    /// clock has gone back, or `keep` would delete the newest files.
    pub fn rename(&self, path: &Path) -> io::Result<()> {
        let mut time = Timestamp::now();
        let suffixes = rotated_suffixes(path).unwrap_or_default();
        if let Some(newest) = suffixes.iter().rev().find_map(|suffix| time_of(suffix)) {
            let next = newest.checked_add(SignedDuration::from_micros(1));
            time = time.max(next.unwrap_or(newest));
        }
        let suffix = time.strftime(SUFFIX_FORMAT).to_string();
        fs::rename(path, with_ending(path, &suffix))
    }

    /// Compresses and expires rotated files, including any that a crash left half done. Delivery
    /// does not depend on it.
    pub fn tidy(&self, path: &Path) {
        if self.is_on()
            && let Err(error) = self.try_tidy(path)
        {
            tracing::warn!("cannot compress or remove a rotated output file: {error}");
        }
    }

    fn try_tidy(&self, path: &Path) -> io::Result<()> {
        let suffixes = rotated_suffixes(path)?;
        let expired = suffixes
            .len()
            .saturating_sub(self.keep.unwrap_or(usize::MAX));
        for (index, plain) in suffixes
            .iter()
            .map(|suffix| with_ending(path, suffix))
            .enumerate()
        {
            if index < expired {
                [with_ending(&plain, ".gz"), plain]
                    .iter()
                    .filter(|file| file.exists())
                    .try_for_each(fs::remove_file)?;
            } else if self.compress && plain.exists() {
                compress(&plain)?;
            }
        }
        Ok(())
    }
}

/// What follows `path` in the names of its rotated files, without `.gz`. Oldest first.
fn rotated_suffixes(path: &Path) -> io::Result<Vec<String>> {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let mut suffixes = Vec::new();
    for entry in fs::read_dir(folder_of(path))?.flatten() {
        let other = entry.file_name();
        let other = other.to_string_lossy();
        if let Some(suffix) = other.trim_end_matches(".gz").strip_prefix(&*name)
            && suffix.replace(|c: char| c.is_ascii_digit(), "0") == SUFFIX_SHAPE
        {
            suffixes.push(suffix.to_owned());
        }
    }
    suffixes.sort();
    suffixes.dedup();
    Ok(suffixes)
}

pub fn looks_rotated(name: &str) -> bool {
    let name = name.trim_end_matches(".tmp").trim_end_matches(".gz");
    let suffix = name.as_bytes().last_chunk::<{ SUFFIX_SHAPE.len() }>();
    let shape = |byte: u8| if byte.is_ascii_digit() { b'0' } else { byte };
    suffix.is_some_and(|suffix| suffix.map(shape) == SUFFIX_SHAPE.as_bytes())
}

fn time_of(suffix: &str) -> Option<Timestamp> {
    let time = DateTime::strptime(".%Y%m%d-%H%M%S%.f", suffix).ok()?;
    Offset::UTC.to_timestamp(time).ok()
}

fn compress(plain: &Path) -> io::Result<()> {
    let mut source = File::open(plain)?;
    let access = Access {
        group: source.metadata()?.mode() & 0o040 != 0,
    };
    access.write_whole(&with_ending(plain, ".gz"), |target| {
        let mut encoder = GzEncoder::new(target, Compression::fast());
        io::copy(&mut source, &mut encoder)?;
        encoder.finish().map(drop)
    })?;
    fs::remove_file(plain)
}
