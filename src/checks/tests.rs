//! Runs each check on its cases, and on seeded mutations of them. A failing input is shrunk, and
//! printed as a line for `tests/cases/parsers.txt`.

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed, TestError, TestRunner};

use super::CHECKS;

const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');

fn cases_of(check: &str) -> Vec<Vec<u8>> {
    let mut cases = Vec::new();
    for line in include_str!("../../tests/cases/parsers.txt").lines() {
        if let Some((name, case)) = line.split_once(' ')
            && name == check
        {
            cases.push(percent_decode_str(case).collect());
        }
    }
    cases
}

/// One of the cases, in which up to four places are overwritten with pieces of others.
fn mutations(cases: Vec<Vec<u8>>) -> impl Strategy<Value = Vec<u8>> {
    let piece = (select(cases.clone()), any::<Index>(), 0..24_usize);
    let piece = piece.prop_map(|(case, from, length)| {
        let from = from.index(case.len());
        case[from..case.len().min(from + length)].to_vec()
    });
    let edits = prop::collection::vec((piece, any::<Index>(), 0..4_usize), 1..5);
    (select(cases), edits).prop_map(|(mut input, edits)| {
        for (piece, at, removed) in edits {
            let at = at.index(input.len() + 1);
            input.splice(at..input.len().min(at + removed), piece);
        }
        input
    })
}

#[test]
fn every_check_holds_for_its_cases_and_for_mutations_of_them() {
    for (name, check) in CHECKS {
        let cases = cases_of(name);
        for case in &cases {
            check(case);
        }
        let is_slow = ["journal", "archive"].contains(&name);
        let mut runner = TestRunner::new(Config {
            cases: if is_slow { 500 } else { 10_000 },
            rng_seed: RngSeed::Fixed(9),
            failure_persistence: None,
            ..Config::default()
        });
        let result = runner.run(&mutations(cases), |input| {
            check(&input);
            Ok(())
        });
        if let Err(TestError::Fail(reason, input)) = &result {
            panic!("{reason}\n{name} {}", percent_encode(input, ESCAPED));
        }
        result.unwrap();
    }
}
