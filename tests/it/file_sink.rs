use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::support::*;

fn with_sink(options: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.pipeline(
        FILE_SOURCE,
        &[&format!("out: {{type: file, inputs: [scrub], {options}}}")],
        "",
    );
    scratch
}

#[test]
fn what_a_crash_left_behind_is_completed_and_never_repeated_and_what_others_wrote_stays() {
    let torn = &events(2..4)[..30];
    for (left, foreign) in [
        (events(2..5), ""),
        (torn.to_owned(), ""),
        (format!("{torn}{}", "\0".repeat(9000)), ""),
        (format!("a note\n{torn}"), "a note\n"),
        ("an unfinished note".to_owned(), "an unfinished note\n"),
    ] {
        let scratch = Scratch::tailing();
        scratch.write("app.log", events(0..2));
        scratch.once();
        scratch.append("out.ndjson", left);
        scratch.append("app.log", events(2..7));
        scratch.once();
        assert_eq!(
            scratch.read("out.ndjson"),
            format!("{}{foreign}{}", events(0..2), events(2..7))
        );
    }
}

#[test]
fn it_rotates_by_size_compresses_and_keeps_so_many() {
    let scratch = with_sink("path: out/a.ndjson, rotate: {size: 1KiB, compress: true, keep: 3}");
    scratch.write("out/a.ndjson.1", "not ours");
    scratch.write("app.log", events(0..400));
    scratch.once();
    let rotated: Vec<_> = files_under(&scratch.path("out"))
        .into_iter()
        .filter(|file| file.extension() == Some("gz".as_ref()))
        .collect();
    let texts: Vec<_> = rotated
        .iter()
        .map(|file| gunzip(&fs::read(file).unwrap()))
        .chain([scratch.read("out/a.ndjson")])
        .collect();
    assert!(
        texts.len() == 4
            && texts.iter().all(|text| text.len() <= 1024)
            && events(0..400).ends_with(&texts.concat())
    );
    assert!(
        rotated
            .iter()
            .chain([&scratch.path("out/a.ndjson")])
            .all(|file| file.metadata().unwrap().permissions().mode() & 0o077 == 0)
    );
    assert_eq!(scratch.read("out/a.ndjson.1"), "not ours");
}

#[test]
fn it_rotates_by_time() {
    let scratch = with_sink("path: out/a.ndjson, rotate: {every: 1d}");
    scratch.write("out/a.ndjson", events(0..1));
    scratch
        .open("out/a.ndjson")
        .set_modified(std::time::UNIX_EPOCH)
        .unwrap();
    scratch.write("app.log", events(1..2));
    scratch.once();
    let texts: Vec<_> = files_under(&scratch.path("out"))
        .iter()
        .map(|file| fs::read_to_string(file).unwrap())
        .collect();
    assert_eq!(texts, [events(1..2), events(0..1)]);
}

#[test]
fn it_notices_when_someone_else_rotates_its_file() {
    let scratch = Scratch::tailing();
    let process = scratch.start();
    let changes: [&dyn Fn(); 4] = [
        &|| {},
        &|| scratch.rename("out.ndjson", "old"),
        &|| scratch.write("out.ndjson", ""),
        &|| scratch.remove("out.ndjson"),
    ];
    for (n, change) in (0..).zip(changes) {
        change();
        scratch.append("app.log", events(n..n + 1));
        process.wait_for_metric("events_delivered_total{component='out'}", n + 1);
        scratch.assert_output([n]);
    }
    assert_eq!(scratch.read("old"), events(0..1));
}

#[test]
fn a_path_template_cannot_leave_its_folder() {
    let scratch = with_sink("path: \"out/{{ tenant }}/log\"");
    let hostile = [
        "..",
        "../../x",
        "/etc",
        "a\nb",
        ".",
        "",
        "-rf",
        &"x".repeat(999),
    ]
    .map(str::to_owned);
    let tenants = hostile.into_iter().chain((0..100).map(|n| format!("t{n}")));
    scratch.write(
        "app.log",
        tenants
            .map(|tenant| format!("{}\n", json!({"audit": true, "tenant": tenant})))
            .collect::<String>()
            .repeat(2),
    );
    scratch.once();
    let files = files_under(&scratch.path("out"));
    assert!(
        files
            .iter()
            .all(|file| file.parent().unwrap().parent() == Some(&scratch.path("out")))
    );
    assert_eq!(
        files
            .iter()
            .map(|file| fs::read_to_string(file).unwrap().lines().count())
            .collect::<Vec<_>>(),
        [2; 108]
    );
}

#[test]
fn a_file_that_cannot_be_written_is_waited_for() {
    let scratch = with_sink("path: blocked/out.ndjson");
    scratch.write("blocked", "a file where a folder should be");
    scratch.write("app.log", events(0..3));
    let process = scratch.start();
    process.wait_for_log("cannot write blocked/out.ndjson");
    scratch.remove("blocked");
    process.terminate().expect(0);
    assert_eq!(scratch.read("blocked/out.ndjson"), events(0..3));
}

