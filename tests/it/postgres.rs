//! Against a real PostgreSQL.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;

use crate::conformance::{POISON, Subject, conform};
use crate::support::*;

struct Database {
    server: Process,
    scratch: Scratch,
    port: u16,
    password: String,
}

impl Database {
    /// With `schema`, and a user in each of its roles.
    fn start(schema: &str) -> Self {
        let scratch = Scratch::new();
        let port = free_port();
        let password = fake_secret();
        scratch.certificates(&["server"]);
        std::fs::set_permissions(scratch.path(""), PermissionsExt::from_mode(0o777)).unwrap();
        std::fs::set_permissions(scratch.path("server.key"), PermissionsExt::from_mode(0o600))
            .unwrap();
        // PostgreSQL refuses to run as root.
        let nobody = rustix::process::geteuid().is_root().then_some(65534);
        std::os::unix::fs::chown(scratch.path("server.key"), nobody, nobody).unwrap();
        let run = |program: &str, arguments: &[&str]| {
            let mut command = scratch.command(program, arguments);
            nobody
                .into_iter()
                .for_each(|id| _ = command.uid(id).gid(id));
            scratch.spawn(&mut command)
        };
        run(
            "initdb",
            &[
                "-D",
                "db",
                "-U",
                "admin",
                "-E",
                "UTF8",
                "--auth-local=trust",
                "--auth-host=scram-sha-256",
                "--no-sync",
            ],
        )
        .finish()
        .expect(0);
        let tls = [
            "-l",
            "--ssl_cert_file=../server.pem",
            "--ssl_key_file=../server.key",
        ];
        let folder = scratch.path("").display().to_string();
        let server = run(
            "postgres",
            &[
                &[
                    "-D",
                    "db",
                    "-h",
                    "127.0.0.1",
                    "-p",
                    &port.to_string(),
                    "-k",
                    &folder,
                    "-F",
                ],
                &tls[..],
            ]
            .concat(),
        );
        let database = Self {
            server,
            scratch,
            port,
            password,
        };
        wait_until("PostgreSQL is up", || {
            database.sql("admin", "SELECT 1").status == 0
        });
        database.sql("admin", schema).expect(0);
        for role in ["writer", "reader", "maintenance"] {
            database
                .sql(
                    "admin",
                    &format!(
                        "CREATE USER {role} PASSWORD '{}' IN ROLE audit_{role}",
                        database.password
                    ),
                )
                .expect(0);
        }
        database
    }

    fn sql(&self, user: &str, sql: &str) -> Ended {
        let folder = self.scratch.path("").display().to_string();
        let port = self.port.to_string();
        let arguments = [
            "-XAtq",
            "-h",
            &folder,
            "-p",
            &port,
            "-U",
            user,
            "-d",
            "postgres",
            "-v",
            "ON_ERROR_STOP=1",
            "-c",
            sql,
        ];
        self.scratch
            .spawn(&mut self.scratch.command("psql", &arguments))
            .finish()
    }
}

impl Drop for Database {
    /// A kill would leave its children and shared memory behind.
    fn drop(&mut self) {
        self.server.signal(Signal::QUIT);
        let _ = self.server.child.wait();
    }
}

const SCHEMA: &str = include_str!("../../deploy/postgres/schema.sql");

