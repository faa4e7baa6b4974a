use std::path::PathBuf;

use super::reading::{FactArgs, TrustArgs};
use super::tree::FieldArgs;
use crate::net::listen::Listen;
use crate::runtime::Failure;
use crate::ui::{Guard, Viewer};

/// Serve a read-only viewer for archives or NDJSON files
#[derive(clap::Args)]
pub struct Args {
    /// Archives, NDJSON files (plain, gzip or zstd), folders of them, or s3://BUCKET/PREFIX
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Any address but loopback needs a token
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9599", value_parser = |text: &str| Listen::try_from(text.to_owned()))]
    listen: Listen,
    /// What visitors must enter, at least 16 characters. Prefer the variable, which `ps` does not show
    #[arg(long, env = "AUDITFLOW_UI_TOKEN", hide_env_values = true)]
    token: Option<String>,
    #[command(flatten)]
    trust: TrustArgs,
    #[command(flatten)]
    fields: FieldArgs,
    #[command(flatten)]
    facts: FactArgs,
}

pub fn run(
    Args {
        paths,
        listen: Listen(address),
        token,
        trust,
        fields,
        facts,
    }: Args,
) -> Result<u8, Failure> {
    facts.install();
    let anchors = trust.anchors();
    let trust = trust.read()?;
    if !super::reading::open(&paths, &Default::default())?.can_be_read_again() {
        return Err(Failure::usage(
            "the viewer reads its files many times, which a pipe does not allow; name files",
        ));
    }
    let guard = Guard::new(address, token.as_deref()).map_err(Failure::usage)?;
    let viewer = Viewer {
        paths,
        keys: trust.keys,
        anchors,
        fields: fields.or_default(),
        guard,
    };
    let served = crate::util::runtime().and_then(|runtime| {
        let served = runtime.block_on(crate::ui::serve(address, viewer));
        runtime.shutdown_background();
        served
    });
    served.map(|()| 0).map_err(|error| {
        Failure::failed(format!(
            "cannot listen on {address}: {error}; choose another `--listen`"
        ))
    })
}
