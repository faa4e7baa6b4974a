//! AWS's usual settings, its standard credential chain on our own HTTP client, and its signatures.

use std::time::Duration;

use bytes::Bytes;
use hyper::http;
use reqsign_aws_v4::{Credential, DefaultCredentialProvider, RequestSigner};
use reqsign_core::{CommandExecute, CommandOutput, Context, Error, FileRead, HttpSend, OsEnv};

use crate::net::tls::Tls;
use crate::util::{error_chain, hex};

const MAX_REPLY_SIZE: usize = 1 << 20;

#[derive(Clone, Debug)]
struct Machine(reqwest::Client);

pub type Signer = reqsign_core::Signer<Credential>;

fn variable(names: [&str; 2]) -> Option<String> {
    names
        .iter()
        .find_map(|name| std::env::var(name).ok().filter(|value| !value.is_empty()))
}

pub fn region(configured: Option<&str>) -> Result<String, String> {
    let region = configured
        .map(str::to_owned)
        .or_else(|| variable(["AWS_REGION", "AWS_DEFAULT_REGION"]));
    let region = region.filter(|region| {
        region
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    });
    region.ok_or_else(|| "name the region, like `region: eu-west-1`, or set AWS_REGION".into())
}

/// The URL that the environment puts in place of the service's own.
pub fn endpoint(service: &str) -> Option<String> {
    variable([&format!("AWS_ENDPOINT_URL_{service}"), "AWS_ENDPOINT_URL"])
}

pub fn host(service: &str, region: &str) -> String {
    format!(
        "{service}.{region}.amazonaws.com{}",
        if region.starts_with("cn-") { ".cn" } else { "" }
    )
}

pub async fn sign(
    signer: &Signer,
    request: http::request::Builder,
    body_hash: &[u8],
) -> Result<http::request::Parts, String> {
    let request = request
        .header("x-amz-content-sha256", hex(body_hash))
        .body(());
    let (mut head, ()) = request.map_err(|error| error.to_string())?.into_parts();
    signer
        .sign(&mut head, None)
        .await
        .map_err(|error| format!("no usable AWS credentials: {error}"))?;
    Ok(head)
}

pub fn signer(service: &str, region: &str) -> Result<Signer, String> {
    let builder =
        reqwest::Client::builder().tls_backend_preconfigured(Tls::default().client(true)?);
    let client = builder
        .redirect(reqwest::redirect::Policy::none())
        .connect_timeout(Duration::from_secs(2))
        .timeout(Duration::from_secs(10));
    let machine = Machine(client.build().map_err(|error| error_chain(&error))?);
    let context = Context::new()
        .with_env(OsEnv)
        .with_file_read(machine.clone())
        .with_command_execute(machine.clone())
        .with_http_send(machine);
    Ok(Signer::new(
        context,
        DefaultCredentialProvider::new(),
        RequestSigner::new(service, region),
    ))
}

fn failed(error: impl std::error::Error) -> Error {
    Error::unexpected(error_chain(&error))
}

impl FileRead for Machine {
    async fn file_read(&self, path: &str) -> reqsign_core::Result<Vec<u8>> {
        Ok(std::fs::read(path)?)
    }
}

impl HttpSend for Machine {
    async fn http_send(
        &self,
        request: http::Request<Bytes>,
    ) -> reqsign_core::Result<http::Response<Bytes>> {
        let hidden = |error: reqwest::Error| failed(error.without_url());
        let response = self
            .0
            .execute(request.try_into().map_err(hidden)?)
            .await
            .map_err(hidden)?;
        let (head, body) = http::Response::from(response).into_parts();
        let body =
            http_body_util::BodyExt::collect(http_body_util::Limited::new(body, MAX_REPLY_SIZE))
                .await;
        Ok(http::Response::from_parts(
            head,
            body.map_err(|_| Error::unexpected("the reply broke off, or is too long"))?
                .to_bytes(),
        ))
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
