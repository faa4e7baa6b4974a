//! The standard facts of an audit event, such as actor and action, independent of the field names
//! that each producer uses.

use crate::options::suggest;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug)]
pub enum Fact {
    Time,
    Actor,
    ActorId,
    ActorType,
    Action,
    Outcome,
    Resource,
    Tenant,
    Address,
    RequestId,
    Message,
    Component,
    Version,
    ExecutionId,
    ParentExecutionId,
    SourceNode,
}

impl Fact {
    /// Every fact with its name, in the order of the enum.
    pub const ALL: [(Self, &str); 16] = [
        (Self::Time, "time"),
        (Self::Actor, "actor"),
        (Self::ActorId, "actor_id"),
        (Self::ActorType, "actor_type"),
        (Self::Action, "action"),
        (Self::Outcome, "outcome"),
        (Self::Resource, "resource"),
        (Self::Tenant, "tenant"),
        (Self::Address, "address"),
        (Self::RequestId, "request_id"),
        (Self::Message, "message"),
        (Self::Component, "component"),
        (Self::Version, "version"),
        (Self::ExecutionId, "execution_id"),
        (Self::ParentExecutionId, "parent_execution_id"),
        (Self::SourceNode, "source_node"),
    ];

    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].1
    }

    /// The fact with this name. `requestId` and `request-id` both mean `request_id`.
    pub fn named(name: &str) -> Option<Self> {
        let fold = |name: &str| name.replace(['_', '-'], "").to_ascii_lowercase();
        let wanted = fold(name);
        Self::ALL
            .iter()
            .find(|(_, known)| fold(known) == wanted)
            .map(|(fact, _)| *fact)
    }
}

impl TryFrom<String> for Fact {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        Self::named(name.trim_start_matches('$')).ok_or_else(|| {
            let known = Self::ALL.map(|(_, name)| name);
            format!("there is no fact `{name}`; {}", suggest(&name, known))
        })
    }
}

impl<'de> serde::Deserialize<'de> for Fact {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::try_from(String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}
