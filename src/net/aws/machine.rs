//! Gives the credential providers this machine's files, commands and network.

use std::time::Duration;

use bytes::Bytes;
use hyper::http;
use reqsign_core::{CommandExecute, CommandOutput, Context, Error, FileRead, HttpSend, OsEnv};
use reqwest::Url;

use super::settings;
use crate::net::http::{Request, Transport};
use crate::net::tls::Tls;

const MAX_REPLY_SIZE: usize = 1 << 20;
/// Off AWS the metadata address never answers, and the error should come soon.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug)]
struct Machine {
    region: String,
}

pub fn context(region: &str) -> Context {
    let machine = Machine {
        region: region.into(),
    };
    Context::new()
        .with_env(OsEnv)
        .with_file_read(machine.clone())
        .with_command_execute(machine.clone())
        .with_http_send(machine)
}

impl Machine {
    /// The providers know only the usual hosts of STS, so the environment's choice is made here.
    fn redirected(&self, url: Url) -> Result<Url, String> {
        if !url.host_str().is_some_and(|host| host.starts_with("sts.")) {
            return Ok(url);
        }
        let fips = || {
            settings::uses_fips()
                .then(|| format!("https://{}", settings::host("sts", &self.region)))
        };
        let Some(endpoint) = settings::endpoint("STS").or_else(fips) else {
            return Ok(url);
        };
        let mut chosen = Url::parse(&endpoint).map_err(|_| "AWS_ENDPOINT_URL_STS is not a URL")?;
        chosen.set_query(url.query());
        Ok(chosen)
    }

    async fn send(&self, request: http::Request<Bytes>) -> Result<http::Response<Bytes>, String> {
        let (head, body) = request.into_parts();
        let url = Url::parse(&head.uri.to_string()).map_err(|error| error.to_string())?;
        let url = self.redirected(url)?;
        let tls = settings::with_ca_bundle(&Tls::default(), &url);
        // Credentials last for hours, so no connection is kept.
        let transport = Transport::new(&url, &tls, CONNECT_TIMEOUT)?;
        let request = Request {
            method: head.method,
            url,
            headers: head.headers,
            timeout: TIMEOUT,
            max_reply_size: MAX_REPLY_SIZE,
        };
        let reply = transport
            .send(request, body)
            .await
            .map_err(|error| error.to_string())?;
        if !reply.is_complete {
            return Err("the reply broke off, or is too long".into());
        }
        let response = http::Response::builder()
            .status(reply.status)
            .body(reply.body.into());
        let mut response = response.map_err(|error| error.to_string())?;
        *response.headers_mut() = reply.headers;
        Ok(response)
    }
}

impl HttpSend for Machine {
    async fn http_send(
        &self,
        request: http::Request<Bytes>,
    ) -> reqsign_core::Result<http::Response<Bytes>> {
        self.send(request).await.map_err(Error::unexpected)
    }
}

impl FileRead for Machine {
    async fn file_read(&self, path: &str) -> reqsign_core::Result<Vec<u8>> {
        Ok(std::fs::read(path)?)
    }
}

/// For a profile's `credential_process`.
impl CommandExecute for Machine {
    async fn command_execute<'a>(
        &'a self,
        program: &'a str,
        arguments: &'a [&'a str],
    ) -> reqsign_core::Result<CommandOutput> {
        let output = std::process::Command::new(program)
            .args(arguments)
            .output()?;
        Ok(CommandOutput {
            status: output.status.code().unwrap_or(1),
            stdout: output.stdout,
            stderr: output.stderr,
        })
    }
}
