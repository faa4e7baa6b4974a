//! What the `email` sink makes of a server's refusals, against a stand-in.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use crate::support::*;

/// Starts a sink for `a@` and `b@`, and a server that answers each command by `reply`, or else
/// takes it. The end of a mail is the command `.`. Returns the commands that were taken.
fn setup(
    log: &str,
    reply: impl FnMut(&str) -> Option<&'static str> + Send + 'static,
) -> (Scratch, Arc<Mutex<Vec<String>>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let options = format!(
        "type: email, url: 'smtp://{}', from: me@example.com, to: [a@example.com, b@example.com], hostname: audit.test",
        listener.local_addr().unwrap()
    );
    let taken = Arc::new(Mutex::new(Vec::new()));
    let record = taken.clone();
    let mut reply = reply;
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let _ = write!(stream, "220 hello\r\n");
            let mut is_in_mail = false;
            for line in BufReader::new(stream.try_clone().unwrap())
                .lines()
                .map_while(Result::ok)
            {
                if is_in_mail && line != "." {
                    continue;
                }
                is_in_mail = line == "DATA";
                let answer = reply(&line).unwrap_or_else(|| {
                    record.lock().unwrap().push(line);
                    if is_in_mail { "354 go on" } else { "250 fine" }
                });
                let _ = write!(stream, "{answer}\r\n");
            }
        }
    });
    (one_sink(&options, log).0, taken)
}

fn recipients(taken: &Mutex<Vec<String>>) -> Vec<String> {
    let commands = taken.lock().unwrap();
    commands
        .iter()
        .filter_map(|line| line.strip_prefix("RCPT TO:").map(String::from))
        .collect()
}

#[test]
fn a_full_mailbox_and_a_refused_relay_are_outages() {
    for (command, refusal) in [
        ("RCPT", "552 5.2.2 The mailbox is full"),
        ("RCPT", "554 5.7.1 Relay access denied"),
        ("MAIL", "554 5.7.1 Sender rejected"),
        (
            ".",
            "552 Requested mail action aborted: exceeded storage allocation",
        ),
        (".", "554 5.7.1 Unable to relay"),
    ] {
        let (scratch, _) = setup(&events(0..1), move |line| {
            line.starts_with(command).then_some(refusal)
        });
        let process = scratch.start();
        wait_until("it has tried four times", || {
            process.metric("delivery_failures_total{component='s'}") >= Some(4.0)
        });
        assert_eq!(scratch.parked(), [] as [Value; 0], "{refusal}");
    }
}

#[test]
fn an_unknown_recipient_is_named_and_the_others_get_the_mail() {
    let (scratch, taken) = setup(&events(0..1), |line| {
        line.contains("<a@").then_some("550 5.1.1 No such user")
    });
    scratch
        .once()
        .says("did not take a@example.com (SMTP 550 5.1.1 No such user)");
    assert_eq!(taken.lock().unwrap()[0], "EHLO audit.test");
    assert_eq!(recipients(&taken), ["<b@example.com>"]);
}

#[test]
fn a_recipient_who_is_put_off_gets_the_mail_later_and_the_others_once() {
    let mut refusals = ["450 4.2.0 Greylisted"].into_iter();
    let (scratch, taken) = setup(&events(0..1), move |line| {
        line.contains("<a@").then(|| refusals.next())?
    });
    assert!(!scratch.once().stderr.contains("never reached"));
    assert_eq!(recipients(&taken), ["<b@example.com>", "<a@example.com>"]);
}
