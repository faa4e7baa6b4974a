//! Reads from a bucket for callers that block, and waits out a busy or briefly absent S3.

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Mutex, OnceLock};
use std::time::Duration;

use reqwest::Method;
use tokio::runtime::Runtime;

use crate::archive::lock::Lock;
use crate::net::http::Response;
use crate::net::s3::{Bucket, Location, code_of};
use crate::util::backoff::Backoff;
use crate::util::lock;

const ATTEMPTS: u32 = 7;
const MAX_RETRY_AFTER: Duration = Duration::from_secs(30);
/// After this many requests in a row have used up their attempts, the rest are not made.
const MAX_FAILED_REQUESTS: u32 = 3;

pub struct Client {
    pub bucket: Bucket,
    pub runtime: Runtime,
    failed_requests: AtomicU32,
    last_failure: Mutex<String>,
    /// What it means when an object comes with no lock in its headers.
    lock_without_headers: OnceLock<Lock>,
}

/// An error that says nothing about what the bucket holds.
pub fn unavailable(cause: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::ConnectionAborted, cause.into())
}

impl Client {
    pub fn new(location: &Location) -> Result<Self, String> {
        Ok(Self {
            bucket: location.client()?,
            runtime: crate::util::runtime().map_err(|error| error.to_string())?,
            failed_requests: AtomicU32::new(0),
            last_failure: Mutex::default(),
            lock_without_headers: OnceLock::new(),
        })
    }

    /// Gets the object `key`, or with no key a listing. `permission` is what that needs.
    pub async fn get(
        &self,
        key: &str,
        query: &[(&str, &str)],
        headers: &[(&str, &str)],
        permission: &str,
    ) -> io::Result<Response> {
        let reply = self.get_with_retries(key, query, headers).await?;
        if reply.is_success() {
            return Ok(reply);
        }
        let cause = self.bucket.describe_error(&reply, permission);
        Err(match code_of(&reply) {
            "NoSuchBucket" | "NoSuchKey" | "NoSuchVersion" => {
                io::Error::new(ErrorKind::NotFound, cause)
            }
            _ => unavailable(cause),
        })
    }

    async fn get_with_retries(
        &self,
        key: &str,
        query: &[(&str, &str)],
        headers: &[(&str, &str)],
    ) -> io::Result<Response> {
        let mut backoff = Backoff::default();
        for attempt in 1..=ATTEMPTS {
            if self.failed_requests.load(Ordering::Relaxed) >= MAX_FAILED_REQUESTS {
                break;
            }
            let mut wait = backoff.next();
            let cause = match self.bucket.request(Method::GET, key, query, headers).await {
                Ok(reply) if is_busy(&reply) => {
                    wait = wait.max(retry_after(&reply));
                    self.bucket.describe_error(&reply, "")
                }
                Ok(reply) if !reply.is_complete => "the reply broke off".into(),
                Ok(reply) => {
                    self.failed_requests.store(0, Ordering::Relaxed);
                    return Ok(reply);
                }
                Err(cause) => cause,
            };
            tracing::debug!("attempt {attempt} to read from S3 failed: {cause}");
            *lock(&self.last_failure) = cause;
            if attempt < ATTEMPTS {
                tokio::time::sleep(wait).await;
            }
        }
        self.failed_requests.fetch_add(1, Ordering::Relaxed);
        Err(unavailable(lock(&self.last_failure).clone()))
    }

    /// The lock on an object whose headers showed none.
    pub async fn ask_for_lock(&self, key: &str, version: &str) -> Lock {
        if let Some(lock) = self.lock_without_headers.get() {
            return *lock;
        }
        let query = [("retention", ""), ("versionId", version)];
        let reply = self.bucket.request(Method::GET, key, &query, &[]).await;
        let Some(reply) = reply.ok().filter(|reply| !is_busy(reply)) else {
            return Lock::Unknown;
        };
        let lock = Lock::in_retention(&reply);
        // A store that has a lock and does not show it in headers must be asked about each object.
        if !reply.is_success() || lock == Lock::Unknown {
            let _ = self.lock_without_headers.set(lock);
        }
        lock
    }
}

fn is_busy(reply: &Response) -> bool {
    matches!(reply.status, 408 | 429 | 500 | 502..=504) || code_of(reply) == "RequestTimeout"
}

fn retry_after(reply: &Response) -> Duration {
    let seconds = reply
        .header("retry-after")
        .and_then(|text| text.parse().ok());
    Duration::from_secs(seconds.unwrap_or(0)).min(MAX_RETRY_AFTER)
}
