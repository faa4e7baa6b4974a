//! Bytes that were read are not read again, wherever they turn up, and logs that only look alike
//! are all read.

use std::fs;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::time::{Duration, SystemTime};

use crate::support::*;

fn reading(glob: &str, options: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.pipeline(
        &format!("{{type: file, paths: ['{glob}'], {options}}}"),
        &[FILE_SINK],
        "",
    );
    scratch
}

#[track_caller]
fn assert_each_once(scratch: &Scratch, count: u64, case: &str) {
    let output = scratch.output();
    let mut found = numbers(&output);
    found.sort();
    assert!(found == range(0..count), "{case}: {} events", found.len());
    assert_eq!(gaps(&output), [] as [Value; 0], "{case}");
}

/// Each script acts on `logs/app.log`, of which 200 events were read and 10 more may be unread.
#[test]
fn content_is_known_again_after_each_ordinary_operation() {
    let cases = [
        (
            "*.log",
            "mv app.log app-2026-03-04-1.log; gzip app-2026-03-04-1.log",
        ),
        (
            "app.log",
            "mv app.log app-2026-03-04-1.log; gzip app-2026-03-04-1.log",
        ),
        ("*.log", "cp app.log app.1.log; : > app.log"),
        (
            "app.log",
            "cp app.log app.1.log; : > app.log; gzip app.1.log",
        ),
        (
            "app.log",
            "mkdir 2026; gzip < app.log > 2026/app-1.log.gz; rm app.log",
        ),
        ("app.log", "gzip app.log; gunzip app.log.gz"),
        ("*", "cp app.log app.log.bak"),
        ("*", "gzip < app.log > snapshot.gz"),
        ("**/*.log", "mkdir backup; cp app.log backup/"),
        ("app.log", "cp app.log .new; mv .new app.log"),
        ("app.log", "cp app.log .new; cat .new > app.log"),
        (
            "app.log",
            "cd ..; cp -r logs restored; rm -r logs; mv restored logs",
        ),
        (
            "app.log",
            "cd ..; tar cf all.tar logs; rm -r logs; tar xf all.tar",
        ),
    ];
    let check = |(glob, script): (&str, &str), is_running: bool| {
        let scratch = reading(&format!("logs/{glob}"), "");
        scratch.write("logs/app.log", events(0..200));
        let process = scratch.start();
        scratch.wait_for_output(200);
        let process = is_running.then_some(process);
        scratch.append("logs/app.log", events(200..210));
        scratch.shell(&format!("cd logs; {script}"));
        scratch.append("logs/app.log", events(210..220));
        if let Some(process) = process {
            scratch.wait_for_output(220);
            process.terminate().expect(0);
        }
        scratch.once();
        scratch.once();
        assert_each_once(
            &scratch,
            220,
            &format!("{glob}, {script}, running: {is_running}"),
        );
    };
    std::thread::scope(|scope| {
        for part in cases.chunks(4) {
            scope.spawn(move || {
                for case in part {
                    check(*case, false);
                    check(*case, true);
                }
            });
        }
    });
}

#[test]
fn the_unread_end_is_taken_from_a_zstd_copy_and_unzipping_it_repeats_nothing() {
    let scratch = Scratch::tailing();
    scratch.write("app.log", events(0..5));
    scratch.once();
    scratch.write(
        "app.log.1.zst",
        zstd::encode_all(events(0..9).as_bytes(), 3).unwrap(),
    );
    scratch.remove("app.log");
    scratch.once();
    scratch.assert_output(0..9);
    scratch.write("app.log.1", events(0..9));
    scratch.remove("app.log.1.zst");
    scratch.once();
    scratch.assert_output(0..9);
}

#[test]
fn a_zstd_file_that_stops_short_is_a_gap() {
    let scratch = Scratch::tailing();
    let packed = zstd::encode_all(events(0..20_000).as_bytes(), 3).unwrap();
    scratch.write("app.log.1.zst", &packed[..packed.len() - 9]);
    scratch.once();
    assert_eq!(numbers(&scratch.output())[..100], range(0..100));
    assert!(gap_reasons(&scratch.output()).contains(&json!("bad_gzip")));
}

