//! A real OpenSearch, with no mapping made beforehand.

use super::{FILE_SOURCE, Process, Scratch, Value, free_port, json, parse, wait_until};

pub struct OpenSearch {
    pub url: String,
    _server: Process,
    home: Scratch,
}

impl OpenSearch {
    pub fn start() -> Self {
        let home = Scratch::new();
        let folder = home.path("").display().to_string();
        let installed = std::env::var("OPENSEARCH_PREFIX").expect("tests/interop/tools sets it");
        let port = free_port();
        let settings = json!({
            "network.host": "127.0.0.1", "http.port": port, "transport.port": free_port(), "discovery.type": "single-node",
            "path.data": format!("{folder}/data"), "path.logs": format!("{folder}/logs"),
            "cluster.routing.allocation.disk.threshold_enabled": false,
        });
        home.shell(&format!(
            "cp -r {installed}/libexec/opensearch/config . && mkdir -p {installed}/libexec/opensearch/plugins
             sed -i '/Xlog/d; /HeapDump/d; /^-Xm[sx]/d' config/jvm.options"
        ));
        home.write("config/opensearch.yml", settings.to_string());
        // It refuses to run as root.
        let mut command = home.command(
            "unshare",
            &[
                "--map-user=65534",
                "--map-group=65534",
                &format!("{installed}/bin/opensearch"),
            ],
        );
        command.env("OPENSEARCH_JAVA_HOME", format!("{installed}/lib/jvm"));
        command.env(
            "OPENSEARCH_JAVA_OPTS",
            "-Xms768m -Xmx768m -XX:TieredStopAtLevel=1",
        );
        command.env("OPENSEARCH_PATH_CONF", format!("{folder}/config"));
        command.env("OPENSEARCH_TMPDIR", &folder);
        let server = Self {
            url: format!("http://127.0.0.1:{port}"),
            _server: home.spawn(&mut command),
            home,
        };
        let health = format!("{}/_cluster/health?wait_for_status=yellow", server.url);
        let wait = [
            "-sf",
            "--retry",
            "180",
            "--retry-delay",
            "1",
            "--retry-all-errors",
            &health,
        ];
        let mut waiting = server.home.command("curl", &wait);
        assert!(
            waiting.output().unwrap().status.success(),
            "{}",
            server._server.stdout()
        );
        wait_until("OpenSearch answers", || {
            server.call("GET", "", &Value::Null)["version"].is_object()
        });
        server
    }

    pub fn call(&self, method: &str, path: &str, body: &Value) -> Value {
        let url = format!("{}/{path}", self.url);
        let mut command = self.home.command(
            "curl",
            &[
                "-sS",
                "-X",
                method,
                "-H",
                "content-type: application/json",
                &url,
            ],
        );
        if !body.is_null() {
            command.args(["--data-binary", &body.to_string()]);
        }
        serde_json::from_slice(&command.output().unwrap().stdout).unwrap()
    }

    pub fn count(&self, index: &str, query: Value) -> u64 {
        self.call("POST", &format!("{index}/_refresh"), &Value::Null);
        let reply = self.call("POST", &format!("{index}/_count"), &json!({"query": query}));
        reply["count"].as_u64().unwrap_or_else(|| panic!("{reply}"))
    }

    /// Sends every line of `log`, and checks that none is parked. The events also go to `out.ndjson`.
    pub fn index(&self, options: &str, log: &str) -> Scratch {
        let scratch = Scratch::new();
        let sink = format!(
            "s: {{type: elasticsearch, inputs: [scrub], url: '{}', {options}}}",
            self.url
        );
        scratch.pipeline(
            &FILE_SOURCE.replace('}', ", keep: all}"),
            &[&sink, super::FILE_SINK],
            "shutdown_timeout: 2m",
        );
        scratch.write("app.log", log);
        let run = scratch
            .command(super::BINARY, &["run", "p.yaml", "--once"])
            .output()
            .unwrap();
        assert!(
            run.status.success(),
            "{}",
            String::from_utf8_lossy(&run.stderr)
        );
        let reasons: Vec<Value> = scratch
            .parked()
            .iter()
            .map(|letter| letter["reason"].clone())
            .collect();
        assert_eq!(reasons, [] as [Value; 0], "{options}");
        scratch
    }

    /// Checks that every line of `log` is indexed in every format, and is found by its time and by
    /// each fact that `search` gives it.
    pub fn assert_takes_all(&self, name: &str, log: &str) {
        for format in ["json", "ocsf", "ecs"] {
            let index = format!("{name}-{format}");
            let scratch = self.index(&format!("index: {index}, format: {format}"), log);
            let total = log.lines().filter(|line| !line.trim().is_empty()).count() as u64;
            assert_eq!(
                self.count(&index, json!({"range": {"@timestamp": {"gte": "1971"}}})),
                total,
                "{index}"
            );
            let mut values_checked = 0;
            for fact in ["actor", "action", "outcome", "resource"] {
                let ours = scratch
                    .run(&["search", "out.ndjson", "--json", "--count-by", fact], "")
                    .expect(0)
                    .stdout;
                let is_whole =
                    |row: &Value| row[fact].as_str().is_some_and(|value| value.len() <= 1024);
                let terms = json!({"size": 0, "aggs": {"a": {"terms": {"field": format!("auditflow.{fact}"), "size": 10_000}}}});
                let reply = self.call("POST", &format!("{index}/_search"), &terms);
                let theirs = reply["aggregations"]["a"]["buckets"].as_array().unwrap();
                for row in parse(&ours).into_iter().filter(is_whole) {
                    assert!(
                        theirs.contains(&json!({"key": row[fact], "doc_count": row["count"]})),
                        "{index}: {row}"
                    );
                    values_checked += 1;
                }
            }
            assert!(values_checked > 4);
            let as_text = self.count(&index, json!({"exists": {"field": "auditflow.original"}}));
            println!("{index}: {total} events, {as_text} of them as text");
        }
    }
}
