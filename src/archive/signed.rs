//! One line of JSON whose last member is a signature of all that comes before it.

use std::io;

use serde::Serialize;

use super::keys::{PublicKey, Signature, SigningKey, is_valid_signature};

const BEFORE_SIGNATURE: &[u8] = br#","signature":""#;
const AFTER_SIGNATURE: &[u8] = b"\"}\n";

/// Returns the bytes to write to the file. `object` must have at least one member.
pub fn sign(object: &impl Serialize, key: &SigningKey) -> io::Result<Vec<u8>> {
    let mut signed = serde_json::to_vec(object)?;
    signed.pop();
    let signature = key.sign(&signed).to_string();
    let parts = [
        &signed,
        BEFORE_SIGNATURE,
        signature.as_bytes(),
        AFTER_SIGNATURE,
    ];
    Ok(parts.concat())
}

pub fn check(file: &[u8], key: &PublicKey) -> Result<(), String> {
    match split(file) {
        Some((signed, signature)) if is_valid_signature(key, signed, &signature) => Ok(()),
        _ => Err("its signature does not fit its content, so it was changed or forged".into()),
    }
}

/// Splits a file into the signed bytes and the signature.
fn split(file: &[u8]) -> Option<(&[u8], Signature)> {
    let (rest, digits) = file
        .strip_suffix(AFTER_SIGNATURE)?
        .split_last_chunk::<128>()?;
    Some((
        rest.strip_suffix(BEFORE_SIGNATURE)?,
        Signature::parse(digits)?,
    ))
}
