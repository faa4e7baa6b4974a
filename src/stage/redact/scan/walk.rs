//! Finds secrets in a document by its keys and its structure.

use super::finder::Finder;
use super::text::{Placement, to_raw};
use crate::event::{Doc, Kind, Value};
use crate::stage::redact::found::{Found, Hit, Part, merge};
use crate::stage::redact::keys::{Class, Key, Role};
use crate::stage::redact::scope::Scope;
use crate::stage::redact::shape;

pub const BY_KEY: &str = "key";
const RACK_GATEWAY_WORDS: [&str; 9] = [
    "secret", "token", "password", "key", "auth", "cookie", "session", "bearer", "jwt",
];

/// What a value's key, ancestors and siblings say about whether it is secret.
#[derive(Clone, Copy)]
struct ValueContext {
    class: Class,
    rule: &'static str,
    key: Key,
    /// Descendants inherit this class even under descriptive keys such as `name` or `id`.
    includes_metadata: bool,
    /// The value is inside a Kubernetes Secret, though its own object may have no `kind`.
    in_secret: bool,
    /// It is the argument of `sh -c`.
    is_script: bool,
}

impl ValueContext {
    fn raise(&mut self, class: Class, rule: &'static str) {
        if class > self.class {
            self.class = class;
            self.rule = rule;
        }
    }
}

struct Walk<'a> {
    finder: &'a mut Finder,
    scope: Scope<'a>,
    found: Vec<Found>,
}

/// Facts about an object that are computed once, on first use, because each takes a pass over its
/// members.
#[derive(Default)]
struct SiblingCache {
    pair: Option<Class>,
    secret: Option<bool>,
    role_id: Option<bool>,
}

impl Finder {
    pub fn in_doc(&mut self, doc: &Doc, scope: Scope) -> Vec<Found> {
        let mut walk = Walk {
            finder: self,
            scope,
            found: Vec::new(),
        };
        let context = ValueContext {
            class: Class::Plain,
            rule: BY_KEY,
            key: Key::default(),
            includes_metadata: false,
            in_secret: false,
            is_script: false,
        };
        walk.value(doc.root(), context, &[]);
        walk.found
    }
}