#[test]
fn holes_that_a_power_cut_left_are_filled_in_place() {
    let scratch = Scratch::tailing();
    scratch.write("app.log", events(0..2));
    scratch.once();
    let mut left = events(2..7).into_bytes();
    left[10..60].fill(0);
    scratch.append("out.ndjson", left);
    scratch.append("app.log", events(2..8));
    scratch.once();
    assert_eq!(scratch.read("out.ndjson"), events(0..8));
}

#[test]
#[ignore = "needs strace"]
fn it_writes_again_after_a_failed_sync() {
    let scratch = Scratch::tailing();
    scratch.write("app.log", events(0..5));
    scratch.write("out.ndjson", "");
    let output = scratch.path("out.ndjson");
    let options = [
        "-P",
        output.to_str().unwrap(),
        "-e",
        "inject=fdatasync:error=EIO:when=1",
    ];
    scratch.once_under_strace(&options).expect(0);
    let trace = scratch.read("trace");
    let (_, after) = trace.split_once("INJECTED").unwrap();
    assert!(
        after.find("pwrite").unwrap() < after.find("fdatasync").unwrap(),
        "{after}"
    );
    scratch.assert_output(0..5);
}

#[test]
#[ignore = "needs strace"]
fn many_tenants_do_not_cost_a_sync_for_each_event() {
    for tenants in [40, 1000] {
        let scratch = with_sink("path: 'out/{{ tenant }}.ndjson'");
        let event = |n| format!("{}\n", json!({"audit": true, "tenant": n % tenants}));
        scratch.write("app.log", (0..4000).map(event).collect::<String>());
        scratch
            .once_under_strace(&["-e", "trace=fsync,fdatasync,syncfs"])
            .expect(0);
        let syncs = scratch.read("trace").matches("sync").count();
        assert!((1..200).contains(&syncs), "{syncs} syncs");
        let files = files_under(&scratch.path("out"));
        let lines: Vec<_> = files
            .iter()
            .map(|file| fs::read_to_string(file).unwrap().lines().count())
            .collect();
        assert_eq!(lines, vec![4000 / tenants; tenants]);
    }
}

#[test]
fn a_second_process_waits_for_the_file() {
    let first = Scratch::tailing();
    first.write("app.log", events(0..1));
    let writer = first.start();
    first.wait_for_output(1);
    let second = with_sink(&format!("path: '{}'", first.path("out.ndjson").display()));
    second.write("app.log", events(1..2));
    let waiting = second.start();
    waiting.wait_for_log("another process is writing to the file");
    first.assert_output(0..1);
    writer.terminate().expect(0);
    waiting.terminate().expect(0);
    first.assert_output(0..2);
}

#[test]
fn different_values_never_share_a_file_or_a_channel() {
    let tenants = ["山川", "海空", "__", "a/b", "a_b", "anchors", "anchors_"];
    let event = |tenant| format!("{}\n", json!({"audit": true, "tenant": tenant}));
    let lines = tenants.map(event).concat();
    let scratch = with_sink("path: 'out/{{ tenant }}'");
    scratch.write("app.log", &lines);
    scratch.once();
    assert_eq!(files_under(&scratch.path("out")).len(), tenants.len());
    assert_eq!(scratch.read("out/a_b"), event("a_b"));

    let scratch = Scratch::archiving("channel: '{{ tenant }}'");
    scratch.archive(&lines);
    assert_eq!(
        scratch.proof()["channels"].as_object().unwrap().len(),
        tenants.len()
    );
}

#[test]
fn keep_spares_the_newest_files_after_the_clock_went_back() {
    let scratch = with_sink("path: out/a, rotate: {size: 100B, keep: 2}");
    scratch.write("out/a.29990101-000000.000000", "older\n");
    scratch.write("out/a.29990101-000001.000000", "old\n");
    scratch.write("app.log", events(0..12));
    scratch.once();
    let mut files = files_under(&scratch.path("out"));
    files.rotate_left(1);
    let text: String = files
        .iter()
        .map(|file| fs::read_to_string(file).unwrap())
        .collect();
    assert_eq!(text, events(0..12));
}

#[test]
fn one_values_file_is_never_expired_as_a_rotation_of_anothers() {
    let scratch = with_sink("path: 'out/{{ tenant }}', rotate: {size: 100B, keep: 1}");
    let event = |tenant| format!("{}\n", json!({"audit": true, "tenant": tenant}));
    let other = event("a.20200101-000000.000000");
    scratch.write("app.log", other.clone() + &event("a").repeat(20));
    scratch.once();
    let files = files_under(&scratch.path("out"));
    assert!(
        files
            .iter()
            .any(|file| fs::read_to_string(file).unwrap() == other)
    );
}
