//! Against real servers and independent readers. `tests/interop/run` installs them and runs these.

use std::net::TcpStream;

use crate::support::*;

/// rsyslog on a free port, writing each message's parsed parts to `received`.
fn rsyslog(scratch: &Scratch, tls: bool) -> (Process, u16) {
    let (port, folder) = (free_port(), scratch.path("").display().to_string());
    let certificates = format!(
        r#"defaultNetstreamDriverCAFile="{folder}/ca.pem" defaultNetstreamDriverCertFile="{folder}/server.pem"
        defaultNetstreamDriverKeyFile="{folder}/server.key""#
    );
    let driver = r#"StreamDriver.Name="gtls" StreamDriver.Mode="1" StreamDriver.AuthMode="x509/certvalid""#;
    let (certificates, driver) = if tls { (certificates.as_str(), driver) } else { ("", "") };
    let config = format!(
        r#"global(workDirectory="{folder}" maxMessageSize="64k" {certificates})
        module(load="imtcp" {driver})
        input(type="imtcp" address="127.0.0.1" port="{port}")
        template(name="parts" type="string" string="%syslogfacility% %app-name% %timereported:::date-rfc3339% %msg%\n")
        if $inputname == "imtcp" then action(type="omfile" file="{folder}/received" template="parts")"#
    );
    scratch.write("rsyslog.conf", config);
    let server =
        scratch.spawn(&mut scratch.command("rsyslogd", &["-n", "-iNONE", "-f", &format!("{folder}/rsyslog.conf")]));
    wait_until("rsyslog listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    (server, port)
}

#[test]
#[ignore = "needs rsyslog"]
fn one_pipeline_reaches_a_file_a_webhook_and_rsyslog() {
    let secure = "tls: {ca: ca.pem, cert: client.pem, key: client.key}";
    for (scheme, options) in [("tcp", ""), ("tcp", "framing: newline"), ("tls", secure)] {
        let (scratch, receiver, secret) = (Scratch::new(), Receiver::new(), fake_secret());
        scratch.certificates(&["server", "client"]);
        let (_server, port) = rsyslog(&scratch, scheme == "tls");
        let siem =
            format!("siem: {{type: syslog, inputs: [scrub], address: \"{scheme}://127.0.0.1:{port}\", {options}}}");
        scratch.pipeline("{type: file, paths: [app.log], keep: all}", &[FILE_SINK, &receiver.sink(""), &siem], "");
        let line = |n| json!({"n": n, "stageTimestamp": "2026-01-02T03:04:05Z", "ini": format!("id = é\nsecret = {secret}\n")});
        let log: String = (0..50).map(|n| format!("{}\n", line(n))).collect();
        scratch.write("app.log", &log);
        scratch.once();
        let wanted = log.replace(&secret, "[REDACTED]");
        assert_eq!((scratch.read("out.ndjson"), receiver.accepted()), (wanted.clone(), parse(&wanted)));
        wait_until("rsyslog has written them", || scratch.read("received").matches('\n').count() >= 50);
        assert_eq!(scratch.read("received").replace("13 auditflow 2026-01-02T03:04:05.000000Z ", ""), wanted);
    }
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_a_scrape() {
    let scratch = Scratch::tailing();
    scratch.write("app.log", events(0..3));
    let process = scratch.start();
    process.wait_for_metric("events_delivered_total{component='out'}", 3);
    let mut promtool = scratch.spawn(&mut scratch.command("promtool", &["check", "metrics"]));
    promtool.feed(process.metrics());
    promtool.finish().expect(0);
}
