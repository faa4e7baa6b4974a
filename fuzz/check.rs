//! Fuzzes the check that `CHECK` names.
#![no_main]

use std::sync::LazyLock;

use auditflow::checks::{CHECKS, Check};

static CHOSEN: LazyLock<Check> = LazyLock::new(|| {
    let name = std::env::var("CHECK").unwrap_or_default();
    CHECKS.into_iter().find(|(known, _)| *known == name).expect("CHECK names no check").1
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| CHOSEN(input));
