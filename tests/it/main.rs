//! Tests of the real binary, each in a scratch folder. Those in `interop` need servers; `tests/interop/run` runs them.

mod chaos;
mod config;
mod delivery;
mod file_sink;
mod formats;
mod graph;
mod input;
mod interop;
mod journal;
#[cfg(feature = "kafka")]
mod kafka;
mod reload;
mod support;
mod tailing;
mod wrapper;
