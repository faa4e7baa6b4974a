//! Certificates, OAuth 2 and AWS credentials, which work alike for every sink.

use crate::support::*;

/// A token service that numbers its tokens from 1, and gives each this lifetime.
fn token_service(seconds: Value) -> Receiver {
    let service = Receiver::new();
    let mut issued = 0;
    service.answer(move |_| {
        issued += 1;
        Answer::json(
            200,
            json!({"access_token": format!("token-{issued}"), "expires_in": seconds}),
        )
    });
    service
}

fn with_oauth2(service: &Receiver, secret: &str, more: &str, log: &str) -> (Scratch, Receiver) {
    let auth = format!(
        "{{oauth2: {{token_url: '{}/token', client_id: app, client_secret: '{secret}', scope: a b}}}}",
        service.url
    );
    one_sink(
        &format!("type: webhook, url: URL, auth: {auth}, {more}"),
        log,
    )
}

fn authorizations(receiver: &Receiver) -> Vec<String> {
    receiver
        .requests()
        .iter()
        .map(|request| request.headers["authorization"].clone())
        .collect()
}

#[test]
fn concurrent_requests_share_a_token_and_a_401_gets_a_new_one_at_once() {
    let service = token_service(json!(3600));
    let (scratch, receiver) = with_oauth2(&service, "a&b=c", "concurrency: 8", &events(0..40));
    receiver.answer(|request| {
        let is_revoked = request.headers["authorization"] == "Bearer token-1"
            && numbers(&request.events())[0] >= 20;
        if is_revoked { 401 } else { 200 }
    });
    assert!(!scratch.once().stderr.contains("WARN"));
    assert_eq!(
        (receiver.accepted().len(), service.requests().len()),
        (40, 2)
    );
    assert_eq!(
        service.requests()[0].body,
        "grant_type=client_credentials&scope=a%20b&client_id=app&client_secret=a%26b%3Dc"
    );
}

#[test]
fn a_token_is_renewed_before_it_expires() {
    let service = token_service(json!("1"));
    let (scratch, receiver) = with_oauth2(&service, "abcd", "", "");
    let _process = scratch.start();
    wait_until("a second token is used, with no 401", || {
        scratch.append("app.log", events(0..1));
        authorizations(&receiver).contains(&"Bearer token-2".into())
    });
}

#[test]
fn a_service_that_wants_basic_gets_it_and_a_refusal_shows_no_secret_or_token() {
    let secret = fake_secret();
    let service = Receiver::new();
    let description = format!("{secret} is wrong");
    service.answer(move |_| {
        Answer::json(
            401,
            json!({"error": "invalid_client", "error_description": description}),
        )
    });
    let (scratch, receiver) = with_oauth2(&service, &secret, "", &events(0..1));
    receiver.answer(|request| Answer {
        body: request.headers["authorization"].clone(),
        ..413.into()
    });
    let process = scratch.start();
    process.wait_for_log("HTTP 401 invalid_client ([secret] is wrong); check `client_id`");
    service.answer(
        |request| match request.headers.contains_key("authorization") {
            true => Answer::json(200, json!({"access_token": "the-token"})),
            false => 401.into(),
        },
    );
    process.wait_for_metric("parked_events{component='s'}", 1);
    assert_eq!(scratch.parked()[0]["reason"], "HTTP 413: Bearer [secret]");
    assert!(!process.stderr().contains(&secret));
}

