//! The Kafka source, on a real broker and on librdkafka's mock cluster, which serves straight from
//! memory.

use std::time::{Duration, Instant};

use rdkafka::ClientConfig;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::mocking::MockCluster;
use rdkafka::producer::{BaseProducer, BaseRecord, DefaultProducerContext, Producer};

use crate::support::*;
use crate::{median, peak_mib, wait_for, workload};

const WAIT: Duration = Duration::from_secs(60);
const LINES_READ: &str = "lines_read_total{component='app'}";

/// A topic of the `mixed` workload, and its size in bytes. The mock keeps 5 MiB of each partition.
fn filled(
    messages: u64,
    partitions: i32,
    compression: &str,
) -> (MockCluster<'static, DefaultProducerContext>, usize) {
    let cluster = MockCluster::new(1).unwrap();
    cluster.create_topic("logs", partitions, 1).unwrap();
    let bytes = produce(
        &cluster.bootstrap_servers(),
        messages,
        partitions,
        compression,
    );
    (cluster, bytes)
}

fn produce(brokers: &str, messages: u64, partitions: i32, compression: &str) -> usize {
    let mut config = ClientConfig::new();
    let mut bytes = 0;
    config
        .set("bootstrap.servers", brokers)
        .set("compression.codec", compression);
    let producer: BaseProducer = config.set("linger.ms", "50").create().unwrap();
    for (count, (line, _)) in workload::lines(messages, 5).enumerate() {
        let partition = (count / 1000) as i32 % partitions;
        while producer
            .send(
                BaseRecord::<(), str>::to("logs")
                    .partition(partition)
                    .payload(&line),
            )
            .is_err()
        {
            producer.poll(Duration::from_millis(10));
        }
        bytes += line.len();
    }
    producer.flush(WAIT).unwrap();
    bytes
}

fn start(brokers: &str, group: &str) -> (Scratch, Process) {
    let scratch = Scratch::new();
    scratch.pipeline(
        &format!("{{type: kafka, brokers: [\"{brokers}\"], topics: [logs], group: {group}}}"),
        &[FILE_SINK],
        "",
    );
    let process = scratch.start();
    (scratch, process)
}

/// Both are timed from their first message, which leaves out joining the group.
fn rate(brokers: &str, count: u64) {
    let bare = |run: usize| {
        let mut config = ClientConfig::new();
        config
            .set("bootstrap.servers", brokers)
            .set("group.id", format!("bare{run}"))
            .set("auto.offset.reset", "earliest");
        // With the default, the loop would spend its time asleep.
        let consumer: BaseConsumer = config.set("fetch.queue.backoff.ms", "5").create().unwrap();
        consumer.subscribe(&["logs"]).unwrap();
        let mut messages = std::iter::repeat_with(|| consumer.poll(WAIT))
            .flatten()
            .map(Result::unwrap);
        messages.next();
        let began = Instant::now();
        messages.take(count as usize - 1).for_each(drop);
        count as f64 / began.elapsed().as_secs_f64()
    };
    let ours = |run: usize| {
        let (_scratch, process) = start(brokers, &format!("ours{run}"));
        wait_for(&process, LINES_READ, 1);
        let before = process.metric(LINES_READ).unwrap();
        let began = Instant::now();
        wait_for(&process, LINES_READ, count - 1000);
        (count as f64 - 1000.0 - before) / began.elapsed().as_secs_f64()
    };
    let (bare, ours): (Vec<_>, Vec<_>) = (0..3).map(|run| (bare(run), ours(run))).unzip();
    let bare = median(bare);
    let ours = median(ours);
    println!(
        "{ours:.0} messages a second, {:.0}% of a bare consumer loop's {bare:.0}",
        100.0 * ours / bare
    );
}

pub fn rate_on_mock() {
    rate(
        &filled(2_000_000, 160, "none").0.bootstrap_servers(),
        2_000_000,
    );
}

pub fn rate_on_tansu() {
    let scratch = Scratch::new();
    let (_broker, address) = tansu(&scratch, None, &[]);
    create_topic(&scratch, &address, 8);
    produce(&address, 1_000_000, 8, "none");
    rate(&address, 1_000_000);
}

pub fn backlog() {
    const MESSAGES: u64 = 3_700_000;
    for (compression, partitions) in [("none", 300), ("zstd", 64)] {
        let (cluster, bytes) = filled(MESSAGES, partitions, compression);
        let (_scratch, process) = start(&cluster.bootstrap_servers(), "g");
        wait_for(&process, LINES_READ, MESSAGES);
        print!(
            "{:.2} GiB with compression {compression}: {:.1} MiB; ",
            bytes as f64 / f64::from(1 << 30),
            peak_mib(&process)
        );
    }
    println!();
}
