//! Kafka, on librdkafka's mock cluster and, where marked, on Tansu, which is a real broker.

use std::collections::{BTreeSet, HashMap};
use std::net::TcpStream;
use std::time::Duration;

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::message::Headers;
use rdkafka::mocking::MockCluster;
use rdkafka::producer::{BaseProducer, BaseRecord, DefaultProducerContext, Producer};
use rdkafka::types::{RDKafkaApiKey, RDKafkaRespErr};
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};

use crate::support::*;

const WAIT: Duration = Duration::from_secs(30);
/// The mock makes every joining member wait out a session, so sessions are short.
const QUICK: &str =
    "session.timeout.ms: 3000, heartbeat.interval.ms: 300, max.poll.interval.ms: 3000";

struct Topic {
    brokers: String,
    partitions: i32,
    producer: BaseProducer,
}

fn mock(brokers: i32, partitions: i32) -> (MockCluster<'static, DefaultProducerContext>, Topic) {
    let cluster = MockCluster::new(brokers).unwrap();
    cluster.create_topic("logs", partitions, brokers).unwrap();
    let topic = Topic::new(cluster.bootstrap_servers(), partitions);
    (cluster, topic)
}

impl Topic {
    fn new(brokers: String, partitions: i32) -> Self {
        let producer = ClientConfig::new()
            .set("bootstrap.servers", &brokers)
            .set("batch.size", "100000")
            .create()
            .unwrap();
        Self {
            brokers,
            partitions,
            producer,
        }
    }

    fn send<M: AsRef<[u8]>>(&self, messages: impl IntoIterator<Item = Option<M>>) {
        for (count, message) in (0..).zip(messages) {
            let mut record = BaseRecord::<(), [u8]>::to("logs").partition(count % self.partitions);
            record.payload = message.as_ref().map(AsRef::as_ref);
            self.producer.send(record).unwrap();
        }
        self.producer.flush(WAIT).unwrap();
    }

    fn send_events(&self, numbers: std::ops::Range<u64>) {
        self.send(events(numbers).lines().map(Some));
    }

    fn consumer(&self) -> (BaseConsumer, TopicPartitionList) {
        let mut list = TopicPartitionList::new();
        (0..self.partitions).for_each(|number| {
            list.add_partition_offset("logs", number, Offset::Beginning)
                .unwrap()
        });
        let mut config = ClientConfig::new();
        (
            config
                .set("bootstrap.servers", &self.brokers)
                .set("group.id", "g")
                .set("enable.auto.commit", "false")
                .create()
                .unwrap(),
            list,
        )
    }

    /// The sum of the group's offsets.
    fn committed(&self) -> i64 {
        let (consumer, list) = self.consumer();
        consumer
            .committed_offsets(list, WAIT)
            .unwrap()
            .elements()
            .iter()
            .map(|at| at.offset().to_raw().unwrap().max(0))
            .sum()
    }

    fn source(&self, more: &str) -> String {
        format!(
            "{{type: kafka, brokers: [\"{}\"], topics: [logs], group: g, options: {{{QUICK}}}, {more}}}",
            self.brokers
        )
    }

    fn sink(&self, more: &str) -> String {
        format!(
            "bus: {{type: kafka, inputs: [scrub], brokers: [\"{}\"], topic: logs, {more}}}",
            self.brokers
        )
    }
}

fn sorted(mut numbers: Vec<u64>) -> Vec<u64> {
    numbers.sort();
    numbers
}

#[test]
fn once_frames_each_message_and_commits_past_noise_and_tombstones() {
    let scratch = Scratch::new();
    let (_cluster, topic) = mock(1, 1);
    let envelope = |line: String| json!({"log": line, "stream": "x"}).to_string().into_bytes();
    let messages = [
        envelope(events(0..1)),
        envelope(events(1..3)),
        gzip(&envelope(events(3..4))),
        envelope("noise".into()),
    ];
    topic.send(messages.into_iter().map(Some).chain([None]));
    scratch.pipeline(
        &topic.source("unwrap: log").replace("[logs]", "[\"^lo.*\"]"),
        &[FILE_SINK],
        "",
    );
    scratch.once();
    scratch.assert_output(0..4);
    assert_eq!(topic.committed(), 5);
    scratch.once();
    scratch.assert_output(0..4);
}