impl Walk<'_> {
    fn is_exempt(&self, value: Value) -> bool {
        !self.scope.except.is_empty() && self.scope.except.binary_search(&value.position()).is_ok()
    }

    /// `argument_hits` holds the hits that were found in this item by reading its array as a
    /// command line.
    fn value(&mut self, value: Value, mut context: ValueContext, argument_hits: &[Hit]) {
        if self.is_exempt(value) {
            return;
        }
        if context.class == Class::Configured
            || self.scope.fields.binary_search(&value.position()).is_ok()
        {
            let except = self.scope.except;
            let next_exempt = except.get(except.partition_point(|at| *at < value.position()));
            context.raise(Class::Configured, "field");
            context.includes_metadata = true;
            if value.position() != 0
                && !next_exempt.is_some_and(|at| value.positions().contains(at))
            {
                if value.kind() != Kind::Null {
                    self.record_whole(value, context.rule);
                }
                return;
            }
        }
        match value.kind() {
            Kind::Object => self.object(value, context),
            Kind::Array => self.array(value, context),
            Kind::String | Kind::Number => self.scalar(value, context, argument_hits),
            Kind::Bool | Kind::Null => {}
        }
    }

    fn scalar(&mut self, value: Value, context: ValueContext, argument_hits: &[Hit]) {
        let text = value.to_text();
        if context.class.should_redact(&text) {
            return self.record_whole(value, context.rule);
        }
        if self.finder.matches_substrings && has_rack_gateway_word(&text) {
            return self.record_whole(value, "rack-gateway");
        }
        let is_item = value.key_span().is_none() && !context.is_script;
        let mut hits = self.finder.in_text(
            &text,
            Placement {
                is_id: context.key.is_id,
                is_item,
            },
        );
        if hits.is_empty() && argument_hits.is_empty() {
            return;
        }
        hits.extend_from_slice(argument_hits);
        merge(&mut hits);
        match hits.first() {
            None => {}
            Some(hit) if hit.span.len() == text.len() || value.kind() == Kind::Number => {
                self.record_whole(value, hit.rule)
            }
            Some(_) => {
                to_raw(&mut hits, value.raw(), value.span().start);
                self.found.push(Found {
                    position: value.position(),
                    part: Part::Inside,
                    hits,
                });
            }
        }
    }

    fn record_whole(&mut self, value: Value, rule: &'static str) {
        let text = value.to_text();
        let Some(hit) = self.finder.hit(&text, 0..text.len(), rule) else {
            return;
        };
        let span = value.span();
        let hit = match value.kind() {
            Kind::String => Hit {
                span: span.start + 1..span.end - 1,
                ..hit
            },
            _ => Hit {
                span,
                quote: "\"".into(),
                ..hit
            },
        };
        self.found.push(Found {
            position: value.position(),
            part: Part::Whole,
            hits: vec![hit],
        });
    }

    fn object(&mut self, object: Value, outer: ValueContext) {
        let mut siblings = SiblingCache::default();
        let has_scope = !self.scope.fields.is_empty() || !self.scope.except.is_empty();
        let can_use_fast_path =
            outer.class == Class::Plain && !has_scope && !self.finder.matches_substrings;
        for member in object.children() {
            if can_use_fast_path && self.try_fast_path(member, outer) {
                continue;
            }
            self.member(member, object, outer, &mut siblings);
        }
    }

    #[inline(never)]
    fn member(
        &mut self,
        member: Value,
        object: Value,
        outer: ValueContext,
        siblings: &mut SiblingCache,
    ) {
        let name = member.key();
        let key = self.finder.key(&name);
        if key.is_ordinary() {
            self.finder.prefilter.ordinary_keys.add(member.key_bytes());
        }
        let rule = if key.class == Class::Configured {
            "field"
        } else {
            BY_KEY
        };
        let mut context = ValueContext {
            class: key.class,
            rule,
            key,
            ..outer
        };
        if outer.class >= Class::Plural {
            inherit(&mut context, outer, member);
        }
        if key.role != Role::None {
            self.apply_role(&mut context, object, siblings);
        }
        if self.finder.matches_substrings && has_rack_gateway_word(&name) {
            context.raise(Class::Configured, "rack-gateway");
        }
        if (!key.is_clean || outer.class >= Class::Weak) && !self.is_exempt(member) {
            self.in_key(member, object, key, outer.class);
        }
        self.value(member, context, &[]);
    }

    /// For a key that is cached as ordinary, skips a harmless scalar or searches a nested object.
    /// Returns false if the member needs the full check.
    #[inline(always)]
    fn try_fast_path(&mut self, member: Value, outer: ValueContext) -> bool {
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
        let name = member.key();
        let mut hits = self.finder.in_text(&name, Placement::default());
        if hits.is_empty() && !key.is_clean {
            self.finder.cache_key(
                &name,
                Key {
                    is_clean: true,
                    ..key
                },
            );
        }
        // In a map of secrets the key may be the secret, as in `tokens: {"<token>": "alice"}`.
        if outer >= Class::Plural && outer != Class::Configured && shape::is_credential(&name) {
            hits = self
                .finder
                .hit(&name, 0..name.len(), BY_KEY)
                .into_iter()
                .collect();
        }
        if !hits.is_empty()
            && let Some(span) = member.key_span()
        {
            let object_start = object.span().start;
            let raw_key = &object.raw()[span.start - object_start..span.end - object_start];
            to_raw(&mut hits, raw_key, span.start);
            // An event may have a hundred thousand of these.
            hits.shrink_to_fit();
            self.found.push(Found {
                position: member.position(),
                part: Part::Key {
                    object: object.position(),
                },
                hits,
            });
        }
    }

    fn apply_role(
        &mut self,
        context: &mut ValueContext,
        object: Value,
        siblings: &mut SiblingCache,
    ) {
        let mut is_secret = || {
            context.in_secret
                || *siblings
                    .secret
                    .get_or_insert_with(|| is_kubernetes_secret(object))
        };
        match context.key.role {
            Role::Body => context.in_secret = is_secret(),
            Role::Data if is_secret() => {
                context.raise(Class::Password, "kubernetes-secret");
                context.includes_metadata = true;
            }
            Role::Value => {
                let class = *siblings
                    .pair
                    .get_or_insert_with(|| self.pair_class(object, context.in_secret));
                context.raise(class, "pair");
                context.includes_metadata |= class >= Class::Password;
            }
            Role::SecretId
                if *siblings
                    .role_id
                    .get_or_insert_with(|| object.get("role_id").is_some()) =>
            {
                context.raise(Class::Secret, BY_KEY);
            }
            _ => {}
        }
    }

    /// What the rest of a name/value pair says about its value.
    fn pair_class(&mut self, object: Value, in_secret: bool) -> Class {
        let says = |member: Value| {
            let key = member.key().to_ascii_lowercase();
            let text = member.to_text();
            match (key.as_str(), &*text) {
                ("type", "SecureString" | "password" | "secret") => Class::Password,
                (
                    "sensitive" | "secret" | "secure" | "masked" | "issecret" | "is_secret",
                    "true",
                ) => Class::Password,
                // A JSON patch to a Secret.
                ("path", path)
                    if in_secret
                        && (path.starts_with("/data") || path.starts_with("/stringData")) =>
                {
                    Class::Password
                }
                _ if member.kind() == Kind::String && self.finder.key(&key).role == Role::Name => {
                    self.finder.key(&text).class
                }
                _ => Class::Plain,
            }
        };
        object
            .children()
            .filter(|member| !member.is_container())
            .map(says)
            .max()
            .unwrap_or_default()
    }

    fn array(&mut self, array: Value, outer: ValueContext) {
        let mut arguments = self.in_arguments(array).into_iter().peekable();
        let mut named = Class::Plain;
        let mut after_dash_c = false;
        for (index, item) in array.children().enumerate() {
            let mut context = outer;
            if named != Class::Plain && !shape::is_header_name(&item.to_text()) {
                context.raise(named, "pair");
            }
            context.is_script = after_dash_c;
            after_dash_c = item.raw() == "\"-c\"";
            let mut argument_hits = Vec::new();
            while let Some((_, hit)) = arguments.next_if(|(at, _)| *at == index) {
                argument_hits.push(hit);
            }
            self.value(item, context, &argument_hits);
            named = match item.as_str() {
                Some(name)
                    if outer.key.role != Role::Names
                        && name.len() <= 64
                        && !name.contains([' ', '=', ':', '/']) =>
                {
                    self.class_after(&name, index)
                }
                _ => Class::Plain,
            };
        }
    }

    /// Returns the class that the array item `name` gives to the next item. A list of field names
    /// looks just like a name and its value, so only a header's name gives more than `Suspect`.
    fn class_after(&mut self, name: &str, index: usize) -> Class {
        let class = self.finder.key(name).class;
        let is_header = || {
            let name = name.to_ascii_lowercase();
            name.starts_with("x-")
                || name.ends_with("authorization")
                || name.ends_with("cookie")
                || name.ends_with("api-key")
        };
        if class >= Class::Secret && index.is_multiple_of(2) && is_header() {
            class
        } else {
            class.min(Class::Suspect)
        }
    }

    /// Reads an array as a command line. Each hit comes with the index of its item.
    fn in_arguments(&mut self, array: Value) -> Vec<(usize, Hit)> {
        if !array.children().any(|item| item.raw().starts_with("\"-")) {
            return vec![];
        }
        let mut line = String::new();
        let mut spans = Vec::new();
        for item in array.children() {
            let word = if item.is_container() {
                "".into()
            } else {
                item.to_text()
            };
            spans.push(line.len()..line.len() + word.len());
            // Replace spaces, quotes and shell operators, so that each argument reads as one word.
            line.extend(word.chars().map(|c| {
                if c.is_ascii_whitespace() || "\"'&;|".contains(c) {
                    '\u{1}'
                } else {
                    c
                }
            }));
            line.push_str(if word.is_empty() { "- " } else { " " });
        }
        let mut located = Vec::new();
        for hit in self.finder.in_command_line(&line) {
            let index = spans.partition_point(|span| span.end <= hit.span.start);
            if let Some(span) = spans.get(index).filter(|span| span.start <= hit.span.start) {
                located.push((
                    index,
                    Hit {
                        span: hit.span.start - span.start..hit.span.end.min(span.end) - span.start,
                        ..hit
                    },
                ));
            }
        }
        located
    }
}

/// Passes a secret object's class on to a member, unless the member is only metadata or a count.
fn inherit(context: &mut ValueContext, outer: ValueContext, member: Value) {
    let is_count = outer.class == Class::Plural && member.kind() == Kind::Number;
    let class = match context.key {
        _ if outer.includes_metadata => outer.class,
        _ if is_count => Class::Plain,
        // Inside a secret object, `key` may hold a name such as `tls.crt` or a real secret, so it
        // is judged by its value.
        _ if member.has_key("key") => Class::Suspect,
        Key {
            is_metadata: true, ..
        } => Class::Plain,
        _ => outer.class.max(Class::Secret),
    };
    context.raise(class, outer.rule);
}

fn is_kubernetes_secret(object: Value) -> bool {
    object.says("kind", "Secret")
        || object.says("kind", "SecretList")
        || object
            .get("objectRef")
            .is_some_and(|target| target.says("resource", "secrets"))
}

fn has_rack_gateway_word(text: &str) -> bool {
    let text = text.to_lowercase();
    RACK_GATEWAY_WORDS.iter().any(|word| text.contains(word))
}
