//! `-- CMD`.

use crate::support::*;

fn wrap(scratch: &Scratch, script: &str) -> Process {
    scratch.start_with(&[
        "run",
        "p.yaml",
        "--log-level",
        "error",
        "--",
        "sh",
        "-c",
        script,
    ])
}

fn scratch() -> Scratch {
    let scratch = Scratch::new();
    scratch.pipeline("{type: stdin}", &[FILE_SINK], "");
    scratch
}

#[test]
fn other_lines_pass_through_unchanged_and_the_status_is_the_apps() {
    let scratch = scratch();
    let other = format!(
        "plain\r\n{{\"audit\":false}}\n{{\n  \"a\": 1\n}}\n{}\n\0\x1b[1mno newline",
        "x".repeat(9 << 20)
    );
    scratch.write(
        "for-stdout",
        format!(
            "{}{{\"audit\":true,\"password\":\"torn\n{other}",
            events(0..1)
        ),
    );
    scratch.write("for-stderr", format!("warning\n{}", events(1..2)));
    let ended = wrap(&scratch, "cat for-stdout; cat for-stderr >&2; exit 7")
        .finish()
        .expect(7);
    assert!(
        ended.stdout == other && ended.stderr == "warning\n",
        "{:.200}",
        ended.stderr
    );
    let mut kept = numbers(&scratch.output());
    kept.sort();
    assert_eq!((kept, gaps(&scratch.output()).len()), (vec![0, 1], 1));
    wrap(&scratch, "kill -9 $$").finish().expect(137);
    scratch
        .run(&["run", "--", "./no-such-app"], "")
        .expect(127)
        .says("no-such-app");
}

#[test]
fn a_prompt_shows_and_input_reaches_the_app() {
    let scratch = scratch();
    let mut process = wrap(&scratch, "printf 'name: '; read name; echo $name");
    wait_until("the prompt shows", || process.stdout() == "name: ");
    process.feed("bob\n");
    assert_eq!(process.finish().expect(0).stdout, "name: bob\n");
}

#[test]
fn signals_are_forwarded_and_last_words_are_delivered() {
    let scratch = scratch();
    let script = r#"say() { echo "{\"audit\":true,\"n\":$1}"; }
        trap 'say 1' HUP; trap 'say 2' USR1; trap 'sleep 1; say 3; exit 3' TERM; say 0; while :; do sleep 0.05; done"#;
    let process = wrap(&scratch, script);
    for (count, signal) in [Signal::HUP, Signal::USR1, Signal::TERM]
        .into_iter()
        .enumerate()
    {
        scratch.wait_for_output(count + 1);
        process.signal(signal);
    }
    process.wait().expect(3);
    scratch.assert_output(0..4);
}

#[test]
fn a_grandchild_that_holds_the_pipe_does_not_hold_us() {
    let scratch = scratch();
    scratch.pipeline("{type: stdin}", &[FILE_SINK], "shutdown_timeout: 2s");
    // It ends by itself, on SIGPIPE, once we have gone.
    wrap(
        &scratch,
        "(while echo tick; do sleep 0.1; done) & echo '{\"audit\":true,\"n\":0}'",
    )
    .finish()
    .expect(0);
    scratch.assert_output(0..1);
}

#[test]
#[ignore = "needs PID namespaces"]
fn as_pid_one_it_reaps_orphans() {
    let scratch = scratch();
    let script = "(sleep 0 & echo $! > orphan); while [ -e /proc/$(cat orphan) ]; do sleep 0.05; done; echo parent $PPID; exit 5";
    let namespace = [
        "--user",
        "--map-root-user",
        "--pid",
        "--fork",
        "--kill-child",
        "--mount-proc",
    ];
    let mut command = scratch.command("unshare", &namespace);
    let ended = scratch
        .spawn(command.args([BINARY, "run", "p.yaml", "--", "sh", "-c", script]))
        .finish()
        .expect(5);
    assert_eq!(ended.stdout, "parent 1\n");
}

#[test]
fn it_needs_a_stdin_source_to_replace() {
    Scratch::tailing()
        .run(&["run", "p.yaml", "--", "true"], "")
        .expect(2)
        .says("`stdin` source");
}
