//! Lengths that more than one part of the search must agree on.

/// The fewest digits in a card number.
pub(super) const MIN_CARD_LENGTH: usize = 13;
/// The longest name that is looked for before `=` or `:` in text.
pub(super) const MAX_NAME_LENGTH: usize = 96;
