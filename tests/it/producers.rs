//! A real Kubernetes API server and a real Vault, from their audit output to `search`.

use std::net::TcpStream;

use crate::support::*;

/// The distinct `action outcome` of what `search` finds for this actor on this resource.
fn found(scratch: &Scratch, file: &str, actor: &str, resource: &str) -> Vec<String> {
    let on_resource = format!("{{$resource: '{resource}', $outcome: {{exists: true}}}}");
    let search = [
        "search",
        file,
        "--json",
        "--actor",
        actor,
        "--where",
        &on_resource,
        "--count-by",
        "actor,action,outcome",
    ];
    let rows = parse(&scratch.run(&search, "").stdout);
    assert!(rows.iter().all(|row| row["actor"] == actor), "{rows:?}");
    let mut found: Vec<_> = rows
        .iter()
        .map(|row| format!("{} {}", row["action"], row["outcome"]).replace('"', ""))
        .collect();
    found.sort();
    found
}

/// `sources` each go through `redact` to a file of their own name.
fn collect(scratch: &Scratch, sources: &[(&str, String)]) -> Process {
    let mut yaml = [
        String::from("admin: {listen: '127.0.0.1:0'}\nsources:\n"),
        "stages:\n".into(),
        "sinks:\n".into(),
    ];
    for (name, options) in sources {
        yaml[0] += &format!("  {name}: {{{options}}}\n");
        yaml[1] += &format!("  {name}-scrub: {{type: redact, inputs: [{name}]}}\n");
        yaml[2] +=
            &format!("  {name}-out: {{type: file, inputs: [{name}-scrub], path: {name}.ndjson}}\n");
    }
    scratch.write("p.yaml", yaml.concat());
    scratch.start()
}

fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}

#[test]
#[ignore = "needs etcd, kube-apiserver, kubectl and OpenSearch"]
fn kube_apiserver_by_webhook_and_by_log_file() {
    let scratch = Scratch::new();
    let admin = fake_secret();
    let intern = fake_secret();
    let operator = fake_secret();
    let secret = fake_secret();
    let hook = "type: http, listen: '127.0.0.1:0', max_body_size: 64KiB".to_owned();
    let process = collect(
        &scratch,
        &[
            ("hook", hook),
            ("log", "type: file, paths: [audit.log], keep: all".into()),
        ],
    );
    let cluster = json!({"name": "c", "cluster": {"server": format!("http://{}", process.address("taking events on "))}});
    let context = json!({"name": "c", "context": {"cluster": "c"}});
    let config = json!({"apiVersion": "v1", "kind": "Config", "clusters": [cluster], "contexts": [context], "current-context": "c"});
    scratch.write("hook.json", config.to_string());
    let rule = json!({"level": "RequestResponse", "users": ["alice", "bob"], "resources": [{"resources": ["secrets", "configmaps"]}]});
    let metadata_rule =
        json!({"level": "Metadata", "users": ["carol"], "resources": [{"resources": ["secrets"]}]});
    scratch.write(
        "policy.json",
        json!({"apiVersion": "audit.k8s.io/v1", "kind": "Policy", "rules": [rule, metadata_rule]})
            .to_string(),
    );
    scratch.write(
        "tokens.csv",
        format!(
            "{admin},alice,1,system:masters\n{intern},bob,2\n{operator},carol,3,system:masters\n"
        ),
    );
    scratch.certificates(&["server"]);

    let [client, peer, port] = [(); 3].map(|()| free_port());
    let etcd = format!(
        "--data-dir etcd --listen-client-urls http://127.0.0.1:{client} --advertise-client-urls http://127.0.0.1:{client} \
         --listen-peer-urls http://127.0.0.1:{peer} --initial-advertise-peer-urls http://127.0.0.1:{peer} \
         --initial-cluster default=http://127.0.0.1:{peer}"
    );
    let etcd = scratch.spawn(&mut scratch.command("etcd", &words(&etcd)));
    let options = format!(
        "--etcd-servers http://127.0.0.1:{client} --bind-address 127.0.0.1 --advertise-address 127.0.0.1 --secure-port {port} \
         --endpoint-reconciler-type none --tls-cert-file server.pem --tls-private-key-file server.key \
         --token-auth-file tokens.csv --authorization-mode RBAC --service-cluster-ip-range 10.0.0.0/24 \
         --service-account-issuer test --service-account-key-file server.pem --service-account-signing-key-file server.key \
         --audit-policy-file policy.json --audit-log-path audit.log --audit-webhook-config-file hook.json \
         --audit-webhook-batch-max-wait 1s"
    );
    let server = scratch.spawn(&mut scratch.command("kube-apiserver", &words(&options)));
    let kubectl = |token: &str, line: &str| {
        let line = format!(
            "--server https://127.0.0.1:{port} --certificate-authority ca.pem --cache-dir cache --token {token} {line}"
        );
        scratch
            .spawn(&mut scratch.command("kubectl", &words(&line)))
            .finish()
    };
    wait_until("the API server is ready", || {
        kubectl(&admin, "get namespace default").status == 0
    });

    kubectl(
        &admin,
        &format!("create secret generic db --from-literal url={secret}"),
    )
    .expect(0);
    kubectl(&intern, "delete secret db").expect(1);
    // The server quotes each of these patches in its refusal, even where it logs no bodies.
    let refused = "plumjuice";
    for token in [&admin, &operator] {
        for patch in [
            json!({"stringData": {"url": refused, "port": 5432}}),
            json!({"data": {"url": refused}}),
            json!({"stringData": refused}),
        ] {
            kubectl(token, &format!("patch secret db --patch {patch}")).expect(1);
        }
    }
    // Its event alone is several times `max_body_size`.
    scratch.write("large.txt", "some words ".repeat(20_000));
    kubectl(&admin, "create configmap large --from-file large.txt").expect(0);
    kubectl(&admin, "get configmap gone").expect(1);
    for file in ["hook.ndjson", "log.ndjson"] {
        wait_until("the last request is out", || {
            found(&scratch, file, "alice", "gone") == ["get failure"]
        });
        assert_eq!(
            found(&scratch, file, "alice", "db"),
            ["create success", "get success", "patch failure"]
        );
        assert_eq!(
            found(&scratch, file, "carol", "db"),
            ["get success", "patch failure"]
        );
        assert!(!scratch.read(file).contains(refused));
        assert_eq!(found(&scratch, file, "bob", "db"), ["delete denied"]);
        assert_eq!(found(&scratch, file, "alice", "large"), ["create success"]);
        assert_eq!(gaps(&scratch.events_in(file)), [] as [Value; 0]);
    }
    let quotes_data = |line: &str| line.contains("carol") && line.contains(refused);
    let log = scratch.read("audit.log");
    assert!(log.lines().any(quotes_data));
    drop((server, etcd));
    OpenSearch::start().assert_takes_all("kubernetes", &log);
}

