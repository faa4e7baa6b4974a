//! The `s3` sink, against a stand-in and against MinIO.

use crate::support::*;

fn dated(numbers: std::ops::Range<u64>) -> String {
    let event =
        |n| json!({"n": n, "time": format!("2026-01-0{}T03:04:05Z", 1 + n % 3), "actor": "al"});
    marked(&numbers.map(event).collect::<Vec<_>>())
}

#[test]
fn objects_are_cut_by_size_by_age_and_at_shutdown() {
    let (scratch, store) = one_sink(
        "type: s3, endpoint: URL, bucket: b, prefix: p, max_size: 1KiB, max_age: 1h",
        &events(0..10),
    );
    let process = scratch.start();
    store.wait_for_requests(1);
    process.wait_for_metric("sink_pending_events{component='s'}", 2);
    process.terminate().expect(0);
    let bodies: Vec<String> = store
        .requests()
        .into_iter()
        .map(|request| request.body)
        .collect();
    assert_eq!(bodies, [events(0..8), events(8..10)]);

    let (scratch, store) = one_sink(
        "type: s3, endpoint: URL, bucket: b, prefix: p, max_age: 300ms",
        &dated(0..2),
    );
    let _process = scratch.start();
    store.wait_for_requests(2);
    for (request, day) in store.requests().iter().zip(["01", "02"]) {
        assert!(
            request
                .path
                .starts_with(&format!("/b/p/date%3D2026-01-{day}/"))
                && request.path.ends_with(".ndjson.gz")
        );
    }
}

#[test]
fn a_batch_that_was_begun_keeps_its_names_through_a_kill_a_skip_and_other_options() {
    let (scratch, store) = one_sink(
        "type: s3, endpoint: URL, bucket: b, max_age: 1ms",
        &dated(0..600),
    );
    store.answer(|request| if request.holds(0) { 200 } else { 0 });
    let process = scratch.start();
    store.wait_for_requests(2);
    drop(process);
    scratch.append("app.log", dated(600..610));
    scratch.write(
        "p.yaml",
        scratch
            .read("p.yaml")
            .replace("max_age", "max_size: 1KiB, max_age"),
    );
    scratch
        .run(&["parked", "skip", "p.yaml", "s"], "")
        .expect(0);
    store.answer(|request| if request.holds(3) { 412 } else { 200 });
    scratch.once();
    let requests = store.requests();
    assert_eq!(
        [&requests[0].path, &requests[1].path],
        [&requests[2].path, &requests[3].path]
    );
    let mut stored = numbers(&store.accepted());
    stored.sort();
    assert_eq!(stored, range(0..610));
}

#[test]
#[cfg(feature = "parquet")]
#[ignore = "needs MinIO and DuckDB"]
fn duckdb_finds_each_event_once_after_fifty_kills() {
    const KILLS: u64 = 50;
    const EVENTS_BETWEEN: u64 = 600;
    let scratch = Scratch::new();
    let minio = minio::Minio::start();
    let url = &minio.url;
    let sink = |encoding: &str| {
        let place = format!("endpoint: '{url}', bucket: lake, prefix: {encoding}");
        format!(
            "{encoding}: {{type: s3, inputs: [scrub], {place}, encoding: {encoding}, max_size: 16KiB, max_age: 20ms}}"
        )
    };
    scratch.pipeline(FILE_SOURCE, &[&sink("ndjson"), &sink("parquet")], "");

    scratch.write("app.log", dated(0..1));
    scratch
        .start()
        .wait_for_log("SignatureDoesNotMatch; check the credentials");
    let mut random = fastrand::Rng::with_seed(1);
    let mut kills_with_backlog = 0;
    for round in 0..KILLS {
        scratch.append(
            "app.log",
            dated(1 + round * EVENTS_BETWEEN..1 + (round + 1) * EVENTS_BETWEEN),
        );
        let process = minio.spawn(&scratch, &["run", "p.yaml"]);
        let delivered = random.u32(1..EVENTS_BETWEEN as u32 / 2);
        wait_until("some are stored", || {
            process.metric("events_delivered_total{component='ndjson'}") >= Some(delivered.into())
        });
        kills_with_backlog +=
            u64::from(process.metric("sink_pending_events{component='ndjson'}") > Some(0.0));
    }
    assert!(
        kills_with_backlog > KILLS / 2,
        "only {kills_with_backlog} kills came during delivery"
    );
    minio.run(&scratch, &["run", "p.yaml", "--once"]).expect(0);

    minio.peer(&scratch, &["bucket", url, "copy"]).expect(0);
    let total = 1 + KILLS * EVENTS_BETWEEN;
    for (table, n) in [
        (
            "read_json('lake/ndjson/*/*', hive_partitioning = true)",
            "n",
        ),
        (
            "read_parquet('lake/parquet/*/*', hive_partitioning = true)",
            "event->>'n'",
        ),
    ] {
        let query = format!(
            "select count(*), count(distinct ({n})), count(distinct date) from {table} \
             where actor = 'al' and date::text = left(time::timestamp::text, 10)"
        );
        let rows = scratch
            .script("peers.py", &["sql", &query])
            .finish()
            .expect(0)
            .stdout;
        assert_eq!(parse(&rows), [json!([total, total, 3])], "{table}");
    }
}
