//! How the Kafka source and sink reach their brokers.

use std::collections::BTreeMap;
use std::path::PathBuf;

use rdkafka::ClientConfig;
use rdkafka::error::KafkaError;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::net::tls::{self, Tls, pem};
use crate::options::ConfigError;
use crate::options::secret::{Scrubber, Secret};

/// Carries an event's id from our sink to our source.
pub const ID_HEADER: &str = "auditflow-id";

#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct Connection {
    /// `HOST:PORT` of some of the brokers.
    brokers: Vec<String>,
    /// Connect with TLS. `{}` trusts the system's authorities.
    tls: Option<Tls>,
    /// How to log in to the brokers.
    sasl: Option<Sasl>,
    /// Go to librdkafka as they are.
    #[serde(default)]
    options: BTreeMap<String, Secret>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
struct Sasl {
    /// `PLAIN`, `SCRAM-SHA-256` or `SCRAM-SHA-512`.
    mechanism: Mechanism,
    /// Who to log in as.
    username: String,
    /// The password for `username`.
    password: Secret,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
struct Mechanism(String);

impl TryFrom<String> for Mechanism {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        const KNOWN: [&str; 3] = ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"];
        let found = KNOWN
            .into_iter()
            .find(|known| known.eq_ignore_ascii_case(&name))
            .map(|known| Self(known.into()));
        found.ok_or_else(|| {
            format!(
                "unknown mechanism `{name}`; {}",
                crate::options::suggest(&name, KNOWN)
            )
        })
    }
}

pub fn is_topic_name(text: &str) -> bool {
    !text.is_empty()
        && text
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
}

/// An option that the guarantee rests on: its names, and the values that keep it. We set the first of each.
pub type Fixed = (&'static [&'static str], &'static [&'static str]);

impl Connection {
    pub fn files(&self) -> Vec<PathBuf> {
        self.tls.iter().flat_map(Tls::files).collect()
    }

    pub fn register_secrets(&self, secrets: &mut Scrubber) {
        self.sasl
            .iter()
            .for_each(|sasl| secrets.add(sasl.password.expose()));
        let is_secret = |name: &str| {
            ["password", "secret", "key", "sasl.oauthbearer"]
                .iter()
                .any(|word| name.contains(word))
        };
        self.options
            .iter()
            .filter(|(name, _)| is_secret(name))
            .for_each(|(_, value)| secrets.add(value.expose()));
    }

    /// `defaults` give way to the user's options. `fixed` do not.
    pub fn client(
        &self,
        defaults: &[(&str, &str)],
        fixed: &[Fixed],
    ) -> Result<ClientConfig, ConfigError> {
        if self.brokers.is_empty()
            || self
                .brokers
                .iter()
                .any(|broker| broker.trim().is_empty() || broker.contains('@'))
        {
            return Err(ConfigError::new(
                "brokers",
                "list the brokers like `[\"kafka:9092\"]`",
            ));
        }
        let mut config = ClientConfig::new();
        config
            .set("bootstrap.servers", self.brokers.join(","))
            .set("client.id", "auditflow");
        // Our logs are the only ones on stderr. What matters in librdkafka's also comes as an
        // error.
        config
            .set("log.queue", "true")
            .set("socket.keepalive.enable", "true");
        self.secure(&mut config)?;
        for (name, value) in defaults.iter().copied().chain(
            fixed
                .iter()
                .filter_map(|(names, values)| Some((names[0], *values.first()?))),
        ) {
            config.set(name, value);
        }
        for (name, value) in &self.options {
            check_option(name, value.expose(), fixed)
                .map_err(|message| ConfigError::new("options", message))?;
            config.set(name, value.expose());
        }
        Ok(config)
    }

    fn secure(&self, config: &mut ClientConfig) -> Result<(), ConfigError> {
        let protocols = [["plaintext", "sasl_plaintext"], ["ssl", "sasl_ssl"]];
        config.set(
            "security.protocol",
            protocols[usize::from(self.tls.is_some())][usize::from(self.sasl.is_some())],
        );
        if let Some(tls) = &self.tls {
            tls.client(false)
                .map_err(|cause| ConfigError::new("tls", cause))?;
            if tls.ca.is_none() && tls::system_roots().is_none() {
                config.set(
                    "ssl.ca.pem",
                    tls::BUNDLED_ROOTS
                        .iter()
                        .map(|root| pem("CERTIFICATE", root))
                        .collect::<String>(),
                );
            } else {
                config.set("ssl.ca.location", "probe");
            }
            for (name, path) in [
                ("ssl.ca.location", &tls.ca),
                ("ssl.certificate.location", &tls.cert),
                ("ssl.key.location", &tls.key),
            ] {
                if let Some(path) = path {
                    config.set(name, path.to_string_lossy());
                }
            }
        }
        if let Some(Sasl {
            mechanism,
            username,
            password,
        }) = &self.sasl
        {
            config
                .set("sasl.mechanisms", &mechanism.0)
                .set("sasl.username", username)
                .set("sasl.password", password.expose());
        }
        Ok(())
    }
}

fn check_option(name: &str, value: &str, fixed: &[Fixed]) -> Result<(), String> {
    let bare = name.strip_prefix("topic.").unwrap_or(name);
    if ["bootstrap.servers", "metadata.broker.list", "group.id"].contains(&name) {
        return Err(format!(
            "`{name}` has an option of its own; use `brokers` or `group`"
        ));
    }
    let breaks = |(names, values): &Fixed| {
        names.contains(&bare) && !values.iter().any(|kept| kept.eq_ignore_ascii_case(value))
    };
    if fixed.iter().any(breaks) || (name == "auto.commit.interval.ms" && value.parse() == Ok(0)) {
        return Err(format!(
            "this value of `{name}` could lose or repeat events; remove it"
        ));
    }
    match ClientConfig::new().set(name, value).create_native_config() {
        Ok(_) => Ok(()),
        // librdkafka's own message quotes the value.
        Err(KafkaError::ClientConfig(_, cause, ..)) if cause.starts_with("No such") => Err(
            format!("librdkafka has no option `{name}`; check its spelling"),
        ),
        Err(_) => Err(format!(
            "librdkafka does not accept this value of `{name}`; see its list of options"
        )),
    }
}
