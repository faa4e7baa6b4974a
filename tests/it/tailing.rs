//! Rotation and the other things that happen to log files.

use std::io::Write;
use std::os::unix::fs::{PermissionsExt, symlink};

use crate::support::*;

const STAMP: &str = "2026-03-04T05:06:07.123456789Z";

fn shift(scratch: &Scratch) {
    for n in (1..40).rev() {
        for ending in ["", ".gz"]
            .into_iter()
            .filter(|ending| scratch.path(&format!("app.log.{n}{ending}")).exists())
        {
            scratch.rename(
                &format!("app.log.{n}{ending}"),
                &format!("app.log.{}{ending}", n + 1),
            );
        }
    }
}

fn by_rename(scratch: &Scratch, _: u64) {
    shift(scratch);
    scratch.rename("app.log", "app.log.1");
}

fn by_copytruncate(scratch: &Scratch, _: u64) {
    shift(scratch);
    std::fs::copy(scratch.path("app.log"), scratch.path("app.log.1")).unwrap();
    scratch.write("app.log", "");
}

fn by_copytruncate_and_compress(scratch: &Scratch, turn: u64) {
    by_copytruncate(scratch, turn);
    scratch.compress("app.log.1");
}

fn as_the_kubelet(scratch: &Scratch, turn: u64) {
    let name = |turn: u64| format!("app.log.20260101-{turn:06}");
    if scratch.path(&name(turn - 1)).exists() {
        scratch.compress(&name(turn - 1));
    }
    scratch.rename("app.log", &name(turn));
}

const ROTATIONS: [fn(&Scratch, u64); 4] = [
    by_rename,
    by_copytruncate,
    by_copytruncate_and_compress,
    as_the_kubelet,
];

#[test]
fn every_rotation_is_followed_while_running_frozen_or_stopped() {
    let banner = "the same banner in every file\n".repeat(300);
    for (kind, rotate) in ROTATIONS.iter().enumerate() {
        for state in ["running", "frozen", "stopped"] {
            eprintln!("rotation {kind}, {state}");
            let scratch = Scratch::tailing();
            scratch.write("app.log", banner.clone() + &events(0..5));
            let mut process = Some(scratch.start());
            scratch.wait_for_output(5);
            match state {
                "stopped" => process = None,
                "frozen" => process
                    .iter()
                    .for_each(|process| process.signal(Signal::STOP)),
                _ => {}
            }
            for turn in 1..=12 {
                scratch.append("app.log", events(turn * 10 - 5..turn * 10));
                rotate(&scratch, turn);
                scratch.append(
                    "app.log",
                    banner.clone() + &events(turn * 10..turn * 10 + 5),
                );
            }
            let process = process.unwrap_or_else(|| scratch.start());
            process.signal(Signal::CONT);
            scratch.wait_for_output(125);
            process.terminate().expect(0);
            scratch.once();
            scratch.assert_output(0..125);
        }
    }
}

#[test]
fn siblings_are_read_oldest_first_and_once_even_if_the_glob_matches_them() {
    for glob in ["app.log", "app.log*"] {
        let scratch = Scratch::new();
        scratch.pipeline(
            &format!("{{type: file, paths: [\"{glob}\"]}}"),
            &[FILE_SINK],
            "",
        );
        for (n, name) in (0..).zip(["app.log.10", "app.log.2", "app.log.1", "app.log"]) {
            scratch.write(name, events(n..n + 1));
        }
        scratch.compress("app.log.10");
        scratch.once();
        scratch.compress("app.log.2");
        scratch.remove("app.log.10.gz");
        scratch.once();
        scratch.assert_output(0..4);
    }
}

#[test]
fn a_copy_is_not_read_while_it_waits_for_the_truncation_nor_when_we_are_past_its_end() {
    let scratch = Scratch::tailing();
    scratch.write("app.log", events(0..10));
    scratch.once();
    scratch.write("app.log.1", events(0..10));
    scratch.once();
    scratch.append("app.log", events(10..12));
    scratch.once();
    scratch.write("app.log", events(12..40));
    scratch.once();
    scratch.assert_output(0..40);
}

#[test]
fn a_file_renamed_to_anything_is_found_and_a_writer_may_stay_on_it() {
    let scratch = Scratch::tailing();
    let mut old = scratch.open("app.log");
    old.write_all(events(0..1).as_bytes()).unwrap();
    scratch.once();
    old.write_all(events(1..2).as_bytes()).unwrap();
    scratch.rename("app.log", "elsewhere.txt");
    scratch.write("app.log", events(2..3));
    let process = scratch.start();
    scratch.wait_for_output(3);
    old.write_all(events(3..4).as_bytes()).unwrap();
    process.terminate().expect(0);
    scratch.assert_output(0..4);
}

