use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use crate::support::*;

fn listen(options: &str) -> (Scratch, Process, String) {
    let scratch = Scratch::new();
    scratch.certificates(&["server", "client"]);
    scratch.pipeline(&format!("{{type: socket, {options}}}"), &[FILE_SINK], "");
    let process = scratch.start();
    let address = process.address("taking events on ");
    (scratch, process, address)
}

#[test]
fn connections_do_not_mix_and_what_cannot_be_read_is_a_gap() {
    let (scratch, process, address) = listen("listen: 'tcp://127.0.0.1:0', origin: true");
    let [mut slow, mut quick] = [(); 2].map(|()| TcpStream::connect(&address).unwrap());
    slow.write_all(b"{\"n\":").unwrap();
    // With no newline, whole JSON is taken once its sender pauses.
    quick.write_all(b"{\"n\":0}").unwrap();
    scratch.wait_for_output(1);
    slow.write_all(b"1}\nnot JSON\n{\"n\":").unwrap();
    drop(slow);
    scratch.wait_for_output(4);
    quick.write_all(b"\n{\"n\":2}\n").unwrap();
    process.terminate().expect(0);
    let output = scratch.output();
    assert_eq!(numbers(&output), [0, 1, 2]);
    assert_eq!(
        gaps(&output)
            .iter()
            .map(|gap| &gap["reason"])
            .collect::<Vec<_>>(),
        ["torn", "unread"]
    );
    assert_eq!(
        output[0]["_origin"],
        json!({"peer": quick.local_addr().unwrap().to_string()})
    );
}

#[test]
fn idle_clients_and_endless_lines_do_not_cost_a_producer_its_connection() {
    let (scratch, _process, address) = listen("listen: 'tcp://127.0.0.1:0'");
    let mut producer = TcpStream::connect(&address).unwrap();
    producer.write_all(events(0..1).as_bytes()).unwrap();
    scratch.wait_for_output(1);
    let mut idle: Vec<_> = (0..300)
        .map(|_| TcpStream::connect(&address).unwrap())
        .collect();
    assert_eq!(
        idle[0].read(&mut [0]).unwrap_err().kind(),
        ErrorKind::ConnectionReset
    );
    let endless = format!("{{\"a\":\"{}", "x".repeat(7 << 20));
    for hog in idle.iter_mut().rev().take(10) {
        let _ = hog.write_all(endless.as_bytes());
    }
    wait_until("a hog is closed", || !gaps(&scratch.output()).is_empty());
    producer.write_all(events(1..2).as_bytes()).unwrap();
    wait_until("the producer is heard", || {
        numbers(&scratch.output()) == [0, 1]
    });
}

#[test]
fn a_senders_first_write_after_we_have_gone_fails() {
    for is_killed in [false, true] {
        let (scratch, process, address) = listen("listen: 'tcp://127.0.0.1:0'");
        let mut sender = TcpStream::connect(&address).unwrap();
        sender.write_all(events(0..1).as_bytes()).unwrap();
        scratch.wait_for_output(1);
        if is_killed {
            drop(process);
        } else {
            process.terminate().expect(0);
        }
        assert!(sender.write_all(events(1..2).as_bytes()).is_err());
    }
}

#[test]
#[ignore = "needs Python"]
fn a_tls_sender_that_never_reads_loses_nothing_when_it_closes() {
    let (scratch, _process, address) =
        listen("listen: 'tls://127.0.0.1:0', tls: {cert: server.pem, key: server.key}");
    let program = "import socket, ssl, sys
context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
context.load_verify_locations('ca.pem')
with context.wrap_socket(socket.create_connection(sys.argv[1].split(':')), server_hostname='localhost') as stream:
    stream.sendall(open('lines', 'rb').read())";
    scratch.write("lines", events(0..20_000));
    scratch
        .spawn(&mut scratch.command("python3", &["-c", program, &address]))
        .finish()
        .expect(0);
    scratch.wait_for_output(20_000);
    scratch.assert_output(0..20_000);
}

#[test]
fn a_unix_socket_is_private_and_outlives_a_kill() {
    let (scratch, process, _) = listen("listen: 'unix://in.sock'");
    assert_eq!(
        scratch
            .path("in.sock")
            .metadata()
            .unwrap()
            .permissions()
            .mode()
            & 0o777,
        0o600
    );
    scratch.write(
        "second.yaml",
        scratch
            .read("p.yaml")
            .replace("data_dir: data", "data_dir: other"),
    );
    scratch
        .run(&["run", "second.yaml"], "")
        .expect(1)
        .says("cannot listen on unix://in.sock");
    drop(process);
    let process = scratch.start();
    process.wait_for_log("taking events on");
    UnixStream::connect(scratch.path("in.sock"))
        .unwrap()
        .write_all(events(0..500).as_bytes())
        .unwrap();
    process.terminate().expect(0);
    assert_eq!(numbers(&scratch.output()), range(0..500));
    assert_eq!(gap_reasons(&scratch.output()), ["unclean_stop"]);
    assert!(!scratch.path("in.sock").exists());
}

#[test]
fn options_that_would_not_work_are_refused() {
    let scratch = Scratch::new();
    for (options, message) in [
        ("listen: 'tcp://0.0.0.0:9090'", "allow_unauthenticated"),
        ("listen: 'tls://127.0.0.1:9090'", "needs `tls:"),
        (
            "listen: 'tcp://127.0.0.1:9090', tls: {}",
            "only if `listen` starts with `tls://`",
        ),
        (
            "listen: 'tcp://127.0.0.1:9090', access: group",
            "only if `listen` starts with `unix://`",
        ),
        ("listen: 'udp://127.0.0.1:9090'", "use `tcp://`"),
        ("listen: '127.0.0.1:9090'", "is not a socket"),
    ] {
        scratch.pipeline(&format!("{{type: socket, {options}}}"), &[FILE_SINK], "");
        scratch
            .run(&["validate", "p.yaml"], "")
            .expect(2)
            .says(message);
    }
}

#[test]
#[ignore = "needs socat"]
fn tls_takes_only_clients_with_a_certificate() {
    let (scratch, process, address) =
        listen("listen: 'tls://127.0.0.1:0', tls: {cert: server.pem, key: server.key, ca: ca.pem}");
    for (n, identity) in [(9, ""), (0, ",cert=client.pem,key=client.key")] {
        let mut client = scratch.spawn(&mut scratch.command(
            "socat",
            &[
                "-u",
                "-",
                &format!("OPENSSL:{address},cafile=ca.pem{identity}"),
            ],
        ));
        client.feed(events(n..n + 1));
        client.finish();
    }
    scratch.wait_for_output(1);
    process.terminate().expect(0).says("TLS handshake failed");
    scratch.assert_output([0]);
}
