//! Lists and reads a bucket's objects, with all their versions, as if they were files in folders.

use std::collections::BTreeMap;
use std::fmt;
use std::io::{self, Read};
use std::sync::{Arc, Mutex};

use futures_util::future::join_all;
use serde::Deserialize;

use super::client::{Client, unavailable};
use super::{Entry, Lock, Place};
use crate::net::s3::{Location, MAX_REPLY_SIZE};
use crate::util::lock;

/// A larger object is read in ranges of this size.
const RANGE_SIZE: u64 = MAX_REPLY_SIZE as u64;
const MAX_PREFETCH_SIZE: u64 = 128 << 10;
const MAX_VERSIONS_IN_FOLDER: usize = 5_000_000;

/// One version of an object, or a prefix that stands for a folder.
#[derive(Clone)]
pub struct Object {
    client: Arc<Client>,
    /// A folder's is empty, or ends in `/`.
    key: String,
    version: String,
    size: u64,
    fetched: Arc<Mutex<Fetched>>,
}

#[derive(Default)]
struct Fetched {
    /// The content, from when it is prefetched until it is read.
    content: Option<Vec<u8>>,
    lock: Option<Lock>,
}

impl Object {
    /// Parses `BUCKET/PREFIX`. Nothing is requested yet.
    pub fn from_url(rest: &str) -> Result<Self, String> {
        let location = Location::from_url(rest)?;
        Ok(Self {
            client: Arc::new(Client::new(&location)?),
            key: location.prefix,
            version: String::new(),
            size: 0,
            fetched: Arc::default(),
        })
    }

    fn at(&self, key: String, version: String, size: u64) -> Self {
        Self {
            client: self.client.clone(),
            key,
            version,
            size,
            fetched: Arc::default(),
        }
    }

    /// The folder of this name.
    pub fn join(&self, name: &str) -> Self {
        self.at(format!("{}{name}/", self.key), String::new(), 0)
    }

    pub fn parent_and_name(&self) -> Option<(Self, String)> {
        let key = self.key.strip_suffix('/')?;
        let (parent, name) = key.split_at(key.rfind('/').map_or(0, |slash| slash + 1));
        Some((self.at(parent.into(), String::new(), 0), name.into()))
    }

    pub fn list(&self) -> io::Result<Vec<Entry>> {
        let listing = self.client.runtime.block_on(self.list_versions())?;
        let name_of = |key: &str| Some(key.strip_prefix(&self.key)?.to_owned());
        let mut files = BTreeMap::<String, Entry>::new();
        // S3 lists an object's versions from the newest to the oldest.
        for version in listing.version.into_iter().rev() {
            // Consoles make a folder as an object with no name of its own.
            let Some(name) = name_of(&version.key).filter(|name| !name.is_empty()) else {
                continue;
            };
            let place = Place::Bucket(self.at(version.key, version.version_id, version.size));
            if let Some(file) = files.get_mut(&name) {
                file.later_versions.push(place);
            } else {
                files.insert(name.clone(), entry(name, place, Some(version.size)));
            }
        }
        for marker in listing.delete_marker {
            if let Some(file) = name_of(&marker.key).and_then(|name| files.get_mut(&name)) {
                file.is_deleted |= marker.is_latest;
            }
        }
        let mut folders = BTreeMap::new();
        for folder in listing.common_prefixes {
            if let Some(name) = name_of(folder.prefix.strip_suffix('/').unwrap_or_default()) {
                let place = Place::Bucket(self.join(&name));
                folders.insert(name.clone(), entry(name, place, None));
            }
        }
        Ok(files.into_values().chain(folders.into_values()).collect())
    }

