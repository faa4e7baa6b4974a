//! `postgres`: rows in `audit.audit_event`, which `deploy/postgres/schema.sql` creates.

use std::cell::Cell;
use std::path::PathBuf;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use schemars::JsonSchema;
use serde::Deserialize;
use tokio_postgres::Client;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::Options;
use super::api::{Failure, Limits, Reply, Sink, Verdict};
use super::format::{cut, source_ip};
use crate::event::facts::{Fact, Facts};
use crate::journal::{Entry, Reader};
use crate::net::tls::{self, Tls};
use crate::options::ConfigError;
use crate::options::secret::{Scrubber, Secret};
use crate::options::units::Period;
use crate::util::error_chain;

/// `ON CONFLICT` names no target, because that would need the `SELECT` privilege, and a write-only
/// role must be able to skip duplicates.
const INSERT: &str = "INSERT INTO audit.audit_event \
    (id, time, received, actor, action, outcome, resource, tenant, source_ip, request_id, event) \
    SELECT * FROM unnest($1, $2::timestamptz[], $3::timestamptz[], $4, $5, $6, $7, $8, $9::inet[], $10, $11::jsonb[]) \
    ON CONFLICT DO NOTHING";
const COLUMNS: usize = 11;
/// Indexed columns are truncated, because an index entry holds about 2,700 bytes. The `event`
/// column has the whole value.
const MAX_FACT_LENGTH: usize = 512;

#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct Config {
    /// `postgres://USER:PASSWORD@HOST/DATABASE`.
    url: Secret,
    /// Certificates: whom to trust, and our own.
    #[serde(default)]
    tls: Tls,
    /// For connecting and writing a batch; 30s by default.
    timeout: Option<Period>,
}

impl Options for Config {
    fn build(&self, secrets: &mut Scrubber) -> Result<Box<dyn Sink>, ConfigError> {
        // We always verify the server's certificate, so `verify-full` and `verify-ca` are the same
        // as `require`.
        let url = self
            .url
            .expose()
            .replace("sslmode=verify-full", "sslmode=require")
            .replace("sslmode=verify-ca", "sslmode=require");
        let parsed = url
            .parse::<tokio_postgres::Config>()
            .ok()
            .filter(|config| !config.get_hosts().is_empty());
        let mut config = parsed.ok_or_else(|| {
            ConfigError::new(
                "url",
                "write it like `postgres://user:password@host/database`",
            )
        })?;
        secrets.add(&String::from_utf8_lossy(
            config.get_password().unwrap_or_default(),
        ));
        if !url.contains("sslmode=") {
            let is_local =
                |host: &Host| !matches!(host, Host::Tcp(name) if !tls::is_loopback(name));
            let plain = config.get_hosts().iter().all(is_local) && self.tls == Tls::default();
            config.ssl_mode(if plain {
                SslMode::Disable
            } else {
                SslMode::Require
            });
        }
        config.application_name("auditflow");
        let tls = self
            .tls
            .client(config.get_ssl_mode() != SslMode::Disable)
            .map_err(|cause| ConfigError::new("tls", cause))?;
        let timeout = self.timeout.unwrap_or(Period::seconds(30)).0;
        Ok(Box::new(Postgres {
            config,
            tls: MakeRustlsConnect::new(tls),
            timeout,
            connection: Cell::new(None),
        }))
    }

    fn files(&self) -> Vec<PathBuf> {
        self.tls.files()
    }
}

struct Postgres {
    config: tokio_postgres::Config,
    tls: MakeRustlsConnect,
    timeout: Duration,
    /// Taken out while in use, so that a cancelled or timed-out attempt drops the connection.
    connection: Cell<Option<Connection>>,
}

struct Connection {
    client: Client,
    io_task: tokio::task::AbortHandle,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.io_task.abort();
    }
}

