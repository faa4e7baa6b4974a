//! A real MinIO, with the bucket `audit` under Object Lock and the bucket `lake` without.

use std::process::Command;

use super::{BINARY, Ended, Process, Scratch, fake_secret, free_port, wait_until};

pub struct Minio {
    pub url: String,
    password: String,
    /// It must be dropped before its folder is.
    _server: Process,
    home: Scratch,
}

impl Minio {
    pub fn start() -> Self {
        let home = Scratch::new();
        let password = fake_secret();
        let address = format!("127.0.0.1:{}", free_port());
        let mut server = home.command("minio", &["server", "--address", &address, "objects"]);
        server
            .env("HOME", home.path(""))
            .env("MINIO_ROOT_USER", "test")
            .env("MINIO_ROOT_PASSWORD", &password)
            .envs(
                ["MINIO_UPDATE", "MINIO_BROWSER", "MINIO_CALLHOME_ENABLE"]
                    .map(|name| (name, "off")),
            );
        let minio = Self {
            url: format!("http://{address}"),
            _server: home.spawn(&mut server),
            password,
            home,
        };
        wait_until("MinIO makes a bucket", || {
            minio
                .peer(&minio.home, &["bucket", &minio.url, "create"])
                .status
                == 0
        });
        minio
            .peer(&minio.home, &["s3", &minio.url, "create"])
            .expect(0);
        minio
    }

    /// A command in `scratch` that has the keys and the endpoint.
    pub fn command(&self, scratch: &Scratch, program: &str, arguments: &[&str]) -> Command {
        let mut command = scratch.command(program, arguments);
        command
            .env("AWS_SECRET_ACCESS_KEY", &self.password)
            .env("AWS_ENDPOINT_URL", &self.url);
        command
    }

    pub fn spawn(&self, scratch: &Scratch, arguments: &[&str]) -> Process {
        scratch.spawn(&mut self.command(scratch, BINARY, arguments))
    }

    pub fn run(&self, scratch: &Scratch, arguments: &[&str]) -> Ended {
        self.spawn(scratch, arguments).finish()
    }

    /// Runs a function of `peers.py`.
    pub fn peer(&self, scratch: &Scratch, arguments: &[&str]) -> Ended {
        let peers = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/interop/peers.py");
        scratch
            .spawn(self.command(scratch, "python3", &[peers]).args(arguments))
            .finish()
    }
}
