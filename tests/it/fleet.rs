//! Many replicas' archives as one trail, in a folder and in a bucket.

use std::fs;

use crate::support::*;

/// Writes the pipeline `NAME.yaml`, which takes `NAME.log` to the archive `pods/NAME`.
fn replica(scratch: &Scratch, name: &str, options: &str) -> String {
    let sink = format!(
        "{{type: archive, inputs: [app], dir: pods/{name}, name: {name}, signing_key: key, {options}}}"
    );
    let source = format!("{{type: file, paths: [{name}.log]}}");
    let file = format!("{name}.yaml");
    scratch.write(
        &file,
        format!("data_dir: data/{name}\nsources: {{app: {source}}}\nsinks: {{trail: {sink}}}\n"),
    );
    scratch.append(&format!("{name}.log"), "");
    file
}

fn run_once(scratch: &Scratch, name: &str, options: &str, lines: String) -> Ended {
    let pipeline = replica(scratch, name, options);
    scratch.append(&format!("{name}.log"), lines);
    scratch.run(&["run", &pipeline, "--once"], "").expect(0)
}

fn verify(scratch: &Scratch, more: &[&str]) -> Ended {
    scratch.run(
        &[&["verify", "pods", "--key", "key.pub"], more].concat(),
        "",
    )
}

/// `web-a` and `web-b` have stopped, and `outside` has copies of them.
fn two_replicas() -> Scratch {
    let scratch = Scratch::archiving("");
    run_once(&scratch, "web-a", "", events(0..3));
    run_once(&scratch, "web-b", "", events(3..5));
    scratch.copy_folder(scratch.path("pods"), "outside");
    scratch
}

#[test]
fn a_folder_of_archives_is_one_trail() {
    let scratch = two_replicas();
    let said = verify(&scratch, &["--anchors", "outside"]).expect(0).stdout;
    assert!(
        said.starts_with(
            "OK: 5 records in 2 archives, 5 signed with the given key\narchives: 2 stopped cleanly"
        ),
        "{said}"
    );
    let found = scratch
        .run(&["search", "pods", "--key", "key.pub", "--json"], "")
        .expect(0);
    assert_eq!(numbers(&parse(&found.stdout)), range(0..5));
}

#[test]
fn an_archive_that_is_swapped_duplicated_missing_or_planted_fails() {
    let cases = [
        (
            "mv web-a x; mv web-b web-a; mv x web-b",
            "pods/web-a: it holds the archive of `web-b`",
        ),
        ("cp -r web-a web-c", "so one is a duplicate"),
        ("rm -r web-a", "the anchors of `web-a`"),
        ("rm -r web-a/anchors", "there are no anchors"),
        (
            "echo '{\"n\":9}' > web-c.ndjson",
            "web-c.ndjson: it is a stray file",
        ),
    ];
    for (script, fault) in cases {
        let scratch = two_replicas();
        scratch.shell(&format!("cd pods; {script}"));
        verify(&scratch, &["--anchors", "outside"])
            .expect(1)
            .says(fault);
        let mut sound = parse(&scratch.run(&["search", "pods", "--json"], "").stdout);
        sound.retain(|event| event.get("_unverified").is_none());
        let mut sound = numbers(&sound);
        let shown = sound.len();
        sound.dedup();
        assert!(sound.len() == shown && !sound.contains(&9), "{script}");
    }
}

#[test]
fn a_replica_that_vanished_is_named_and_one_that_idles_is_not() {
    let scratch = two_replicas();
    let start = |name: &str| {
        scratch.start_with(&["run", &replica(&scratch, name, "anchor_interval: 400ms")])
    };
    let (_idle, killed) = (start("idle"), start("killed"));
    for name in ["idle", "killed"] {
        wait_until("it beats", || {
            scratch
                .path(&format!("pods/{name}/anchors/heartbeat"))
                .exists()
        });
    }
    drop(killed);
    wait_until("only the killed one is named", || {
        let said = verify(&scratch, &[]).expect(0).stdout;
        said.contains("possible loss: killed (") && said.contains("possible loss in 1 archive\n")
    });
    let files = files_under(&scratch.path("pods/idle"));
    assert_eq!(
        files
            .iter()
            .filter(|file| file.extension() != Some("tmp".as_ref()))
            .count(),
        2
    );
    scratch
        .run(&["search", "pods"], "")
        .expect(0)
        .says("possible loss: killed");

    verify(&scratch, &["--max-anchor-age", "1h"]).expect(0);
    verify(&scratch, &["--max-anchor-age", "1s"])
        .expect(1)
        .says("OVERDUE")
        .says("the newest anchor of killed");
    let chain =
        parse(&scratch.read("pods/killed/anchors/000000000001-head.json"))[0]["chain"].clone();
    let known = [
        "--max-anchor-age",
        "1s",
        "--known-loss",
        chain.as_str().unwrap(),
    ];
    wait_until("a known loss passes", || {
        verify(&scratch, &known).status == 0
    });
}

