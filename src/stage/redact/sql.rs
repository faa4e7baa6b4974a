//! Which column each placeholder of an SQL statement is for, so that its bound value can be judged.

use super::extent::{self, is_name_byte, until};

pub const MAX_PLACEHOLDERS: usize = 4096;

/// The index of each placeholder's value, with its column's name. It takes linear time.
pub fn placeholders(statement: &str) -> Vec<(usize, &str)> {
    let bytes = statement.as_bytes();
    let (columns, rows_start) = insert_columns(statement).unwrap_or_default();
    let mut found = Vec::new();
    let mut seen = 0;
    // In the rows of an insert: how deep we are in brackets, and in which column.
    let mut depth = 0usize;
    let mut column = 0;
    let mut at = rows_start;
    while at < bytes.len() && seen < MAX_PLACEHOLDERS {
        let mut index = None;
        match bytes[at..] {
            [b'\'', ..] => at = extent::quoted(bytes, at).end,
            [b'(', ..] => {
                column = if depth == 0 { 0 } else { column };
                depth += 1;
            }
            [b')', ..] => depth = depth.saturating_sub(1),
            [b',', ..] => column += usize::from(depth == 1),
            [b'?', ..] | [b'%', b's', ..] => index = Some(seen),
            [b'$' | b':', b'1'..=b'9', ..] => {
                let end = until(bytes, at + 1, |_, byte| !byte.is_ascii_digit());
                index = statement[at + 1..end]
                    .parse()
                    .ok()
                    .map(|number: usize| number - 1);
            }
            _ => {}
        }
        if let Some(index) = index {
            seen += 1;
            let listed = || columns.get(column).copied().filter(|_| depth > 0);
            found.extend(
                name_before(statement, at)
                    .or_else(listed)
                    .map(|name| (index, name)),
            );
        }
        at += 1;
    }
    found
}

/// The columns of `INSERT INTO t (a, b)`, and where that list ends.
fn insert_columns(statement: &str) -> Option<(Vec<&str>, usize)> {
    let insert = statement.to_ascii_lowercase().find("insert into ")?;
    let open = insert + statement[insert..].find('(')?;
    let close = open + statement[open..].find(')')?;
    let names = statement[open + 1..close].split(',').take(MAX_PLACEHOLDERS);
    Some((names.map(|name| name.trim()).collect(), close + 1))
}

/// The column in `name = ?` or `name = crypt(?`, for the placeholder at `at`.
fn name_before(statement: &str, at: usize) -> Option<&str> {
    const REACH: usize = 160;
    let before = statement[statement.ceil_char_boundary(at.saturating_sub(REACH))..at].trim_end();
    let is_name = |c: char| u8::try_from(c).is_ok_and(is_name_byte);
    let before = before
        .strip_suffix('(')
        .map_or(before, |call| call.trim_end_matches(is_name));
    let name = before
        .trim_end()
        .strip_suffix('=')?
        .trim_end_matches([' ', '"', '`', ']']);
    Some(&name[extent::name_start(name, name.len())..])
}