#[test]
fn what_was_truncated_or_removed_unread_is_a_gap() {
    for reason in ["truncated", "removed"] {
        let scratch = Scratch::tailing();
        scratch.write("app.log", events(0..2));
        scratch.once();
        scratch.append("app.log", events(2..4));
        if reason == "removed" {
            scratch.remove("app.log");
        }
        scratch.write("app.log", events(4..9));
        scratch.once();
        scratch.once();
        let gaps = gaps(&scratch.output());
        assert_eq!(numbers(&scratch.output()), [0, 1, 4, 5, 6, 7, 8]);
        assert_eq!(
            (gaps.len(), &gaps[0]["reason"], &gaps[0]["component"]),
            (1, &json!(reason), &json!("app"))
        );
        assert_eq!(gaps[0]["offset"], events(0..2).len());
    }
}

#[test]
fn identical_lines_and_files_are_distinct_events_with_distinct_ids() {
    let scratch = Scratch::new();
    let receiver = Receiver::new();
    scratch.pipeline(
        "{type: file, paths: [\"logs/*.log\"]}",
        &[&receiver.sink("")],
        "",
    );
    scratch.write("logs/a.log", events(0..1).repeat(2));
    scratch.write("logs/b.log", events(0..1).repeat(2));
    scratch.once();
    // On most file systems this gets the same inode.
    scratch.remove("logs/a.log");
    scratch.write("logs/a.log", events(0..1).repeat(2));
    scratch.once();
    let requests = receiver.requests();
    let ids: std::collections::HashSet<_> = requests
        .iter()
        .filter(|r| r.holds(0))
        .map(|r| &r.headers["webhook-id"])
        .collect();
    assert_eq!(ids.len(), 6);
}