#[test]
fn a_trail_that_nobody_signs_any_more_is_overdue() {
    let scratch = two_replicas();
    verify(&scratch, &["--max-anchor-age", "1ms"])
        .expect(1)
        .says("the newest anchor of web-b");
    verify(&scratch, &["--max-unsigned-age", "1ms"]).expect(0);
    fs::remove_file(
        files_under(&scratch.path("pods/web-a/anchors"))
            .pop()
            .unwrap(),
    )
    .unwrap();
    let said = verify(&scratch, &["--max-unsigned-age", "1h"])
        .expect(0)
        .stdout;
    assert!(
        said.starts_with(
            "OK: 5 records in 2 archives, 2 signed with the given key, 3 not yet signed"
        ),
        "{said}"
    );
    verify(&scratch, &["--max-unsigned-age", "1ms"])
        .expect(1)
        .says("has 3 unsigned records");
}

#[test]
fn the_first_key_leads_to_archives_that_begin_under_the_next_but_not_back() {
    let scratch = two_replicas();
    scratch.rename("key", "first");
    scratch.rename("key.pub", "first.pub");
    scratch.run(&["keygen", "key"], "").expect(0);
    let with_first = || scratch.run(&["verify", "pods", "--key", "first.pub"], "");
    run_once(&scratch, "web-a", "", events(5..6)).says("set `previous_signing_key`");
    with_first().expect(1).says("which was not given");
    run_once(
        &scratch,
        "web-c",
        "previous_signing_key: first",
        events(6..7),
    );
    assert!(with_first().expect(0).stdout.contains("signed by both"));
    verify(&scratch, &[]).expect(1).says("pods/web-b/anchors");
}

#[test]
fn verify_tells_of_gaps_and_of_a_shortened_retention() {
    let scratch = Scratch::archiving("");
    let options = |period: &str| format!("rotate: {{size: 1KiB}}, retention: {{period: {period}}}");
    run_once(
        &scratch,
        "web-a",
        &options("400d"),
        events(0..9) + "{\"audit\":true,\"torn\n" + &events(9..10),
    );
    let said = verify(&scratch, &[]).expect(0).stdout;
    assert!(
        said.contains("key; 1 gap\n") && said.contains("\ngap: record 10 of pods/web-a/default"),
        "{said}"
    );
    assert!(
        said.contains("replica web-a: stopped cleanly; retention 400d")
            && !said.contains("WARNING"),
        "{said}"
    );
    run_once(&scratch, "web-a", &options("1ms"), String::new());
    assert!(
        verify(&scratch, &[])
            .expect(0)
            .stdout
            .contains("WARNING: retention was shortened")
    );
}

#[test]
fn a_channel_with_its_own_retention_neither_overflows_nor_takes_a_place() {
    let scratch = Scratch::archiving(
        "channel: \"{{ c }}\", max_channels: 1, retention: {period: 9d, channels: {x: 1d, y: 1d}}",
    );
    scratch.archive(marked(&["x", "a", "b", "y"].map(|c| json!({"c": c}))));
    let channels = scratch.proof()["channels"].clone();
    assert_eq!(
        Vec::from_iter(channels.as_object().unwrap().keys()),
        ["a", "overflow", "x", "y"]
    );
}

#[cfg(feature = "aws")]
mod in_a_bucket {
    use super::*;
    use crate::support::minio::Minio;

    #[test]
    fn a_stop_that_cannot_fill_the_bucket_fails_and_the_next_run_does_it() {
        let store = dead_receiver();
        let scratch = Scratch::archiving(&format!(
            "s3: {{bucket: b, endpoint: '{}', segments: true}}",
            store.url
        ));
        scratch.append("p.yaml", "shutdown_timeout: 1s\n");
        scratch.append("app.log", events(0..3));
        scratch
            .run(&["run", "p.yaml", "--once"], "")
            .expect(1)
            .says("the bucket lacks");
        store.answer(|_| 200);
        scratch.once().says("may not be locked");
        let mut paths = store
            .requests()
            .into_iter()
            .filter(|request| request.status == 200)
            .map(|request| request.path);
        assert!(paths.any(|path| path.ends_with("/default/00000000000000000001.ndjson.zst")));
        assert!(paths.next().unwrap().ends_with("-close.json"));
    }

