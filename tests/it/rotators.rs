//! The chaos test with real logrotate and real log4j2: rotations and kills at random, after which
//! each event has arrived once.
//!
//! `CHAOS_SEED=7 CHAOS_STEPS=500 tests/interop/run rotators` runs it for longer.

use std::time::Duration;

use crate::chaos::setting;
use crate::support::*;

/// `write` is given each step's lines, and whether to rotate after them.
fn run_chaos(scratch: &Scratch, glob: &str, mut write: impl FnMut(String, bool)) -> u64 {
    let mut rng = fastrand::Rng::with_seed(setting("CHAOS_SEED", 1));
    scratch.pipeline(
        &format!("{{type: file, paths: ['logs/{glob}']}}"),
        &[FILE_SINK],
        "",
    );
    let mut process = Some(scratch.start());
    let mut written = 0;
    for _ in 0..setting("CHAOS_STEPS", 60) {
        let count = rng.u64(1..80);
        write(events(written..written + count), rng.bool());
        written += count;
        // Only varies where the next step finds the process; nothing waits on it.
        std::thread::sleep(Duration::from_millis(rng.u64(..40)));
        match rng.u8(..6) {
            0 => process = None,
            1 | 2 => {
                drop(process);
                process = Some(scratch.start());
            }
            _ => {}
        }
    }
    written
}

#[track_caller]
fn assert_each_arrived_once(scratch: &Scratch, written: u64, case: &str) {
    scratch.once();
    let rotations = files_under(&scratch.path("logs")).len();
    assert!(rotations > 10, "{case}: only {rotations} files");
    let output = scratch.output();
    let mut found = numbers(&output);
    found.sort();
    let wrong = found
        .iter()
        .zip(0..)
        .find(|(found, wanted)| *found != wanted);
    assert_eq!(
        (wrong, found.len() as u64, gaps(&output)),
        (None, written, vec![]),
        "{case}"
    );
}

#[test]
#[ignore = "needs logrotate"]
fn logrotate_between_kills() {
    let dated = "dateext\ndateformat -%Y%m%d-%s";
    let zstd = "compress\ncompresscmd /usr/bin/zstd\ncompressext .zst\ncompressoptions -q";
    let cases = [
        ("*.log", "create\ncompress".to_owned()),
        ("*.log", "create\ncompress\ndelaycompress".to_owned()),
        ("*.log", "copytruncate\ncompress".to_owned()),
        ("app.log*", format!("copytruncate\n{zstd}\ndelaycompress")),
        ("*.log", format!("create\ncompress\n{dated}")),
        (
            "*.log",
            "create\nextension .log\ncompress\ndelaycompress".to_owned(),
        ),
        ("app.log", "create\nextension .log\ncompress".to_owned()),
        ("*.log", "copytruncate\nextension .log\ncompress".to_owned()),
        ("*.log", format!("copytruncate\nextension .log\n{dated}")),
    ];
    std::thread::scope(|scope| {
        for part in cases.chunks(3) {
            scope.spawn(move || {
                part.iter()
                    .for_each(|(glob, options)| with_logrotate(glob, options))
            });
        }
    });
}

fn with_logrotate(glob: &str, options: &str) {
    let scratch = Scratch::new();
    scratch.write("logs/app.log", "");
    let log = scratch.path("logs/app.log");
    let mut turn = 0;
    let written = run_chaos(&scratch, glob, |lines, rotates| {
        scratch.append("logs/app.log", lines);
        if rotates {
            // logrotate refuses a dated name that it has used, so each rotation gets its own.
            turn += 1;
            let options = options.replace("%s", &format!("{turn:06}"));
            scratch.write(
                "rotate.conf",
                format!("{} {{\nrotate 999\n{options}\n}}\n", log.display()),
            );
            scratch
                .shell("chmod 600 rotate.conf; logrotate --force --state rotate.state rotate.conf");
        }
    });
    assert_each_arrived_once(&scratch, written, &format!("{glob} {options:?}"));
}

#[test]
#[ignore = "needs log4j2"]
fn log4j2_between_kills() {
    for (glob, pattern) in [
        ("*.log", "app-%d{yyyy-MM-dd}-%i.log.gz"),
        ("app.log", "app-%d{yyyy-MM-dd}-%i.log.gz"),
        ("**/*.log", "%d{yyyy-MM}/app-%i.log.gz"),
    ] {
        let scratch = Scratch::new();
        let settings = format!(
            r#"<Configuration><Appenders>
              <RollingFile name="app" fileName="logs/app.log" filePattern="logs/{pattern}">
                <PatternLayout pattern="%m%n"/>
                <SizeBasedTriggeringPolicy size="2KB"/>
                <DefaultRolloverStrategy fileIndex="nomax"/>
              </RollingFile>
            </Appenders><Loggers><Root level="info"><AppenderRef ref="app"/></Root></Loggers></Configuration>"#
        );
        scratch.write("log4j2.xml", settings);
        let arguments = [
            "--class-path=/usr/share/java/log4j-api.jar:/usr/share/java/log4j-core.jar",
            "-Dlog4j2.configurationFile=log4j2.xml",
            concat!(
                env!("CARGO_MANIFEST_DIR"),
                "/tests/interop/RotatingApp.java"
            ),
        ];
        let mut app = scratch.spawn(&mut scratch.command("java", &arguments));
        let mut given = 0;
        let written = run_chaos(&scratch, glob, |lines, _| {
            given += lines.lines().count();
            app.feed(lines);
            wait_until("the lines are logged", || {
                app.stdout().matches("logged").count() == given
            });
        });
        app.finish().expect(0);
        assert_each_arrived_once(&scratch, written, &format!("{glob} {pattern}"));
    }
}
