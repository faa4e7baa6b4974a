//! Ed25519 keys, in the PEM forms that OpenSSL reads and writes.

use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{PrivatePkcs8KeyDer, SubjectPublicKeyInfoDer};
use serde::{Deserialize, Serialize};

use super::hex::Hex;
use crate::util::encoding::to_utf8;
use crate::util::files::{fsync_parent_dir, with_ending, with_path};

/// The DER that comes before the 32 bytes of a key (RFC 8410). ring's own PKCS#8 is version 2,
/// which OpenSSL refuses.
const PRIVATE_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
const PUBLIC_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";

pub type PublicKey = Hex<32>;
pub type Signature = Hex<64>;

pub struct SigningKey(Ed25519KeyPair);

impl SigningKey {
    pub fn read(path: &Path) -> Result<Self, String> {
        let der = PrivatePkcs8KeyDer::from_pem_slice(&read_pem(path)?).ok();
        let pair = der.and_then(|der| {
            Ed25519KeyPair::from_pkcs8_maybe_unchecked(der.secret_pkcs8_der()).ok()
        });
        pair.map(Self).ok_or_else(|| {
            format!(
                "{} holds no unencrypted Ed25519 private key; make one with `auditflow keygen`",
                path.display()
            )
        })
    }

    pub fn public(&self) -> PublicKey {
        Hex::copy(self.0.public_key().as_ref())
    }

    pub fn sign(&self, message: &[u8]) -> Signature {
        Hex::copy(self.0.sign(message).as_ref())
    }
}

pub fn is_valid_signature(key: &PublicKey, message: &[u8], signature: &Signature) -> bool {
    UnparsedPublicKey::new(&ED25519, key.0)
        .verify(message, &signature.0)
        .is_ok()
}

/// One key's word that another succeeds it, signed by both. It names no archive, because replicas
/// that start after the change begin archives of their own.
#[derive(Clone, PartialEq, Debug, Serialize, Deserialize)]
pub struct KeyChange {
    pub from: PublicKey,
    pub to: PublicKey,
    from_signature: Signature,
    to_signature: Signature,
}

impl KeyChange {
    /// `None` if the two are the same key.
    pub fn sign(from: &SigningKey, to: &SigningKey) -> Option<Self> {
        let message = Self::message(from.public(), to.public());
        (from.public() != to.public()).then(|| Self {
            from: from.public(),
            to: to.public(),
            from_signature: from.sign(message.as_bytes()),
            to_signature: to.sign(message.as_bytes()),
        })
    }

    fn message(from: PublicKey, to: PublicKey) -> String {
        format!("auditflow key change\n{from}\n{to}\n")
    }

    pub fn is_valid(&self) -> bool {
        let message = Self::message(self.from, self.to);
        is_valid_signature(&self.from, message.as_bytes(), &self.from_signature)
            && is_valid_signature(&self.to, message.as_bytes(), &self.to_signature)
    }
}

/// The `given` keys, and all that succeed them. Trust never passes backwards, since a key may have
/// been replaced because it was stolen.
pub fn with_successors(given: &[PublicKey], changes: &[KeyChange]) -> Vec<PublicKey> {
    let mut keys = given.to_vec();
    let mut next = 0;
    while let Some(key) = keys.get(next).copied() {
        for change in changes {
            if change.from == key && !keys.contains(&change.to) && change.is_valid() {
                keys.push(change.to);
            }
        }
        next += 1;
    }
    keys
}

/// Reads every Ed25519 public key in these PEM files. Each file must hold at least one.
pub fn read_public(paths: &[impl AsRef<Path>]) -> Result<Vec<PublicKey>, String> {
    let mut keys = Vec::new();
    for path in paths.iter().map(AsRef::as_ref) {
        let pem = read_pem(path)?;
        let before = keys.len();
        let raw = |der: SubjectPublicKeyInfoDer| {
            der.strip_prefix(PUBLIC_PREFIX)?.try_into().ok().map(Hex)
        };
        keys.extend(
            SubjectPublicKeyInfoDer::pem_slice_iter(&pem)
                .flatten()
                .filter_map(raw),
        );
        if keys.len() == before {
            return Err(format!(
                "{} holds no Ed25519 public key; name the `.pub` file of the pair",
                path.display()
            ));
        }
    }
    Ok(keys)
}

/// Reads a PEM file, converts it to UTF-8 and trims each line. A key that was pasted into a mail or
/// a ticket may come back indented, or in another encoding.
fn read_pem(path: &Path) -> Result<Vec<u8>, String> {
    let text = to_utf8(crate::net::tls::read(path)?);
    let lines: Vec<&[u8]> = text
        .split(|byte| b"\r\n".contains(byte))
        .map(<[u8]>::trim_ascii)
        .collect();
    Ok(lines.join(&b'\n'))
}

/// Writes a new key to `path`, and its public half to `path.pub`. Neither may exist.
pub fn generate(path: &Path) -> io::Result<PublicKey> {
    let no_random = || io::Error::other("the system gave no random numbers");
    let seed: [u8; 32] = ring::rand::generate(&ring::rand::SystemRandom::new())
        .map_err(|_| no_random())?
        .expose();
    let public =
        SigningKey(Ed25519KeyPair::from_seed_unchecked(&seed).map_err(|_| no_random())?).public();
    write_pem(path, "PRIVATE", &[PRIVATE_PREFIX, &seed].concat(), 0o600)?;
    let public_der = [PUBLIC_PREFIX, &public.0].concat();
    if let Err(error) = write_pem(&with_ending(path, ".pub"), "PUBLIC", &public_der, 0o644) {
        let _ = std::fs::remove_file(path);
        return Err(error);
    }
    fsync_parent_dir(path)?;
    Ok(public)
}

fn write_pem(path: &Path, half: &str, der: &[u8], mode: u32) -> io::Result<()> {
    let mut file = std::fs::OpenOptions::new()
        .write(true)
        .create_new(true)
        .mode(mode)
        .open(path)
        .map_err(with_path(path))?;
    file.write_all(crate::net::tls::pem(&format!("{half} KEY"), der).as_bytes())?;
    file.sync_all()
}
