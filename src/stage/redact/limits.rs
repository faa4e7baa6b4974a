//! Limits that more than one part of the search must agree on.

/// The fewest digits in a card number.
pub(super) const MIN_CARD_LENGTH: usize = 13;
/// The longest name that is looked for before `=` or `:` in text.
pub(super) const MAX_NAME_LENGTH: usize = 96;
/// Encodings inside encodings are followed this far. What lies deeper is masked.
pub(super) const MAX_LAYERS: usize = 8;
/// No rule finds anything in a shorter run of letters, digits, `-` and `_`.
pub const MIN_TOKEN_LENGTH: usize = 16;
