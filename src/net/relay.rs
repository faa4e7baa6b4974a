//! How the `http` source knows that a request is from another auditflow's `webhook` sink. A log
//! line cannot set a header, so this tells our own gaps and alerts from an app's imitation. It does
//! not stop whoever may post.

pub const HEADER: &str = "auditflow-body";
/// The body is events as they left the pipeline.
pub const EVENTS: &str = "events";
/// The body is a template, which may put an app's words anywhere.
pub const TEMPLATE: &str = "template";

/// Whether the sender is an auditflow sink.
pub fn is_from_auditflow<'a>(header: impl Fn(&str) -> Option<&'a str>) -> bool {
    header(HEADER).is_some()
        || header("user-agent").is_some_and(|agent| agent.starts_with("auditflow/"))
}

/// Whether the body is an auditflow's events. A release from before [`HEADER`] is known by its
/// other headers.
pub fn carries_events<'a>(header: impl Fn(&str) -> Option<&'a str>) -> bool {
    match header(HEADER) {
        Some(body) => body == EVENTS,
        None => header("webhook-id").is_some() && is_from_auditflow(header),
    }
}
