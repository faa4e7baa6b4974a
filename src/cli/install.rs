use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use crate::runtime::Failure;
use crate::term::console::Stream;
use crate::util::files::{Access, folder_of};

/// Copy this binary, for images without `cp`
#[derive(clap::Args)]
pub struct Args {
    /// The new file, or a folder to put `auditflow` in
    dest: PathBuf,
}

pub fn run(Args { dest }: &Args) -> Result<u8, Failure> {
    let is_folder = dest.is_dir() || dest.as_os_str().as_encoded_bytes().ends_with(b"/");
    let path = if is_folder {
        dest.join("auditflow")
    } else {
        dest.clone()
    };
    copy(&path).map_err(|error| {
        Failure::failed(format!("cannot install to {}: {error}", path.display()))
    })?;
    let caveat = if is_static() {
        ""
    } else {
        "; this build is not static, so it needs the same C library"
    };
    Stream::Err.say(format!("installed {}{caveat}", path.display()));
    Ok(0)
}

fn copy(path: &Path) -> io::Result<()> {
    let unknown = |_| File::open(std::env::args_os().next().unwrap_or_default());
    let mut own = File::open("/proc/self/exe").or_else(unknown)?;
    fs::create_dir_all(folder_of(path))?;
    // Replace the file instead of writing into it, because the old binary may be running. Everyone
    // may execute it, because the app may run as any user.
    Access::default().write_whole(path, |file| {
        io::copy(&mut own, file)?;
        file.set_permissions(Permissions::from_mode(0o755))
    })
}

fn is_static() -> bool {
    !fs::read_to_string("/proc/self/maps").is_ok_and(|maps| maps.contains("/libc.so"))
}
