//! The signals that we act on or pass to the app.

use std::io;

use rustix::process::Signal;
use signal_hook::iterator::exfiltrator::WithOrigin;
use signal_hook::iterator::{Handle, SignalsInfo};
use signal_hook::low_level::siginfo::Cause;
use tokio::sync::mpsc;

const OURS: [Signal; 3] = [Signal::TERM, Signal::INT, Signal::HUP];
const WITH_AN_APP: [Signal; 7] = [
    Signal::CHILD,
    Signal::QUIT,
    Signal::USR1,
    Signal::USR2,
    Signal::WINCH,
    Signal::ALARM,
    Signal::CONT,
];

#[derive(Clone, Copy)]
pub struct Received {
    pub signal: Signal,
    /// No process sent it. Signals from a terminal come this way.
    pub is_from_kernel: bool,
}

pub struct Signals {
    received: mpsc::Receiver<Received>,
    handle: Handle,
    /// Signals that are left ignored until the app has started.
    deferred: Vec<Signal>,
}

impl Signals {
    /// A child inherits the signals that we ignore, but not those that we handle. So for `nohup` to
    /// protect an app, we must leave alone what was ignored at our start until the app has started.
    pub fn listen(has_app: bool) -> io::Result<Self> {
        let mut wanted = OURS.to_vec();
        let mut deferred = Vec::new();
        if has_app {
            wanted.extend(WITH_AN_APP);
            let ignored = ignored_signals().unwrap_or(0);
            let is_ignored = |signal: &Signal| ignored >> (signal.as_raw() - 1) & 1 == 1;
            deferred.extend(wanted.extract_if(.., |s| is_ignored(s) && *s != Signal::CHILD));
        }
        let mut signals = SignalsInfo::<WithOrigin>::new(wanted.iter().map(|s| s.as_raw()))?;
        let handle = signals.handle();
        let (sender, received) = mpsc::channel(64);
        let relay = move || {
            for origin in signals.forever() {
                let Some(signal) = Signal::from_named_raw(origin.signal) else {
                    continue;
                };
                let _ = sender.blocking_send(Received {
                    signal,
                    is_from_kernel: origin.cause == Cause::Kernel,
                });
            }
        };
        crate::util::spawn("signals", relay).map_err(io::Error::other)?;
        Ok(Self {
            received,
            handle,
            deferred,
        })
    }

    pub fn on_app_started(&mut self) -> io::Result<()> {
        for signal in self.deferred.drain(..) {
            self.handle.add_signal(signal.as_raw())?;
        }
        Ok(())
    }

    pub async fn next(&mut self) -> Received {
        match self.received.recv().await {
            Some(received) => received,
            None => std::future::pending().await,
        }
    }
}

/// One bit for each signal, from signal 1 up.
fn ignored_signals() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let mask = status
        .lines()
        .find_map(|line| line.strip_prefix("SigIgn:"))?;
    u64::from_str_radix(mask.trim(), 16).ok()
}