    #[test]
    fn a_name_that_is_taken_never_counts_as_copied() {
        let store = Receiver::new();
        let taken =
            |request: &Request| request.path.ends_with(".zst") && !request.path.contains("/next/");
        store.answer(move |request| if taken(request) { 412 } else { 200 });
        let scratch = Scratch::archiving(&format!(
            "s3: {{bucket: b, endpoint: '{}', segments: true}}",
            store.url
        ));
        scratch.append("p.yaml", "shutdown_timeout: 1s\n");
        scratch.append("app.log", events(0..3));
        for _ in 0..2 {
            scratch
                .run(&["run", "p.yaml", "--once"], "")
                .expect(1)
                .says("set another `prefix`");
        }
        assert!(
            !store
                .requests()
                .iter()
                .any(|request| request.path.ends_with("-close.json"))
        );
        scratch.write(
            "p.yaml",
            scratch
                .read("p.yaml")
                .replace("bucket: b", "bucket: b, prefix: next"),
        );
        scratch.once();
    }

    #[test]
    fn a_busy_store_is_asked_again_and_an_absent_one_is_no_tampering() {
        let scratch = Scratch::archiving("");
        scratch.archive(events(0..1));
        let store = Receiver::new();
        let mut statuses = [503, 500, 403].into_iter();
        store.answer(move |_| statuses.next().unwrap_or(403));
        let mut command = scratch.command(
            BINARY,
            &["verify", "trail", "--key", "key.pub", "--anchors", "s3://b"],
        );
        let ended = scratch
            .spawn(command.env("AWS_ENDPOINT_URL", &store.url))
            .finish()
            .expect(3);
        assert!(
            ended.stderr.starts_with("COULD NOT CHECK") && !ended.stderr.contains("fault"),
            "{}",
            ended.stderr
        );
        assert_eq!(store.requests().len(), 3);
    }

    const LOCKED: &str =
        "s3: {bucket: audit, prefix: prod, segments: true, mode: compliance, retain: 1d}";

    fn verify_bucket(minio: &Minio, scratch: &Scratch, url: &str) -> Ended {
        minio.run(scratch, &["verify", url, "--key", "key.pub"])
    }

    #[test]
    #[ignore = "needs MinIO"]
    fn of_fifty_replicas_the_bucket_has_all_that_stopped_and_names_the_five_that_were_killed() {
        let minio = Minio::start();
        let scratch = Scratch::archiving("");
        let name = |replica: u64| format!("pod-{replica:02}");
        let is_killed = |replica: u64| replica % 10 == 3;
        let log = |replica: u64, numbers: std::ops::Range<u64>| {
            let event = |n: u64| json!({"n": 20 * replica + n, "tenant": format!("t{}", n % 2)});
            scratch.append(
                &format!("{}.log", name(replica)),
                marked(&numbers.map(event).collect::<Vec<_>>()),
            );
        };
        let options = format!("channel: '{{{{ tenant }}}}', anchor_interval: 2s, {LOCKED}");
        let start = |number: u64| {
            minio.spawn(
                &scratch,
                &["run", &replica(&scratch, &name(number), &options)],
            )
        };
        let processes: Vec<_> = (0..50).map(start).collect();
        (0..50).for_each(|replica| log(replica, 0..10));
        let in_bucket = || {
            parse(
                &minio
                    .run(&scratch, &["search", "s3://audit/prod", "--json"])
                    .stdout,
            )
        };
        wait_until("the first half is there while they run", || {
            in_bucket().len() == 500
        });
        (0..50).for_each(|replica| log(replica, 10..20));
        for (replica, process) in (0..).zip(&processes) {
            process.signal(if is_killed(replica) {
                Signal::KILL
            } else {
                Signal::TERM
            });
        }
        for (replica, process) in (0..).zip(processes) {
            if !is_killed(replica) {
                assert!(!process.wait().expect(0).stderr.contains("WARN  trail"));
            }
        }
        scratch.shell("rm -r pods data pod-*");

        let mut said = String::new();
        wait_until("five are silent", || {
            said = verify_bucket(&minio, &scratch, "s3://audit/prod")
                .expect(0)
                .stdout;
            said.contains("archives: 45 stopped cleanly, 5 silent")
        });
        assert!(
            (0..50).all(|replica| said.contains(&name(replica)) == is_killed(replica)),
            "{said}"
        );
        assert!(!said.contains("lock"), "{said}");
        let mut found = in_bucket();
        found.retain(|event| event.get("_unverified").is_none());
        let id = found[0]["_seal"]["id"].as_str().unwrap();
        let proof = minio
            .run(&scratch, &["prove", "s3://audit/prod", "--id", id])
            .expect(0)
            .stdout;
        scratch
            .run(&["verify-proof", "-", "--key", "key.pub"], proof)
            .expect(0);
        let mut found = numbers(&found);
        found.retain(|n| !is_killed(n / 20) || n % 20 < 10);
        found.sort();
        assert!(
            found
                .into_iter()
                .eq((0..1000).filter(|n| !is_killed(n / 20) || n % 20 < 10))
        );
    }

