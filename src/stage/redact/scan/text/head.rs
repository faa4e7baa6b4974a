//! What stands before a value in text.

use crate::stage::redact::keys::Class;

/// The name and the `=` or `:` of an assignment.
pub(super) struct AssignmentHead {
    pub start: usize,
    pub class: Class,
    pub rule: Option<&'static str>,
    pub is_colon: bool,
    pub name_is_quoted: bool,
    /// There are blanks between the name and the sign.
    pub spaced: bool,
}