/// Neither `text` nor `jsonb` can hold U+0000, so it becomes U+FFFD.
fn row(entry: &Entry) -> [Option<String>; COLUMNS] {
    let doc = entry.doc();
    let facts = &Facts::of(doc.root());
    let text = |value: Option<std::borrow::Cow<str>>| {
        value.map(|value| cut(&value, MAX_FACT_LENGTH).replace('\0', "\u{fffd}"))
    };
    // Splitting at escaped backslashes first leaves only real escapes to replace.
    let json = String::from_utf8_lossy(&entry.text)
        .split("\\\\")
        .map(|part| part.replace("\\u0000", "\\ufffd"))
        .collect::<Vec<_>>()
        .join("\\\\");
    [
        Some(entry.id.to_string()),
        Some(format!("{:.6}", entry.time_by(facts))),
        Some(format!("{:.6}", entry.received)),
        text(facts.get(Fact::Actor)),
        text(facts.get(Fact::Action)),
        text(facts.get(Fact::Outcome)),
        text(facts.get(Fact::Resource)),
        text(facts.get(Fact::Tenant)),
        source_ip(facts).map(|ip| ip.to_string()),
        text(facts.get(Fact::RequestId)),
        Some(json),
    ]
}

impl Postgres {
    async fn insert(&self, batch: &[Entry]) -> Result<(), tokio_postgres::Error> {
        let cached = self.connection.take();
        let connection = match cached.filter(|connection| !connection.client.is_closed()) {
            Some(connection) => connection,
            None => {
                let (client, io) = self.config.connect(self.tls.clone()).await?;
                let io_task = tokio::spawn(io).abort_handle();
                Connection { client, io_task }
            }
        };
        let mut columns: [Vec<Option<String>>; COLUMNS] = Default::default();
        for row in batch.iter().map(row) {
            for (column, value) in columns.iter_mut().zip(row) {
                column.push(value);
            }
        }
        let parameters: Vec<(&(dyn ToSql + Sync), Type)> = columns
            .iter()
            .map(|column| (column as _, Type::TEXT_ARRAY))
            .collect();
        let inserted = connection.client.query_typed(INSERT, &parameters).await;
        self.connection.set(Some(connection));
        inserted.map(drop)
    }
}

fn classify_error(error: &tokio_postgres::Error) -> Verdict {
    let Some(error) = error.as_db_error() else {
        return Verdict::Retry(Failure::new(format!(
            "{} (TLS is required unless the URL has `sslmode=disable`)",
            error_chain(error)
        )));
    };
    let code = error.code().code();
    let failure = |advice: &str| Failure {
        detail: error.message().into(),
        ..Failure::new(format!("PostgreSQL error {code}{advice}"))
    };
    match DbErrorKind::from_sqlstate(code) {
        DbErrorKind::BadData => Verdict::BadRequest(failure("")),
        DbErrorKind::Authentication => Verdict::Retry(failure("; check the credentials")),
        DbErrorKind::UnknownDatabase => Verdict::Retry(failure("; check the database's name")),
        DbErrorKind::PermissionDenied => {
            Verdict::Retry(failure("; grant this user the role `audit_writer`"))
        }
        DbErrorKind::MissingTable => Verdict::Retry(failure(
            "; create the table with deploy/postgres/schema.sql",
        )),
        DbErrorKind::Other => Verdict::Retry(failure("")),
    }
}

/// The kinds of PostgreSQL error that we tell apart.
enum DbErrorKind {
    /// Invalid data, a violated constraint, or something too large.
    BadData,
    Authentication,
    UnknownDatabase,
    PermissionDenied,
    /// The table or its schema does not exist.
    MissingTable,
    Other,
}

impl DbErrorKind {
    fn from_sqlstate(code: &str) -> Self {
        let class = code.get(..2);
        match (class, code) {
            (Some("22" | "23" | "54"), _) => Self::BadData,
            (Some("28"), _) => Self::Authentication,
            (Some("3D"), _) => Self::UnknownDatabase,
            (_, "42501") => Self::PermissionDenied,
            (_, "42P01" | "3F000") => Self::MissingTable,
            _ => Self::Other,
        }
    }
}

impl Sink for Postgres {
    fn limits(&self) -> Limits {
        Limits {
            events: 2000,
            bytes: 2 << 20,
        }
    }

    fn send<'a>(&'a self, batch: &'a [Entry], _: &'a Reader) -> LocalBoxFuture<'a, Reply> {
        Box::pin(async {
            match tokio::time::timeout(self.timeout, self.insert(batch)).await {
                Ok(Ok(())) => Reply::All(Verdict::Delivered),
                Ok(Err(error)) => Reply::All(classify_error(&error)),
                Err(_) => Failure::new(format!("no answer within {:?}", self.timeout)).into(),
            }
        })
    }
}
