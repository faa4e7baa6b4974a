//! Access control for the viewer.

use std::net::SocketAddr;

use hyper::HeaderMap;
use hyper::header::{AUTHORIZATION, COOKIE, HOST};
use hyper::http::uri::Authority;

use crate::net::tls::is_loopback;
use crate::options::secret::Tokens;
use crate::util::{hex, random};

const MIN_TOKEN_LENGTH: usize = 16;

pub struct Guard {
    /// The accepted secrets: the configured token and the session cookie's value. `None` if no
    /// token is required.
    tokens: Option<Tokens>,
    /// The name and value of the session cookie, which a browser stores instead of the token.
    /// Cookies are shared between ports, so the name is random too.
    session: (String, String),
}

impl Guard {
    pub fn new(address: SocketAddr, token: Option<&str>) -> Result<Self, String> {
        let is_loopback = address.ip().is_loopback();
        let token = token.map(str::trim);
        let is_acceptable = match token {
            Some(token) => token.len() >= MIN_TOKEN_LENGTH && token.is_ascii(),
            None => is_loopback,
        };
        if !is_acceptable {
            return Err(format!(
                "set AUDITFLOW_UI_TOKEN to a token of at least {MIN_TOKEN_LENGTH} ASCII characters; only loopback can do without"
            ));
        }
        let session = (
            format!("auditflow-{:08x}", random() as u32),
            hex(&random().to_le_bytes()),
        );
        Ok(Self {
            tokens: token.map(|token| Tokens::new([token, &session.1])),
            session,
        })
    }

    /// Guards against DNS rebinding, in which another site points its own name at loopback to read
    /// our replies. With a token any `Host` is allowed: the token stops that attack, and a proxy
    /// may use any name.
    pub fn is_allowed_host(&self, headers: &HeaderMap) -> bool {
        let host = headers
            .get(HOST)
            .and_then(|host| Authority::try_from(host.as_bytes()).ok());
        let is_local = |host: Authority| {
            !host.as_str().contains('@') && is_loopback(&host.host().to_ascii_lowercase())
        };
        self.tokens.is_some() || host.is_some_and(is_local)
    }

    /// Whether the request is not from another site. Such a site cannot read our replies, but it
    /// could learn something by timing a search.
    pub fn is_same_origin(headers: &HeaderMap) -> bool {
        headers
            .get("sec-fetch-site")
            .is_none_or(|site| site == "same-origin" || site == "none")
    }

    pub fn is_authorized(&self, headers: &HeaderMap) -> bool {
        let values = |name| {
            headers
                .get_all(name)
                .iter()
                .filter_map(|value| value.to_str().ok())
        };
        let bearers = values(AUTHORIZATION).filter_map(crate::options::secret::bearer);
        let cookies = values(COOKIE)
            .flat_map(|line| line.split(';'))
            .filter_map(|cookie| cookie.trim().split_once('='));
        let mut given = bearers.chain(
            cookies
                .filter(|(name, _)| *name == self.session.0)
                .map(|(_, value)| value),
        );
        self.tokens
            .as_ref()
            .is_none_or(|tokens| given.any(|token| tokens.has(token)))
    }

    pub fn cookie(&self) -> String {
        format!(
            "{}={}; Path=/; HttpOnly; SameSite=Strict",
            self.session.0, self.session.1
        )
    }
}
