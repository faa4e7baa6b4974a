//! Whether an object in a bucket is under Object Lock.

#[cfg(feature = "aws")]
use crate::net::{http::Response, s3::code_of};

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Lock {
    Held,
    /// It never had one, or its time has run out.
    Absent,
    /// The credentials may not read locks, or the store does not say.
    Unknown,
}

#[cfg(feature = "aws")]
impl Lock {
    /// By the headers that came with an object. S3 leaves them out both when there is no lock and
    /// when we may not read it.
    pub fn in_headers(reply: &Response) -> Self {
        if reply.header("x-amz-object-lock-legal-hold") == Some("ON") {
            return Self::Held;
        }
        Self::until(reply.header("x-amz-object-lock-retain-until-date"))
    }

    /// By the reply to a request for the object's `?retention`.
    pub fn in_retention(reply: &Response) -> Self {
        // `InvalidRequest` is the answer of a bucket that does not have Object Lock at all.
        const NO_LOCK: [&str; 3] = [
            "NoSuchObjectLockConfiguration",
            "ObjectLockConfigurationNotFoundError",
            "InvalidRequest",
        ];
        if NO_LOCK.contains(&code_of(reply)) {
            return Self::Absent;
        }
        let text = str::from_utf8(&reply.body).unwrap_or_default();
        let rest = text.split_once("<RetainUntilDate>").map(|(_, rest)| rest);
        Self::until(rest.and_then(|rest| rest.split('<').next()))
    }

    fn until(date: Option<&str>) -> Self {
        match date.and_then(crate::event::time::parse_utc) {
            Some(until) if until > jiff::Timestamp::now() => Self::Held,
            Some(_) => Self::Absent,
            None => Self::Unknown,
        }
    }
}
