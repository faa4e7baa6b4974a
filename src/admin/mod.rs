//! The ways to look into a running process.

pub mod control;
pub mod http;
pub mod logging;
