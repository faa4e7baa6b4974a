# The second tier: run as many replicas as the topic has partitions. They share it as a consumer group.
version: 1
data_dir: "${DATA_DIR:-/var/lib/auditflow}"
admin: {listen: "0.0.0.0:9598"}

sources:
  bus:
    type: kafka
    brokers: ["${KAFKA_BROKER:-kafka:9092}"]
    topics: [audit]
    group: auditflow
    keep: all   # the first tier has already chosen

stages:
  # Changes nothing that the first tier has redacted, and covers any other producer on the topic.
  scrub: {type: redact, inputs: [bus]}

sinks:
  siem: {type: syslog, inputs: [scrub], address: "${SIEM_ADDRESS:-tls://siem:6514}"}
  hook: {type: webhook, inputs: [scrub], url: "${WEBHOOK_URL:-https://example.com/audit}", batch: {format: ndjson}}

tests:
  - name: another producer's secret goes too
    given: {bus: [{action: auth.login, password: hunter2}]}
    expect: {siem: [{action: auth.login}], hook: [{password: "[REDACTED]"}]}
