use crate::support::*;

const GOOD: &str = "# café\nversion: 1\nsources:\n  app: {type: stdin}\nstages:\n  scrub:\n    type: redact\n    inputs: [app]\nsinks:\n  out: {type: stdout, inputs: [scrub]}\n";

fn validate(yaml: impl AsRef<[u8]>) -> Ended {
    let scratch = Scratch::new();
    scratch.write("p.yaml", yaml);
    scratch.run(&["validate", "p.yaml"], "")
}

#[test]
fn all_faults_come_at_once_each_with_its_place_and_a_fix() {
    let yaml = r#"shutdown_timeout: 25
sources:
  app: {type: fiel, paths: [a]}
  idle: {type: stdin, keep: {action: {glb: "a*"}}}
stages:
  a: {type: redact, inputs: [app, b], pii: [emial], patterns: ["("]}
  b: {type: sanitize, inputs: [a]}
  split: {type: route, inputs: [b], routes: {bad: {outcome: denied}}}
sinks:
  out:
    type: file
    inputs: [split.bda]
    pth: out.ndjson
  hook: {type: webhook, inputs: [nothing], url: "${NO_SUCH_VARIABLE}", timeout: soon}
  siem: {type: syslog, inputs: [b]}
"#;
    let wanted = [
        "1:19: error: `25` is not a duration",
        "3:15: error: unknown type `fiel`; did you mean `file`?",
        "4:3: error: source `idle` leads nowhere",
        "4:39: error: unknown operator `glb`",
        "6:3: error: these stages form a cycle: a -> b -> a",
        "6:45: error: unknown value `emial`; did you mean `email`?",
        "6:64: error: `(` is not a regex",
        "12:14: error: unknown input `split.bda`; did you mean `split.bad`?",
        "13:5: error: unknown key `pth`; did you mean `path`?",
        "14:34: error: unknown input `nothing`",
        "14:49: error: the variable `NO_SUCH_VARIABLE` is not set",
        "14:81: error: `soon` is not a duration",
        "15:9: error: `address` is missing",
    ];
    let stderr = validate(yaml).expect(2).stderr;
    assert_eq!(stderr.lines().count(), wanted.len(), "{stderr}");
    for (line, wanted) in stderr.lines().zip(wanted) {
        assert!(line.starts_with(&format!("p.yaml:{wanted}")), "{line}");
    }
}

#[test]
fn a_colon_with_no_space_after_it_is_pointed_out() {
    validate(GOOD.replace("stdin", "stdin, keep: {audit:true}"))
        .expect(0)
        .says("4:29: warning: this reads as one key");
    let meant = validate(GOOD.replace("stdin", "stdin, keep: {a:b: null, \"c:d\": ~}")).expect(0);
    assert!(!meant.stderr.contains("warning"), "{}", meant.stderr);
}

#[test]
fn files_that_are_no_pipeline() {
    for (yaml, message) in [
        (String::new(), "the file is empty"),
        ("hello".into(), "a pipeline is a map"),
        ("sources:\n\tapp: x\n".into(), "indent with spaces"),
        (format!("{GOOD}version: 1\n"), "already set on line 2"),
        (
            GOOD.replace("version: 1", "version: 2"),
            "reads `version: 1`",
        ),
        (
            GOOD.replace("stdin", "file, paths: [\"*\"]")
                .replace("stdout", "file, path: out"),
            "endless loop",
        ),
    ] {
        validate(yaml).expect(2).says(message);
    }
    Scratch::new()
        .run(&["run", "missing.yaml"], "")
        .expect(2)
        .says("missing.yaml");
}

#[test]
fn a_path_without_redact_is_a_warning_and_strict_makes_it_an_error() {
    let scratch = Scratch::new();
    scratch.write("p.yaml", GOOD.replace("[scrub]", "[scrub, app]"));
    scratch
        .run(&["validate", "p.yaml"], "")
        .expect(0)
        .says("warning: events go from `app` to `out` with no `redact`");
    scratch
        .run(&["validate", "p.yaml", "--strict"], "")
        .expect(2)
        .says("error: events go from");
    assert!(!scratch.path("auditflow-data").exists());
}

#[test]
fn a_pipeline_file_may_be_saved_in_any_usual_way() {
    let windows = format!("\u{feff}{}", GOOD.replace('\n', "\r\n\r\n"));
    let latin1 = GOOD.chars().map(|c| c as u8).collect();
    for bytes in [
        windows.clone().into(),
        utf16(&windows, false),
        utf16(&windows, true),
        latin1,
    ] {
        let scratch = Scratch::new();
        scratch.write("p.yaml", bytes);
        assert_eq!(
            scratch
                .run(&["run", "p.yaml"], events(0..2))
                .expect(0)
                .stdout,
            events(0..2)
        );
    }
}