#[test]
fn a_file_that_comes_back_long_after_it_went_is_not_read_again() {
    let scratch = Scratch::tailing();
    scratch.write("app.log.1", events(0..200));
    scratch.once();
    scratch.remove("app.log.1");
    scratch.once();
    scratch.write("app.log.1", events(0..201));
    scratch.once();
    scratch.assert_output(0..201);
}

#[test]
fn an_older_backup_put_in_a_logs_place_repeats_nothing() {
    restore_older_backup("rm app.log; cp -p .backup app.log");
    restore_older_backup("cp -p .backup app.log");
}

fn restore_older_backup(script: &str) {
    let scratch = Scratch::tailing();
    scratch.write("app.log", events(0..200));
    scratch
        .open("app.log")
        .set_modified(SystemTime::now() - Duration::from_secs(60))
        .unwrap();
    scratch.shell("cp -p app.log .backup");
    scratch.append("app.log", events(200..300));
    scratch.once();
    scratch.shell(script);
    scratch.once();
    scratch.append("app.log", events(300..301));
    scratch.once();
    assert_eq!(numbers(&scratch.output()), range(0..301));
}

#[test]
fn a_stale_copy_does_not_hide_the_loss_of_what_we_saw_after_it() {
    let scratch = Scratch::new();
    let receiver = dead_receiver();
    scratch.pipeline(
        "{type: file, paths: ['app.log*']}",
        &[&receiver.sink("batch: {}")],
        "journal: {max_size: 32KiB}",
    );
    scratch.write("app.log", events(0..5000));
    scratch.shell("cp app.log app.log.bak");
    scratch.append("app.log", events(5000..6000));
    let process = scratch.start();
    process.wait_for_log("the journal is full");
    scratch.write("app.log", "");
    receiver.answer(|_| 200);
    process.terminate().expect(0);
    let accepted = receiver.accepted();
    assert!(numbers(&accepted) == range(0..5000));
    assert_eq!(gaps(&accepted)[0]["bytes"], events(5000..6000).len());
}

#[test]
fn identical_logs_and_their_rotations_are_all_read_with_a_warning() {
    let scratch = reading("logs/*/app.log", "");
    scratch.write("logs/a/app.log", events(0..200));
    scratch.once();
    scratch.write("logs/b/app.log", events(0..200));
    scratch.once().says("may be a log of its own");
    scratch.write("logs/c/app.log.1", events(0..200));
    scratch.once();
    assert!(numbers(&scratch.output()) == range(0..200).repeat(3));
}

#[test]
fn trailing_zeros_that_are_filled_in_later_are_read_once() {
    for zeros in [100, 3 << 20] {
        let scratch = Scratch::tailing();
        let first = events(0..3) + r#"{"audit":tr"#;
        scratch.write("app.log", first.clone() + &"\0".repeat(zeros));
        let process = scratch.start();
        scratch.wait_for_output(3);
        let file = fs::OpenOptions::new()
            .write(true)
            .open(scratch.path("app.log"))
            .unwrap();
        let rest = &events(0..5)[first.len()..];
        file.write_all_at(rest.as_bytes(), first.len() as u64)
            .unwrap();
        scratch.wait_for_output(5);
        process.terminate().expect(0);
        file.set_len(events(0..5).len() as u64).unwrap();
        scratch.append("app.log", "\0".repeat(zeros) + &events(5..6));
        scratch.once();
        scratch.assert_output(0..6);
    }
}

#[test]
fn a_renamed_source_carries_on_at_a_restart_and_at_a_reload() {
    let scratch = Scratch::tailing();
    let rename = |from: &str, to: &str| {
        let pipeline = scratch.read("p.yaml");
        let pipeline = pipeline.replace(&format!(" {from}:"), &format!(" {to}:"));
        scratch.write(
            "p.yaml",
            pipeline.replace(&format!("[{from}]"), &format!("[{to}]")),
        );
    };
    scratch.write("app.log", events(0..2));
    scratch.once();
    rename("app", "web");
    scratch.append("app.log", events(2..3));
    let process = scratch.start();
    process.wait_for_log("where the source `app` left off");
    scratch.wait_for_output(3);
    rename("web", "app");
    process.wait_for_log("where the source `web` left off");
    scratch.append("app.log", events(3..4));
    process.terminate().expect(0);
    scratch.assert_output(0..4);
}