    async fn list_versions(&self) -> io::Result<Listing> {
        let mut all = Listing::default();
        loop {
            let markers = [
                ("key-marker", &*all.next_key_marker),
                ("version-id-marker", &all.next_version_id_marker),
            ];
            let mut query = vec![("versions", ""), ("prefix", &self.key), ("delimiter", "/")];
            query.extend(markers.into_iter().filter(|(_, marker)| !marker.is_empty()));
            let reply = self
                .client
                .get("", &query, &[], "s3:ListBucketVersions")
                .await?;
            let page: Listing = quick_xml::de::from_reader(&*reply.body)
                .map_err(|error| unavailable(format!("the reply is not a listing ({error})")))?;
            all.version.extend(page.version);
            all.delete_marker.extend(page.delete_marker);
            all.common_prefixes.extend(page.common_prefixes);
            let has_moved_on = page.next_key_marker != all.next_key_marker
                || page.next_version_id_marker != all.next_version_id_marker;
            let listed = all.version.len() + all.delete_marker.len() + all.common_prefixes.len();
            match page.is_truncated {
                Some(false) => return Ok(all),
                Some(true) if has_moved_on && listed <= MAX_VERSIONS_IN_FOLDER => {}
                Some(true) => return Err(unavailable("the listing does not end")),
                // An empty listing would read as if everything had been removed.
                None => return Err(unavailable("the reply is not S3's; check the endpoint")),
            }
            all.next_key_marker = page.next_key_marker;
            all.next_version_id_marker = page.next_version_id_marker;
        }
    }

    pub fn open(&self) -> Box<dyn Read + Send> {
        if let Some(content) = lock(&self.fetched).content.take() {
            return Box::new(io::Cursor::new(content));
        }
        Box::new(Download {
            object: self.clone(),
            next_offset: Some(0),
            range: io::Cursor::default(),
        })
    }

    pub fn prefetch(mut objects: Vec<&Self>) {
        objects.retain(|object| object.size <= MAX_PREFETCH_SIZE);
        let Some(first) = objects.first() else { return };
        // A failure is left for the real read to meet and report.
        let fetches = objects.iter().map(|object| async {
            let content = object.fetch(0).await.ok();
            lock(&object.fetched).content = content;
        });
        first.client.runtime.block_on(join_all(fetches));
    }

    /// Gets a small object whole, and a large one's range that starts at `offset`.
    async fn fetch(&self, offset: u64) -> io::Result<Vec<u8>> {
        let end = self.size.min(offset + RANGE_SIZE);
        let range = format!("bytes={offset}-{}", end.saturating_sub(1));
        let headers = Vec::from_iter((self.size > RANGE_SIZE).then_some(("range", &*range)));
        let query = [("versionId", self.version.as_str())];
        let permission = "s3:GetObjectVersion";
        let reply = self
            .client
            .get(&self.key, &query, &headers, permission)
            .await?;
        if self.size > 0 && reply.body.len() as u64 != end - offset {
            return Err(unavailable("the reply is not as long as the listing says"));
        }
        lock(&self.fetched).lock = Some(Lock::in_headers(&reply));
        Ok(reply.body)
    }

    pub fn lock(&self) -> Lock {
        let in_headers = lock(&self.fetched).lock;
        match in_headers {
            Some(Lock::Unknown) | None => {
                let asked = self.client.ask_for_lock(&self.key, &self.version);
                self.client.runtime.block_on(asked)
            }
            Some(lock) => lock,
        }
    }
}

/// `size` is `None` for a folder.
fn entry(name: String, place: Place, size: Option<u64>) -> Entry {
    Entry {
        name,
        place,
        is_folder: size.is_none(),
        size: size.unwrap_or(0),
        later_versions: vec![],
        is_deleted: false,
    }
}

impl fmt::Display for Object {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let bucket = &self.client.bucket.location.bucket;
        write!(f, "s3://{bucket}/{}", self.key.trim_end_matches('/'))
    }
}

struct Download {
    object: Object,
    /// `None` once the last range has been fetched.
    next_offset: Option<u64>,
    range: io::Cursor<Vec<u8>>,
}

impl Read for Download {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let is_used_up = self.range.position() == self.range.get_ref().len() as u64;
        if is_used_up && let Some(offset) = self.next_offset {
            let object = &self.object;
            self.range = io::Cursor::new(object.client.runtime.block_on(object.fetch(offset))?);
            self.next_offset = Some(offset + RANGE_SIZE).filter(|next| *next < object.size);
        }
        self.range.read(buffer)
    }
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Listing {
    version: Vec<Version>,
    delete_marker: Vec<Version>,
    common_prefixes: Vec<Folder>,
    is_truncated: Option<bool>,
    next_key_marker: String,
    next_version_id_marker: String,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Version {
    key: String,
    version_id: String,
    size: u64,
    is_latest: bool,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Folder {
    prefix: String,
}