#[test]
#[ignore = "needs vault"]
fn vault_by_file_and_by_socket() {
    let scratch = Scratch::new();
    let root = fake_secret();
    let password = fake_secret();
    let port = free_port();
    let sources = [
        (
            "file",
            "type: file, paths: [vault.log], keep: all".to_owned(),
        ),
        ("tcp", "type: socket, listen: 'tcp://127.0.0.1:0'".into()),
        ("unix", "type: socket, listen: 'unix://audit.sock'".into()),
    ];
    let process = collect(&scratch, &sources);
    process.wait_for_log("taking events on unix");
    let tcp = format!(
        "127.0.0.1:{}",
        process.address("taking events on 127.0.0.1:")
    );
    let start = |token: &str, line: &str| {
        let mut command = scratch.command("vault", &words(line));
        command
            .env("VAULT_ADDR", format!("http://127.0.0.1:{port}"))
            .env("VAULT_TOKEN", token)
            .env("HOME", scratch.path(""));
        // Or a bundled database driver looks for a cloud's metadata service.
        scratch.spawn(command.env("SNOWFLAKE_DISABLE_PLATFORM_DETECTION", "true"))
    };
    let vault = |token: &str, line: &str| start(token, line).finish();
    let _server = start(
        "",
        &format!(
            "server -dev -dev-no-store-token -dev-root-token-id {root} -dev-listen-address 127.0.0.1:{port}"
        ),
    );
    wait_until("Vault is ready", || {
        TcpStream::connect(("127.0.0.1", port)).is_ok()
            && vault(&root, "kv put secret/db url=x").status == 0
    });
    scratch.write(
        "policy.hcl",
        r#"path "secret/data/*" { capabilities = ["read"] }"#,
    );
    for line in [
        format!(
            "audit enable file file_path={}",
            scratch.path("vault.log").display()
        ),
        format!("audit enable -path tcp socket socket_type=tcp address={tcp}"),
        format!(
            "audit enable -path unix socket socket_type=unix address={}",
            scratch.path("audit.sock").display()
        ),
        "auth enable userpass".into(),
        "policy write reader policy.hcl".into(),
        format!("write auth/userpass/users/alice password={password} policies=reader"),
    ] {
        vault(&root, &line).expect(0);
    }
    let alice = vault(
        "",
        &format!("write -field token auth/userpass/login/alice password={password}"),
    )
    .expect(0)
    .stdout;
    vault(alice.trim(), "read secret/data/db").expect(0);
    vault(alice.trim(), "delete secret/data/db").expect(2);
    for file in ["file.ndjson", "tcp.ndjson", "unix.ndjson"] {
        let wanted = ["delete denied", "read success"];
        wait_until("both requests are out", || {
            found(&scratch, file, "alice", "secret/data/db") == wanted
        });
        assert_eq!(
            found(&scratch, file, "alice", "auth/userpass/login/alice"),
            ["update success"]
        );
        assert_eq!(gaps(&scratch.events_in(file)), [] as [Value; 0]);
    }
}
