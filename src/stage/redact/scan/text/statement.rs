//! The values of SQL statements: those of an insert, and those bound to placeholders.

use std::ops::Range;

use super::Scan;
use crate::stage::redact::extent::{self, until};
use crate::stage::redact::keys::Class;
use crate::stage::redact::sql;

impl Scan<'_> {
    /// `columns` is the list in `INSERT INTO t (…) VALUES`.
    pub(super) fn sql_insert(&mut self, columns: Range<usize>, rule: &'static str) {
        let names = self
            .text
            .get(columns.clone())
            .unwrap_or_default()
            .split(',');
        let classes: Vec<Class> = names
            .map(|name| self.finder.key(name.trim()).class)
            .collect();
        // The first row follows `VALUES`, in brackets, or `SELECT`.
        let keyword = until(self.bytes, columns.end, |_, byte| {
            byte.is_ascii_alphabetic()
        });
        let is_select = self.byte(keyword).eq_ignore_ascii_case(&b's');
        let mut at = until(self.bytes, keyword, |_, byte| {
            byte == b'(' || (is_select && byte <= b' ')
        });
        let first_row = at;
        while (at == first_row || self.byte(at) == b'(') && self.finder.budget > 0 {
            for class in &classes {
                let value = self.sql_value(at + 1);
                self.finder.spend(value.len() + 1);
                at = value.end;
                self.sql_literal(value, *class, rule);
                if self.byte(at) != b',' {
                    break;
                }
            }
            at = until(self.bytes, at + 1, |_, byte| {
                byte != b',' && !byte.is_ascii_whitespace()
            });
        }
    }

    /// Checks the values that a client logs after a statement with placeholders. `label` is what
    /// introduces them, up to the list's bracket or PostgreSQL's `$1`.
    pub(super) fn sql_parameters(&mut self, label: Range<usize>, rule: &'static str) {
        let text = self.text;
        let from = std::mem::replace(&mut self.context.statement_start, label.end);
        let statement = text.get(from..label.start).unwrap_or_default();
        let placeholders = sql::placeholders(statement);
        let count = placeholders
            .iter()
            .map(|(index, _)| index + 1)
            .max()
            .unwrap_or(0);
        let mut values = Vec::new();
        let mut at = label.end - 1;
        while values.len() < count.min(sql::MAX_PLACEHOLDERS) && self.finder.budget > 0 {
            let value = self.sql_value(at + 1);
            self.finder.spend(value.len() + 1);
            at = value.end;
            values.push(value);
            if self.byte(at) != b',' {
                break;
            }
        }
        for (index, column) in placeholders {
            if let Some(value) = values.get(index) {
                let class = self.finder.key(column).class;
                self.sql_literal(value.clone(), class, rule);
            }
        }
    }

    /// Checks the string or the number in `value`. A name or a placeholder is no secret.
    fn sql_literal(&mut self, value: Range<usize>, class: Class, rule: &'static str) {
        let quote = until(&self.bytes[..value.end], value.start, |_, byte| {
            byte == b'\'' || byte == b'"'
        });
        self.finder.spend(quote - value.start);
        if quote < value.end {
            self.record_if_secret(extent::quoted(self.bytes, quote), class, rule);
        } else if self.byte(value.start).is_ascii_digit() && !self.text[value.clone()].contains('=')
        {
            self.record_if_secret(value, class, rule);
        }
    }

    fn sql_value(&self, start: usize) -> Range<usize> {
        let start = until(self.bytes, start, |_, byte| !byte.is_ascii_whitespace());
        let mut at = start;
        loop {
            match self.bytes.get(at) {
                None | Some(b',' | b')' | b']') => return start..at.min(self.bytes.len()),
                Some(b'\'' | b'"') => at = extent::quoted(self.bytes, at).end + 1,
                Some(b'(' | b'[') => at = extent::closing(self.bytes, at) + 1,
                Some(_) => at += 1,
            }
        }
    }
}
