//! The search for secrets in one event.
//!
//! `walk` goes through a JSON document and `text` through a string. Each calls the other, because
//! JSON can hide in a string. `finder` holds the state that they share.

mod finder;
mod text;
mod walk;

pub(super) use finder::Finder;
