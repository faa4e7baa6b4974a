//! Runs one rule of `rules.txt` or `tokens.txt`, with its check.

use super::Scan;
use crate::stage::redact::keys::Class;
use crate::stage::redact::rules::{Check, Match, Rule};
use crate::stage::redact::{extent, shape};

impl Scan<'_> {
    pub(super) fn rule(&mut self, rule: &Rule) {
        for Match { secret, field } in rule.find(self.text) {
            let found = self.text.get(secret.clone()).unwrap_or_default();
            let is_confirmed = match rule.check {
                Check::Always => !shape::is_placeholder(found),
                Check::Value(class) => class.should_redact(found),
                Check::Named => self.is_named_secret(secret.clone()),
                Check::Setting => self.class_before(secret.start).should_redact(found),
                Check::Field => {
                    let name = field.and_then(|name| self.text.get(name));
                    let class = name.map_or(Class::Plain, |name| self.finder.key(name).class);
                    class.should_redact(found) && !shape::is_no_value(found)
                }
                Check::Change => {
                    self.changed_from(secret.clone());
                    false
                }
                Check::Form => {
                    self.form_field(secret.clone(), rule.name);
                    false
                }
                Check::Parameters => {
                    self.sql_parameters(secret.clone(), rule.name);
                    false
                }
                Check::Prose => {
                    shape::may_be_secret(found)
                        && !shape::is_address(found)
                        && !extent::starts_assignment(
                            found.trim_end_matches('=').as_bytes(),
                            0,
                            false,
                        )
                }
                Check::Script => {
                    let hits = self.search_as(found);
                    self.hits
                        .extend(hits.into_iter().map(|hit| hit.shifted(secret.start)));
                    false
                }
                Check::Insert => {
                    self.sql_insert(secret.clone(), rule.name);
                    false
                }
            };
            if self.finder.budget == 0 {
                return;
            }
            if is_confirmed {
                self.hit(secret, rule.name);
            }
        }
    }
}
