//! Passwords in URLs and in the connection strings that imitate them.

use super::Scan;
use crate::stage::redact::extent::until;
use crate::stage::redact::keys::Class;
use crate::stage::redact::rule_names::URL_PASSWORD;

const MAX_AUTHORITY_LENGTH: usize = 4096;

impl Scan<'_> {
    /// Looks at the `://` at `colon`. People paste passwords unescaped, so `@`, `/` and `#` may all
    /// be in one.
    pub(super) fn url_password(&mut self, colon: usize) -> Option<usize> {
        let start = colon + 3;
        let limit = until(self.bytes, start, |at, byte| {
            at > start + MAX_AUTHORITY_LENGTH
                || byte.is_ascii_whitespace()
                || b"\"<>".contains(&byte)
        });
        self.finder.spend(limit - start);
        let url = &self.bytes[..limit];
        let first_at = until(url, start, |_, byte| byte == b'@');
        if first_at == limit {
            return None;
        }
        let at_sign = at_sign_before_host(url, first_at);
        let user_end = until(url, start, |at, byte| {
            at == at_sign || b":/?#[".contains(&byte)
        });
        if user_end == at_sign {
            return self.record_if_secret(start..at_sign, Class::Weak, URL_PASSWORD);
        }
        let port_end = until(url, user_end + 1, |_, byte| !byte.is_ascii_digit());
        let is_port = (user_end + 2..=user_end + 6).contains(&port_end)
            && b"/?#,;".contains(&self.byte(port_end));
        if url[user_end] != b':' || is_port {
            return None;
        }
        // The user name may be the secret, as in `https://TOKEN:x-oauth-basic@host`.
        self.record_if_secret(start..user_end, Class::Weak, URL_PASSWORD);
        self.record_if_secret(user_end + 1..at_sign, Class::Password, URL_PASSWORD)
    }

    /// Looks at an `@` for Go's `user:password@tcp(host)`.
    pub(super) fn bare_dsn(&mut self, at_sign: usize) -> Option<usize> {
        let rest = &self.bytes[at_sign + 1..];
        if !rest.starts_with(b"tcp(") && !rest.starts_with(b"unix(") {
            return None;
        }
        let start = at_sign
            - self.bytes[..at_sign]
                .iter()
                .rev()
                .take(512)
                .take_while(|b| !b.is_ascii_whitespace())
                .count();
        let colon = until(&self.bytes[..at_sign], start, |at, byte| {
            byte == b':' && self.byte(at + 1) != b'/'
        });
        self.record_if_secret(
            (colon + 1).min(at_sign)..at_sign,
            Class::Password,
            URL_PASSWORD,
        )
    }
}

/// Returns the offset of the `@` that ends the credentials. A later `@` is taken as part of the
/// path or query only if something that looks like a host precedes it.
fn at_sign_before_host(url: &[u8], first: usize) -> usize {
    let mut sign = first;
    loop {
        let host_end = until(url, sign, |_, byte| b"/?#,;".contains(&byte));
        let next = until(url, sign + 1, |_, byte| byte == b'@');
        let is_host = || {
            url[sign..host_end].iter().any(|byte| b".:".contains(byte))
                || url[sign..next].iter().any(|byte| b"=,".contains(byte))
        };
        if next == url.len() || (next > host_end && is_host()) {
            return sign;
        }
        sign = next;
    }
}
