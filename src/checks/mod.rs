//! What must hold for any input at all, for each parser of ours. `cargo test` runs these on seeded
//! mutations of `tests/cases/parsers.txt`, and `fuzz/run` lets a fuzzer choose the input. Each
//! panics if its property does not hold.

mod events;
mod formats;
mod input;
#[cfg(test)]
mod tests;

pub type Check = fn(&[u8]);

pub const CHECKS: [(&str, Check); 11] = [
    ("framing", events::framing),
    ("messages", input::messages),
    ("facts", input::facts),
    ("json", events::json),
    ("paths", events::paths),
    ("redaction", events::redaction),
    ("sinks", crate::sink::check::sinks),
    ("journal", formats::journal),
    ("archive", formats::archive),
    ("proofs", formats::proofs),
    ("signatures", formats::signatures),
];
