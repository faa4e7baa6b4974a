//! An address to listen on.

use std::net::{SocketAddr, ToSocketAddrs};

use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Clone, Copy, PartialEq, Debug, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub struct Listen(pub SocketAddr);

impl TryFrom<String> for Listen {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        // No other name is looked up, so that `validate` stays offline.
        let address = text.parse().ok().or_else(|| {
            ("127.0.0.1", text.strip_prefix("localhost:")?.parse().ok()?)
                .to_socket_addrs()
                .ok()?
                .next()
        });
        address.map(Self).ok_or(format!(
            "`{text}` is not an address and port; write it like `127.0.0.1:9598`"
        ))
    }
}
