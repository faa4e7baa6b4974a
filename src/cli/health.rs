use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::path::PathBuf;
use std::time::Duration;

use super::live::{ask, settings};
use crate::admin::control::Request;
use crate::admin::state::Status;
use crate::config::plan::Storage;
use crate::runtime::Failure;
use crate::term::console::Stream;

const TIMEOUT: Duration = Duration::from_secs(5);

/// Exit 0 if the process that runs this pipeline answers, even while a sink is down
#[derive(clap::Args)]
pub struct Args {
    /// The pipeline file, or its `data_dir`
    pipeline: PathBuf,
}

pub fn run(args: &Args) -> Result<u8, Failure> {
    let settings = settings(&args.pipeline)?;
    match &settings.admin {
        Some(admin) if settings.journal.storage == Storage::Memory => {
            let address = admin.listen.0;
            probe(address).map_err(|error| {
                Failure::failed(format!("no auditflow answers on {address}: {error}"))
            })?
        }
        _ => drop(ask::<Status>(&settings, &Request::Status)?),
    }
    Stream::Out.say("ok");
    Ok(0)
}

fn probe(mut address: SocketAddr) -> io::Result<()> {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    let mut stream = TcpStream::connect_timeout(&address, TIMEOUT)?;
    let mut status = [0; 12];
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.write_all(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")?;
    stream.read_exact(&mut status)?;
    if status.ends_with(b" 200") {
        Ok(())
    } else {
        Err(io::Error::other("something else is there"))
    }
}
