//! `email`: plain text over SMTP.

use std::path::PathBuf;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use lettre::message::Mailbox;
use lettre::message::header::{ContentType, MIME_VERSION_1_0};
use lettre::transport::smtp::client::{
    Certificate, CertificateStore, Identity, Tls as Security, TlsParameters,
};
use lettre::{AsyncSmtpTransport, AsyncTransport, Message, Tokio1Executor};
use reqwest::Url;
use schemars::JsonSchema;
use serde::Deserialize;

use super::{LIMITS, Wording, describe};
use crate::event::template::Template;
use crate::journal::{Entry, Reader, WhenFull};
use crate::net::tls::{self, Tls};
use crate::options::ConfigError;
use crate::options::secret::{Scrubber, Secret};
use crate::options::units::Period;
use crate::sink::Options;
use crate::sink::api::{Failure, Limits, Reply, Sink, Verdict};
use crate::sink::format::cut;
use crate::term::console::printable;
use crate::util::error_chain;

const MAX_BODY_LENGTH: usize = 100_000;

#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct Config {
    /// `smtp://HOST:PORT`, which uses STARTTLS, or `smtps://HOST:PORT`.
    url: Secret,
    /// The sender.
    from: String,
    /// The recipients.
    to: Vec<String>,
    /// Who to log in as.
    username: Option<Secret>,
    /// The password for `username`.
    password: Option<Secret>,
    /// For a mail about one event.
    subject: Option<Template>,
    /// Required unless the server is on this machine. `false` sends in the clear.
    starttls: Option<bool>,
    /// Certificates: whom to trust, and our own.
    #[serde(default)]
    tls: Tls,
    /// For sending one mail; 30s by default.
    timeout: Option<Period>,
    #[serde(rename = "..")]
    #[schemars(flatten)]
    wording: Wording,
}

impl Config {
    fn tls_parameters(&self, host: &str) -> Result<TlsParameters, String> {
        // Load the TLS files with our own code first, so that errors read as they do for other
        // sinks.
        self.tls.client(false)?;
        let mut builder = TlsParameters::builder(host.to_owned());
        if let Some(ca) = &self.tls.ca {
            let authority =
                Certificate::from_pem(&tls::read(ca)?).map_err(|error| error_chain(&error))?;
            builder = builder
                .certificate_store(CertificateStore::None)
                .add_root_certificate(authority);
        } else if tls::system_roots().is_none() {
            let roots = tls::BUNDLED_ROOTS
                .iter()
                .filter_map(|root| Certificate::from_der(root.to_vec()).ok());
            for root in roots {
                builder = builder.add_root_certificate(root);
            }
        }
        if let (Some(cert), Some(key)) = (&self.tls.cert, &self.tls.key) {
            builder = builder.identify_with(
                Identity::from_pem(&tls::read(cert)?, &tls::read(key)?)
                    .map_err(|error| error_chain(&error))?,
            );
        }
        builder.build_rustls().map_err(|error| error_chain(&error))
    }

    fn transport(&self) -> Result<AsyncSmtpTransport<Tokio1Executor>, ConfigError> {
        let bad_url = || {
            ConfigError::new(
                "url",
                "write it like `smtp://mail.example.com:587`, with any login in `username` and `password`",
            )
        };
        let url = Url::parse(self.url.expose())
            .ok()
            .filter(|url| url.username().is_empty() && url.password().is_none())
            .ok_or_else(bad_url)?;
        let host = url.host_str().ok_or_else(bad_url)?.trim_matches(['[', ']']);
        let tls_parameters = || {
            self.tls_parameters(host)
                .map_err(|cause| ConfigError::new("tls", cause))
        };
        let starttls_by_default = !tls::is_loopback(host) || self.tls != Tls::default();
        let starttls = self.starttls.unwrap_or(starttls_by_default);
        let (security, default_port) = match (url.scheme(), starttls) {
            ("smtps", _) => (Security::Wrapper(tls_parameters()?), 465),
            ("smtp", true) => (Security::Required(tls_parameters()?), 587),
            ("smtp", false) => (Security::None, 25),
            _ => return Err(bad_url()),
        };
        let builder = AsyncSmtpTransport::<Tokio1Executor>::builder_dangerous(host)
            .port(url.port().unwrap_or(default_port))
            .tls(security);
        match (&self.username, &self.password) {
            (None, None) => Ok(builder.build()),
            (Some(user), Some(password)) => Ok(builder
                .credentials((user.expose(), password.expose()).into())
                .build()),
            _ => Err(ConfigError::new(
                "username",
                "`username` and `password` go together; set both or neither",
            )),
        }
    }
}

