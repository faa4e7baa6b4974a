//! Records that name a field and carry its values: name/value pairs, change records, diffs, plans
//! and validation errors.

use super::Walk;
use super::context::ValueContext;
use crate::event::{Kind, Value};
use crate::stage::redact::keys::{Class, Key, Role};
use crate::stage::redact::rule_names::{KUBERNETES_SECRET, PAIR};
use crate::stage::redact::{extent, shape};
use crate::util::words::in_list;

const MESSAGE_KEYS: &str =
    "message msg defaultmessage errormessage error detail description reason";
const MAX_NAME_LENGTH: usize = 256;
/// The most values that are looked for in a record's message.
const MAX_ECHOES: usize = 8;
/// A shorter value would be found in a message by chance.
pub const MIN_ECHO_LENGTH: usize = 4;

/// What a record says about the field that it names.
#[derive(Clone, Copy, Default)]
pub struct Record<'a> {
    class: Class,
    rule: Option<&'static str>,
    /// The name is under a key such as `field`, rather than one such as `path`.
    is_explicit: bool,
    /// The string that names the field.
    name: Option<Value<'a>>,
    /// The list of field names, in a record that has a list of values beside it.
    columns: Option<Value<'a>>,
}

impl Record<'_> {
    /// Raises the context of one of the record's values.
    pub fn apply(&self, context: &mut ValueContext, member: Value) {
        let is_certain = context.key.is_explicit || self.is_explicit;
        // In `{"name": "forgot_password", "to": "bob@example.com"}`, nothing is a field's value.
        if !is_certain && (self.is_about_action() || shape::is_address(&member.to_text())) {
            return;
        }
        // A setting such as "Require a password" is switched on and off, or to `ALLOWED_WITH_LIMITS`.
        let is_label = self.name.is_some_and(|name| name.raw().contains(' '));
        let text = member.to_text();
        let is_choice = text.contains('_')
            && text
                .bytes()
                .all(|byte| byte.is_ascii_uppercase() || byte == b'_');
        if is_label && (is_choice || shape::is_status(&text)) {
            return;
        }
        context.raise(self.class, self.rule.unwrap_or(PAIR));
        // The `input` of a missing field is the whole object that lacks it.
        context.includes_metadata |= self.class >= Class::Password && !member.has_key("input");
    }

    fn is_about_action(&self) -> bool {
        self.name.is_some_and(|name| {
            let name = name.to_text();
            name.contains("/api/") || name.contains("/oauth") || name.split(' ').count() > 2
        })
    }
}