#[test]
#[ignore = "needs PostgreSQL"]
fn conformance() {
    let database = Database::start(SCHEMA);
    let relay = Relay::new();
    relay.lead_to(&format!("127.0.0.1:{}", database.port));
    conform(Subject {
        options: "type: postgres, url: \"postgres://writer:@SECRET@@@ADDRESS@/postgres\", timeout: 2s",
        relay: &relay,
        secret: &database.password,
        checks_secret: true,
        bad_event: Some(format!(
            "{{\"audit\":true,\"action\":\"{POISON}\",\"n\":1e-999999}}\n"
        )),
        received: &|| {
            database
                .sql("reader", "SELECT action FROM audit.audit_event")
                .stdout
        },
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn rows_roles_and_the_documented_queries_on_a_table_from_the_first_release() {
    let database = Database::start(include_str!("../formats/postgres-1.sql"));
    database.sql("admin", SCHEMA).expect(0);
    let scratch = &database.scratch;
    let sink = |name: &str| {
        let url = format!(
            "postgres://writer:{}@localhost:{}/postgres",
            database.password, database.port
        );
        format!("{name}: {{type: postgres, inputs: [app], url: \"{url}\", tls: {{ca: ca.pem}}}}")
    };
    // Two sinks send the same id, as a retry would.
    scratch.pipeline(FILE_SOURCE, &[&sink("one"), &sink("two"), FILE_SINK], "");
    scratch.write("app.log", r#"{"audit":true,"ts":"2026-01-02 03:04:05","user":"a\u0000","action":"x","status":403,"ip":"192.0.2.7:80","s":"\\u0000"}"#);
    scratch.once();
    let rows = "SELECT extract(epoch FROM time)::int, actor, outcome, source_ip, event->>'s' FROM audit.audit_event";
    assert_eq!(
        database.sql("reader", rows).stdout,
        "1767323045|a\u{fffd}|denied|192.0.2.7|\\u0000\n"
    );

    let changes = [
        "UPDATE audit.audit_event SET actor = 'x'",
        "DELETE FROM audit.audit_event",
        "TRUNCATE audit.audit_event",
    ];
    for user in ["writer", "reader", "maintenance"] {
        changes
            .iter()
            .for_each(|sql| drop(database.sql(user, sql).expect(1).says("permission denied")));
    }
    for (user, sql) in [
        ("writer", rows),
        ("writer", "SELECT audit.purge(now())"),
        ("reader", "SELECT audit.purge(now())"),
    ] {
        database.sql(user, sql).expect(1).says("permission denied");
    }
    let queries = include_str!("../../docs/postgres.md")
        .split("```sql\n")
        .nth(1)
        .unwrap()
        .split("```")
        .next()
        .unwrap();
    database.sql("reader", queries).expect(0);
    assert_eq!(
        database
            .sql("maintenance", "SELECT audit.purge(now())")
            .stdout,
        "1\n"
    );
    assert_eq!(
        database
            .sql("reader", "SELECT actor, action FROM audit.audit_event")
            .stdout,
        "maintenance|auditflow.purge\n"
    );
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_read_only_session_is_left_and_the_url_may_name_the_authority() {
    let database = Database::start(SCHEMA);
    let Database {
        scratch,
        port,
        password,
        ..
    } = &database;
    database
        .sql(
            "admin",
            "ALTER USER writer SET default_transaction_read_only = on",
        )
        .expect(0);
    let url = format!(
        "postgres://writer:{password}@localhost:{port}/postgres?sslmode=verify-full&sslrootcert=ca.pem"
    );
    scratch.pipeline(
        FILE_SOURCE,
        &[&format!(
            "db: {{type: postgres, inputs: [scrub], url: '{url}'}}"
        )],
        "",
    );
    scratch.write("app.log", events(0..1));
    let process = scratch.start();
    process.wait_for_log("the server is read-only");
    database
        .sql(
            "admin",
            "ALTER USER writer RESET default_transaction_read_only",
        )
        .expect(0);
    process.wait_for_metric("events_delivered_total{component='db'}", 1);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_owner_who_is_no_superuser_installs_the_schema_and_cannot_delete_from_it() {
    let as_owner = "CREATE USER boss CREATEROLE; ALTER DATABASE postgres OWNER TO boss; SET SESSION AUTHORIZATION boss;";
    let database = Database::start(&format!("{as_owner}\n{SCHEMA}"));
    database.sql("boss", SCHEMA).expect(0);
    database
        .sql("boss", "DELETE FROM audit.audit_event")
        .expect(1)
        .says("permission denied");
    database
        .sql("reader", "SELECT FROM audit.audit_event")
        .expect(0);
}
