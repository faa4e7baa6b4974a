//! Copies an archive's files to a bucket, and reads its anchors back.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http_body_util::StreamBody;
use hyper::body::Frame;
use reqwest::Body;
use serde::Deserialize;

use super::anchor::Anchor;
use super::corruption_error;
use super::layout::{self, ANCHORS};
use crate::net::s3::{Bucket, Location, Put, Upload};

const READS_IN_FLIGHT: usize = 16;

/// Uploads the file under the prefix as `name`, and never overwrites an object. Returns false if an
/// object of that name exists and has a different checksum.
pub async fn copy_file(
    bucket: &Bucket,
    name: &str,
    file: &Path,
    lock: &[(&str, String)],
) -> Result<bool, String> {
    let upload = upload_of(file).map_err(|error| error.to_string())?;
    let checksum = upload.checksum();
    if bucket.put_new(name, upload, lock).await? == Put::Created {
        return Ok(true);
    }
    // The object exists, usually because we uploaded it before a crash. Write-only credentials
    // cannot read its checksum, and then we assume that it matches.
    Ok(bucket
        .checksum(name)
        .await?
        .is_none_or(|stored| stored == checksum))
}

fn upload_of(path: &Path) -> io::Result<Upload> {
    let mut context = ring::digest::Context::new(&ring::digest::SHA256);
    let mut length = 0;
    for chunk in chunks(layout::open_file(path)?) {
        let chunk = chunk?;
        context.update(&chunk);
        length += chunk.len() as u64;
    }
    let frames = chunks(layout::open_file(path)?).map(|chunk| chunk.map(Frame::data));
    Ok(Upload {
        body: Body::wrap(StreamBody::new(stream::iter(frames))),
        length,
        sha256: context.finish().as_ref().into(),
    })
}

fn chunks(file: File) -> impl Iterator<Item = io::Result<Bytes>> {
    std::iter::from_fn(move || {
        let mut chunk = Vec::new();
        match (&file).take(256 << 10).read_to_end(&mut chunk) {
            Ok(0) => None,
            Ok(_) => Some(Ok(chunk.into())),
            Err(error) => Some(Err(error)),
        }
    })
}

/// Visits every version of every anchor of `chain`. Old versions matter because Object Lock
/// does not stop a newer version or a delete marker from hiding the locked one. Returns the ids
/// of the other chains under the prefix.
pub fn read_anchors(
    location: &Location,
    chain: &str,
    visit: &mut dyn FnMut(&str, Anchor) -> io::Result<()>,
) -> io::Result<Vec<String>> {
    let read_error = |cause: String| io::Error::other(format!("cannot read {location}: {cause}"));
    let bucket = location.client().map_err(read_error)?;
    let own = format!("{chain}/{ANCHORS}/");
    // The user's URL may already end in `CHAIN/` or `CHAIN/anchors/`. If so, strip that.
    let prefix = [own.as_str(), &own[..=chain.len()]]
        .iter()
        .find_map(|more| location.prefix.strip_suffix(more));
    let prefix = prefix.unwrap_or(&location.prefix);
    let runtime = crate::util::runtime()?;
    runtime.block_on(async {
        let anchors = format!("{prefix}{own}");
        let mut page = Page {
            is_truncated: true,
            ..Page::default()
        };
        while page.is_truncated {
            page = list(&bucket, &anchors, &page).await.map_err(read_error)?;
            let mut files = stream::iter(&page.version)
                .map(|one| get(&bucket, one))
                .buffered(READS_IN_FLIGHT);
            while let Some(file) = files.next().await {
                let (key, bytes) = file.map_err(read_error)?;
                let object = format!("s3://{}/{key}", location.bucket);
                visit(
                    &object,
                    Anchor::parse(&bytes).map_err(|why| corruption_error(&object, why))?,
                )?;
            }
        }
        let folders = list(&bucket, prefix, &Page::default())
            .await
            .map_err(read_error)?
            .common_prefixes;
        let names = folders
            .iter()
            .filter_map(|folder| folder.prefix.strip_prefix(prefix)?.strip_suffix('/'));
        Ok(names
            .filter(|name| name.len() == 32 && *name != chain)
            .map(str::to_owned)
            .collect())
    })
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Page {
    version: Vec<Version>,
    common_prefixes: Vec<Folder>,
    is_truncated: bool,
    next_key_marker: String,
    next_version_id_marker: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Version {
    key: String,
    version_id: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Folder {
    prefix: String,
}

async fn list(bucket: &Bucket, prefix: &str, after: &Page) -> Result<Page, String> {
    let markers = [
        ("key-marker", &*after.next_key_marker),
        ("version-id-marker", &after.next_version_id_marker),
    ];
    let mut query = vec![("versions", ""), ("prefix", prefix), ("delimiter", "/")];
    query.extend(markers.into_iter().filter(|(_, marker)| !marker.is_empty()));
    let xml = bucket.get("", &query, "s3:ListBucketVersions").await?;
    quick_xml::de::from_reader(&*xml)
        .map_err(|error| format!("the reply is not a listing ({error})"))
}

async fn get<'a>(bucket: &Bucket, object: &'a Version) -> Result<(&'a str, Vec<u8>), String> {
    let query = [("versionId", object.version_id.as_str())];
    Ok((
        &object.key,
        bucket
            .get(&object.key, &query, "s3:GetObjectVersion")
            .await?,
    ))
}
