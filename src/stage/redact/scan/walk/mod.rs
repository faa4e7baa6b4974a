//! Finds secrets in a document by its keys and its structure.

mod arguments;
mod array;
mod context;
mod findings;
mod kubernetes;
mod record;
mod siblings;

use super::finder::Finder;
use super::text::Placement;
use crate::event::{Doc, Kind, Value, producer, word_break};
use crate::stage::redact::found::Found;
use crate::stage::redact::keys::{Class, Key, Role};
use crate::stage::redact::rule_names::{FIELD, KEY, RACK_GATEWAY};
use crate::stage::redact::scope::Scope;
use crate::stage::redact::{pii, shape};
use context::ValueContext;
use findings::DocFindings;
use siblings::Siblings;

const RACK_GATEWAY_WORDS: [&str; 9] = [
    "secret", "token", "password", "key", "auth", "cookie", "session", "bearer", "jwt",
];

struct Walk<'a> {
    finder: &'a mut Finder,
    doc: &'a Doc,
    scope: Scope<'a>,
    findings: DocFindings,
}

impl Finder {
    pub fn in_doc(&mut self, doc: &Doc, scope: Scope) -> Vec<Found> {
        let mut walk = Walk {
            finder: self,
            doc,
            scope,
            findings: DocFindings::default(),
        };
        walk.value(doc.root(), ValueContext::root());
        walk.findings.finish(doc, scope.except)
    }
}

impl<'a> Walk<'a> {
    fn is_exempt(&self, value: Value) -> bool {
        !self.scope.except.is_empty() && self.scope.except.binary_search(&value.position()).is_ok()
    }

    fn value(&mut self, value: Value<'a>, mut context: ValueContext) {
        if self.is_exempt(value) {
            return;
        }
        let is_listed = self.scope.fields.binary_search(&value.position()).is_ok();
        if is_listed && self.finder.is_enabled(FIELD) {
            context.raise(Class::Configured, FIELD);
        }
        if context.class == Class::Configured {
            let except = self.scope.except;
            let next_exempt = except.get(except.partition_point(|at| *at < value.position()));
            context.includes_metadata = true;
            if value.position() != 0
                && !next_exempt.is_some_and(|at| value.positions().contains(at))
            {
                if value.kind() != Kind::Null {
                    self.mask_whole(value, &value.to_text(), context.rule);
                }
                return;
            }
        }
        match value.kind() {
            Kind::Object => self.object(value, context),
            Kind::Array => self.array(value, context),
            Kind::String | Kind::Number => self.scalar(value, context),
            Kind::Bool | Kind::Null => {}
        }
    }

    fn scalar(&mut self, value: Value, context: ValueContext) {
        let text = word_break::text_of(value);
        if is_secret(context.class, &text)
            && self.finder.is_enabled(context.rule)
            && !(context.rule == KEY && producer::is_evidence(value))
        {
            return self.mask_whole(value, &text, context.rule);
        }
        if self.finder.matches_substrings && has_rack_gateway_word(&text) {
            return self.mask_whole(value, &text, RACK_GATEWAY);
        }
        let placement = Placement {
            is_id: context.key.is_id,
            is_item: value.key_span().is_none() && !context.is_script,
        };
        let mut hits = self.finder.in_text(&text, placement);
        if !hits.is_empty() {
            if value.key().to_ascii_lowercase().ends_with("version") {
                hits.retain(|hit| hit.rule != pii::Kind::Ip.rule());
            }
            self.findings.add(value, text.len(), hits);
        }
    }

    fn mask_whole(&mut self, value: Value, text: &str, rule: &'static str) {
        if let Some(hit) = self.finder.hit(text, 0..text.len(), rule) {
            self.findings.add_whole(value, hit);
        }
    }

    /// Masks each string and number in `value` that is a secret for a name of this class.
    fn mask_scalars(&mut self, value: Value, class: Class, rule: &'static str) {
        for position in value.positions().filter(|_| class != Class::Plain) {
            let inner = self.doc.at(position);
            if !matches!(inner.kind(), Kind::String | Kind::Number) {
                continue;
            }
            let text = word_break::text_of(inner);
            self.finder.spend(text.len());
            if is_secret(class, &text) {
                self.mask_whole(inner, &text, rule);
            }
        }
    }

