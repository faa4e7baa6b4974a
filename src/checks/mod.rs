//! What must hold for any input at all, for each parser of ours. `cargo test` runs these on seeded
//! mutations of `tests/cases/parsers.txt`, and `fuzz/run` lets a fuzzer choose the input. Each
//! panics if it is let down.

mod events;
mod formats;
mod input;

pub type Check = fn(&[u8]);

pub const CHECKS: [(&str, Check); 9] = [
    ("framing", events::framing),
    ("messages", input::messages),
    ("facts", input::facts),
    ("json", events::json),
    ("paths", events::paths),
    ("redaction", events::redaction),
    ("journal", formats::journal),
    ("archive", formats::archive),
    ("signatures", formats::signatures),
];

#[test]
fn every_check_holds_for_its_cases_and_for_mutations_of_them() {
    let mut rng = fastrand::Rng::with_seed(9);
    for (name, check) in CHECKS {
        let lines = include_str!("../../tests/cases/parsers.txt").lines();
        let cases = lines.filter_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        let cases: Vec<Vec<u8>> = cases
            .map(|case| percent_encoding::percent_decode_str(case).collect())
            .collect();
        let hold = |input: &[u8]| {
            let shown = percent_encoding::percent_encode(
                input,
                &const { percent_encoding::CONTROLS.add(b'%') },
            )
            .to_string();
            assert!(
                std::panic::catch_unwind(|| check(input)).is_ok(),
                "{name} {shown}"
            );
        };
        cases.iter().for_each(|case| hold(case));
        for _ in 0..if ["journal", "archive"].contains(&name) {
            500
        } else {
            10_000
        } {
            let mut input = rng.choice(&cases).unwrap().clone();
            for _ in 0..rng.usize(1..5) {
                let other = rng.choice(&cases).unwrap();
                let from = rng.usize(..other.len());
                let at = rng.usize(..=input.len());
                let piece = &other[from..other.len().min(from + rng.usize(..24))];
                input.splice(
                    at..input.len().min(at + rng.usize(..4)),
                    piece.iter().copied(),
                );
            }
            hold(&input);
        }
    }
}
