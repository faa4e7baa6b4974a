//! The ways to look into a running process.

pub mod control;
pub mod dead_letters;
pub mod http;
pub mod logging;
pub mod state;
pub mod tap;
