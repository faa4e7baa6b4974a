//! What the other members of an object say about one that has a role.

use super::context::ValueContext;
use super::record::Record;
use super::{Walk, kubernetes};
use crate::event::{Kind, Value};
use crate::stage::redact::keys::{Class, Content, Role};
use crate::stage::redact::rule_names::{JWK, KEY, KUBERNETES_SECRET, OAUTH_CODE, SQL_PARAMETER};
use crate::stage::redact::{shape, sql};
use crate::util::words::in_list;

/// The members of a JSON Web Key that make it private.
const PRIVATE_JWK_MEMBERS: &str = "d p q dp dq qi k oth priv";
/// Beside one of these, or in an object of one of these names, `code` is OAuth's.
const OAUTH_KEYS: &str = "granttype redirecturi codeverifier clientid state sessionstate scope iss";
const REQUEST_KEYS: &str =
    "query params parameters body form querystringparameters queryparams args";

/// Database clients log a statement under one of these keys, and its values under one of the next.
const STATEMENT_KEYS: [&str; 6] = ["sql", "query", "statement", "stmt", "text", "db.statement"];
const VALUE_LIST_KEYS: [&str; 6] = [
    "params",
    "parameters",
    "bindings",
    "binds",
    "args",
    "values",
];

/// An object, and the facts about it that each take a pass over its members. Each is computed on
/// first use, so that an object with many members costs linear time.
pub struct Siblings<'a> {
    pub object: Value<'a>,
    pub record: Option<Record<'a>>,
    is_secret: Option<bool>,
    has_role_id: Option<bool>,
    has_bucket: Option<bool>,
    is_oauth: Option<bool>,
    is_description: Option<bool>,
    has_bound: bool,
    /// The roles whose rule has read the whole object already, one bit for each.
    roles_done: u32,
}

impl<'a> Siblings<'a> {
    pub fn of(object: Value<'a>) -> Self {
        Self {
            object,
            record: None,
            is_secret: None,
            has_role_id: None,
            has_bucket: None,
            is_oauth: None,
            is_description: None,
            has_bound: false,
            roles_done: 0,
        }
    }

    fn is_first(&mut self, role: Role) -> bool {
        let bit = 1 << role as u32;
        let is_first = self.roles_done & bit == 0;
        self.roles_done |= bit;
        is_first
    }

    fn is_secret(&mut self) -> bool {
        *self
            .is_secret
            .get_or_insert_with(|| kubernetes::is_secret(self.object))
    }

    fn has_role_id(&mut self) -> bool {
        *self
            .has_role_id
            .get_or_insert_with(|| self.object.get("role_id").is_some())
    }

    fn has_bucket(&mut self) -> bool {
        let is_bucket = |member: Value| member.key().to_ascii_lowercase().contains("bucket");
        *self.has_bucket.get_or_insert_with(|| {
            self.object.has_key("object") || self.object.children().any(is_bucket)
        })
    }

    fn is_oauth(&mut self) -> bool {
        let is_one_of = |keys: &str, value: Value| {
            in_list(
                keys,
                &value.key().replace(['_', '-'], "").to_ascii_lowercase(),
            )
        };
        *self.is_oauth.get_or_insert_with(|| {
            is_one_of(REQUEST_KEYS, self.object)
                || self
                    .object
                    .children()
                    .any(|member| is_one_of(OAUTH_KEYS, member))
        })
    }
}