#[test]
fn variables_are_expanded_once_and_used_exactly() {
    let scratch = Scratch::new();
    let receiver = Receiver::new();
    let headers = r#"headers: {a: "${A}", b: "${UNSET:-fallback}", c: "${file:key:-unused}", e: "${file:none:-instead}", d: "$${A} $5"}"#;
    scratch.pipeline("{type: stdin}", &[&receiver.sink(headers)], "");
    scratch.write("key", "from a file\r\n");
    let mut process = scratch.spawn(
        scratch
            .command(BINARY, &["run", "p.yaml"])
            .env("A", "pa$$ ${B}: [x] #y"),
    );
    process.feed(events(0..1));
    process.finish().expect(0);
    let headers = &receiver.requests()[0].headers;
    assert_eq!(
        ["a", "b", "c", "d", "e"].map(|name| headers[name].as_str()),
        [
            "pa$$ ${B}: [x] #y",
            "fallback",
            "from a file",
            "${A} $5",
            "instead"
        ]
    );
}

#[test]
fn no_error_shows_a_configured_secret() {
    let scratch = Scratch::new();
    let secret = fake_secret();
    let sinks = [
        format!("a: {{type: webhook, inputs: [scrub], url: \"htp://u:{secret}@h/\", headers: {secret}}}"),
        "b: {type: webhook, inputs: [scrub], url: \"${S}\", timeout: \"${S}\", when_full: \"${S}\"}".into(),
        "c: {type: \"${S}\", inputs: [\"${S}\"]}".into(),
    ];
    scratch.pipeline("{type: stdin}", &sinks.each_ref().map(String::as_str), "");
    let ended = scratch
        .spawn(
            scratch
                .command(BINARY, &["validate", "p.yaml"])
                .env("S", &secret),
        )
        .finish()
        .expect(2);
    assert!(
        ended.stderr.lines().count() >= 7 && !ended.stderr.contains(&secret),
        "{}",
        ended.stderr
    );
}

#[test]
#[cfg(not(feature = "kafka"))]
fn a_build_without_a_feature_names_it() {
    let ended =
        validate(GOOD.replace("stdin", "kafka, brokers: [a], topics: [b], group: c")).expect(2);
    assert_eq!(
        ended
            .says("without the `kafka` feature")
            .stderr
            .lines()
            .count(),
        1
    );
}

#[test]
#[cfg(all(feature = "aws", feature = "kafka", feature = "postgres"))]
fn every_shipped_pipeline_and_every_example_in_the_docs_is_valid() {
    let read = |file: &std::path::PathBuf| std::fs::read_to_string(file).unwrap();
    let pages: String = crate::tools::pages().iter().map(read).collect();
    assert!(pages.contains("```yaml\n"), "the docs have no examples");
    let examples = pages
        .split("```yaml\n")
        .skip(1)
        .map(|rest| rest.split("```").next().unwrap().to_owned());
    for example in crate::tools::shipped().iter().map(read).chain(examples) {
        // An example of one component gets the rest of a pipeline around it.
        let (section, rest) = example.split_once(":\n  ").unwrap_or_default();
        let name = rest.split(':').next().unwrap();
        let (app, scrub) = (
            "sources:\n  app: {type: stdin}\n",
            "  scrub: {type: redact, inputs: [app]}\n",
        );
        let yaml = match section {
            _ if example.contains("sources:") && example.contains("sinks:") => example.clone(),
            "sources" => format!(
                "{example}stages:\n{}sinks: {{out: {{type: stdout, inputs: [scrub]}}}}",
                scrub.replace("app", name)
            ),
            "stages" => {
                format!("{app}{example}{scrub}sinks: {{out: {{type: stdout, inputs: [{name}]}}}}")
            }
            _ => format!("{app}stages:\n{scrub}{example}"),
        };
        let scratch = Scratch::new();
        scratch.write("p.yaml", &yaml);
        scratch.run(&["keygen", "audit.pem"], "").expect(0);
        scratch.certificates(&[]);
        let variables = yaml
            .split("${")
            .skip(1)
            .filter_map(|rest| rest.split('}').next())
            .filter(|name| !name.contains(':'));
        let value = |name: &str| {
            if name.ends_with("URL") {
                "https://example.com/x"
            } else {
                "abcdabcdabcdabcd"
            }
        };
        let mut command = scratch.command(BINARY, &["validate", "p.yaml", "--strict"]);
        let ended = scratch
            .spawn(command.envs(variables.map(|name| (name, value(name)))))
            .finish();
        assert_eq!(ended.status, 0, "{yaml}\n{}", ended.stderr);
    }
}
