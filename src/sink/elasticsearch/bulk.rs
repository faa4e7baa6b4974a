//! What a bulk reply says of each document.

use serde::Deserialize;
use serde_json::Value;

use crate::net::http::error_code;
use crate::sink::api::{Failure, Verdict};

/// How many causes of an error are followed.
const MAX_CAUSES: usize = 4;

#[derive(Deserialize)]
pub struct Bulk {
    pub items: Vec<Item>,
}

#[derive(Deserialize)]
pub struct Item {
    #[serde(alias = "index")]
    create: Outcome,
}

#[derive(Deserialize)]
struct Outcome {
    status: u16,
    #[serde(default)]
    error: Value,
}

impl Item {
    fn error_type(&self) -> &str {
        self.create.error["type"]
            .as_str()
            .and_then(error_code)
            .unwrap_or("error")
    }

    /// The error's reason and its causes, the innermost first, since a long reason is cut.
    fn reason(&self) -> String {
        let errors =
            std::iter::successors(Some(&self.create.error), |error| error.get("caused_by"));
        let mut reasons: Vec<&str> = errors
            .take(MAX_CAUSES)
            .filter_map(|error| error["reason"].as_str())
            .collect();
        reasons.dedup();
        reasons.reverse();
        reasons.join("; so ")
    }

    /// The index is closed, has an invalid name or cannot be created, whatever the document.
    fn is_index_unusable(&self) -> bool {
        const ERRORS: [&str; 3] = ["index_closed", "invalid_index_name", "validation"];
        ERRORS
            .iter()
            .any(|prefix| self.error_type().starts_with(prefix))
            || self.set_up_fault().is_some()
    }

    /// These have the same type as an error in a document, and only their words tell them apart.
    fn set_up_fault(&self) -> Option<&'static str> {
        let reason = self.create.error["reason"].as_str()?;
        let faults = [
            (
                "no write index is defined",
                "; the alias has no write index",
            ),
            ("pipeline with id [", "; the ingest pipeline does not exist"),
        ];
        faults
            .iter()
            .find(|(start, _)| reason.starts_with(start))
            .map(|(_, advice)| *advice)
    }

    pub fn is_stored(&self) -> bool {
        (200..300).contains(&self.create.status)
    }

    /// The time-series collections of Amazon OpenSearch Serverless choose their own ids.
    pub fn refuses_ids(&self) -> bool {
        self.create.status == 400 && self.reason().starts_with("Document ID is not supported")
    }

    /// Whether the document may pass in another shape.
    pub fn refuses_shape(&self) -> bool {
        self.create.status == 400 && !self.is_index_unusable()
    }

    /// `names_vary` says that other events may go to other indices, which may work.
    pub fn verdict(&self, names_vary: bool) -> Verdict {
        let status = self.create.status;
        let kind = self.error_type();
        let advice = self.set_up_fault().unwrap_or_default();
        let failure = || Failure {
            detail: self.reason(),
            ..Failure::new(format!("item status {status}, {kind}{advice}"))
        };
        match status {
            200..=299 | 409 => Verdict::Delivered,
            400 if self.refuses_shape() && (kind.contains("parsing") || kind.contains("mapp")) => {
                Verdict::PermanentFailure(failure())
            }
            400 if self.refuses_shape() => Verdict::BadRequest(failure()),
            400 | 403 | 404 if names_vary => Verdict::Forbidden(failure()),
            413 => Verdict::TooLarge(failure()),
            500 => Verdict::ServerError(failure()),
            _ => Verdict::Retry(failure()),
        }
    }
}