/// A protobuf field that holds bytes, of which there are fewer than 128.
fn field(number: u8, bytes: &[u8]) -> Vec<u8> {
    [&[number << 3 | 2, bytes.len() as u8], bytes].concat()
}

#[test]
fn every_payload_is_decoded_or_is_a_gap() {
    let scratch = Scratch::new();
    let (_cluster, topic) = mock(1, 1);
    let event = |n| events(n..n + 1).into_bytes();
    let otlp = |n| field(1, &field(2, &field(2, &field(5, &field(1, &event(n))))));
    let decoded = [
        [&[0, 0, 0, 0, 7][..], &event(0)].concat(),
        zstd::encode_all(&event(1)[..], 0).unwrap(),
        zlib(&event(2)),
        json!(events(3..4)).to_string().into_bytes(),
        otlp(4),
        gzip(&otlp(5)),
        [b"\n", &event(6)[..]].concat(),
    ];
    let text = [
        &b"plain text"[..],
        b"x^ starts as zlib does",
        b"caf\xe9 in Latin-1",
        b"\x1b[31mred\x1b[0m\0",
    ];
    let undecodable = [
        &b"\0\0\0\0\x07\x0aalice\x01"[..],
        b"\x82\xa5audit\xc3\xa1n\x01",
        b"\x0a\x05alice\x10\x01",
        b"eyJhdWRpdCI6dHJ1ZX0=",
    ];
    topic.send(
        decoded
            .iter()
            .map(Vec::as_slice)
            .chain(text)
            .chain(undecodable)
            .map(Some),
    );
    scratch.pipeline(&topic.source(""), &[FILE_SINK], "");
    scratch.once().says("Schema Registry");
    let output = scratch.output();
    assert_eq!(numbers(&output), range(0..7));
    let [gap] = &gaps(&output)[..] else {
        panic!("{output:?}")
    };
    assert_eq!(
        [
            &gap["reason"],
            &gap["events"],
            &gap["after_text"],
            &gap["path"]
        ],
        [&json!("unread"), &json!(4), &json!(0), &json!("logs/0@11")]
    );
}

#[test]
fn a_message_gives_its_time_and_its_origin_with_secrets_redacted() {
    let scratch = Scratch::new();
    let (_cluster, topic) = mock(1, 1);
    let secret = fake_secret();
    let header = rdkafka::message::Header {
        key: "authorization",
        value: Some(&secret),
    };
    let line = events(0..1);
    let record = BaseRecord::to("logs")
        .key("al")
        .payload(&line)
        .timestamp(1_772_442_245_000);
    topic
        .producer
        .send(record.headers(rdkafka::message::OwnedHeaders::new().insert(header)))
        .unwrap();
    topic.producer.flush(WAIT).unwrap();
    let ecs = "ecs: {type: file, inputs: [scrub], path: ecs.ndjson, format: ecs}";
    scratch.pipeline(&topic.source("origin: true"), &[FILE_SINK, ecs], "");
    scratch.once();
    let origin = json!({"topic": "logs", "partition": 0, "offset": 0, "key": "al", "headers": {"authorization": "[REDACTED]"}});
    assert_eq!(scratch.output()[0]["_origin"], origin);
    assert_eq!(
        scratch.events_in("ecs.ndjson")[0]["@timestamp"],
        "2026-03-02T09:04:05.000Z"
    );
}