#[test]
#[ignore = "needs openssl and socat"]
fn certificates_are_trusted_by_authority_by_themselves_or_by_pin_and_errors_say_what_to_set() {
    let files = Scratch::new();
    files.certificates(&["server"]);
    let new = "openssl req -newkey rsa:2048 -nodes -subj /CN=siem";
    files.shell(&format!(
        "{new} -x509 -keyout self.key -out self.pem -addext subjectAltName=IP:127.0.0.1
         {new} -x509 -keyout named.key -out named.pem -addext subjectAltName=DNS:siem.test
         {new} -x509 -keyout nameless.key -out nameless.pem
         {new} -keyout old.key | openssl x509 -req -CA self.pem -CAkey self.key -out old.pem
         openssl x509 -in old.pem -noout -text | grep -q 'Version: 1'
         {new} -keyout expired.key -out request
         openssl x509 -req -in request -key expired.key -days -1 -out expired.pem -extfile /dev/fd/3 3<<END
subjectAltName=IP:127.0.0.1
END
         openssl x509 -in old.pem -noout -fingerprint -sha256 > old.pin
         openssl x509 -in old.pem -noout -pubkey | openssl pkey -pubin -outform der | openssl sha256 -binary | base64 > key.pin"
    ));
    let pin = |file: &str| format!("pin: '{}'", files.read(file).trim());
    let ca = |name: &str| format!("ca: {}", files.path(&format!("{name}.pem")).display());
    for (certificate, tls, advice) in [
        ("server", ca("ca"), None),
        ("server", ca("ca") + ", server_name: siem.test", None),
        (
            "server",
            ca("ca") + ", server_name: other.test",
            Some("is for 127.0.0.1, localhost, siem.test, and not for other.test"),
        ),
        ("server", ca("self"), Some("named by `tls.ca`")),
        ("self", ca("self"), None),
        ("self", String::new(), Some("named by `tls.ca`")),
        ("self", ca("named"), Some("named by `tls.ca`")),
        ("named", ca("named"), Some("set `tls.server_name`")),
        ("named", ca("named") + ", server_name: siem.test", None),
        ("nameless", ca("nameless"), None),
        ("expired", ca("expired"), Some("has expired")),
        (
            "old",
            ca("self"),
            Some("version 1, as Splunk's default is; set `tls.pin`"),
        ),
        ("old", pin("old.pin"), None),
        ("old", pin("key.pin"), None),
        (
            "server",
            ca("ca") + ", " + &pin("old.pin"),
            Some("is not the one in `tls.pin`"),
        ),
    ] {
        for version in ["TLS1.2", "TLS1.3"] {
            let port = free_port();
            let (scratch, receiver) = one_sink(
                &format!("type: webhook, url: 'https://127.0.0.1:{port}', tls: {{{tls}}}"),
                &events(0..1),
            );
            let listen = format!(
                "openssl-listen:{port},bind=127.0.0.1,fork,verify=0,cert={certificate}.pem,key={certificate}.key,max-version={version}"
            );
            let _front = files.spawn(&mut files.command(
                "socat",
                &[&listen, &receiver.url.replace("http://", "tcp:")],
            ));
            let process = scratch.start();
            match advice {
                Some(advice) => process.wait_for_log(advice),
                None => receiver.wait_for_event(0),
            }
            assert_eq!(
                receiver.requests().is_empty(),
                advice.is_some(),
                "{certificate} {tls}"
            );
        }
    }
}

#[test]
fn tls_to_a_plain_port_and_a_missing_client_certificate_are_explained() {
    let scratch = Scratch::new();
    scratch.certificates(&["server"]);
    scratch.write("app.log", events(0..1));
    let secure = Receiver::with_mutual_tls(&scratch);
    scratch.pipeline(FILE_SOURCE, &[&secure.sink("tls: {ca: ca.pem}")], "");
    scratch.start().wait_for_log("set `tls.cert` and `tls.key`");

    let plain = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let sink = format!(
        "s: {{type: syslog, inputs: [scrub], address: 'tls://{}'}}",
        plain.local_addr().unwrap()
    );
    scratch.pipeline(FILE_SOURCE, &[&sink], "");
    scratch.append("app.log", events(1..2));
    let process = scratch.start();
    let (mut stream, _) = plain.accept().unwrap();
    std::io::Write::write_all(&mut stream, b"HTTP/1.1 400 Bad Request\r\n\r\n").unwrap();
    process.wait_for_log("does not speak TLS");
}

#[cfg(feature = "aws")]
mod aws {
    use super::*;

    const SIGNED: &str = "type: webhook, url: URL, auth: {aws: {region: eu-west-1, service: es}}";

    /// Starts with no keys in the environment, and with AWS's files in the scratch folder.
    fn start_with(scratch: &Scratch, variables: &[(&str, &str)]) -> Process {
        let mut command = scratch.command(BINARY, &["run", "p.yaml"]);
        command
            .env_remove("AWS_ACCESS_KEY_ID")
            .env_remove("AWS_SECRET_ACCESS_KEY");
        command
            .env("AWS_CONFIG_FILE", "config")
            .env("AWS_SHARED_CREDENTIALS_FILE", "keys");
        scratch.spawn(command.envs(variables.iter().copied()))
    }

    fn write_keys(scratch: &Scratch, id: &str) {
        scratch.write(
            "keys.new",
            format!(
                "[default]\naws_access_key_id = {id}\naws_secret_access_key = {}\n",
                fake_secret()
            ),
        );
        scratch.rename("keys.new", "keys");
    }

    fn is_signed_by(request: &Request, id: &str) -> bool {
        request.headers["authorization"].contains(&format!("Credential={id}/"))
    }

    #[test]
    fn keys_are_read_again_when_they_are_refused() {
        let (scratch, receiver) = one_sink(SIGNED, &events(0..1));
        receiver.answer(|request| {
            if is_signed_by(request, "NEW") {
                200
            } else {
                403
            }
        });
        write_keys(&scratch, "OLD");
        let _process = start_with(&scratch, &[]);
        receiver.wait_for_requests(1);
        write_keys(&scratch, "NEW");
        receiver.wait_for_event(0);
        assert!(authorizations(&receiver)[0].contains("/eu-west-1/es/aws4_request"));
    }