    #[test]
    #[ignore = "needs MinIO"]
    fn every_object_that_is_hidden_overwritten_or_added_fails_and_hides_no_event() {
        let minio = Minio::start();
        let scratch = Scratch::archiving("");
        let mut rng = fastrand::Rng::with_seed(1);
        // One segment is too large to get in one request.
        let event = |n: u64| json!({"n": n, "text": String::from_iter((0..700_000).map(|_| rng.alphanumeric()))});
        let large = marked(&(0..10).map(event).collect::<Vec<_>>());
        let cases = [
            ("hide", "", "it was deleted"),
            (
                "hide",
                "default/00000000000000000001.summary",
                "it was deleted",
            ),
            (
                "put",
                "default/00000000000000000001.summary",
                "it was overwritten",
            ),
            (
                "put",
                "default/00000000000000000001.ndjson.zst",
                "it was overwritten",
            ),
            (
                "put",
                "default/00000000000000000001.ndjson",
                "differs from its compressed copy",
            ),
            (
                "put",
                "anchors/000000000001-head.json",
                "it was overwritten",
            ),
            ("put", "anchors/heartbeat", "not a whole heartbeat"),
            (
                "put",
                "default/more.ndjson",
                "no archive has anything of this name",
            ),
            ("put", "../more.ndjson", "stray file"),
        ];
        for (case, (action, object, fault)) in cases.into_iter().enumerate() {
            let name = format!("case{case}");
            let pipeline = replica(&scratch, &name, &LOCKED.replace("prod", &name));
            scratch.write(
                &format!("{name}.log"),
                if case == 0 {
                    large.clone()
                } else {
                    padded_events(0..10, 4000)
                },
            );
            minio.run(&scratch, &["run", &pipeline, "--once"]).expect(0);
            let url = format!("s3://audit/{name}");
            let report = parse(
                &minio
                    .run(&scratch, &["verify", &url, "--json"])
                    .expect(0)
                    .stdout,
            )
            .remove(0);
            let key = match object.strip_prefix("../") {
                Some(beside) => format!("{name}/{beside}"),
                None => format!("{name}/{}/{object}", report["chain"].as_str().unwrap()),
            };
            minio
                .peer(&scratch, &["objects", "audit", action, &key])
                .expect(0);
            verify_bucket(&minio, &scratch, &url).expect(1).says(fault);
            let found = minio.run(&scratch, &["search", &url, "--json"]).stdout;
            assert_eq!(numbers(&parse(&found)), range(0..10), "{key}");
        }
    }

    #[test]
    #[ignore = "needs MinIO"]
    fn missing_locks_are_reported_and_heartbeats_do_not_pile_up() {
        let minio = Minio::start();
        let scratch = Scratch::archiving("");
        let unlocked = ["audit", "lake"].map(|bucket| {
            let pipeline = replica(
                &scratch,
                bucket,
                &format!("anchor_interval: 100ms, s3: {{bucket: {bucket}}}"),
            );
            let process = minio.spawn(&scratch, &["run", &pipeline]);
            process.wait_for_log("are not locked");
            let said = minio.run(
                &scratch,
                &[
                    "verify",
                    &format!("pods/{bucket}"),
                    "--anchors",
                    &format!("s3://{bucket}"),
                ],
            );
            assert!(said.expect(0).stdout.contains("WARNING: no lock: 1 anchor"));
            process
        });
        for bucket in ["lake", "audit"] {
            let first_version = || {
                minio
                    .peer(&scratch, &["objects", bucket, "oldest", ""])
                    .stdout
            };
            wait_until("a heartbeat is copied", || !first_version().is_empty());
            let first = first_version();
            wait_until("the oldest heartbeat is removed", || {
                first_version() != first
            });
        }
        scratch.append("lake.log", events(0..1));
        for process in unlocked {
            process.terminate().expect(0);
        }
        verify_bucket(&minio, &scratch, "s3://lake")
            .expect(3)
            .says("did not copy every segment");
    }
}
