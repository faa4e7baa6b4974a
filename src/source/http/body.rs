//! A request's body: held in memory up to `max_body_size`, and read in parts beyond that.

use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::HeaderMap;
use hyper::body::Incoming;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;

use super::refusal::Refusal;
use crate::source::frame::compression::Compression;

/// For the part that is held, and for each later part.
pub const BODY_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Body<'a> {
    /// All of it, unless there is a `rest`.
    pub start: Vec<u8>,
    rest: Option<Incoming>,
    _memory: Option<SemaphorePermit<'a>>,
}

impl<'a> Body<'a> {
    /// Reads until the body ends or is over `max_size`. `memory` has one permit for each byte that
    /// bodies may hold.
    pub async fn read(
        incoming: Incoming,
        max_size: usize,
        memory: &'a Semaphore,
    ) -> Result<Self, Refusal> {
        let mut body = Self {
            start: Vec::new(),
            rest: Some(incoming),
            _memory: None,
        };
        while body.start.len() <= max_size
            && let Some(part) = body.next_part().await?
        {
            let needed = part.len().min(max_size - body.start.len());
            let permit = memory
                .try_acquire_many(needed as u32)
                .map_err(|_| Refusal::Busy)?;
            match &mut body._memory {
                Some(held) => held.merge(permit),
                None => body._memory = Some(permit),
            }
            body.start.extend_from_slice(&part);
        }
        Ok(body)
    }

    pub fn is_whole(&self) -> bool {
        self.rest.is_none()
    }

    /// What follows `start`.
    pub async fn next_part(&mut self) -> Result<Option<Bytes>, Refusal> {
        let Some(rest) = &mut self.rest else {
            return Ok(None);
        };
        match timeout(BODY_TIMEOUT, rest.frame()).await {
            Ok(Some(Ok(frame))) => Ok(Some(frame.into_data().unwrap_or_default())),
            Ok(Some(Err(_))) => Err(Refusal::BrokeOff),
            Ok(None) => {
                self.rest = None;
                Ok(None)
            }
            Err(_) => Err(Refusal::Slow),
        }
    }

    /// By the `Content-Encoding`, or else by its first bytes.
    pub fn compression(&self, headers: &HeaderMap) -> Result<Option<Compression>, Refusal> {
        let declared = headers
            .get("content-encoding")
            .map(|value| value.as_bytes().to_ascii_lowercase());
        match declared.as_deref() {
            // Text can start as zlib does, so that is left to framing, which tries both.
            None | Some(b"identity" | b"") => {
                Ok(Compression::detect(&self.start).filter(|found| *found != Compression::Zlib))
            }
            Some(b"gzip" | b"x-gzip") => Ok(Some(Compression::Gzip)),
            Some(b"deflate" | b"zlib") => Ok(Some(Compression::Zlib)),
            Some(b"zstd") => Ok(Some(Compression::Zstd)),
            Some(_) => Err(Refusal::UnknownEncoding),
        }
    }
}
