use std::io::ErrorKind;
use std::path::PathBuf;

use crate::archive::keys;
use crate::runtime::Failure;
use crate::term::console::Stream;
use crate::util::files::{Access, folder_of};

/// Make the Ed25519 key that signs an archive
#[derive(clap::Args)]
pub struct Args {
    /// Where the private key goes. The public half goes in PATH.pub
    path: PathBuf,
}

pub fn run(Args { path }: &Args) -> Result<u8, Failure> {
    let made = Access::default()
        .create_folder(folder_of(path))
        .and_then(|()| keys::generate(path));
    let public = made.map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => Failure::failed(format!(
            "{error}; a key is never overwritten, so choose another path"
        )),
        _ => Failure::failed(format!("cannot write the key: {error}")),
    })?;
    Stream::Err.say(format!(
        "wrote {0}, and {0}.pub for those who verify\npublic key: {public}",
        path.display()
    ));
    Ok(0)
}
