//! Writing, verifying and searching an archive, beside the standard tools on the same bytes.

use std::path::PathBuf;

use crate::support::*;
use crate::{Cost, measure, workload};

pub fn ten_million() {
    let scratch = Scratch::archiving("");
    let events = workload::write(&scratch.path("app.log"), 10_000_000, 100);
    scratch.append("app.log", "{\"audit\":true,\"actor\":\"rare\"}\n");
    let events = events + 1;
    let (written, _) = measure(&scratch, &[BINARY, "run", "p.yaml", "--once"]);
    scratch.remove("app.log");
    let size = |files: Vec<PathBuf>| {
        files
            .iter()
            .map(|file| file.metadata().unwrap().len())
            .sum::<u64>() as f64
            / 1e9
    };
    let mut plain = scratch.open("plain");
    for segment in scratch.segments("default") {
        std::io::Write::write_all(&mut plain, segment_text(&segment).as_bytes()).unwrap();
    }
    plain.sync_all().unwrap();
    let stored = size(scratch.segments("default"));
    let whole = size(vec![scratch.path("plain")]);
    println!("{events} events, {whole:.2} GB, stored in {stored:.2} GB: written in {written}");

    let compare = |name: &str, ours: Cost, theirs: Cost| {
        println!(
            "  {name}: {ours}; the other took {:.1} s, {:.1} times as long",
            theirs.wall,
            theirs.wall / ours.wall
        );
    };
    let (verified, said) = measure(&scratch, &[BINARY, "verify", "trail", "--key", "key.pub"]);
    assert!(said.starts_with(&format!("OK: {events} records")));
    compare(
        "verify and sha256sum",
        verified,
        measure(&scratch, &["sha256sum", "plain"]).0,
    );
    for (filters, query) in [
        (
            &["--actor", "user7@example.com"][..],
            r#"select(.subject.label == "user7@example.com")"#,
        ),
        // No byte search can help with this one.
        (
            &["--where", "{n: {lt: 1000}}"],
            "select(.n != null and .n < 1000)",
        ),
    ] {
        let (ours, found) = measure(
            &scratch,
            &[&[BINARY, "search", "trail", "--json"], filters].concat(),
        );
        let (theirs, wanted) = measure(&scratch, &["jq", "-c", query, "plain"]);
        assert!(!found.is_empty() && parse(&found) == parse(&wanted));
        compare(&format!("search {} and jq", filters[0]), ours, theirs);
    }
    let (rare, found) = measure(
        &scratch,
        &[BINARY, "search", "trail", "--json", "--actor", "rare"],
    );
    assert_eq!(parse(&found).len(), 1);
    println!("  search for a rare actor: {rare}");
    let record = parse(&segment_text(&scratch.segments("default")[7])).remove(50_000);
    let id = record["_seal"]["id"].as_str().unwrap();
    let (proved, proof) = measure(&scratch, &[BINARY, "prove", "trail", "--id", id]);
    println!("  prove: {proved}; {} bytes", proof.len());
}

/// From a viewer that has just started, in a browser with nothing cached.
pub fn viewer() {
    let scratch = Scratch::archiving("");
    let events = workload::write(&scratch.path("app.log"), 1_000_000, 100);
    scratch.once();
    println!("{events} events");
    for path in ["trail", "app.log"] {
        let (viewer, address) = scratch.viewer(&[path]);
        let seconds = scratch
            .script("viewer.py", &["first_page", &format!("http://{address}/")])
            .finish()
            .expect(0)
            .stdout;
        let (first, whole) = seconds.trim().split_once('\n').unwrap();
        println!(
            "  {path}: the first page after {first} s, the histogram after {whole} s, {:.1} MiB",
            crate::peak_mib(&viewer)
        );
    }
}