    #[test]
    fn a_role_that_fails_is_named_and_no_other_identity_signs() {
        let (scratch, receiver) = one_sink(SIGNED, &events(0..1));
        let sts = Receiver::new();
        let error = "<ErrorResponse><Error><Code>AccessDenied</Code><Message>Not authorized</Message></Error></ErrorResponse>";
        sts.answer(move |_| Answer {
            body: error.into(),
            ..403.into()
        });
        write_keys(&scratch, "OTHER");
        let role = "arn:aws:iam::000000000000:role/audit";
        let variables = [
            ("AWS_ENDPOINT_URL_STS", &*sts.url),
            ("AWS_ROLE_ARN", role),
            ("AWS_WEB_IDENTITY_TOKEN_FILE", "token"),
        ];
        start_with(&scratch, &variables[..2]).wait_for_log("go together");
        start_with(&scratch, &[("AWS_PROFILE", "missing")]).wait_for_log("does not exist");
        let process = start_with(&scratch, &variables);
        process.wait_for_log("role/audit, with the web identity token in token");
        scratch.write("token", "identity");
        process.wait_for_log("AccessDenied");
        assert!(receiver.requests().is_empty());

        let keys = format!(
            "<AccessKeyId>ROLE</AccessKeyId><SecretAccessKey>{}</SecretAccessKey><SessionToken>session</SessionToken>\
             <Expiration>2999-01-01T00:00:00Z</Expiration>",
            fake_secret()
        );
        let body = format!(
            "<R><AssumeRoleWithWebIdentityResult><Credentials>{keys}</Credentials></AssumeRoleWithWebIdentityResult></R>"
        );
        sts.answer(move |_| Answer {
            body: body.clone(),
            ..200.into()
        });
        receiver.wait_for_event(0);
        let request = &receiver.requests()[0];
        assert!(
            is_signed_by(request, "ROLE") && request.headers["x-amz-security-token"] == "session"
        );
    }

    #[test]
    fn the_fips_and_ca_bundle_variables_are_heeded() {
        // A proxy on loopback shows which host is asked for, and passes nothing on.
        let (scratch, proxy) = one_sink(
            "type: cloudwatch, region: us-east-2, group: g, stream: s",
            &events(0..1),
        );
        proxy.answer(|_| 503);
        write_keys(&scratch, "KEY");
        let process = start_with(
            &scratch,
            &[
                ("AWS_USE_FIPS_ENDPOINT", "true"),
                ("HTTPS_PROXY", &proxy.url),
                ("NO_PROXY", ""),
            ],
        );
        proxy.wait_for_requests(1);
        assert_eq!(
            proxy.requests()[0].path,
            "logs-fips.us-east-2.amazonaws.com:443"
        );
        drop(process);

        scratch.certificates(&["server", "client"]);
        let secure = Receiver::with_mutual_tls(&scratch);
        let options = "region: a, group: g, stream: s, tls: {cert: client.pem, key: client.key}";
        scratch.pipeline(
            FILE_SOURCE,
            &[&format!(
                "s: {{type: cloudwatch, inputs: [scrub], endpoint: '{}', {options}}}",
                secure.url
            )],
            "",
        );
        let _process = start_with(&scratch, &[("AWS_CA_BUNDLE", "ca.pem")]);
        secure.wait_for_requests(1);
    }

    #[test]
    fn a_missing_permission_is_named() {
        let (scratch, receiver) = one_sink(
            "type: cloudwatch, endpoint: URL, region: a, group: g, stream: s",
            &events(0..1),
        );
        receiver.answer(|request| {
            match request.headers["x-amz-target"].ends_with("CreateLogGroup") {
                true => Answer::json(400, json!({"__type": "AccessDeniedException"})),
                false => Answer::json(400, json!({"__type": "ResourceNotFoundException"})),
            }
        });
        scratch.start().wait_for_log("need logs:CreateLogGroup");

        let headers = "headers: {x-amz-server-side-encryption: 'aws:kms'}";
        let (scratch, receiver) = one_sink(
            &format!("type: s3, endpoint: URL, bucket: b, max_age: 1ms, {headers}"),
            &events(0..1),
        );
        receiver.answer(|_| Answer {
            body: "<Error><Code>AccessDenied</Code></Error>".into(),
            ..403.into()
        });
        scratch.start().wait_for_log("need s3:PutObject on s3://b/");
        assert!(authorizations(&receiver)[0].contains("x-amz-server-side-encryption"));
    }

    #[test]
    #[ignore = "needs botocore"]
    fn botocore_computes_the_same_signature() {
        let options = "type: webhook, url: URL, auth: {aws: {region: eu-west-1, service: aoss}}";
        let (scratch, receiver) = one_sink(options, &events(0..1));
        scratch.write(
            "p.yaml",
            scratch.read("p.yaml").replace(
                &receiver.url,
                &format!("{}/a%20b/c:d?z=1&a=x%2Fy", receiver.url),
            ),
        );
        scratch.once();
        let Request {
            path,
            headers,
            body,
            ..
        } = receiver.requests().remove(0);
        let mut peer = scratch.script("peers.py", &["sigv4", "aoss", "eu-west-1"]);
        peer.feed(
            json!({"url": receiver.url.clone() + &path, "headers": headers, "body": body})
                .to_string(),
        );
        let theirs = peer.finish().expect(0).stdout;
        assert_eq!(
            headers["authorization"].rsplit('=').next(),
            Some(theirs.trim())
        );
    }
}
