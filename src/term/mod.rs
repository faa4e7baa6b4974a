//! Writing to a terminal: messages, safe text and progress.

pub mod console;
pub mod meter;
