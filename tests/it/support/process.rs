use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};

use super::{Scratch, Signal, Value, parse, wait_until};

pub const BINARY: &str = env!("CARGO_BIN_EXE_auditflow");

/// The whole reply, or as much as comes.
pub fn http(address: &str, request: &str, headers: &str) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    let mut reply = Vec::new();
    stream
        .write_all(
            format!("{request} HTTP/1.1\r\n{headers}\r\nConnection: close\r\n\r\n").as_bytes(),
        )
        .unwrap();
    let _ = stream.read_to_end(&mut reply);
    String::from_utf8_lossy(&reply).into_owned()
}

/// Killed when dropped.
pub struct Process {
    pub child: Child,
    stdout: PathBuf,
    stderr: PathBuf,
}

#[derive(Debug)]
pub struct Ended {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Scratch {
    pub fn command(&self, program: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new(program);
        command
            .args(arguments)
            .current_dir(self.path(""))
            .stdin(Stdio::piped());
        // Nothing may leave loopback, whatever this machine's settings are.
        for name in ["http_proxy", "https_proxy", "all_proxy"] {
            command.env_remove(name).env_remove(name.to_uppercase());
        }
        for (name, _) in
            std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("AWS_"))
        {
            command.env_remove(name);
        }
        command
            .env("AWS_ACCESS_KEY_ID", "test")
            .env("AWS_SECRET_ACCESS_KEY", "test")
            .env("AWS_EC2_METADATA_DISABLED", "true");
        command
    }

    pub fn spawn(&self, command: &mut Command) -> Process {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let number = COUNT.fetch_add(1, Ordering::Relaxed);
        let [stdout, stderr] =
            ["out", "err"].map(|stream| self.path(&format!(".streams/{number}.{stream}")));
        fs::create_dir_all(self.path(".streams")).unwrap();
        command
            .stdout(fs::File::create(&stdout).unwrap())
            .stderr(fs::File::create(&stderr).unwrap());
        let child = command
            .spawn()
            .unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
        Process {
            child,
            stdout,
            stderr,
        }
    }

    pub fn start_with(&self, arguments: &[&str]) -> Process {
        self.spawn(&mut self.command(BINARY, arguments))
    }

    /// Runs a shell script to its end.
    #[track_caller]
    pub fn shell(&self, script: &str) {
        self.spawn(&mut self.command("sh", &["-ec", script]))
            .finish()
            .expect(0);
    }

    /// Starts a shell script that may mount file systems, which nobody else then sees.
    pub fn start_in_namespace(&self, script: &str) -> Process {
        let arguments = ["--user", "--map-root-user", "--mount", "sh", "-ec", script];
        self.spawn(&mut self.command("unshare", &arguments))
    }

    /// Runs `p.yaml --once` under strace, with these of its options.
    pub fn once_under_strace(&self, options: &[&str]) -> Ended {
        let arguments = [
            &["-f", "-o", "trace"],
            options,
            &[BINARY, "run", "p.yaml", "--once"],
        ];
        self.spawn(&mut self.command("strace", &arguments.concat()))
            .finish()
    }

    /// One of the Python programs in `tests/interop`.
    pub fn script(&self, name: &str, arguments: &[&str]) -> Process {
        let path = format!("{}/tests/interop/{name}", env!("CARGO_MANIFEST_DIR"));
        self.spawn(self.command("python3", &[&path]).args(arguments))
    }

    /// `ui`, and its address.
    pub fn viewer(&self, arguments: &[&str]) -> (Process, String) {
        let viewer = self.start_with(&[&["ui", "--listen", "127.0.0.1:0"], arguments].concat());
        let address = viewer.address("is on http://");
        (viewer, address)
    }

    /// Runs `p.yaml`, and waits until it is up.
    pub fn start(&self) -> Process {
        let process = self.start_with(&["run", "p.yaml"]);
        process.metrics();
        process
    }

    pub fn run(&self, arguments: &[&str], input: impl AsRef<[u8]>) -> Ended {
        let mut process = self.start_with(arguments);
        // It may refuse to start, and never read.
        let _ = process
            .child
            .stdin
            .as_mut()
            .unwrap()
            .write_all(input.as_ref());
        process.finish()
    }

    #[track_caller]
    pub fn once(&self) -> Ended {
        self.run(&["run", "p.yaml", "--once"], "").expect(0)
    }

    pub fn parked(&self) -> Vec<Value> {
        parse(
            &self
                .run(&["parked", "list", "p.yaml", "--json"], "")
                .expect(0)
                .stdout,
        )
    }

    pub fn parked_numbers(&self) -> Vec<u64> {
        self.parked()
            .iter()
            .map(|letter| letter["event"]["n"].as_u64().unwrap())
            .collect()
    }
}

impl Process {
    pub fn feed(&mut self, input: impl AsRef<[u8]>) {
        self.child
            .stdin
            .as_mut()
            .unwrap()
            .write_all(input.as_ref())
            .unwrap();
    }

    pub fn stdout(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stdout).unwrap()).into_owned()
    }

    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stderr).unwrap()).into_owned()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(&format!("the log says `{text}`"), || {
            self.stderr().contains(text)
        });
    }

    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(rustix::process::Pid::from_child(&self.child), signal)
            .unwrap();
    }

    /// Closes its input and waits for it to exit.
    pub fn finish(mut self) -> Ended {
        self.child.stdin.take();
        self.wait()
    }

    pub fn wait(mut self) -> Ended {
        wait_until("the process exits", || {
            self.child.try_wait().unwrap().is_some()
        });
        Ended {
            status: self.child.wait().unwrap().code().unwrap_or(-1),
            stdout: self.stdout(),
            stderr: self.stderr(),
        }
    }

    pub fn terminate(self) -> Ended {
        self.signal(Signal::TERM);
        self.wait()
    }

    /// The address that the log gives after `before`.
    pub fn address(&self, before: &str) -> String {
        self.wait_for_log(before);
        self.stderr()
            .rsplit(before)
            .next()
            .unwrap()
            .split(['/', '\n', ' '])
            .next()
            .unwrap()
            .to_owned()
    }

    /// The whole reply of the admin port.
    pub fn get(&self, path: &str) -> String {
        http(
            &self.address("metrics on http://"),
            &format!("GET {path}"),
            "Host: test",
        )
    }

    pub fn metrics(&self) -> String {
        self.get("/metrics")
            .split_once("\r\n\r\n")
            .unwrap()
            .1
            .to_owned()
    }

    /// `series` is without `auditflow_`, and has `'` for `"`.
    pub fn metric(&self, series: &str) -> Option<f64> {
        let name = format!("auditflow_{} ", series.replace('\'', "\""));
        self.metrics()
            .lines()
            .find_map(|line| line.strip_prefix(&name)?.parse().ok())
    }

    #[track_caller]
    pub fn wait_for_metric(&self, series: &str, value: u64) {
        wait_until(&format!("{series} is {value}"), || {
            self.metric(series) == Some(value as f64)
        });
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!(
                "--- stderr of {}:\n{:.4000}",
                self.child.id(),
                self.stderr()
            );
        }
    }
}

impl Ended {
    #[track_caller]
    pub fn expect(self, status: i32) -> Self {
        assert_eq!(self.status, status, "{}", self.stderr);
        self
    }

    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(
            self.stderr.contains(text),
            "`{text}` is not in:\n{}",
            self.stderr
        );
        self
    }
}
