//! Networking that sources, sinks and the archive share.

#[cfg(feature = "aws")]
pub mod aws;
#[cfg(feature = "kafka")]
pub mod kafka;
pub mod listen;
pub mod relay;
pub mod server;
pub mod signature;
pub mod tls;
