//! `test`, `graph`, `schema` and `completions`.

use crate::support::*;

pub fn shipped() -> Vec<std::path::PathBuf> {
    let files = files_under(concat!(env!("CARGO_MANIFEST_DIR"), "/pipelines").as_ref());
    let pipelines: Vec<_> = files
        .into_iter()
        .filter(|file| file.extension() == Some("yaml".as_ref()))
        .collect();
    assert!(!pipelines.is_empty(), "there are no shipped pipelines");
    pipelines
}

/// The README and the manual.
pub fn pages() -> Vec<std::path::PathBuf> {
    let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR"));
    let files = files_under(&root.join("docs"))
        .into_iter()
        .chain([root.join("README.md")]);
    let pages: Vec<_> = files
        .filter(|file| file.extension() == Some("md".as_ref()))
        .collect();
    assert!(pages.len() > 1, "there are no pages besides the README");
    pages
}

/// The pipeline with each stage in turn taken out, and its readers joined to its inputs.
fn without_each_stage(yaml: &str) -> Vec<String> {
    let stages = yaml
        .split("\nstages:\n")
        .nth(1)
        .unwrap()
        .split("\nsinks:")
        .next()
        .unwrap();
    let blocks = regex::Regex::new(r"(?m)^  ([\w-]+):.*\n(?:    .*\n)*").unwrap();
    let lists = regex::Regex::new(r"inputs: \[(.*?)\]").unwrap();
    let without = |stage: regex::Captures| {
        let inputs = lists.captures(&stage[0]).unwrap()[1].to_owned();
        let rejoin = |list: &regex::Captures| {
            let names = list[1].split(", ").map(|name| {
                if name.split('.').next() == Some(&stage[1]) {
                    &inputs
                } else {
                    name
                }
            });
            format!("inputs: [{}]", names.collect::<Vec<_>>().join(", "))
        };
        lists
            .replace_all(&yaml.replace(&stage[0], ""), rejoin)
            .into_owned()
    };
    blocks.captures_iter(stages).map(without).collect()
}

#[test]
fn every_shipped_pipeline_passes_its_tests_and_fails_them_without_any_one_stage() {
    let scratch = Scratch::new();
    for file in shipped() {
        let ended = scratch.run(&["test", file.to_str().unwrap()], "");
        assert_eq!(
            ended.status, 0,
            "{file:?}\n{}{}",
            ended.stdout, ended.stderr
        );
        let variants = without_each_stage(&std::fs::read_to_string(&file).unwrap());
        assert!(!variants.is_empty());
        for yaml in variants {
            scratch.write("p.yaml", &yaml);
            let ended = scratch.run(&["test", "p.yaml"], "");
            assert!(
                ended.status == 1 && ended.stdout.contains("     + "),
                "{yaml}\n{}",
                ended.stderr
            );
        }
    }
    assert!(!scratch.path("auditflow-data").exists());
}

#[test]
fn a_failing_test_shows_what_differs_and_a_wrong_one_is_refused() {
    let scratch = Scratch::new();
    let test = |checks: &str| {
        scratch.pipeline(
            "{type: stdin}",
            &[FILE_SINK],
            &format!("tests: [{{name: t, given: {{app: [{{audit: true, n: 1}}]}}, {checks}}}]"),
        );
        scratch.run(&["test", "p.yaml"], "")
    };
    let diff = "FAIL t\n     at clean, event 1 (- expected, + found):\n     - {\"n\":2}\n     + {\"audit\":true,\"n\":1}\n0 passed, 1 failed\n";
    assert_eq!(test("expect: {clean: [{n: 2}]}").expect(1).stdout, diff);
    for (checks, status) in [
        ("reject: {out: [{n: 2}]}", 0),
        ("reject: {out: [{n: 1}]}", 1),
        ("expect: {out: []}", 1),
        ("absent: [audit]", 1),
        ("", 2),
    ] {
        test(checks).expect(status);
    }
    test("expect: {scrb: []}")
        .expect(2)
        .says("did you mean `scrub`");
}

#[test]
fn the_graph_in_three_forms_and_completions() {
    let scratch = Scratch::tailing();
    let print = |arguments: &[&str]| scratch.run(arguments, "").expect(0).stdout;
    assert_eq!(
        print(&["graph", "p.yaml"]),
        "app (file)\n  clean (sanitize)\n    scrub (redact)\n      out (file)\n"
    );
    assert!(print(&["graph", "p.yaml", "--format", "mermaid"]).contains("n2 --> n3"));
    assert!(print(&["graph", "p.yaml", "--format", "dot"]).contains("\"scrub\" -> \"out\""));
    assert!(print(&["completions", "bash"]).contains("--strict"));
}

#[test]
#[cfg(all(feature = "aws", feature = "kafka", feature = "postgres"))]
fn the_reference_has_not_drifted() {
    let made = Scratch::new()
        .run(&["schema", "--markdown"], "")
        .expect(0)
        .stdout;
    assert!(
        made == include_str!("../../docs/reference.md"),
        "run: cargo run -- schema --markdown > docs/reference.md"
    );
}