impl<'a> Walk<'a> {
    pub(super) fn apply_role(
        &mut self,
        member: Value<'a>,
        context: &mut ValueContext,
        siblings: &mut Siblings<'a>,
    ) {
        let object = siblings.object;
        let role = context.key.role;
        match role {
            Role::Name if context.key.is_explicit => drop(self.record_of(siblings, context)),
            Role::Value | Role::Changes => self.record_value(member, context, siblings),
            Role::Body => context.in_secret = context.in_secret || siblings.is_secret(),
            Role::Data if context.in_secret || siblings.is_secret() => self.secret_data(context),
            // Ajv gives the refused value this name.
            Role::Data if siblings.is_first(role) && object.get("instancePath").is_some() => {
                self.record_value(member, context, siblings)
            }
            Role::Target if kubernetes::is_target_a_secret(member) && siblings.is_first(role) => {
                self.secret_event(object, member)
            }
            // An object's key in a bucket is its name, however random.
            Role::Name
                if (member.has_key("key") || member.has_key("Key"))
                    && context.class == Class::Weak
                    && siblings.has_bucket() =>
            {
                context.class = Class::Plain
            }
            // Most APIs mean an idempotency token by this name, and Vault a real one.
            Role::ClientToken
                if context.class == Class::Secret
                    && shape::is_uuid(member.to_text().as_bytes())
                    && !member.has_key("client_token") =>
            {
                context.class = Class::Plain
            }
            Role::SecretId if siblings.has_role_id() => context.raise(Class::Secret, KEY),
            Role::Code if member.kind() == Kind::String => {
                let is_code = shape::is_opaque(&member.to_text()) && siblings.is_oauth();
                let is_granted =
                    siblings.is_first(role) && object.says("grant_type", "authorization_code");
                if is_code || is_granted {
                    context.raise(Class::Secret, OAUTH_CODE);
                }
            }
            Role::KeyType if siblings.is_first(role) => {
                let is_private = |member: &Value| in_list(PRIVATE_JWK_MEMBERS, &member.key());
                for private in object.children().filter(is_private) {
                    self.mask_scalars(private, Class::Password, JWK);
                }
            }
            Role::Arguments if siblings.is_first(role) => self.arguments_of_sibling(member, object),
            Role::Entrypoint if siblings.is_first(role) => {
                if let Some(arguments) = object.get("Cmd").or(object.get("cmd")) {
                    self.arguments_of_sibling(arguments, object);
                }
            }
            Role::FirstArgument if siblings.is_first(role) => self.numbered_arguments(object),
            Role::Title => {
                let text = member.to_text();
                let hits = self.finder.in_hex(&text, 0..text.len());
                self.findings.add(member, text.len(), hits);
            }
            _ => {}
        }
    }

    fn secret_data(&self, context: &mut ValueContext) {
        if self.finder.is_enabled(KUBERNETES_SECRET) {
            context.raise(Class::Password, KUBERNETES_SECRET);
            context.includes_metadata = true;
        }
    }

    /// Masks the values in the array `member` that a statement beside it binds to a secret's column.
    pub(super) fn bound_values(&mut self, member: Value<'a>, siblings: &mut Siblings<'a>) {
        if !VALUE_LIST_KEYS.iter().any(|key| member.has_key(key))
            || std::mem::replace(&mut siblings.has_bound, true)
        {
            return;
        }
        let mut statements = STATEMENT_KEYS
            .iter()
            .filter_map(|key| siblings.object.get(key)?.as_str());
        let Some(statement) = statements.next() else {
            return;
        };
        let values: Vec<Value> = member.children().take(sql::MAX_PLACEHOLDERS).collect();
        for (index, column) in sql::placeholders(&statement) {
            if let Some(value) = values.get(index) {
                let class = self.finder.key(column).class;
                self.mask_scalars(*value, class, SQL_PARAMETER);
            }
        }
    }

    fn record_of(&mut self, siblings: &mut Siblings<'a>, context: &ValueContext) -> Record<'a> {
        let read = || self.read_record(siblings.object, context.in_secret);
        *siblings.record.get_or_insert_with(read)
    }

    fn record_value(
        &mut self,
        member: Value<'a>,
        context: &mut ValueContext,
        siblings: &mut Siblings<'a>,
    ) {
        let record = self.record_of(siblings, context);
        record.apply(context, member);
        if self.finder.budget == 0 {
            return;
        }
        if member.kind() == Kind::Array && context.key.role == Role::Value {
            self.parallel_values(&record, member);
        }
        if ["before", "after", "values"]
            .iter()
            .any(|key| member.has_key(key))
        {
            self.flagged_values(member, siblings.object);
        }
    }

    /// Whether a secret object describes a credential, rather than being a map of secrets. It does
    /// if a member can only be metadata, or if most say who, where or what for.
    pub(super) fn is_description(&mut self, siblings: &mut Siblings<'a>) -> bool {
        *siblings.is_description.get_or_insert_with(|| {
            let mut balance = 0i64;
            for member in siblings.object.children() {
                match self.finder.key(&member.key()).content {
                    Content::Metadata => return true,
                    Content::Context => balance += 1,
                    Content::Unknown | Content::Secret => balance -= 1,
                }
            }
            balance > 0
        })
    }
}
