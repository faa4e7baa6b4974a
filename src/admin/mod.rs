//! Ways to inspect and control a running process: metrics, logs and the control socket.

pub mod control;
pub mod dead_letters;
pub mod http;
pub mod logging;
pub mod state;
pub mod tap;
