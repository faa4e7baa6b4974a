//! Finds the secrets in command lines, whatever form they were logged in.
//!
//! 1. The line is split into [`Word`]s: by `shell` if it is text or a printed list, or by `argv` if
//!    its producer kept the arguments apart.
//! 2. `reader` finds the programs among the words, and applies their rows in `commands.txt`.
//! 3. `named_flags` handles flags such as `--password`, which need no row.

pub mod argv;
mod named_flags;
mod reader;
mod shell;
pub mod table;
mod usage;
mod word;

pub use reader::Reader;
pub use word::{Findings, Word};
