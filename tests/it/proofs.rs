//! `prove` and `verify-proof`.

use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::support::*;

fn id_of(record: &Value) -> &str {
    record["_seal"]["id"].as_str().unwrap()
}

#[track_caller]
fn prove(scratch: &Scratch, record: &Value) -> String {
    scratch
        .run(&["prove", "trail", "--id", id_of(record)], "")
        .expect(0)
        .stdout
}

fn check(scratch: &Scratch, proof: &str, key: &str) -> Ended {
    scratch.run(&["verify-proof", "-", "--key", key], proof)
}

#[track_caller]
fn assert_all_are_proved(scratch: &Scratch, records: &[Value]) {
    assert!(!records.is_empty());
    for record in records {
        let shown = check(scratch, &prove(scratch, record), "key.pub")
            .expect(0)
            .stdout;
        assert_eq!(parse(&shown), std::slice::from_ref(record));
    }
}

/// Channel `acme` has 37 records in several segments, from three runs. Channel `other` has one.
fn two_tenants() -> Scratch {
    let scratch = Scratch::archiving("channel: \"{{ c }}\", rotate: {size: 1500B, every: 36500d}");
    let of = |tenant: &str, numbers| {
        events(numbers).replace("true", &format!("true,\"c\":\"{tenant}\""))
    };
    for lines in [of("acme", 0..5), of("other", 777..778), of("acme", 5..37)] {
        scratch.archive(lines);
    }
    scratch
}

#[test]
fn every_record_has_a_proof_that_shows_no_other() {
    let scratch = two_tenants();
    let records = scratch.records("acme");
    assert_all_are_proved(&scratch, &records);
    let proof = prove(&scratch, &records[11]);
    let extra = proof
        .lines()
        .nth(1)
        .unwrap()
        .strip_prefix("extra ")
        .unwrap();
    let extra = STANDARD.decode(extra).unwrap();
    assert_eq!(
        parse(str::from_utf8(&extra[32..]).unwrap()),
        records[11..12]
    );
    let salts = records
        .iter()
        .map(|record| record["_seal"]["salt"].as_str().unwrap());
    assert_eq!(std::collections::BTreeSet::from_iter(salts).len(), 37);
    assert!(proof.contains("/acme/1\n37\n") && !proof.contains("other"));
}

#[test]
fn a_changed_proof_or_another_key_fails_and_a_mailed_proof_passes() {
    let scratch = two_tenants();
    let proof = prove(&scratch, &scratch.records("acme")[20]);
    let mailed: String = proof.lines().map(|line| format!("  {line}\r\n")).collect();
    check(&scratch, &mailed, "key.pub").expect(0);
    check(&scratch, &proof.repeat(2), "key.pub")
        .expect(1)
        .says("not exactly one proof");
    scratch.run(&["keygen", "wrong"], "").expect(0);
    check(&scratch, &proof, "wrong.pub")
        .expect(1)
        .says("not signed with the given key");
    let letters = proof
        .char_indices()
        .filter(|(_, letter)| letter.is_ascii_alphanumeric());
    for (at, letter) in letters.step_by(7) {
        let mut changed = proof.clone();
        changed.replace_range(at..=at, if letter == '3' { "4" } else { "3" });
        assert_eq!(check(&scratch, &changed, "key.pub").expect(1).stdout, "");
    }
}

#[test]
fn what_is_unknown_unsigned_or_changed_has_no_proof() {
    let scratch = two_tenants();
    let refusal = |id: &str| scratch.run(&["prove", "trail", "--id", id], "");
    refusal("7").expect(2).says("32 hex digits");
    refusal(&"0".repeat(32))
        .expect(1)
        .says("no record has the id");
    let records = scratch.records("acme");
    change(&scratch.segments("acme")[1], |lines| {
        lines[0] = lines[0].replace("\"n\":", "\"n\":9")
    });
    let changed = parse(&segment_text(&scratch.segments("acme")[1])).remove(0);
    refusal(id_of(&changed))
        .expect(1)
        .says("the chain is broken");
    assert_all_are_proved(&scratch, &records[..2]);
    std::fs::remove_file(scratch.anchors().pop().unwrap()).unwrap();
    refusal(id_of(&records[36]))
        .expect(1)
        .says("not yet signed");
}

#[test]
fn proofs_outlast_a_purge_and_follow_a_key_change() {
    let scratch = two_tenants();
    scratch.rename("key", "first");
    scratch.rename("key.pub", "first.pub");
    scratch.run(&["keygen", "key"], "").expect(0);
    scratch.archive_with("channel: acme, retention: {period: 1ms}, rotate: {every: 36500d}, previous_signing_key: first");
    scratch.archive(events(37..40));
    let records = scratch.records("acme");
    assert!(records.len() < 12);
    assert_all_are_proved(&scratch, &records);
    check(&scratch, &prove(&scratch, &records[0]), "first.pub").expect(0);
}

#[test]
fn an_older_archive_gains_a_tree_after_what_was_purged() {
    let scratch =
        Scratch::archiving("earlier_keys: [fixture.pub], rotate: {every: 36500d}, channel: a");
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats");
    scratch.copy_folder(fixture.join("archive-1"), "trail");
    std::fs::copy(fixture.join("archive-1.pub"), scratch.path("fixture.pub")).unwrap();
    let oldest = scratch.records("a").remove(0);
    scratch
        .run(&["prove", "trail", "--id", id_of(&oldest)], "")
        .expect(1)
        .says("when its sink next runs");
    scratch.archive(events(13..14));
    scratch.verify(&[]).expect(0);
    assert_all_are_proved(
        &scratch,
        &[scratch.records("a"), scratch.records("b")].concat(),
    );
    assert!(prove(&scratch, &oldest).contains("\nindex 0\n"));
}

#[test]
#[ignore = "needs Go, with golang.org/x/mod"]
fn gos_sumdb_packages_accept_our_checkpoints_and_proofs() {
    let scratch = two_tenants();
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/interop/tlog/main.go");
    let mut build = scratch.command("go", &["build", "-o", "tlog", source]);
    build
        .env("GO111MODULE", "off")
        .env("GOPATH", "/usr/share/gocode");
    scratch.spawn(&mut build).finish().expect(0);
    let theirs = |proof: &str, key: &str| {
        scratch.write("proof", proof);
        let program = scratch.path("tlog");
        scratch
            .spawn(&mut scratch.command(program.to_str().unwrap(), &["proof", key]))
            .finish()
    };
    for record in [scratch.records("acme"), scratch.records("other")].concat() {
        let proof = prove(&scratch, &record);
        let said = check(&scratch, &proof, "key.pub").stderr;
        let key = said.split_whitespace().last().unwrap();
        assert_eq!(parse(&theirs(&proof, key).expect(0).stdout), [record]);
        theirs(&proof.replace("\nindex ", "\nindex 1"), key).expect(1);
    }
}