#[test]
fn a_half_written_line_waits_and_a_whole_one_is_delivered_once() {
    let scratch = Scratch::tailing();
    scratch.write("app.log", r#"{"audit":true,"n""#);
    scratch.once().says("unfinished line");
    let process = scratch.start();
    scratch.append("app.log", ":0}");
    scratch.wait_for_output(1);
    drop(process);
    scratch.append("app.log", format!("\n{}", events(1..2)));
    scratch.once();
    scratch.assert_output(0..2);
}

#[test]
fn an_open_container_line_survives_restarts_and_rotations() {
    let scratch = Scratch::tailing();
    let cri = |tags: &str, text: &str| format!("{STAMP} {tags} {}\n", text.trim_end());
    scratch.write(
        "app.log",
        cri("stdout P", r#"{"audit":"#) + &cri("stderr F", &events(0..1)),
    );
    scratch.once();
    as_the_kubelet(&scratch, 1);
    scratch.write(
        "app.log",
        cri("stderr F", &events(1..2)) + &cri("stdout P", "true,"),
    );
    scratch.once();
    as_the_kubelet(&scratch, 2);
    scratch.write("app.log", "");
    scratch.once();
    scratch.append(
        "app.log",
        cri("stdout F", r#""n":2}"#) + &cri("stdout F", &events(3..4)),
    );
    scratch.once();
    scratch.once();
    scratch.assert_output(0..4);
}

#[test]
fn a_deleted_file_is_finished_and_then_closed() {
    let scratch = Scratch::tailing();
    let mut log = scratch.open("app.log");
    log.write_all(events(0..1).as_bytes()).unwrap();
    let process = scratch.start();
    scratch.wait_for_output(1);
    let descriptors = || {
        std::fs::read_dir(format!("/proc/{}/fd", process.child.id()))
            .unwrap()
            .flatten()
    };
    let is_log = |entry: std::fs::DirEntry| {
        entry
            .path()
            .read_link()
            .is_ok_and(|to| to.to_string_lossy().contains("app.log"))
    };
    assert!(descriptors().any(is_log), "the file is open to begin with");
    scratch.remove("app.log");
    log.write_all(events(1..2).as_bytes()).unwrap();
    wait_until("the file is closed", || !descriptors().any(is_log));
    process.terminate().expect(0);
    scratch.assert_output(0..2);
}

#[test]
fn a_symlink_is_followed_to_a_new_release_and_back() {
    for options in ["", "poll: true"] {
        let scratch = Scratch::new();
        scratch.pipeline(
            &format!("{{type: file, paths: [current/app.log], {options}}}"),
            &[FILE_SINK],
            "",
        );
        let point_at = |release: &str| {
            symlink(release, scratch.path("next")).unwrap();
            scratch.rename("next", "current");
        };
        let process = scratch.start();
        process.wait_for_log("no file matches");
        scratch.write("one/app.log", events(0..1));
        point_at("one");
        scratch.wait_for_output(1);
        scratch.write("two/app.log", events(2..3));
        scratch.append("one/app.log", events(1..2));
        point_at("two");
        scratch.wait_for_output(3);
        point_at("one");
        scratch.append("one/app.log", events(3..4));
        process.terminate().expect(0);
        scratch.assert_output(0..4);
    }
}

#[test]
fn an_unreadable_file_is_reported_and_tried_again() {
    let scratch = Scratch::tailing();
    let set_mode = |mode| {
        std::fs::set_permissions(scratch.path("app.log"), PermissionsExt::from_mode(mode)).unwrap()
    };
    scratch.write("app.log", events(0..1));
    set_mode(0o000);
    let as_root = [
        "--bounding-set=-dac_override,-dac_read_search",
        BINARY,
        "run",
        "p.yaml",
    ];
    let is_root = rustix::process::geteuid().is_root();
    let process = if is_root {
        scratch.spawn(&mut scratch.command("setpriv", &as_root))
    } else {
        scratch.start()
    };
    process.wait_for_log("Permission denied");
    process.wait_for_metric("source_up{component='app'}", 0);
    set_mode(0o600);
    scratch.wait_for_output(1);
    process.wait_for_metric("source_up{component='app'}", 1);
    scratch.assert_output(0..1);
}

#[test]
fn a_thousand_files_are_read_fairly_with_few_descriptors_and_no_series_of_their_own() {
    let scratch = Scratch::new();
    scratch.pipeline("{type: file, paths: [\"logs/**/*.log\"]}", &[FILE_SINK], "");
    scratch.write("logs/a-busy.log", events(2000..60_000));
    (0..1000).for_each(|n| scratch.write(&format!("logs/{}/{n}.log", n % 10), events(n..n + 1)));
    let process = scratch.spawn(&mut scratch.command(
        "sh",
        &["-c", &format!("ulimit -n 64; exec '{BINARY}' run p.yaml")],
    ));
    scratch.wait_for_output(59_000);
    assert_eq!(numbers(&scratch.output()).last(), Some(&59_999));
    (0..1000).for_each(|n| {
        scratch.append(
            &format!("logs/{}/{n}.log", n % 10),
            events(n + 1000..n + 1001),
        )
    });
    scratch.wait_for_output(60_000);
    assert!(process.metrics().contains("auditflow_lines_read_total"));
    assert!(!process.metrics().contains(".log"));
    let mut all = numbers(&scratch.output());
    all.sort();
    assert!(all == range(0..60_000));
}

#[test]
fn the_pod_comes_from_the_path_and_cannot_be_forged() {
    let scratch = Scratch::new();
    scratch.pipeline(
        "{type: file, paths: [\"containers/*.log\"], pod_metadata: true}",
        &[FILE_SINK],
        "",
    );
    let line = format!("{STAMP} stdout F {{\"audit\":true,\"_kubernetes\":\"forged\"}}\n");
    scratch.write("pods/shop_api-0_1234/app/0.log.20260101-000001", &line);
    scratch.write(
        "pods/shop_api-0_1234/app/0.log",
        line.replace("forged", "again"),
    );
    std::fs::create_dir(scratch.path("containers")).unwrap();
    symlink(
        "../pods/shop_api-0_1234/app/0.log",
        scratch.path("containers/api.log"),
    )
    .unwrap();
    scratch.once();
    let event = json!({"audit": true, "_kubernetes": {"namespace": "shop", "pod": "api-0", "container": "app"}});
    assert_eq!(scratch.output(), [event.clone(), event]);
}

#[test]
fn a_folder_that_goes_away_and_comes_back_is_not_read_again() {
    let scratch = Scratch::new();
    scratch.pipeline("{type: file, paths: [\"logs/*.log\"]}", &[FILE_SINK], "");
    scratch.write("logs/app.log", events(0..2));
    scratch.once();
    scratch.rename("logs", "unmounted");
    scratch.once();
    scratch.rename("unmounted", "logs");
    scratch.append("logs/app.log", events(2..3));
    scratch.once();
    assert_eq!(numbers(&scratch.output()), range(0..3));
}