impl Options for Config {
    fn build(&self, secrets: &mut Scrubber) -> Result<Box<dyn Sink>, ConfigError> {
        for secret in self.username.iter().chain(&self.password) {
            secrets.add(secret.expose());
        }
        let mailbox = |key, text: &String| {
            text.parse()
                .map_err(|_| ConfigError::new(key, "write an address like `audit@example.com`"))
        };
        if self.to.is_empty() {
            return Err(ConfigError::new(
                "to",
                "`to` is empty; list at least one address",
            ));
        }
        let from = mailbox("from", &self.from)?;
        let to = self
            .to
            .iter()
            .map(|to| mailbox("to", to))
            .collect::<Result<_, _>>()?;
        Ok(Box::new(Email {
            transport: self.transport()?,
            from,
            to,
            config: self.clone(),
        }))
    }

    fn files(&self) -> Vec<PathBuf> {
        self.tls.files()
    }

    fn is_notification(&self) -> bool {
        true
    }

    fn when_full(&self) -> WhenFull {
        WhenFull::DropIfDown
    }
}

struct Email {
    transport: AsyncSmtpTransport<Tokio1Executor>,
    from: Mailbox,
    to: Vec<Mailbox>,
    config: Config,
}

impl Email {
    fn compose(&self, batch: &[Entry]) -> Result<Message, Failure> {
        let subject = match batch {
            [entry] => describe(self.config.subject.as_ref(), entry, String::push_str),
            _ => format!("{} audit events", batch.len()),
        };
        // A mail program would decode `=?…?=` into whatever it stands for.
        let subject = printable(cut(&subject, 200)).replace("=?", "= ?");
        let mut builder = Message::builder().from(self.from.clone());
        for to in &self.to {
            builder = builder.to(to.clone());
        }
        let id = format!("<{}.{}@auditflow>", batch[0].id, batch.len());
        let body = self
            .config
            .wording
            .digest(batch, String::push_str, MAX_BODY_LENGTH);
        builder
            .subject(subject)
            .message_id(Some(id))
            .header(MIME_VERSION_1_0)
            .header(ContentType::TEXT_PLAIN)
            .body(body)
            .map_err(|error| Failure::new(error.to_string()))
    }

    async fn deliver(&self, batch: &[Entry]) -> Result<Reply, Failure> {
        let time = self.config.timeout.unwrap_or(Period::seconds(30)).0;
        let sent = tokio::time::timeout(time, self.transport.send(self.compose(batch)?)).await;
        let error = match sent {
            Ok(Ok(_)) => return Ok(Reply::All(Verdict::Delivered)),
            Ok(Err(error)) => error,
            Err(_) => return Err(Failure::new(format!("no answer within {time:?}"))),
        };
        let Some(status) = error.status() else {
            return Err(Failure::new(error_chain(&error)));
        };
        let code = u16::from(status);
        let failure = |advice: &str| Failure {
            detail: error_chain(&error),
            ..Failure::new(format!("SMTP {code}{advice}"))
        };
        Ok(Reply::All(match SmtpError::from_code(code) {
            SmtpError::MessageTooLarge => Verdict::TooLarge(failure("")),
            SmtpError::TransactionFailed => Verdict::BadRequest(failure("")),
            SmtpError::Authentication => Verdict::Retry(failure("; check the credentials")),
            SmtpError::BadAddress => Verdict::Retry(failure("; check `from` and `to`")),
            SmtpError::Other => Verdict::Retry(failure("")),
        }))
    }
}

/// The kinds of SMTP error reply that we tell apart.
enum SmtpError {
    MessageTooLarge,
    TransactionFailed,
    Authentication,
    BadAddress,
    Other,
}

impl SmtpError {
    fn from_code(code: u16) -> Self {
        match code {
            552 => Self::MessageTooLarge,
            554 => Self::TransactionFailed,
            530..=538 => Self::Authentication,
            550 | 551 | 553 => Self::BadAddress,
            _ => Self::Other,
        }
    }
}

impl Sink for Email {
    fn limits(&self) -> Limits {
        LIMITS
    }

    fn interval(&self) -> Option<Duration> {
        self.config.wording.interval(10)
    }

    fn send<'a>(&'a self, batch: &'a [Entry], _: &'a Reader) -> LocalBoxFuture<'a, Reply> {
        Box::pin(async { self.deliver(batch).await.unwrap_or_else(Reply::from) })
    }
}
