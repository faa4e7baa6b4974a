//! Arrays in which an item names the ones after it: headers, pairs, and `[field, old, new]`.

use super::Walk;
use super::context::ValueContext;
use crate::event::Value;
use crate::stage::redact::keys::{Class, Role};
use crate::stage::redact::rule_names::{PAIR, PRIVATE_KEY};
use crate::stage::redact::scan::text::is_script_flag;
use crate::stage::redact::shape;

const MAX_NAME_LENGTH: usize = 64;
/// A change is a sign, a field and two values, at most.
const MAX_CHANGE_LENGTH: usize = 4;

impl<'a> Walk<'a> {
    pub(super) fn array(&mut self, array: Value<'a>, outer: ValueContext) {
        self.array_as_command(array);
        let is_short = array.children().nth(MAX_CHANGE_LENGTH).is_none();
        // A list of changes may as well be a list of the changed fields' names.
        let is_inner = array.key_span().is_none();
        let is_change = outer.key.role == Role::Changes && is_inner && is_short;
        let is_name_list = match outer.key.role {
            Role::Changes => !is_inner,
            role => role == Role::Names,
        };
        let mut named = Class::Plain;
        let mut is_script = false;
        let mut is_in_private_key = false;
        for (index, item) in array.children().enumerate() {
            let mut context = outer;
            if named != Class::Plain && !shape::is_header_name(&item.to_text()) {
                context.raise(named, PAIR);
            }
            // `requests` takes a user and a password as this pair.
            if index == 1 && is_short && array.has_key("auth") {
                context.raise(Class::Suspect, PAIR);
            }
            let text = item.as_str().unwrap_or_default();
            if is_in_private_key {
                self.mask_scalars(item, Class::Password, PRIVATE_KEY);
            }
            // A file is often logged as a list of its lines.
            if text.starts_with("-----") {
                is_in_private_key = text.contains("PRIVATE KEY") && !text.contains("-----END");
            }
            context.is_script = is_script;
            self.value(item, context);
            is_script = is_script_flag(&text);
            let is_name =
                (1..=MAX_NAME_LENGTH).contains(&text.len()) && !text.contains([' ', '=', ':', '/']);
            let class = if is_name && !is_name_list {
                self.class_after(&text, index, is_change)
            } else {
                Class::Plain
            };
            named = if is_inner && is_short {
                named.max(class)
            } else {
                class
            };
        }
    }

    /// Returns the class that the array item `name` gives to the next item. A list of field names
    /// looks just like a name and its value, so only a change or a header's name gives more than
    /// `Suspect`.
    fn class_after(&mut self, name: &str, index: usize, is_change: bool) -> Class {
        let class = self.finder.key(name).class;
        let is_header = || {
            let name = name.to_ascii_lowercase();
            name.starts_with("x-")
                || name.ends_with("authorization")
                || name.ends_with("cookie")
                || name.ends_with("api-key")
        };
        if is_change || (class >= Class::Secret && index.is_multiple_of(2) && is_header()) {
            class
        } else {
            class.min(Class::Suspect)
        }
    }
}
