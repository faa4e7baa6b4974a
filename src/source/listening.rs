//! What the sources that listen for connections have in common.

use std::time::Duration;

use super::context::{RunState, SourceContext};

pub const MAX_CONNECTIONS: usize = 256;
/// For a TLS handshake, for a request's headers, and between requests.
pub const SLOW_CLIENT: Duration = Duration::from_secs(10);
/// How often a listener looks whether it is to stop.
pub const TICK: Duration = Duration::from_millis(200);

/// Runs `serve` until the source is told to stop, and starts it again whenever it fails.
pub fn run(source: &SourceContext, serve: impl AsyncFn() -> Result<(), String>) {
    // Under `--once` there is nothing waiting to be read.
    while !source.once && source.run_state() == RunState::Follow {
        let runtime = crate::util::runtime().map_err(|error| error.to_string());
        if let Err(cause) = runtime.and_then(|runtime| runtime.block_on(serve())) {
            source.set_healthy(false);
            source.warn(&cause);
            std::thread::sleep(TICK);
        }
    }
}
