//! Tables with a heading for each column: CSV, tab-separated text, and what database shells print.

use std::ops::Range;

use super::Scan;
use crate::stage::redact::extent::{self, after_blanks, is_name_char, until};
use crate::stage::redact::keys::Class;
use crate::stage::redact::rule_names::PAIR;

const MAX_COLUMNS: usize = 256;
const MAX_HEADING_LENGTH: usize = 40;

struct Table {
    separator: u8,
    classes: Vec<Class>,
}

impl Scan<'_> {
    pub(super) fn columns(&mut self) {
        let mut table: Option<Table> = None;
        let mut start = 0;
        for written in self.text.split_inclusive('\n') {
            let line = start..start + written.trim_end_matches(['\r', '\n']).len();
            start += written.len();
            let is_rule =
                written.contains("--") && written.bytes().all(|byte| b"-+|=: \r\n".contains(&byte));
            if is_rule {
                continue;
            }
            let cells = table
                .as_ref()
                .map(|table| self.cells(line.clone(), table.separator));
            match table.as_ref().zip(cells) {
                Some((table, cells)) if cells.len() == table.classes.len() => {
                    for (cell, class) in cells.into_iter().zip(&table.classes) {
                        self.record_if_secret(cell, *class, PAIR);
                    }
                }
                _ => table = self.heading(line),
            }
        }
    }

    /// The table that starts at `line`, if all its cells are names and one is a secret's.
    fn heading(&mut self, line: Range<usize>) -> Option<Table> {
        let text = self.text;
        let start = line.start;
        let separator = *b"|\t,"
            .iter()
            .find(|sign| self.bytes[line.clone()].contains(sign))?;
        let is_name =
            |name: &str| name.len() <= MAX_HEADING_LENGTH && name.chars().all(is_name_char);
        let mut classes = Vec::new();
        for cell in self.cells(line, separator) {
            let name = text.get(cell).filter(|name| is_name(name))?;
            let class = self.finder.key(name).class;
            classes.push(if class >= Class::Secret {
                class
            } else {
                Class::Plain
            });
        }
        // `| password | hunter2 |` is a name and its value, and not a heading.
        let first = usize::from(self.byte(after_blanks(self.bytes, start)) == separator);
        let is_heading = classes
            .iter()
            .skip(first + 1)
            .any(|class| *class != Class::Plain);
        is_heading.then_some(Table { separator, classes })
    }

    fn cells(&self, line: Range<usize>, separator: u8) -> Vec<Range<usize>> {
        let bytes = &self.bytes[..line.end];
        let mut cells = Vec::new();
        let mut at = line.start;
        while at <= line.end && cells.len() < MAX_COLUMNS {
            let start = if separator == b'\t' {
                at
            } else {
                after_blanks(bytes, at)
            };
            let quoted = (bytes.get(start) == Some(&b'"')).then(|| extent::quoted(bytes, start));
            let end = until(
                bytes,
                quoted.as_ref().map_or(start, |it| it.end),
                |_, byte| byte == separator,
            );
            cells.push(quoted.unwrap_or(start..start + bytes[start..end].trim_ascii_end().len()));
            at = end + 1;
        }
        cells
    }
}
