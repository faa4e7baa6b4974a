use std::io::Read;
use std::path::PathBuf;

use super::reading::{TrustArgs, exit_status, open};
use super::table::Lines;
use crate::archive::keys;
use crate::archive::proof::{Proof, Proved};
use crate::event::Id;
use crate::runtime::Failure;
use crate::term::console::{Stream, printable};
use crate::term::meter::Meter;
use crate::trail::query::parse_id;
use crate::util::encoding::to_utf8;

/// The largest event, in base64, with room to spare.
const MAX_PROOF_SIZE: u64 = 400 << 20;

/// Print a proof that one event is in an archive, which shows no other event
#[derive(clap::Args)]
pub struct ProveArgs {
    /// An archive, a folder of archives, or s3://BUCKET/PREFIX
    #[arg(required = true, value_name = "DIR")]
    paths: Vec<PathBuf>,
    /// The event's `_seal.id`
    #[arg(long, value_parser = parse_id)]
    id: Id,
    #[command(flatten)]
    trust: TrustArgs,
}

pub fn prove(ProveArgs { paths, id, trust }: &ProveArgs) -> Result<u8, Failure> {
    let trail = open(paths, &trust.read()?)?;
    if trail.discovery.archives.is_empty() {
        return Err(Failure::usage(
            "only an archive's events can be proved; name the `dir` of an `archive` sink",
        ));
    }
    let proof = crate::archive::prove::prove(&trail.fleet, *id, &Meter::on_terminal())
        .map_err(|error| Failure::failed(printable(&error.to_string())))?;
    if let Some(fault) = trail.reading().findings.faults.first() {
        Stream::Err.say(printable(&format!(
            "chain broken, though not at this event: {fault}"
        )));
    }
    exit_status(Stream::Out.lines(proof.to_text().as_bytes()))
}

/// Check a proof offline, and print its event
#[derive(clap::Args)]
pub struct VerifyArgs {
    /// What `auditflow prove` printed, or `-` for stdin
    file: PathBuf,
    /// The public half of the key that signs the archive, or of one that it succeeded
    #[arg(long, value_name = "PUB", required = true)]
    key: Vec<PathBuf>,
}

pub fn verify(VerifyArgs { file, key }: &VerifyArgs) -> Result<u8, Failure> {
    let keys = keys::read_public(key).map_err(Failure::usage)?;
    let path = if file.as_os_str() == "-" {
        "/dev/stdin".as_ref()
    } else {
        file.as_path()
    };
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_PROOF_SIZE).read_to_end(&mut bytes))
        .map_err(|error| Failure::usage(format!("cannot read {}: {error}", file.display())))?;
    let failed = |why| Failure::failed(format!("FAILED: {}: {why}", file.display()));
    let proof = Proof::parse(&String::from_utf8_lossy(&to_utf8(bytes)))
        .ok_or_else(|| failed("this is not exactly one proof; if mail or chat has changed its text, have it sent as an attachment"))?;
    let Proved {
        checkpoint,
        seq,
        key,
    } = proof.check(&keys).map_err(failed)?;
    Stream::Err.say(format!(
        "OK: this is record {seq} of channel {} in chain {}, signed with key {key}\nthe key for other tools: {}",
        checkpoint.channel,
        checkpoint.chain,
        checkpoint.verifier_key(&key)
    ));
    let mut out = Lines::new();
    let written = out.push_json(String::from_utf8_lossy(&proof.record).trim_end());
    exit_status(written.and(out.flush()))
}
