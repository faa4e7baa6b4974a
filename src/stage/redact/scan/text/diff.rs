//! Unified diffs. The signs hide how lines are indented, and the new lines part the old from their
//! names, so each side is searched as the file that it was.

use super::Scan;
use crate::stage::redact::decode;

impl Scan<'_> {
    pub(super) fn diff_sides(&mut self) {
        for other_sign in ['+', '-'] {
            let mut hits = self.search_as(
                &side(self.text, other_sign)
                    .filter_map(|(c, _)| c)
                    .collect::<String>(),
            );
            decode::remap(&mut hits, side(self.text, other_sign), 0);
            self.hits.extend(hits);
        }
    }
}

/// The characters of the side that lacks the lines with `other_sign`, each with the length of what
/// it was written as. Those that are left out are `None`.
fn side(text: &str, other_sign: char) -> impl Iterator<Item = (Option<char>, usize)> {
    text.split_inclusive('\n').flat_map(move |line| {
        let is_kept = !line.starts_with(other_sign) && !line.starts_with("@@");
        line.char_indices().map(move |(at, c)| {
            let is_sign = at == 0 && matches!(c, '+' | '-');
            (
                is_kept.then_some(if is_sign { ' ' } else { c }),
                c.len_utf8(),
            )
        })
    })
}
