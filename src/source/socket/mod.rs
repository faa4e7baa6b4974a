//! The `socket` source: lines over TCP, TLS or a Unix socket, as Vault's socket audit device sends
//! them.

mod address;
mod connection;
mod server;

use std::path::PathBuf;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Options, SourceContext, listening};
use crate::net::tls::Tls;
use crate::options::ConfigError;
use address::Address;

#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct Config {
    /// `tcp://HOST:PORT`, `tls://HOST:PORT` or `unix://PATH`.
    listen: Address,
    /// For `tls://`: `cert` and `key` to serve, and `ca` to demand client certificates.
    tls: Option<Tls>,
    /// Listen beyond loopback even with no client certificates.
    #[serde(default)]
    allow_unauthenticated: bool,
    /// For `unix://`: who may connect; `owner` by default.
    access: Option<Access>,
}

#[derive(Clone, Copy, Default, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Access {
    #[default]
    Owner,
    Group,
    Everyone,
}

impl Access {
    fn mode(self) -> u32 {
        match self {
            Self::Owner => 0o600,
            Self::Group => 0o660,
            Self::Everyone => 0o666,
        }
    }
}

impl Options for Config {
    fn config_errors(&self, _: bool) -> Vec<ConfigError> {
        let mut problems = Vec::new();
        match (&self.listen, &self.tls) {
            (Address::Tls(_), None) => problems.push(ConfigError::new(
                "listen",
                "`tls://` needs `tls: {cert: …, key: …}`",
            )),
            (Address::Tls(_), Some(tls)) => problems.extend(
                tls.server()
                    .err()
                    .map(|cause| ConfigError::new("tls", cause)),
            ),
            (_, Some(_)) => problems.push(ConfigError::new(
                "tls",
                "`tls` is used only if `listen` starts with `tls://`",
            )),
            (_, None) => {}
        }
        let (Address::Tcp(address) | Address::Tls(address)) = &self.listen else {
            return problems;
        };
        if self.access.is_some() {
            problems.push(ConfigError::new(
                "access",
                "`access` is used only if `listen` starts with `unix://`",
            ));
        }
        let is_guarded = self.tls.as_ref().is_some_and(|tls| tls.ca.is_some());
        if !is_guarded && !self.allow_unauthenticated && !address.ip().is_loopback() {
            let message = "anyone who can reach this address could write to the trail; use `tls://` with a `ca` for \
                           client certificates, or set `allow_unauthenticated: true`";
            problems.push(ConfigError::new("listen", message));
        }
        problems
    }

    fn files(&self) -> Vec<PathBuf> {
        self.tls.iter().flat_map(Tls::files).collect()
    }

    fn check_start(&self) -> Result<(), String> {
        server::bind(self).map(drop)
    }

    fn run(&self, source: &Arc<SourceContext>) {
        source.read_stream(|| listening::run(source, async || server::serve(self, source).await));
    }
}
