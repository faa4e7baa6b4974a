//! A real Kafka-protocol broker.

use std::net::TcpStream;

use super::{Process, Scratch, free_port, wait_until};

pub fn tansu(scratch: &Scratch, advertised: Option<&str>, options: &[&str]) -> (Process, String) {
    let address = format!("127.0.0.1:{}", free_port());
    let url = format!("tcp://{address}");
    let advertised = format!("tcp://{}", advertised.unwrap_or(&address));
    let mut command = scratch.command(
        "tansu",
        &[
            "broker",
            "--listener-url",
            &url,
            "--advertised-listener-url",
            &advertised,
        ],
    );
    let broker = scratch.spawn(
        command
            .args(["--storage-engine", "memory://tansu/"])
            .args(options),
    );
    wait_until("Tansu listens", || TcpStream::connect(&address).is_ok());
    (broker, address)
}

pub fn create_topic(scratch: &Scratch, address: &str, partitions: i32) {
    let arguments = [
        "topic",
        "create",
        "logs",
        "--broker",
        &format!("tcp://{address}"),
        "--partitions",
        &partitions.to_string(),
    ];
    scratch
        .spawn(&mut scratch.command("tansu", &arguments))
        .finish()
        .expect(0);
}
