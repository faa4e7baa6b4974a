//! One-time tokens in the paths of links, as in `/reset-password/TOKEN`.

use super::Scan;
use crate::stage::redact::extent::until;
use crate::stage::redact::keywords::TOKEN_PATH_WORDS;
use crate::stage::redact::rule_names::PATH_TOKEN;
use crate::stage::redact::shape;
use crate::util::words::in_list;

/// These steps may stand between the telling one and the token.
const PASSED_OVER: &str =
    "accept token tokens email password link code user account done new edit form";
/// Django puts the user's number, in base64, before the token.
const MAX_USER_STEP_LENGTH: usize = 8;
const MAX_STEP_LENGTH: usize = 32;

impl Scan<'_> {
    pub(super) fn path_tokens(&mut self) {
        // The step that announced a token, if one may come next.
        let mut telling: Option<String> = None;
        let mut end = until(self.bytes, 0, |_, byte| byte == b'/');
        while end < self.bytes.len() {
            let start = end + 1;
            end = until(self.bytes, start, |_, byte| {
                !byte.is_ascii_alphanumeric() && !b"-_.~%=+:".contains(&byte)
            });
            let step = self.text[start..end].trim_end_matches(['.', ':']);
            if telling
                .as_ref()
                .is_some_and(|it| self.is_token(step, it, end))
            {
                self.hit(start..start + step.len(), PATH_TOKEN);
                telling = None;
            } else if is_telling(step) || (step == "accept" && telling.is_some()) {
                telling = Some(step.to_ascii_lowercase());
            } else if !is_passed_over(step) {
                telling = None;
            }
            if self.byte(end) != b'/' {
                telling = None;
                end = until(self.bytes, end, |_, byte| byte == b'/');
            }
        }
    }

    fn is_token(&self, step: &str, telling: &str, end: usize) -> bool {
        // After a collection such as `/invitations/`, a UUID or `inv_…` only names a record.
        let is_collection = telling.ends_with('s') && !telling.contains("reset");
        let is_used = self.bytes[end..].starts_with(b"/accept");
        let has_type_prefix = step
            .split_once('_')
            .is_some_and(|(prefix, _)| prefix.starts_with("inv"));
        let is_id = has_type_prefix || !shape::is_credential(step);
        shape::is_opaque(step) && (!is_id || !is_collection || is_used)
    }
}

fn is_telling(step: &str) -> bool {
    step.len() <= MAX_STEP_LENGTH && {
        let step = step.to_ascii_lowercase();
        let has_word = |word: &str| step.contains(word);
        TOKEN_PATH_WORDS.split(' ').any(has_word) && !has_word("preset") && !has_word("deactivat")
    }
}

fn is_passed_over(step: &str) -> bool {
    let is_word = step.len() > 2 && step.bytes().all(|byte| byte.is_ascii_lowercase());
    in_list(PASSED_OVER, step) || (step.len() <= MAX_USER_STEP_LENGTH && !is_word)
}