#[test]
fn what_an_upstream_auditflow_sent_stays_ours_and_what_others_sent_does_not() {
    let upstream = Scratch::new();
    let downstream = Scratch::new();
    let (_cluster, topic) = mock(1, 1);
    upstream.pipeline("{type: stdin}", &[&topic.sink("")], "");
    let nested = json!({"audit": true, "actor": "", "message": {"audit": true, "actor": "unknown", "_redacted": ["x"]}});
    upstream
        .run(
            &["run", "p.yaml"],
            format!("{}{nested}\n", crate::voice::WITH_A_GAP_AND_A_FORGERY),
        )
        .expect(0);
    topic.send([Some(r#"{"audit":true,"action":"auditflow.gap"}"#)]);
    downstream.pipeline(&topic.source("unwrap: message"), &[FILE_SINK], "");
    downstream.once();
    let output = downstream.output();
    crate::voice::assert_relayed(&output);
    assert_eq!(
        [&output[3]["_demoted"], &output[4]["_demoted"]],
        [&json!(["_redacted"]), &json!(["action"])]
    );
}

#[test]
fn offsets_wait_for_delivery_and_a_restart_takes_nothing_in_twice() {
    let scratch = Scratch::new();
    let receiver = Receiver::new();
    let (_cluster, topic) = mock(1, 2);
    receiver.answer(|_| 503);
    topic.send_events(0..20);
    scratch.pipeline(
        &topic.source(""),
        &[&receiver.sink(""), FILE_SINK],
        "shutdown_timeout: 2s",
    );
    let process = scratch.start();
    scratch.wait_for_output(20);
    process.terminate().expect(1);
    assert_eq!(topic.committed(), 0);
    receiver.answer(|_| 200);
    topic.send_events(20..30);
    let _process = scratch.start();
    wait_until("all is committed", || topic.committed() == 30);
    assert_eq!(
        (
            sorted(numbers(&scratch.output())),
            sorted(numbers(&receiver.accepted()))
        ),
        (range(0..30), range(0..30))
    );
}

#[test]
fn journaled_commits_early_and_a_lost_disk_repeats_with_the_same_ids() {
    let receiver = Receiver::new();
    let (_cluster, topic) = mock(1, 1);
    receiver.answer(|_| 503);
    topic.send_events(0..3);
    for (group, commit) in [("other", "delivered"), ("g", "journaled")] {
        let scratch = Scratch::new();
        let before = receiver.requests().len();
        scratch.pipeline(
            &topic
                .source(&format!("commit: {commit}"))
                .replace("group: g", &format!("group: {group}")),
            &[&receiver.sink("")],
            "",
        );
        let _process = scratch.start();
        receiver.wait_for_requests(before + 2);
        wait_until("the offsets are committed", || {
            group != "g" || topic.committed() == 3
        });
    }
    assert_eq!(
        receiver
            .requests()
            .iter()
            .map(|request| &request.headers["webhook-id"])
            .collect::<BTreeSet<_>>()
            .len(),
        1
    );
}

#[test]
fn a_dead_broker_a_new_leader_failed_commits_and_an_eviction_lose_nothing() {
    let scratch = Scratch::new();
    let (cluster, topic) = mock(2, 2);
    scratch.pipeline(&topic.source(""), &[FILE_SINK], "shutdown_timeout: 5s");
    let process = scratch.start();

    let round = |turn: u64| {
        topic.send_events(turn * 100..turn * 100 + 100);
        wait_until("all is committed", || {
            topic.committed() == turn as i64 * 100 + 100
        });
    };
    round(0);
    (0..2).for_each(|partition| {
        cluster
            .partition_leader("logs", partition, Some(2))
            .unwrap()
    });
    round(1);
    cluster.request_errors(
        RDKafkaApiKey::OffsetCommit,
        &[RDKafkaRespErr::RD_KAFKA_RESP_ERR_GROUP_AUTHORIZATION_FAILED; 2],
    );
    round(2);
    process.wait_for_log("cannot commit offsets");
    cluster.request_errors(
        RDKafkaApiKey::Heartbeat,
        &[RDKafkaRespErr::RD_KAFKA_RESP_ERR_UNKNOWN_MEMBER_ID],
    );
    process.wait_for_log("joining the group again");
    round(3);
    cluster.broker_down(-1).unwrap();
    process.wait_for_metric("source_up{component='app'}", 0);
    assert!(process.get("/readyz").starts_with("HTTP/1.1 200"));
    cluster.broker_up(-1).unwrap();
    round(4);
    process.wait_for_metric("source_up{component='app'}", 1);
    cluster.broker_down(-1).unwrap();
    process.terminate().expect(0);
    assert_eq!(
        (sorted(numbers(&scratch.output())), gaps(&scratch.output())),
        (range(0..500), vec![])
    );
}

#[test]
fn a_sink_that_stalls_past_the_poll_interval_causes_no_rebalance() {
    let scratch = Scratch::new();
    let receiver = Receiver::new();
    let (_cluster, topic) = mock(1, 2);
    receiver.answer(|_| Answer {
        status: 503,
        headers: "Retry-After: 3\r\n".into(),
        ..Answer::default()
    });
    topic.send_events(0..10_000);
    scratch.pipeline(
        &topic.source(""),
        &[&receiver.sink("batch: {}")],
        "journal: {max_size: 128KiB}",
    );
    let process = scratch.start();
    // Two waits of three seconds are twice the interval.
    receiver.wait_for_requests(3);
    wait_until("the lag shows", || {
        process.metric("source_lag_messages{component='app'}") > Some(5000.0)
    });
    receiver.answer(|_| 200);
    wait_until("all is committed", || topic.committed() == 10_000);
    process.wait_for_metric("source_lag_messages{component='app'}", 0);
    assert!(sorted(numbers(&receiver.accepted())) == range(0..10_000));
    assert_eq!(
        process.metric("source_errors_total{component='app'}"),
        Some(0.0)
    );
}

#[test]
fn offsets_that_expired_unread_are_a_gap() {
    let scratch = Scratch::new();
    let (_cluster, topic) = mock(1, 1);
    scratch.pipeline(&topic.source(""), &[FILE_SINK], "");
    topic.send_events(0..2);
    scratch.once();
    // The mock keeps 5 MiB of a partition.
    topic.send(
        (2..152)
            .map(|n| Some(json!({"audit": true, "n": n, "pad": "x".repeat(50_000)}).to_string())),
    );
    scratch.once();
    let gaps = gaps(&scratch.output());
    let numbers = numbers(&scratch.output());
    assert_eq!(
        (gaps.len(), &gaps[0]["reason"], &gaps[0]["offset"]),
        (1, &json!("expired"), &json!(2))
    );
    assert_eq!(
        numbers,
        [0, 1]
            .into_iter()
            .chain(2 + gaps[0]["events"].as_u64().unwrap()..152)
            .collect::<Vec<_>>()
    );
}

#[test]
fn a_missing_topic_or_broker_is_named() {
    let scratch = Scratch::new();
    let (cluster, topic) = mock(1, 1);
    cluster
        .topic_error(
            "logs",
            RDKafkaRespErr::RD_KAFKA_RESP_ERR_UNKNOWN_TOPIC_OR_PART,
        )
        .unwrap();
    scratch.pipeline(&topic.source(""), &[FILE_SINK], "shutdown_timeout: 2s");
    scratch
        .run(&["run", "p.yaml", "--once"], "")
        .expect(1)
        .says("no topic matches `logs`");
    let process = scratch.start();
    process.wait_for_log("create the topic");
    assert_eq!(process.metric("source_up{component='app'}"), Some(0.0));
    drop(process);
    cluster.broker_down(1).unwrap();
    scratch
        .run(&["run", "p.yaml", "--once"], "")
        .expect(1)
        .says("nothing could be read from Kafka");
}

#[test]
fn options_that_would_break_the_guarantee_are_refused() {
    let scratch = Scratch::new();
    let (_cluster, topic) = mock(1, 1);
    for option in [
        "enable.auto.offset.store: true",
        "auto.offset.reset: latest",
        "isolation.level: read_uncommitted",
        "no.such: 1",
    ] {
        scratch.pipeline(&topic.source("").replace(QUICK, option), &[FILE_SINK], "");
        scratch
            .run(&["validate", "p.yaml"], "")
            .expect(2)
            .says(option.split(':').next().unwrap());
    }
    for option in [
        "acks: 1",
        "topic.request.required.acks: 0",
        "enable.idempotence: false",
    ] {
        scratch.pipeline(
            FILE_SOURCE,
            &[&topic.sink(&format!("options: {{{option}}}"))],
            "",
        );
        scratch
            .run(&["validate", "p.yaml"], "")
            .expect(2)
            .says("could lose or repeat events");
    }
}

#[test]
fn the_sink_waits_out_an_outage_parks_what_is_too_large_and_ids_hold_end_to_end() {
    let sidecar = Scratch::new();
    let collector = Scratch::new();
    let receiver = Receiver::new();
    let (cluster, topic) = mock(1, 4);
    let line = |n: u64| {
        format!(
            "{}\n",
            json!({"audit": true, "n": n, "user": n % 3, "pad": "x".repeat(if n == 5 { 1 << 20 } else { 1 })})
        )
    };
    sidecar.write("app.log", (0..30).map(line).collect::<String>());
    sidecar.pipeline(FILE_SOURCE, &[&topic.sink("key: \"u{{ user }}\"")], "");
    cluster.broker_down(1).unwrap();
    let process = sidecar.start();
    process.wait_for_metric("sink_up{component='bus'}", 0);
    cluster.broker_up(1).unwrap();
    process.wait_for_metric("sink_pending_events{component='bus'}", 0);
    assert_eq!(
        sidecar
            .parked()
            .iter()
            .map(|letter| &letter["event"]["n"])
            .collect::<Vec<_>>(),
        [5]
    );

    let (consumer, list) = topic.consumer();
    consumer.assign(&list).unwrap();
    let mut ids = BTreeSet::new();
    for message in (0..29).map(|_| consumer.poll(WAIT).unwrap().unwrap()) {
        let event: Value = serde_json::from_slice(message.payload().unwrap()).unwrap();
        assert_eq!(
            message.key().unwrap(),
            format!("u{}", event["user"]).as_bytes()
        );
        ids.insert(
            String::from_utf8(message.headers().unwrap().get(0).value.unwrap().to_vec()).unwrap(),
        );
    }
    assert_eq!(ids.len(), 29, "each event has its own id");
    collector.pipeline(&topic.source("keep: all"), &[&receiver.sink("")], "");
    collector.once();
    assert_eq!(
        sorted(numbers(&receiver.accepted())),
        (0..30).filter(|n| *n != 5).collect::<Vec<_>>()
    );
    assert_eq!(
        receiver
            .requests()
            .iter()
            .map(|request| request.headers["webhook-id"].clone())
            .collect::<BTreeSet<_>>(),
        ids
    );
}

fn real_topic(scratch: &Scratch, partitions: i32) -> (Process, Topic) {
    let (broker, address) = tansu(scratch, None, &[]);
    create_topic(scratch, &address, partitions);
    (broker, Topic::new(address, partitions))
}

/// This Tansu refuses `--cert` together with `--key`, so socat ends TLS in front of it.
#[test]
#[ignore = "needs Tansu and socat"]
fn tls_with_a_client_certificate() {
    let scratch = Scratch::new();
    let port = free_port();
    scratch.certificates(&["server", "client"]);
    let front = format!("127.0.0.1:{port}");
    let (_broker, address) = tansu(&scratch, Some(&front), &[]);
    let relay = |listen: String| {
        let relay = scratch.spawn(&mut scratch.command(
            "socat",
            &[
                &format!("{listen},bind=127.0.0.1,reuseaddr,fork"),
                &format!("TCP:{address}"),
            ],
        ));
        wait_until("socat listens", || TcpStream::connect(&front).is_ok());
        relay
    };
    let plain = relay(format!("TCP-LISTEN:{port}"));
    create_topic(&scratch, &front, 1);
    drop(plain);
    let _secure = relay(format!(
        "OPENSSL-LISTEN:{port},cert=server.pem,key=server.key,cafile=ca.pem"
    ));
    let topic = Topic::new(address.clone(), 1);
    let tls = "tls: {ca: ca.pem, cert: client.pem, key: client.key}";
    scratch.write("app.log", events(0..10));
    scratch.pipeline(
        FILE_SOURCE,
        &[&topic.sink(tls).replace(&address, &front)],
        "",
    );
    scratch.once();
    scratch.pipeline(
        &topic.source("tls: {}").replace(&address, &front),
        &[FILE_SINK],
        "",
    );
    scratch.start().wait_for_log("check `tls`");
    scratch.pipeline(
        &topic.source(tls).replace(&address, &front),
        &[FILE_SINK],
        "",
    );
    scratch.once();
    scratch.assert_output(0..10);
}

/// Tansu cannot be given a user once it demands one, so a front of ours checks the logins.
#[test]
#[ignore = "needs Tansu and botocore"]
fn both_tiers_log_in_by_password_and_by_token_and_wrong_credentials_are_never_shown() {
    let host = Scratch::new();
    let secret = fake_secret();
    let wrong = fake_secret();
    let port = free_port().to_string();
    let brokers = format!("127.0.0.1:{port}");
    let (_broker, address) = tansu(&host, Some(&brokers), &[]);
    let front = host.script("sasl_front.py", &[&port, &address, &secret]);
    front.wait_for_log("ready");
    create_topic(&host, &address, 1);
    // It hands the client's secret back as the token.
    let tokens = Receiver::new();
    tokens.answer(|request| {
        Answer::json(
            200,
            json!({"access_token": request.body.rsplit('=').next()}),
        )
    });
    let logins = [
        "mechanism: PLAIN, username: bob, password: SECRET".to_owned(),
        "mechanism: SCRAM-SHA-256, username: bob, password: SECRET".into(),
        "mechanism: SCRAM-SHA-512, username: bob, password: SECRET".into(),
        format!(
            "mechanism: OAUTHBEARER, oauth2: {{token_url: '{}', client_id: a, client_secret: SECRET}}",
            tokens.url
        ),
        #[cfg(feature = "aws")]
        "mechanism: OAUTHBEARER, aws: {region: eu-west-1}".into(),
    ];
    for (n, login) in (0..).zip(logins) {
        let connection = |secret: &str| {
            format!(
                "type: kafka, brokers: ['{brokers}'], sasl: {{{}}}",
                login.replace("SECRET", secret)
            )
        };
        let source =
            |secret: &str| format!("{{{}, topics: [logs], group: g{n}}}", connection(secret));
        let sidecar = Scratch::new();
        sidecar.write("app.log", events(n..n + 1));
        sidecar.pipeline(
            FILE_SOURCE,
            &[&format!(
                "bus: {{{}, inputs: [scrub], topic: logs}}",
                connection(&secret)
            )],
            "",
        );
        sidecar.once();
        let collector = Scratch::new();
        collector.pipeline(&source(&secret), &[FILE_SINK], "");
        collector.once();
        collector.assert_output(0..=n);

        collector.pipeline(&source(&wrong), &[FILE_SINK], "");
        let mut command = collector.command(BINARY, &["run", "p.yaml"]);
        let process = collector.spawn(command.env("AWS_SECRET_ACCESS_KEY", &wrong));
        process.wait_for_log("check `sasl`");
        assert_eq!(process.metric("source_up{component='app'}"), Some(0.0));
        assert!(!process.stderr().contains(&wrong));
    }
}

#[test]
fn a_token_that_cannot_be_had_is_the_reported_cause() {
    let tokens = Receiver::new();
    tokens.answer(|_| Answer::json(400, json!({"error": "invalid_scope"})));
    let sasl = format!(
        "sasl: {{mechanism: OAUTHBEARER, oauth2: {{token_url: '{}', client_id: a, client_secret: abcd}}}}",
        tokens.url
    );
    let (_cluster, topic) = mock(1, 1);
    for (source, sink) in [
        (topic.source(&sasl), FILE_SINK.into()),
        (FILE_SOURCE.into(), topic.sink(&sasl)),
    ] {
        let scratch = Scratch::new();
        scratch.write("app.log", events(0..1));
        scratch.pipeline(&source, &[&sink], "");
        scratch.start().wait_for_log("HTTP 400 invalid_scope");
    }
}

#[test]
fn the_consumer_group_protocol_reads_and_commits() {
    let scratch = Scratch::new();
    let (_cluster, topic) = mock(1, 3);
    topic.send_events(0..30);
    scratch.pipeline(
        &topic.source("").replace(QUICK, "group.protocol: consumer"),
        &[FILE_SINK],
        "",
    );
    scratch.once();
    assert_eq!(
        (sorted(numbers(&scratch.output())), topic.committed()),
        (range(0..30), 30)
    );
}

#[test]
#[ignore = "needs Tansu"]
fn both_tiers_on_a_real_broker() {
    let sidecar = Scratch::new();
    let collector = Scratch::new();
    let (_broker, topic) = real_topic(&sidecar, 3);
    sidecar.write("app.log", events(0..5000));
    sidecar.pipeline(FILE_SOURCE, &[&topic.sink("key: \"{{ n }}\"")], "");
    sidecar.once();
    collector.pipeline(&topic.source("keep: all"), &[FILE_SINK], "");
    for _ in 0..2 {
        collector.once();
        assert_eq!(collector.output().len(), 5000);
    }
    assert!(sorted(numbers(&collector.output())) == range(0..5000));
}

#[test]
#[ignore = "needs Tansu"]
fn replicas_share_a_group_while_one_is_killed_and_another_joins() {
    const TOTAL: u64 = 200_000;
    let host = Scratch::new();
    let (_broker, topic) = real_topic(&host, 8);
    let replicas: Vec<Scratch> = (0..4).map(|_| Scratch::new()).collect();
    let source = topic.source("").replace(
        QUICK,
        "session.timeout.ms: 6000, heartbeat.interval.ms: 500",
    );
    replicas
        .iter()
        .for_each(|replica| replica.pipeline(&source, &[FILE_SINK], ""));
    let mut processes: Vec<Process> = replicas[..3].iter().map(Scratch::start).collect();
    let mut sent = 0;
    let mut send = |count: u64| {
        topic.send_events(sent..TOTAL.min(sent + count));
        sent = TOTAL.min(sent + count);
    };
    wait_until("all three have a share", || {
        send(8);
        std::thread::sleep(Duration::from_millis(100));
        replicas[..3]
            .iter()
            .all(|replica| !replica.read("out.ndjson").is_empty())
    });
    send(70_000);
    replicas[0].wait_for_output(5000);
    drop(processes.remove(0));
    std::fs::remove_dir_all(replicas[0].path("data")).unwrap();
    send(60_000);
    processes.push(replicas[3].start());
    wait_until("the newcomer has a share", || {
        send(8);
        std::thread::sleep(Duration::from_millis(100));
        !replicas[3].read("out.ndjson").is_empty()
    });
    send(TOTAL);
    wait_until("all is committed", || topic.committed() == TOTAL as i64);
    processes
        .into_iter()
        .for_each(|process| drop(process.terminate().expect(0)));
    let mut seen = HashMap::new();
    replicas
        .iter()
        .flat_map(|replica| numbers(&replica.output()))
        .for_each(|n| *seen.entry(n).or_insert(0) += 1);
    assert_eq!(seen.len() as u64, TOTAL);
    // A replica's checkpoints stop it from reading a message twice.
    for replica in &replicas {
        let delivered = numbers(&replica.output());
        let distinct: BTreeSet<_> = delivered.iter().collect();
        assert_eq!(distinct.len(), delivered.len());
    }
    // A live replica commits before it gives up a partition, so only what the killed one had
    // delivered can be delivered again.
    let repeats = seen.values().sum::<u64>() - TOTAL;
    let delivered_by_killed = numbers(&replicas[0].output()).len() as u64;
    assert!(
        repeats <= delivered_by_killed,
        "{repeats} repeats, but the killed replica delivered {delivered_by_killed}"
    );
}

#[test]
#[ignore = "needs Tansu"]
fn conformance() {
    use crate::conformance::{POISON, Subject, conform};
    let scratch = Scratch::new();
    let relay = Relay::new();
    let (_broker, address) = tansu(&scratch, Some(&relay.address), &[]);
    relay.lead_to(&address);
    create_topic(&scratch, &relay.address, 1);
    let received = || {
        let (consumer, list) = Topic::new(relay.address.clone(), 1).consumer();
        consumer.assign(&list).unwrap();
        let messages = std::iter::from_fn(|| consumer.poll(Duration::from_secs(1))).flatten();
        messages
            .map(|message| String::from_utf8_lossy(message.payload().unwrap()).into_owned())
            .collect()
    };
    let bad_event = Some(format!(
        "{}\n",
        json!({"audit": true, "action": POISON, "pad": "x".repeat(1 << 20)})
    ));
    // This broker has no users, so the password goes to librdkafka without turning SASL on.
    conform(Subject {
        options: "type: kafka, brokers: [\"@ADDRESS@\"], topic: logs, options: {sasl.password: \"@SECRET@\"}",
        relay: &relay,
        secret: &fake_secret(),
        checks_secret: false,
        bad_event,
        received: &received,
    });
}