impl<'a> Walk<'a> {
    pub(super) fn read_record(&mut self, object: Value<'a>, in_secret: bool) -> Record<'a> {
        let mut record = Record::default();
        for member in object.children() {
            let key = self.finder.key(&member.key());
            if key.role == Role::Names && member.kind() == Kind::Array {
                record.columns = record.columns.or(Some(member));
            }
            let name = field_name(member).filter(|_| key.role == Role::Name);
            let said = match name {
                _ if is_marked_secret(member) => Key {
                    class: Class::Password,
                    ..Key::default()
                },
                // A JSON patch to a Secret.
                Some(name) if in_secret && is_data_path(&name.to_text()) => Key {
                    class: Class::Password,
                    rule: Some(KUBERNETES_SECRET),
                    ..Key::default()
                },
                Some(name) => self.finder.key(&name.to_text()),
                None => continue,
            };
            if said.class > record.class && self.finder.is_enabled(said.rule.unwrap_or(PAIR)) {
                record.class = said.class;
                record.rule = said.rule;
                record.is_explicit = key.is_explicit || name.is_none();
                record.name = name;
            }
        }
        record
    }

    /// Masks each item of `values` whose name, at the same index of the record's list of names, is
    /// a secret's. `values` may also be a list of such rows.
    pub(super) fn parallel_values(&mut self, record: &Record<'a>, values: Value<'a>) {
        let Some(columns) = record.columns else {
            return;
        };
        let mut classes = Vec::new();
        for column in columns.children() {
            let name = field_name(column);
            classes.push(name.map_or(Class::Plain, |it| self.finder.key(&it.to_text()).class));
        }
        self.finder.spend(columns.raw().len());
        let is_table = values.children().all(|row| row.kind() == Kind::Array);
        let rows = values.children().filter(|_| is_table);
        for row in rows.chain((!is_table).then_some(values)) {
            for (value, class) in row.children().zip(&classes) {
                self.mask_scalars(value, *class, PAIR);
            }
        }
    }

    /// Terraform's plans and state mirror a value in a member such as `after_sensitive`, with `true`
    /// for each part that is secret.
    pub(super) fn flagged_values(&mut self, values: Value<'a>, object: Value<'a>) {
        let name = values.key();
        let flags = [format!("{name}_sensitive"), format!("sensitive_{name}")];
        self.finder.spend(object.children().count());
        if let Some(flags) = flags.iter().find_map(|key| object.get(key)) {
            self.mask_flagged(values, flags);
        }
    }

    fn mask_flagged(&mut self, value: Value<'a>, flags: Value<'a>) {
        match flags.kind() {
            Kind::Bool if flags.raw() == "true" => self.mask_scalars(value, Class::Password, PAIR),
            Kind::Array => {
                for (item, flags) in value.children().zip(flags.children()) {
                    self.mask_flagged(item, flags);
                }
            }
            Kind::Object => {
                let by_key: foldhash::HashMap<_, _> =
                    flags.children().map(|flag| (flag.key(), flag)).collect();
                for member in value.children() {
                    if let Some(flags) = by_key.get(&member.key()) {
                        self.mask_flagged(member, *flags);
                    }
                }
            }
            _ => {}
        }
    }

    /// A validation error often repeats the refused value in its message.
    pub(super) fn record_messages(&mut self, record: &Record<'a>, object: Value<'a>) {
        let Some(name) = record.name.filter(|_| record.class >= Class::Secret) else {
            return;
        };
        let name = name.to_text();
        let mut echoes = Vec::new();
        for member in object.children().filter(|member| !member.is_container()) {
            let text = member.to_text();
            let is_value = self.finder.key(&member.key()).role == Role::Value;
            let is_telling = text.len() >= MIN_ECHO_LENGTH && !name.contains(&*text);
            if is_value && is_telling && !shape::is_no_value(&text) && echoes.len() < MAX_ECHOES {
                echoes.push(text);
            }
        }
        let is_message =
            |it: &Value| in_list(MESSAGE_KEYS, &it.key().replace('_', "").to_lowercase());
        for message in object.children().filter(is_message) {
            let Some(text) = message.as_str() else {
                continue;
            };
            let mut spans = Vec::new();
            for echo in &echoes {
                spans.extend(
                    text.match_indices(&**echo)
                        .map(|(at, it)| at..at + it.len()),
                );
            }
            if record.is_explicit && echoes.is_empty() {
                let quoted = extent::quotations(&text);
                spans.extend(quoted.filter(|it| !text[it.clone()].contains(&*name)));
            }
            let hits = spans
                .into_iter()
                .filter_map(|it| self.finder.hit(&text, it, PAIR));
            self.findings.add(message, text.len(), hits.collect());
        }
    }
}

/// The string that names a field: the value itself, the last step of a path given as an array, or
/// the `name` of an object.
fn field_name(value: Value<'_>) -> Option<Value<'_>> {
    let is_string = |value: &Value| value.kind() == Kind::String;
    let name = match value.kind() {
        Kind::Array => value.children().filter(is_string).last(),
        Kind::Object => ["name", "key", "id"].iter().find_map(|key| value.get(key)),
        _ => Some(value),
    };
    name.filter(|name| is_string(name) && name.raw().len() <= MAX_NAME_LENGTH)
}

/// Whether the member says that its record's value is secret, whatever its name.
fn is_marked_secret(member: Value) -> bool {
    let keys = match member.raw().trim_matches('"') {
        "SecureString" | "password" | "secret" => "type",
        "true" => "sensitive secret secure masked issecret is_secret",
        _ => return false,
    };
    in_list(keys, &member.key().to_ascii_lowercase())
}

pub fn is_data_path(path: &str) -> bool {
    path.starts_with("/data") || path.starts_with("/stringData")
}
