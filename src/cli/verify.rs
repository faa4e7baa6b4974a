use std::path::PathBuf;

use serde_json::json;

use crate::archive::keys::{self, PublicKey};
use crate::archive::verify::{Channel, ExternalAnchors, Proof, verify};
use crate::event::rfc3339;
use crate::runtime::Failure;
use crate::term::console::{Stream, printable};
use crate::term::meter::Meter;
use crate::util::count;

/// Prove that an archive is as it was written
#[derive(clap::Args)]
pub struct Args {
    /// The archive
    dir: PathBuf,
    #[command(flatten)]
    trust: Trust,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub struct Trust {
    /// The public half of the key that signs the archive now. Without one, only consistency is checked
    #[arg(long, value_name = "PUB")]
    key: Vec<PathBuf>,
    /// Copies of its anchors that are kept elsewhere: a folder, or s3://BUCKET/PREFIX
    #[arg(long, value_name = "DIR_OR_S3_URL")]
    anchors: Option<PathBuf>,
}

impl Trust {
    pub fn read(&self) -> Result<(Vec<PublicKey>, Option<ExternalAnchors>), Failure> {
        let outside = self
            .anchors
            .as_deref()
            .map(ExternalAnchors::parse)
            .transpose()
            .map_err(Failure::usage)?;
        Ok((
            keys::read_public(&self.key).map_err(Failure::usage)?,
            outside,
        ))
    }
}

pub fn run(Args { dir, trust, json }: &Args) -> Result<u8, Failure> {
    let (keys, outside) = trust.read()?;
    let proof = match verify(dir, &keys, outside.as_ref(), &Meter::on_terminal()) {
        Ok(proof) => proof,
        Err(error) => {
            if *json {
                Stream::Out.say(json!({"ok": false, "error": error.to_string()}));
            }
            return Err(Failure::failed(printable(&format!("FAILED: {error}"))));
        }
    };
    if *json {
        let mut report = json!(proof);
        report["ok"] = true.into();
        Stream::Out.say(report);
    } else {
        for line in describe(&proof) {
            Stream::Out.say(printable(&line));
        }
    }
    Ok(0)
}

fn describe(proof: &Proof) -> Vec<String> {
    let records = count(
        proof.channels.values().map(|channel| channel.records).sum(),
        "record",
    );
    let verdict = match proof.authentic {
        true => format!("OK: {records}, and the anchors are signed with the given key"),
        false => {
            format!(
                "OK: {records}. Checked consistency only: anyone can rewrite a whole chain, so add `--key PUB`"
            )
        }
    };
    let mut lines = vec![verdict];
    lines.extend(
        proof
            .channels
            .iter()
            .map(|(name, channel)| format!("channel {name}: {}", describe_channel(channel))),
    );
    lines.push(match (proof.chain, proof.newest_anchor) {
        (Some(chain), Some(time)) => {
            format!(
                "newest anchor: {}, number {} of chain {chain}",
                rfc3339(time),
                proof.anchors
            )
        }
        _ => "there are no anchors".into(),
    });
    if proof.anchors_by_earlier_keys > 0 {
        let anchors = count(proof.anchors_by_earlier_keys, "anchor");
        lines.push(format!(
            "earlier keys: {anchors}, vouched for by those that follow"
        ));
    }
    lines.push(match proof.outside_anchors {
        Some(number) => format!("outside anchors: {number}, all of which agree"),
        None => "outside anchors: none given, so a roll-back shows only in the time of the newest anchor".into(),
    });
    lines.extend(
        proof
            .other_chains
            .iter()
            .map(|chain| format!("also in the bucket, from another archive: {chain}")),
    );
    lines.extend(
        proof
            .ignored
            .iter()
            .map(|file| format!("not part of the chain: {file}")),
    );
    lines
}

fn describe_channel(
    Channel {
        records,
        purged,
        unsigned,
        unfinished_line,
    }: &Channel,
) -> String {
    let mut parts = vec![count(*records, "record")];
    if *purged > 0 {
        parts.push(format!("after {purged} that were purged"));
    }
    if *unsigned > 0 {
        parts.push(format!("the last {unsigned} not yet signed"));
    }
    if *unfinished_line {
        parts.push("then an unfinished line".into());
    }
    parts.join(", ")
}
