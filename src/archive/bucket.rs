//! A minimal S3 client. It uploads locked objects without overwriting any, and reads anchors back.

use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http_body_util::{BodyExt, Limited, StreamBody};
use hyper::body::Frame;
use hyper::{Method, Response};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{Body, Url};
use serde::Deserialize;

use super::anchor::{self, Anchor};
use super::corruption_error;
use super::hex::Hash;
use super::layout::{self, ANCHORS};
use crate::net::aws::{self, Signer};
use crate::net::tls::Tls;
use crate::util::error_chain;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~');
const MAX_REPLY_SIZE: usize = 4 * anchor::MAX_SIZE as usize;
const TIMEOUT: Duration = Duration::from_secs(30);
/// An upload's timeout grows by one second for every this many bytes.
const MIN_UPLOAD_BYTES_PER_SECOND: u64 = 100_000;
const READS_IN_FLIGHT: usize = 16;

/// A prefix in a bucket, and how to reach it.
#[derive(Clone)]
pub struct Location {
    bucket: String,
    /// Empty, or ending in `/`.
    prefix: String,
    region: String,
    /// The bucket's own URL, ending in `/`.
    base: String,
    tls: Tls,
}

impl Location {
    pub fn new(
        bucket: &str,
        prefix: &str,
        region: String,
        endpoint: Option<&str>,
        tls: Tls,
    ) -> Result<Self, String> {
        if bucket.is_empty()
            || !bucket
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
        {
            return Err("give the bucket's bare name, like `audit-anchors`".into());
        }
        let parts = prefix.split('/').filter(|part| !part.is_empty());
        if parts.clone().any(|part| part == "." || part == "..") {
            return Err("a prefix cannot hold `.` or `..`".into());
        }
        let base = match endpoint.map(str::to_owned).or_else(|| aws::endpoint("S3")) {
            Some(endpoint) => format!("{}/{bucket}/", endpoint.trim_end_matches('/')),
            // Amazon's certificate does not cover a host name with more dots in it.
            None if bucket.contains('.') => {
                format!("https://{}/{bucket}/", aws::host("s3", &region))
            }
            None => format!("https://{bucket}.{}/", aws::host("s3", &region)),
        };
        let is_usable =
            |url: Url| matches!(url.scheme(), "http" | "https") && url.username().is_empty();
        if !Url::parse(&base).is_ok_and(is_usable) {
            return Err(
                "write the endpoint like `https://s3.example.com`, with no credentials in it"
                    .into(),
            );
        }
        Ok(Self {
            bucket: bucket.into(),
            prefix: parts.map(|part| format!("{part}/")).collect(),
            region,
            base,
            tls,
        })
    }

    /// Parses `BUCKET/PREFIX`. The region, endpoint and CA bundle come from AWS's environment
    /// variables.
    pub fn from_url(rest: &str) -> Result<Self, String> {
        let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        let region = aws::region(None).unwrap_or_else(|_| "us-east-1".into());
        let tls = Tls {
            ca: std::env::var_os("AWS_CA_BUNDLE").map(Into::into),
            ..Tls::default()
        };
        Self::new(bucket, prefix, region, None, tls)
    }

    /// Returns the URL of the bucket and prefix, by which a change of destination is detected.
    pub fn identity(&self) -> String {
        format!("{}{}", self.base, self.prefix)
    }

    pub fn client(&self) -> Result<Bucket, String> {
        let tls = self.tls.client(self.base.starts_with("https"))?;
        let http = reqwest::Client::builder()
            .tls_backend_preconfigured(tls)
            .redirect(reqwest::redirect::Policy::none());
        let http = http
            .connect_timeout(TIMEOUT)
            .build()
            .map_err(|error| error_chain(&error))?;
        Ok(Bucket {
            location: self.clone(),
            http,
            signer: aws::signer("s3", &self.region)?,
        })
    }

