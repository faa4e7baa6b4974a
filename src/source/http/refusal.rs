//! The answers other than 200.

use hyper::StatusCode;

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Refusal {
    NotPost,
    NotLogs,
    Unauthorized(&'static str),
    Busy,
    Slow,
    BrokeOff,
    TooLarge,
    UnknownEncoding,
    Damaged,
    Unreadable,
}

impl Refusal {
    pub fn status(self) -> StatusCode {
        match self {
            Self::NotPost => StatusCode::METHOD_NOT_ALLOWED,
            Self::NotLogs => StatusCode::NOT_FOUND,
            Self::Unauthorized(_) => StatusCode::UNAUTHORIZED,
            Self::Busy => StatusCode::SERVICE_UNAVAILABLE,
            Self::Slow => StatusCode::REQUEST_TIMEOUT,
            Self::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Self::UnknownEncoding => StatusCode::UNSUPPORTED_MEDIA_TYPE,
            Self::BrokeOff | Self::Damaged | Self::Unreadable => StatusCode::BAD_REQUEST,
        }
    }

    pub fn message(self) -> &'static str {
        match self {
            Self::NotPost => "use POST",
            Self::NotLogs => "of OpenTelemetry's signals, only logs are taken",
            Self::Unauthorized(cause) => cause,
            Self::Busy => "we cannot keep up; send it again later",
            Self::Slow => "the body took too long",
            Self::BrokeOff => "the body broke off",
            Self::TooLarge => "the body is over `max_body_size`; send fewer events at a time",
            Self::UnknownEncoding => "only gzip, deflate and zstd are understood",
            Self::Damaged => "the body is not compressed as it says",
            Self::Unreadable => "send a JSON object, an array of them, NDJSON, or OTLP logs",
        }
    }
}
