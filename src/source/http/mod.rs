//! The `http` source, for producers that push.

mod auth;
mod body;
mod receive;
mod refusal;
mod server;

use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Options, SourceContext, listening};
use crate::net::listen::Listen;
use crate::net::signature::Scheme;
use crate::net::tls::Tls;
use crate::options::ConfigError;
use crate::options::secret::Secret;
use crate::options::units::{KIB, MIB, Period, Size};

#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct Config {
    /// The address and port.
    listen: Listen,
    /// Bearer tokens to accept.
    #[serde(default)]
    token: Vec<Secret>,
    /// Signing secrets to accept.
    #[serde(default)]
    secret: Vec<Secret>,
    /// The one scheme to accept; either by default.
    signature: Option<Scheme>,
    /// How far a signature's time may be from ours; 5m by default.
    replay_window: Option<Period>,
    /// Listen beyond loopback even with no authentication.
    #[serde(default)]
    allow_unauthenticated: bool,
    /// `cert` and `key` to serve, and `ca` to demand client certificates.
    tls: Option<Tls>,
    /// After decompression; 16MiB by default.
    max_body_size: Option<Size>,
}

impl Config {
    fn max_body_size(&self) -> usize {
        self.max_body_size.map_or(16 * MIB, |size| size.0) as usize
    }

    fn bind(&self) -> Result<TcpListener, String> {
        let bound = TcpListener::bind(self.listen.0)
            .and_then(|listener| listener.set_nonblocking(true).map(|()| listener));
        bound.map_err(|error| {
            format!(
                "cannot listen on {}: {error}; choose another `listen`",
                self.listen.0
            )
        })
    }
}

impl Options for Config {
    fn config_errors(&self, _: bool) -> Vec<ConfigError> {
        let is_guarded = !self.token.is_empty()
            || !self.secret.is_empty()
            || self.tls.as_ref().is_some_and(|tls| tls.ca.is_some());
        let faults = [
            (
                !is_guarded && !self.allow_unauthenticated && !self.listen.0.ip().is_loopback(),
                "listen",
                "anyone who can reach this address could write to the trail; add a `token` or `secret`, or set `allow_unauthenticated: true`",
            ),
            (
                self.token
                    .iter()
                    .any(|token| token.expose().trim().is_empty()),
                "token",
                "`token` is empty; give it a value",
            ),
            (
                self.signature.is_some() && self.secret.is_empty(),
                "signature",
                "`signature` needs a `secret`",
            ),
            (
                !(KIB..=256 * MIB).contains(&(self.max_body_size() as u64)),
                "max_body_size",
                "`max_body_size` must be from 1KiB to 256MiB",
            ),
        ];
        let faults = faults
            .into_iter()
            .filter(|(found, ..)| *found)
            .map(|(_, key, message)| ConfigError::new(key, message));
        let tls = self
            .tls
            .as_ref()
            .and_then(|tls| tls.server().err())
            .map(|cause| ConfigError::new("tls", cause));
        faults
            .chain(tls)
            .chain(
                auth::Guard::new(self)
                    .err()
                    .map(|cause| ConfigError::new("secret", cause)),
            )
            .collect()
    }

    fn files(&self) -> Vec<PathBuf> {
        self.tls.iter().flat_map(Tls::files).collect()
    }

    fn check_start(&self) -> Result<(), String> {
        self.bind().map(drop)
    }

    fn run(&self, source: &Arc<SourceContext>) {
        listening::run(source, async || server::serve(self, source).await);
    }
}
