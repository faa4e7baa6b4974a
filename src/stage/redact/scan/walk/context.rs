//! What a value's key, ancestors and siblings say about whether it is secret.

use crate::event::{Kind, Value};
use crate::stage::redact::keys::{Class, Content, Key, Role};
use crate::stage::redact::rule_names::KEY;

#[derive(Clone, Copy)]
pub struct ValueContext {
    pub class: Class,
    pub rule: &'static str,
    /// The key of the value, or of the array that it is in.
    pub key: Key,
    /// Descendants inherit this class even under descriptive keys such as `name` or `id`.
    pub includes_metadata: bool,
    /// The value is inside a Kubernetes Secret, though its own object may have no `kind`.
    pub in_secret: bool,
    /// It is the argument of `sh -c`.
    pub is_script: bool,
}

impl ValueContext {
    pub fn root() -> Self {
        Self {
            class: Class::Plain,
            rule: KEY,
            key: Key::default(),
            includes_metadata: false,
            in_secret: false,
            is_script: false,
        }
    }

    pub fn raise(&mut self, class: Class, rule: &'static str) {
        if class > self.class {
            self.class = class;
            self.rule = rule;
        }
    }

    /// The class that this secret object passes on to a member. `is_description` says whether the
    /// object describes a credential, as `token: {id, name, creator}` does, rather than holds some.
    pub fn passed_to(&self, member: Value, key: Key, is_description: bool) -> Class {
        let full = self.class.max(Class::Secret);
        let is_store = self.key.role == Role::Store;
        match key.content {
            _ if self.includes_metadata => self.class,
            _ if self.class == Class::Plural && member.kind() == Kind::Number => Class::Plain,
            // `key` may hold a name such as `tls.crt` or a real secret, so it is judged by its value.
            _ if member.has_key("key") => Class::Suspect,
            Content::Metadata => Class::Plain,
            _ if !is_description || self.class > Class::Secret => full,
            Content::Context if is_store => Class::Suspect,
            Content::Context => Class::Weak,
            // An object inside is judged by its own members.
            Content::Unknown if !is_store && !has_objects(member) => Class::Suspect,
            Content::Unknown | Content::Secret => full,
        }
    }
}

fn has_objects(value: Value) -> bool {
    value.kind() == Kind::Object || value.children().any(Value::is_container)
}