    fn object(&mut self, object: Value<'a>, outer: ValueContext) {
        let mut siblings = Siblings::of(object);
        let has_scope = !self.scope.fields.is_empty() || !self.scope.except.is_empty();
        let can_use_fast_path =
            outer.class == Class::Plain && !has_scope && !self.finder.matches_substrings;
        for member in object.children() {
            if can_use_fast_path && self.try_fast_path(member, outer) {
                continue;
            }
            self.member(member, outer, &mut siblings);
        }
        if let Some(record) = &siblings.record {
            self.record_messages(record, object);
        }
    }

    #[inline(never)]
    fn member(&mut self, member: Value<'a>, outer: ValueContext, siblings: &mut Siblings<'a>) {
        let name = member.key();
        let key = self.finder.key(&name);
        if key.is_ordinary() {
            self.finder.prefilter.ordinary_keys.add(member.key_bytes());
        }
        let mut context = ValueContext {
            class: Class::Plain,
            key,
            ..outer
        };
        let rule = key.rule.unwrap_or(KEY);
        if key.class != Class::Plain && self.finder.is_enabled(rule) {
            context.raise(key.class, rule);
        }
        if outer.class >= Class::Plural {
            let is_description = self.is_description(siblings);
            context.raise(outer.passed_to(member, key, is_description), outer.rule);
        } else if outer.class == Class::Number && !key.is_id {
            context.raise(outer.class, outer.rule);
        }
        if key.role != Role::None {
            self.apply_role(member, &mut context, siblings);
        }
        if member.kind() == Kind::Array {
            self.bound_values(member, siblings);
        }
        if self.finder.matches_substrings && has_rack_gateway_word(&name) {
            context.raise(Class::Configured, RACK_GATEWAY);
        }
        if (!key.is_clean || outer.class >= Class::Weak) && !self.is_exempt(member) {
            self.in_key(member, siblings.object, key, outer.class);
        }
        self.value(member, context);
    }

    /// For a key that is cached as ordinary, skips a harmless scalar or searches a nested object.
    /// Returns false if the member needs the full check.
    #[inline(always)]
    fn try_fast_path(&mut self, member: Value<'a>, outer: ValueContext) -> bool {
        let prefilter = &mut self.finder.prefilter;
        if !prefilter.ordinary_keys.has(member.key_bytes()) {
            return false;
        }
        match member.kind() {
            Kind::String | Kind::Number => member
                .unescaped_bytes()
                .is_some_and(|text| prefilter.is_harmless(text)),
            Kind::Bool | Kind::Null => true,
            Kind::Array => false,
            Kind::Object => {
                self.object(member, outer);
                true
            }
        }
    }

    fn in_key(&mut self, member: Value, object: Value, key: Key, outer: Class) {
        let whole_name = member.key();
        let name = shape::without_mask_number(&whole_name).unwrap_or(&whole_name);
        let mut hits = self.finder.in_text(name, Placement::default());
        if hits.is_empty() && !key.is_clean {
            let is_clean = true;
            self.finder.cache_key(&whole_name, Key { is_clean, ..key });
        }
        // In a map of secrets the key may be the secret, as in `tokens: {"<token>": "alice"}`.
        if outer >= Class::Plural && outer != Class::Configured && shape::is_credential(name) {
            hits = Vec::from_iter(self.finder.hit(name, 0..name.len(), KEY));
        }
        self.findings.add_in_key(member, object, hits);
    }
}

/// Whether `text` is a secret for a name of this class, with or without any breaks in it.
fn is_secret(class: Class, text: &str) -> bool {
    class != Class::Plain
        && (class.should_redact(text)
            || (text.contains('\0') && class.should_redact(&text.replace('\0', ""))))
}

fn has_rack_gateway_word(text: &str) -> bool {
    let text = text.to_lowercase().replace('\0', "");
    RACK_GATEWAY_WORDS.iter().any(|word| text.contains(word))
}
