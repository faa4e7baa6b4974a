//! Recognizes who wrote an event, and what each producer means by its subject.

use crate::event::Value;
use crate::event::facts::Fact;
use crate::event::path::Path;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Producer {
    Convox,
    RackGateway,
    Retraced,
    Kubernetes,
    /// ai-workbench, an event that is normal already, or one of no known shape.
    Other,
}

#[derive(Default)]
pub(super) struct Subject {
    pub kind: Option<String>,
    pub id: Option<String>,
    pub label: Option<String>,
}

/// A list of paths that is parsed once, not for each event.
macro_rules! paths {
    ($list:literal) => {{
        static PATHS: std::sync::LazyLock<Vec<Path>> = std::sync::LazyLock::new(|| Path::list($list));
        PATHS.as_slice()
    }};
}
pub(super) use paths;

/// The first of these fields that holds text or a number.
pub(super) fn first(root: Value, paths: &[Path]) -> Option<String> {
    paths.iter().find_map(|path| path.text(root)).map(Into::into)
}

impl Producer {
    pub fn of(root: Value) -> Self {
        let has = |keys: &str| keys.split(' ').all(|key| root.get(key).is_some());
        match () {
            () if has("subject") => Self::Other,
            () if has("auditID verb") => Self::Kubernetes,
            () if has("action data status") => Self::Convox,
            () if has("ts user_email") || has("ts rbac_decision") => Self::RackGateway,
            () if has("action crud") => Self::Retraced,
            () => Self::Other,
        }
    }

    pub fn subject(self, root: Value) -> Subject {
        let (id, label) = match self {
            Self::Convox => (paths!("data.actor data.ack_by"), paths!("data.actor data.ack_by")),
            Self::RackGateway => (paths!("api_token_id user_email"), paths!("api_token_name user_email user_name")),
            Self::Retraced => (paths!("actor.id"), paths!("actor.name actor.id")),
            Self::Kubernetes => (paths!("user.username"), paths!("user.username")),
            Self::Other if root.get("subject").is_some_and(Value::is_container) => {
                (paths!("subject.id"), paths!("subject.label"))
            }
            Self::Other => {
                let actor = Fact::Actor.of(root).map(String::from);
                return Subject {
                    kind: None,
                    id: first(root, paths!("actor.id user.id")).or(actor.clone()),
                    label: actor,
                };
            }
        };
        let (id, label) = (first(root, id), first(root, label));
        let kind = self.kind(root, id.as_deref()).map(String::from).or_else(|| first(root, paths!("subject.type")));
        Subject { kind, id, label }
    }

    fn kind(self, root: Value, id: Option<&str>) -> Option<&'static str> {
        Some(match (self, id) {
            (Self::Convox, Some("rack-password")) => "shared_credential",
            (Self::Convox, Some("system")) => "system",
            (Self::Convox, Some(id)) if id.contains('@') => "user",
            (Self::RackGateway, _) if first(root, paths!("api_token_id api_token_name")).is_some() => "api_token",
            (Self::Retraced, _) if root.get("is_anonymous").is_some_and(|flag| flag.raw() == "true") => "anonymous",
            (Self::Kubernetes, Some("system:anonymous")) => "anonymous",
            (Self::Kubernetes, Some(id)) if id.starts_with("system:serviceaccount:") => "service_account",
            (Self::Kubernetes, Some(id)) if id.starts_with("system:") => "system",
            (Self::Kubernetes | Self::RackGateway, Some(_)) => "user",
            _ => return None,
        })
    }

    /// Kubernetes gives the two halves of `<resource>.<verb>` apart.
    pub fn action(self, root: Value) -> Option<String> {
        if self != Self::Kubernetes {
            return Fact::Action.of(root).map(Into::into);
        }
        Some(
            paths!("objectRef.resource objectRef.subresource verb")
                .iter()
                .filter_map(|path| path.text(root))
                .collect::<Vec<_>>()
                .join("."),
        )
    }
}