#[test]
fn start_at_end_passes_over_only_what_is_there_at_the_first_start() {
    let scratch = reading("*.log", "start_at: end");
    scratch.write("app.log.2.gz", gzip(events(90..91).as_bytes()));
    scratch.write("app.log.1", events(91..92));
    scratch.write("app.log", events(92..93) + r#"{"audit":true,"#);
    scratch.once();
    scratch.compress("app.log.1");
    scratch.append("app.log", "\"n\":0}\n");
    scratch.once();
    scratch.write("new.log", events(1..2));
    scratch.once();
    scratch.assert_output(0..2);
}

#[test]
fn ignore_older_passes_over_old_content_but_not_what_is_added_to_it() {
    let scratch = reading("*.log", "ignore_older: 7d");
    scratch.write("old.log", events(90..91));
    let long_ago = SystemTime::now() - Duration::from_secs(8 * 86_400);
    scratch.open("old.log").set_modified(long_ago).unwrap();
    scratch.write("new.log", events(0..1));
    scratch.once().says("`ignore_older` passes over");
    scratch.append("old.log", events(1..2));
    scratch.once();
    scratch.assert_output(0..2);
}

/// Runs `--once` with no right to pass over a folder's mode.
fn once_unprivileged(scratch: &Scratch) -> Ended {
    let run = ["run", "p.yaml", "--once"];
    if !rustix::process::geteuid().is_root() {
        return scratch.run(&run, "");
    }
    let limits = ["--bounding-set=-dac_override,-dac_read_search", BINARY];
    scratch
        .spawn(scratch.command("setpriv", &limits).args(run))
        .finish()
}

#[test]
fn a_folder_that_cannot_be_entered_is_reported_whatever_the_glob() {
    for glob in [
        "apps/*/logs/*.log",
        "apps/*/logs/x.log",
        "apps/**/*.log",
        "apps/[ab]/*/*",
    ] {
        let scratch = reading(glob, "");
        let set_mode =
            |mode| fs::set_permissions(scratch.path("apps/b"), PermissionsExt::from_mode(mode));
        scratch.write("apps/a/logs/x.log", events(0..1));
        scratch.write("apps/b/logs/x.log", events(1..2));
        set_mode(0o000).unwrap();
        once_unprivileged(&scratch)
            .expect(1)
            .says("apps/b: Permission denied");
        set_mode(0o700).unwrap();
        scratch.assert_output(0..1);
    }
}

#[test]
fn a_named_file_and_its_rotations_are_read_in_a_folder_that_cannot_be_listed() {
    let scratch = reading("logs/app.log", "");
    let set_mode =
        |mode| fs::set_permissions(scratch.path("logs"), PermissionsExt::from_mode(mode));
    scratch.write("logs/app.log.1", events(0..1));
    scratch.write("logs/app.log", events(1..2));
    set_mode(0o100).unwrap();
    once_unprivileged(&scratch).expect(0);
    set_mode(0o700).unwrap();
    scratch.assert_output(0..2);
}

#[test]
fn a_file_that_is_still_written_after_sigterm_is_followed() {
    let scratch = Scratch::tailing();
    scratch.write("app.log", events(0..1));
    let process = scratch.start();
    scratch.wait_for_output(1);
    process.signal(Signal::TERM);
    for n in 1..6 {
        scratch.append("app.log", events(n..n + 1));
        scratch.wait_for_output(n as usize + 1);
    }
    process.wait().expect(0);
    scratch.assert_output(0..6);
}

#[test]
fn unfinished_lines_beyond_the_memory_budget_are_not_lost() {
    let scratch = reading("*.log", "");
    let start = |n: u64| {
        format!(
            "{{\"audit\":true,\"n\":{n},\"pad\":\"{}",
            "x".repeat(5 << 20)
        )
    };
    for n in 0..6 {
        scratch.write(&format!("{n}.log"), start(n));
    }
    scratch.write(
        "bar.log",
        "starting\n".to_owned() + &"copying 42%\r".repeat(500_000),
    );
    let process = scratch.start();
    process.wait_for_metric("lines_read_total{component='app'}", 1);
    process.wait_for_metric("source_lag_bytes{component='app'}", 0);
    for n in 0..6 {
        scratch.append(
            &format!("{n}.log"),
            if n % 2 == 0 { "\"}\n" } else { "\"}" },
        );
    }
    scratch.append("bar.log", "\n".to_owned() + &events(6..7));
    scratch.wait_for_output(7);
    process.terminate().expect(0);
    assert_each_once(&scratch, 7, "large lines");
}

#[test]
fn a_log_that_was_taken_for_a_copy_is_read_whole_once_it_goes_its_own_way() {
    let scratch = reading("*.log", "");
    scratch.write("app.log", events(0..100));
    scratch.once();
    scratch.write("app.2.log", events(0..100));
    scratch.once().says("which is a copy of");
    scratch.append("app.2.log", events(100..101));
    scratch.once().says("may be a log of its own");
    assert!(numbers(&scratch.output()) == [range(0..100), range(0..101)].concat());
}

#[test]
fn later_rotations_are_found_in_the_folder_that_the_first_went_to() {
    let scratch = Scratch::tailing();
    scratch.write("old/app.log.9.gz", gzip(events(90..91).as_bytes()));
    scratch.write("app.log", events(0..2));
    scratch.once();
    scratch.write("old/app.log.2.gz", gzip(events(0..3).as_bytes()));
    scratch.write("old/app.log.1.gz", gzip(events(3..4).as_bytes()));
    scratch.remove("app.log");
    scratch.write("app.log", events(4..5));
    scratch.write("app.log.7.xz", "");
    scratch.once().says("app.log.7.xz is not read");
    scratch.assert_output(0..5);
}

#[test]
fn start_at_end_holds_for_a_preallocated_log_and_for_history_that_is_unzipped() {
    let scratch = reading("app.log", "start_at: end");
    scratch.write("app.log.1", events(90..91));
    scratch.shell("touch -d yesterday app.log.1; gzip app.log.1");
    let old = events(91..92);
    scratch.write("app.log", old.clone() + &"\0".repeat(100_000));
    scratch.once();
    scratch.shell("gunzip app.log.1.gz");
    let file = fs::OpenOptions::new()
        .write(true)
        .open(scratch.path("app.log"))
        .unwrap();
    file.write_all_at(events(0..1).as_bytes(), old.len() as u64)
        .unwrap();
    scratch.once();
    scratch.assert_output(0..1);
}

#[test]
fn a_name_alone_does_not_make_another_apps_log_a_copy() {
    for (first, second) in [
        ("billing/app.log", "archive-service/app.log"),
        ("a/app.log", "a/save.log"),
        ("a/app.log", "a/app.1.log"),
    ] {
        let scratch = reading("logs/*/*.log", "");
        scratch.write(&format!("logs/{first}"), events(0..2));
        scratch.once();
        scratch.write(&format!("logs/{second}"), events(0..2));
        scratch.once();
        scratch.assert_output([0, 1, 0, 1]);
    }
}

#[test]
fn a_job_that_logs_the_same_each_time_is_read_each_time_unless_its_events_have_times() {
    for (time, wanted) in [("", 2), (r#","time":"2026-01-02T03:04:05Z""#, 1)] {
        let scratch = Scratch::tailing();
        let log = "starting\n".repeat(200) + &format!("{{\"audit\":true,\"n\":0{time}}}\n");
        for _ in 0..2 {
            scratch.write(".next", &log);
            scratch.rename(".next", "app.log");
            scratch.once();
        }
        assert_eq!(numbers(&scratch.output()).len(), wanted);
    }
}