    /// Visits every version of every anchor of `chain`. Old versions matter because Object Lock
    /// does not stop a newer version or a delete marker from hiding the locked one. Returns the ids
    /// of the other chains under the prefix.
    pub fn read_anchors(
        &self,
        chain: &str,
        visit: &mut dyn FnMut(&str, Anchor) -> io::Result<()>,
    ) -> io::Result<Vec<String>> {
        let read_error = |cause: String| io::Error::other(format!("cannot read {self}: {cause}"));
        let bucket = self.client().map_err(read_error)?;
        let own = format!("{chain}/{ANCHORS}/");
        // The user's URL may already end in `CHAIN/` or `CHAIN/anchors/`. If so, strip that.
        let prefix = [own.as_str(), &own[..=chain.len()]]
            .iter()
            .find_map(|more| self.prefix.strip_suffix(more));
        let prefix = prefix.unwrap_or(&self.prefix);
        let runtime = crate::util::runtime()?;
        runtime.block_on(async {
            let anchors = format!("{prefix}{own}");
            let mut page = Page {
                is_truncated: true,
                ..Page::default()
            };
            while page.is_truncated {
                page = bucket.list(&anchors, &page).await.map_err(read_error)?;
                let mut files = stream::iter(&page.version)
                    .map(|one| bucket.get(one))
                    .buffered(READS_IN_FLIGHT);
                while let Some(file) = files.next().await {
                    let (key, bytes) = file.map_err(read_error)?;
                    let location = format!("s3://{}/{key}", self.bucket);
                    visit(
                        &location,
                        Anchor::parse(&bytes).map_err(|why| corruption_error(&location, why))?,
                    )?;
                }
            }
            let folders = bucket
                .list(prefix, &Page::default())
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
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "s3://{}/{}", self.bucket, self.prefix)
    }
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

pub struct Bucket {
    location: Location,
    http: reqwest::Client,
    signer: Signer,
}

struct Upload {
    body: Body,
    length: u64,
    hash: Hash,
}

impl Bucket {
    /// Uploads the file under the prefix as `name`, and never overwrites an object. Returns false
    /// if an object of that name exists and has a different checksum.
    pub async fn put_new(
        &self,
        name: &str,
        file: &Path,
        lock: &[(&str, String)],
    ) -> Result<bool, String> {
        let upload = Upload::of(file).map_err(|error| error.to_string())?;
        let key = format!("{}{name}", self.location.prefix);
        let checksum = STANDARD.encode(upload.hash.0);
        let own = [
            ("if-none-match", "*".into()),
            ("content-length", upload.length.to_string()),
            ("x-amz-sdk-checksum-algorithm", "SHA256".into()),
            ("x-amz-checksum-sha256", checksum.clone()),
        ];
        let reply = self
            .call(Method::PUT, &key, &[], &[lock, &own].concat(), Some(upload))
            .await?;
        if reply.status() != 412 {
            return body_or_error(reply).map(|_| true);
        }
        // The object exists, usually because we uploaded it before a crash. Write-only credentials
        // cannot read its checksum, and then we assume that it matches.
        let found = self
            .call(
                Method::HEAD,
                &key,
                &[],
                &[("x-amz-checksum-mode", "ENABLED".into())],
                None,
            )
            .await?;
        Ok(found
            .headers()
            .get("x-amz-checksum-sha256")
            .is_none_or(|stored| *stored == checksum))
    }

    async fn list(&self, prefix: &str, after: &Page) -> Result<Page, String> {
        let markers = [
            ("key-marker", &*after.next_key_marker),
            ("version-id-marker", &after.next_version_id_marker),
        ];
        let mut query = vec![("versions", ""), ("prefix", prefix), ("delimiter", "/")];
        query.extend(markers.into_iter().filter(|(_, marker)| !marker.is_empty()));
        let xml = body_or_error(self.call(Method::GET, "", &query, &[], None).await?)?;
        quick_xml::de::from_reader(&*xml)
            .map_err(|error| format!("the reply is not a listing ({error})"))
    }

    async fn get<'a>(&self, object: &'a Version) -> Result<(&'a str, Bytes), String> {
        let reply = self
            .call(
                Method::GET,
                &object.key,
                &[("versionId", &object.version_id)],
                &[],
                None,
            )
            .await?;
        Ok((&object.key, body_or_error(reply)?))
    }

    async fn call(
        &self,
        method: Method,
        key: &str,
        query: &[(&str, &str)],
        headers: &[(&str, String)],
        upload: Option<Upload>,
    ) -> Result<Response<Bytes>, String> {
        let encode = |text| utf8_percent_encode(text, RESERVED).to_string();
        let path: Vec<_> = key.split('/').map(encode).collect();
        let query: Vec<_> = query
            .iter()
            .map(|(name, value)| format!("{name}={}", encode(value)))
            .collect();
        let url = format!(
            "{}{}?{}",
            self.location.base,
            path.join("/"),
            query.join("&")
        );
        let Upload { body, length, hash } = upload.unwrap_or(Upload {
            body: "".into(),
            length: 0,
            hash: Hash::of(b""),
        });
        let mut request = hyper::Request::builder()
            .method(method)
            .uri(url.trim_end_matches('?'));
        for (name, value) in headers {
            request = request.header(*name, value);
        }
        let head = aws::sign(&self.signer, request, &hash.0).await?;
        let describe_error = |error: reqwest::Error| error_chain(&error.without_url());
        let mut request = reqwest::Request::try_from(hyper::Request::from_parts(head, body))
            .map_err(describe_error)?;
        *request.timeout_mut() =
            Some(TIMEOUT + Duration::from_secs(length / MIN_UPLOAD_BYTES_PER_SECOND));
        let (head, body) =
            Response::from(self.http.execute(request).await.map_err(describe_error)?).into_parts();
        let body = Limited::new(body, MAX_REPLY_SIZE)
            .collect()
            .await
            .map_err(|_| "the reply broke off")?;
        Ok(Response::from_parts(head, body.to_bytes()))
    }
}

impl Upload {
    fn of(path: &Path) -> io::Result<Self> {
        let mut context = ring::digest::Context::new(&ring::digest::SHA256);
        let mut length = 0;
        for chunk in chunks(layout::open_file(path)?) {
            let chunk = chunk?;
            context.update(&chunk);
            length += chunk.len() as u64;
        }
        let frames = chunks(layout::open_file(path)?).map(|chunk| chunk.map(Frame::data));
        Ok(Self {
            body: Body::wrap(StreamBody::new(stream::iter(frames))),
            length,
            hash: Hash::finish(context),
        })
    }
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

/// Returns the body of a successful reply. For a failure only S3's error code is shown, since its
/// message may quote our credentials.
fn body_or_error(reply: Response<Bytes>) -> Result<Bytes, String> {
    if reply.status().is_success() {
        return Ok(reply.into_body());
    }
    let text = String::from_utf8_lossy(reply.body());
    let code = text
        .split_once("<Code>")
        .map_or("", |(_, rest)| rest)
        .chars()
        .take_while(char::is_ascii_alphanumeric);
    let code: String = code.take(64).collect();
    let advice = match (reply.status().as_u16(), code.as_str()) {
        (_, "InvalidRequest") => "; the bucket must have Object Lock enabled",
        (300..400, _) | (_, "AuthorizationHeaderMalformed") => "; check the region",
        (403, _) => "; check the credentials and their permissions",
        (404, _) => "; check the bucket's name",
        _ => "",
    };
    Err(format!("HTTP {} {code}{advice}", reply.status().as_u16()))
}
