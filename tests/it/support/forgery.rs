//! What a forger would do to an archive.

use std::fs;
use std::path::PathBuf;

use ring::signature::Ed25519KeyPair;

use super::{Scratch, Value, json, segment_text};

pub fn change(path: &PathBuf, edit: impl FnOnce(&mut Vec<String>)) {
    let mut lines: Vec<_> = segment_text(path).lines().map(String::from).collect();
    edit(&mut lines);
    let text: String = lines.into_iter().map(|line| line + "\n").collect();
    let is_compressed = path.extension().unwrap() == "zst";
    fs::write(
        path,
        if is_compressed {
            zstd::encode_all(text.as_bytes(), 1).unwrap()
        } else {
            text.into()
        },
    )
    .unwrap();
}

/// Makes the channel's numbers and hashes fit again, as a careful forger would.
pub fn reseal(scratch: &Scratch, channel: &str) {
    let mut hash = vec![0; 32];
    let mut seq = 0;
    for path in scratch.segments(channel) {
        change(&path, |lines| {
            for line in lines {
                seq += 1;
                let (event, seal) = line[..line.rfind(",\"hash\":\"").unwrap()]
                    .rsplit_once("\"seq\":")
                    .unwrap();
                let hashed = format!("{event}\"seq\":{seq},{}", seal.split_once(',').unwrap().1);
                hash = ring::digest::digest(
                    &ring::digest::SHA256,
                    &[&hash, hashed.as_bytes()].concat(),
                )
                .as_ref()
                .into();
                let digits: String = hash.iter().map(|byte| format!("{byte:02x}")).collect();
                *line = format!("{hashed},\"hash\":\"{digits}\"}}}}");
            }
        });
    }
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Adds an anchor as a thief of the key `key` could. It starts as the newest one's heads, and `edit`
/// adds the rest.
pub fn add_anchor(scratch: &Scratch, edit: impl FnOnce(&mut Value)) {
    let newest = fs::read(scratch.anchors().pop().unwrap()).unwrap();
    let mut anchor: Value = serde_json::from_slice(&newest).unwrap();
    for member in [
        "signature",
        "statement",
        "checkpoints",
        "indexes",
        "segment",
    ] {
        anchor.as_object_mut().unwrap().remove(member);
    }
    let number = anchor["number"].as_u64().unwrap() + 1;
    anchor["number"] = json!(number);
    anchor["type"] = json!("head");
    anchor["previous"] = json!(hex(
        ring::digest::digest(&ring::digest::SHA256, &newest).as_ref()
    ));
    edit(&mut anchor);
    let pem = scratch.read("key");
    let der = base64::Engine::decode(
        &base64::engine::general_purpose::STANDARD,
        pem.lines().nth(1).unwrap(),
    );
    let key = Ed25519KeyPair::from_pkcs8_maybe_unchecked(&der.unwrap()).unwrap();
    let text = anchor.to_string();
    let signed = text.strip_suffix('}').unwrap();
    let signature = hex(key.sign(signed.as_bytes()).as_ref());
    let name = format!(
        "trail/anchors/{number:012}-{}.json",
        anchor["type"].as_str().unwrap()
    );
    scratch.write(&name, format!("{signed},\"signature\":\"{signature}\"}}\n"));
}
